"""Quasi-Newton steps on a sparse factor, for strong coupling whose solution has little fill."""
