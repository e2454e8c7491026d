"""Private: a test of conditional independence for every pair (Liu 2013)."""
