"""Row updates with local solves: the solver for weakly coupled data."""
