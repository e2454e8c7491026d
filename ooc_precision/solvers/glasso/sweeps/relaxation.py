"""How far rows overshoot. It follows the rate at which the sweeps are seen to converge."""

import math

import numpy as np

_CAREFUL, _LARGEST_INEXACT, _LARGEST_DARED, _LARGEST = 1.3, 1.66, 1.88, 1.95
_HELD_BACK_RATE, _SLOW_RATE, _SLOW_DARED_RATE, _SLOW_SWEEPS = 0.76, 0.88, 0.94, 5
_PLAIN_SWEEPS, _CAREFUL_SWEEPS, _SETTLING_SWEEPS = 2, 5, 3
_CAUTION, _DARING_CAUTION = 2.2, 0.5  # tuned on genes, and on scans
_SWINGING = 0.02  # With larger steps, edges still come and go.
# The first overshoot, by coupling. At 1.5, a sweep can still cut the error to a quarter.
_COUPLINGS, _FIRST = (1, 3, 8), (1.2, 1.4, 1.58)


class Relaxation:
    def __init__(self, coupling: float, exact: bool) -> None:
        """Unless the sweeps are `exact`, rows miss some changes, and must overshoot less."""
        self._largest = _LARGEST if exact else _LARGEST_INEXACT
        self.value = 1.0
        self._first = min(float(np.interp(coupling, _COUPLINGS, _FIRST)), self._largest)
        self._norms: list[float] = []
        #: Sweeps since the value changed, and since a disturbance.
        self._age = self._calm = 0

    def rate(self, window: int = 2) -> float:
        """The share of a sweep's change that is left in the next, over the last few."""
        window = min(window, len(self._norms) - 1)
        if window < 1 or not self._norms[-1 - window] > 0:
            return 0.0
        return (self._norms[-1] / self._norms[-1 - window]) ** (1 / window)

    @property
    def is_slow(self) -> bool:
        """Exact sweeps can cost ten times as much, so they are a last resort."""
        slow = _SLOW_DARED_RATE if self._largest == _LARGEST_DARED else _SLOW_RATE
        return self._calm > _SLOW_SWEEPS and self.rate(_SLOW_SWEEPS) > slow

    def dare(self, change: float) -> bool:
        """Lift the limit of inexact sweeps, if it is what holds them back."""
        at_limit = self.value == self._largest == _LARGEST_INEXACT and self._age >= 2
        if held_back := at_limit and change < _SWINGING and _HELD_BACK_RATE < self.rate() < 1:
            self._largest, self._calm = _LARGEST_DARED, -_SLOW_SWEEPS
        return held_back

    def caution(self, change: float) -> float:
        """Toward neighbours that move at the same time, after a sweep with this largest step."""
        daring = self._largest == _LARGEST_DARED and change < _SWINGING
        return _DARING_CAUTION if daring else _CAUTION

    def become_exact(self) -> None:
        """What made the inexact sweeps slow calls for at least their overshoot."""
        self._largest = _LARGEST
        self.disturb()

    def descent(self) -> list[float]:
        """The values of the last sweeps, in which what overshooting has roughened dies out."""
        return [1.0] if self.value < 1.5 else [1.2, 1.0] if self.value < 1.75 else [1.4, 1.1, 1.0]

    def limit(self, most: float) -> None:
        if self.value > max(most, _CAREFUL):
            self.value, self._age = max(most, _CAREFUL), 0

    def hold(self) -> None:
        """Keep the value for a while."""
        self._age = 0

    def disturb(self) -> None:
        """The next change will say nothing of the rate."""
        self._age = self._calm = 0

    def observe(self, norm: float) -> None:
        """Young's rule gives the best value from the rate at a smaller one.

        A sweep moves each entry by its row and by its column, so the rate of one is a root.
        """
        self._norms.append(norm)
        self._age, self._calm = self._age + 1, self._calm + 1
        # While the edges are being found, a large overshoot only sets them swinging.
        if len(self._norms) in (_PLAIN_SWEEPS, _CAREFUL_SWEEPS):
            self.value = self._first if self.value > 1 else min(self._first, _CAREFUL)
            self._age = 0
        # Its own slowest mode takes this long to show the rate.
        if self._age < max(_SETTLING_SWEEPS, 0.8 / (2 - self.value)):
            return
        root, value = math.sqrt(self.rate()), self.value
        if self._age > 2 / (2 - value) and self.rate(self._age // 2) >= 1:
            self.value, self._age = max(2 - 1.5 * (2 - value), 1), 0
        steady = abs(math.sqrt(self.rate(1)) - root) < 0.25 * (1 - root)
        if steady and root > (value - 1) ** 0.62:
            jacobi = min((root + value - 1) ** 2 / (value * value * root), 1)
            best = 2 / (1 + math.sqrt(1 - jacobi))
            # Too much costs less than too little, and early rates flatter.
            self.value = min(2 - 0.92 * (2 - best), 2 - 0.55 * (2 - value), self._largest)
            self._age *= self.value == value
