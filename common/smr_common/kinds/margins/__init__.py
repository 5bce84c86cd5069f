"""Standardised means: what a fitted model predicts on average if every row had one level of a factor."""
