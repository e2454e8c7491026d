"""S of the residuals after covariates and factors, from either form in which data is held."""
