"""Noticing that an iteration no longer makes progress."""

import math


class Stalls:
    """Counts the steps in a row that lower neither the residual nor the objective.

    A residual is lower if it is below `share` of the lowest that counted. An objective is lower if
    it fell by more than the rounding in a sum of `n_terms` terms of about unit size.
    """

    def __init__(self, limit: int, share: float = 0.9, n_terms: int = 0) -> None:
        self._limit, self._share, self._n_terms = limit, share, n_terms
        self.reset()

    @property
    def too_many(self) -> bool:
        return self.count >= self._limit

    def reset(self) -> None:
        self.count, self._objective, self._residual = 0, math.inf, math.inf

    def note(self, residual: float, objective: float = math.inf) -> None:
        lower = objective < self._objective - 1e-14 * (abs(objective) + self._n_terms)
        self.count += 1
        if lower or residual < self._share * self._residual:
            self.count, self._objective = 0, objective
            self._residual = min(self._residual, residual)
