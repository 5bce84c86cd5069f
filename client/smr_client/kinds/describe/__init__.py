"""A table of baseline characteristics: counts, moments, quantiles and levels, overall or by groups."""
