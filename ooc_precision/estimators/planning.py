"""What a fit would give and cost, extrapolated from trial fits to growing sets of variables."""

import copy
import dataclasses
import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from ooc_precision.covariance.pairs import join
from ooc_precision.covariance.prepare import check_shape
from ooc_precision.data.opening import open_source
from ooc_precision.estimators.parameters import check_parameters
from ooc_precision.estimators.subsample import submatrix, subsample
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.memory import MB, resident_memory
from ooc_precision.runtime.run import Run
from ooc_precision.selection.problem import entry_magnitude, typical_variance
from ooc_precision.selection.screens import SharedScreen

#: The parameters that make a fit more than one solve, or that name variables.
UNPLANNED = ("n_edges", "select", "alphas", "weights")
_SAMPLES_PER_ALPHA = 400  # Over alpha², they keep the noise of a correlation under alpha / 20.
_LEAST_SAMPLES = 2000
_MOST_LISTED = 1_000_000
_FIRST_TRIAL = 100
_LAST_TRIAL_SECONDS, _TRIAL_LIMIT_SECONDS = 0.5, 20.0
# Fitted to the peaks of the graphical lasso on chains, random graphs and gene expression.
_KERNEL_BYTES, _VARIABLE_BYTES, _PAIR_BYTES, _LEAST_PAIR_BYTES = 90 * MB, 400, 400, 100


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A forecast of a fit. docs/choosing-alpha.md says how far to trust it."""

    method: str
    alpha: float
    n_samples: int
    n_variables: int
    #: Pairs whose covariance passes the penalty. The solver starts from them.
    n_pairs: int
    n_edges: int
    seconds: float
    #: In bytes, as is `memory`, the cap.
    peak_memory: int
    memory: int
    #: Whether the fit is expected to find room under the cap.
    fits: bool
    #: How many variables the largest trial fit had. With all of them, nothing is extrapolated.
    trial_variables: int
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


class _Survey:
    """A sample's screen: how long it takes, and how many pairs pass among its first variables."""

    def __init__(self, model: Any, sample: Array, n: int, p: int, run: Run) -> None:
        self.sample, self._precomputed = sample, model.precomputed
        covariance = model._prepare(open_source(sample, run), run).covariance
        whole = copy.copy(covariance)
        whole.n_samples, whole.n_variables = n, p
        self.alpha = float(model._default_alpha(whole) if model.alpha is None else model.alpha)
        level = entry_magnitude(model._entry_alpha, self.alpha, covariance)
        #: The standard error of the sample's correlations, over the level that counts.
        self.noise = typical_variance(covariance) / math.sqrt(covariance.n_samples) / (level or 1)
        screen = SharedScreen(covariance, run)
        self._density = screen.share_above(level)
        listed = self._density * screen.n_pairs <= _MOST_LISTED
        level = level if listed else screen.estimate(_MOST_LISTED)
        covariance.screen(level, run)  # The first call loads the kernels.
        del covariance, whole, screen
        began = time.perf_counter()
        prepared = model._prepare(open_source(sample, run), run)
        self._reading = time.perf_counter() - began
        found = join(prepared.covariance.screen(level, run).chunks())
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


@dataclass(frozen=True)
class _Trial:
    size: int
    pairs: float
    edges: int
    #: Without reading and one screen.
    seconds: float
    converged: bool


def make_plan(model: Any, data: Any) -> Plan:
    check_parameters(model)
    model._check_combination()
    if given := [name for name in UNPLANNED if getattr(model, name) is not None]:
        raise InputError(f"A plan is for one alpha and all pairs alike. Leave out {given[0]}.")
    with model._plain_run() as run:
        held = resident_memory()
        source = model._open(data, run)
        opening = time.monotonic() - run.started
        check_shape(source)
        rows, p = source.n_samples, source.n_variables
        if model.precomputed and rows != p:
            raise InputError(f"A precomputed S is square, and {source.label} is {rows} by {p}.")
        n = model.n_samples or rows
        if model.precomputed:
            sample = submatrix(source, run)
        else:
            sample = subsample(source, _samples_needed(model), model.missing is not None, run)
        survey = _Survey(model, sample, n, p, run)
    trials = _run_trials(model, survey)
    edges, solving = _extrapolate(trials, p, pairs := survey.pairs(p))
    tall = 1 if model.precomputed else n / len(sample)
    data_bytes = min(rows * (source.float_type.itemsize + 1), 24 * p) * p
    least = held + _KERNEL_BYTES + _VARIABLE_BYTES * p
    notes = list(source.notes)
    if tall > 1 and survey.noise > 0.25:
        notes.append(f"Only {len(sample):,} samples were used, which overstates the edges.")
    if not trials[-1].converged:
        notes.append("The last trial fit did not converge, so the time is only a lower bound.")
    return Plan(
        method=model._method,
        alpha=survey.alpha,
        n_samples=n,
        n_variables=p,
        n_pairs=round(pairs),
        n_edges=round(edges),
        seconds=opening + tall * survey.seconds(p) + solving,
        peak_memory=int(min(least + data_bytes + _PAIR_BYTES * pairs, run.budget.limit)),
        memory=run.budget.limit,
        fits=least + _LEAST_PAIR_BYTES * pairs <= run.budget.limit,
        trial_variables=trials[-1].size,
        notes=notes,
    )


def _samples_needed(model: Any) -> float:
    if not (model.alpha and model.standardize):
        return math.inf
    return max(_SAMPLES_PER_ALPHA / model.alpha**2, _LEAST_SAMPLES)


def _run_trials(model: Any, survey: _Survey) -> list[_Trial]:
    """Double the variables until a fit takes long enough to be timed, or has them all."""
    trial = clone(model).set_params(
        alpha=survey.alpha,
        transpose=False,
        labels=None,
        data_transform=model.data_transform if model._takes_ranks else None,
        checkpoint=None,
        progress=False,
        max_time=_TRIAL_LIMIT_SECONDS,
    )
    width, trials = survey.sample.shape[1], []
    for halvings in range(max(int(math.log2(width / _FIRST_TRIAL)), 0), -1, -1):
        size = width >> halvings
        # A slow fit may have been loading or compiling kernels, so it gets a second chance.
        for _ in range(2):
            with warnings.catch_warnings(action="ignore"):
                report = trial.fit(survey.first(size)).report_
            if report.seconds < _LAST_TRIAL_SECONDS / 5:
                break
        solving = max(report.seconds - survey.seconds(size), 0.1 * report.seconds)
        trials.append(_Trial(size, survey.pairs(size), report.n_edges, solving, report.converged))
        if (report.seconds > _LAST_TRIAL_SECONDS and len(trials) > 1) or not report.converged:
            break
    return trials


def _extrapolate(trials: list[_Trial], p: int, pairs: float) -> tuple[float, float]:
    """The edges as a power of the pairs, and the solver's time as a power of the variables."""
    before, last = trials[max(len(trials) - 2, 0)], trials[-1]
    if last.size == p:
        return last.edges, last.seconds
    thinning = _slope((before.pairs, last.pairs), (before.edges, last.edges), 0.5, 1)
    edges = last.edges * (pairs / last.pairs) ** thinning if last.pairs and last.edges else pairs
    growth = _slope((before.size, last.size), (before.seconds, last.seconds), 1, 3)
    return edges, last.seconds * (p / last.size) ** growth


def _slope(x: tuple[float, float], y: tuple[float, float], low: float, high: float) -> float:
    if min(*x, *y) <= 0 or x[0] == x[1]:
        return high
    return float(np.clip(math.log(y[1] / y[0]) / math.log(x[1] / x[0]), low, high))
