"""A GLM with cluster-robust standard errors."""
