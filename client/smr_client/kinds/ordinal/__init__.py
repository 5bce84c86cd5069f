"""A cumulative link model of ordered categories, as `MASS::polr` fits it."""
