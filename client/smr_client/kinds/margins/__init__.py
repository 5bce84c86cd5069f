"""Margins at a site."""
