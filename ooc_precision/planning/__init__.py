"""Forecasts of a fit, from a sample of the data."""
