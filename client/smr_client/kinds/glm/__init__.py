"""A generalized linear model, fitted on representatives."""
