"""What has a value for each sample and is given beside the data, such as covariates."""
