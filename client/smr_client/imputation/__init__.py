"""Multiple imputation of a site's missing covariates, from its own rows. No imputed value leaves the site."""
