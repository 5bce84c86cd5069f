"""Models with a random intercept, by maximum likelihood or REML."""
