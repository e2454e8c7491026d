"""Tests too slow for CI, which `make stress` runs."""
