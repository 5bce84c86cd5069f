"""Families, links and Fisher scoring. Mathematics only."""
