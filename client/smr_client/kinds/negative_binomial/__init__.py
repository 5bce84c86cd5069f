"""A negative binomial GLM whose theta is estimated."""
