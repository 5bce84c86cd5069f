"""Margins at the aggregator."""
