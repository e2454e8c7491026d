"""BigQUIC (Hsieh et al., 2013): proximal Newton steps in memory that is linear in the pattern."""
