"""A forecast for any method, extrapolated from trial fits to growing sets of variables."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.planning.survey import Forecast, Survey

UNSURE = "The last trial fit did not converge, so the time is only a lower bound."
_FIRST_TRIAL = 100
_LAST_TRIAL_SECONDS, _TRIAL_LIMIT_SECONDS = 0.5, 20.0
# Fitted to the peaks of the graphical lasso on chains, random graphs and gene expression.
_PAIR_BYTES, _LEAST_PAIR_BYTES = 400, 100


@dataclass(frozen=True)
class _Trial:
    size: int
    pairs: float
    edges: int
    #: Without reading and one screen.
    seconds: float
    converged: bool


def forecast_by_trials(model: Any, survey: Survey) -> Forecast:
    trial, pairs = trial_model(model, survey.alpha), survey.pairs(survey.n_variables)
    trial._planned_variables, width = survey.n_variables, survey.sample.shape[1]
    trials = run_trials(lambda k: trial.fit(survey.first(k)), width, survey.pairs, survey.seconds)
    edges, seconds = extrapolate(trials, survey.n_variables, pairs)
    return Forecast(
        edges=edges,
        seconds=seconds,
        peak_memory=_PAIR_BYTES * pairs,
        least_memory=_LEAST_PAIR_BYTES * pairs,
        trial_variables=trials[-1].size,
        notes=[] if trials[-1].converged else [UNSURE],
    )


def trial_model(model: Any, alpha: float) -> Any:
    """For data that has been read and transformed."""
    trial = type(model)(**model.get_params()).set_params(
        alpha=alpha,
        transpose=False,
        labels=None,
        missing_values=None,
        mask=None,
        data_transform=model.data_transform if model._takes_ranks else None,
        checkpoint=None,
        progress=False,
        max_time=_TRIAL_LIMIT_SECONDS,
    )
    trial._examines = False
    return trial


def run_trials(
    fit: Callable[[int], Any],
    width: int,
    pairs: Callable[[int], float],
    screening: Callable[[int], float],
) -> list[_Trial]:
    """Double the variables until a fit takes long enough to be timed, or has them all."""
    trials = []
    for halvings in range(max(int(math.log2(width / _FIRST_TRIAL)), 0), -1, -1):
        size = width >> halvings
        # A slow fit may have been loading or compiling kernels, so it gets a second chance.
        for _ in range(2):
            with warnings.catch_warnings(action="ignore"):
                report = fit(size).report_
            if report.seconds < _LAST_TRIAL_SECONDS / 5:
                break
        solving = max(report.seconds - screening(size), 0.1 * report.seconds)
        trials.append(_Trial(size, pairs(size), report.n_edges, solving, report.converged))
        if (report.seconds > _LAST_TRIAL_SECONDS and len(trials) > 1) or not report.converged:
            break
    return trials


def extrapolate(trials: list[_Trial], p: int, pairs: float) -> tuple[float, float]:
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
