"""What a sample of the data shows, and what a method forecasts from it."""

import copy
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import join
from ooc_precision.data.opening import open_source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.selection.problem import entry_magnitude, typical_variance
from ooc_precision.selection.screens import SharedScreen

_MOST_LISTED = 1_000_000
_SAMPLED_ROWS = 100


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The solver's part of a plan, for all the variables."""

    edges: float
    #: Without reading and one screen.
    seconds: float
    #: The bytes that the solver takes if it may, and those that it cannot do without.
    peak_memory: float
    least_memory: float
    trial_variables: int
    notes: list[str]


def alpha_for_all(model: Any, of_sample: Covariance, n: int, p: int) -> float:
    """The penalty that a fit to all n samples of all p variables would have."""
    whole = copy.copy(of_sample)
    whole.n_samples, whole.n_variables = n, p
    return float(model._default_alpha(whole) if model.alpha is None else model.alpha)


class Survey:
    """A sample's screen: how long it takes, and how many pairs pass among its first variables."""

    def __init__(self, model: Any, sample: Array, n: int, p: int, run: Run) -> None:
        self.sample, self._precomputed = sample, model.precomputed
        self.n_samples, self.n_variables = n, p
        model = copy.copy(model)
        model._planned_variables = p
        plain = model._prepare(open_source(sample, run), run).covariance
        covariance = model._view(plain, run)
        #: The hidden factors that the model takes out of the sample.
        self.n_factors = covariance.degrees_used - plain.degrees_used
        self.alpha = alpha_for_all(model, covariance, n, p)
        level = entry_magnitude(model._entry_alpha, self.alpha, covariance)
        #: The standard error of the sample's correlations, over the level that counts.
        self.noise = typical_variance(covariance) / math.sqrt(covariance.n_samples) / (level or 1)
        self.variance, everyone = typical_variance(covariance), np.arange(covariance.n_variables)
        #: |S| in some rows, with zeros on the diagonal.
        self.rows = abs(covariance.block(everyone[:_SAMPLED_ROWS], everyone, run))
        np.fill_diagonal(self.rows, 0)
        self.threads, self.free_memory = run.threads, run.budget.free()
        screen = SharedScreen(covariance, run)
        self._density = screen.share_above(level)
        listed = self._density * screen.n_pairs <= _MOST_LISTED
        level = level if listed else screen.estimate(_MOST_LISTED)
        covariance.screen(level, run)  # The first call loads the kernels.
        del plain, covariance, screen
        began = time.perf_counter()
        prepared = model._prepare(open_source(sample, run), run)
        covariance = model._view(prepared.covariance, run)
        self._reading = time.perf_counter() - began
        found = join(covariance.screen(level, run).chunks())
        self._screening = time.perf_counter() - began - self._reading
        self._last_ends = np.flatnonzero(prepared.scale)[found.columns] if listed else None

    def first(self, count: int) -> Array:
        return self.sample[:count, :count] if self._precomputed else self.sample[:, :count]

    def pairs(self, count: int) -> float:
        if self._last_ends is None:
            return self._density * count * (count - 1) / 2
        width = self.sample.shape[1]
        growth = count * (count - 1) / max(width * (width - 1), 1) if count > width else 1
        return float(np.count_nonzero(self._last_ends < count) * growth)

    def seconds(self, count: int) -> float:
        growth = count / self.sample.shape[1]
        return (
            self._reading * growth ** (2 if self._precomputed else 1) + self._screening * growth**2
        )
