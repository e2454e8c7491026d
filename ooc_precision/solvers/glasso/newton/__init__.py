"""Proximal Newton steps, on a dense or a sparse factor."""
