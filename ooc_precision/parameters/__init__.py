"""How parameters are declared, and those that precision and linear models share."""
