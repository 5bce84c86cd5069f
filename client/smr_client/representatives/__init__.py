"""Reduce blocks to representatives. Mathematics only: no files."""
