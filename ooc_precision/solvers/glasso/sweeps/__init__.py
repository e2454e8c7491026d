"""Row sweeps on W, which is held in blocks: the solver for strongly coupled data."""
