"""The forecast of the graphical lasso's solver."""

import dataclasses
from typing import Any

import numpy as np

from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.planning.trials import forecast_by_trials


def forecast_glasso(model: Any, survey: Survey) -> Forecast:
    """Trials on a few variables miss a coupling that builds up among many, so that is counted."""
    from ooc_precision.solvers.glasso import forecast, limits, shape
    from ooc_precision.solvers.glasso.sweeps.cost import bytes_beside_w

    by_trials, p = forecast_by_trials(model, survey), survey.n_variables
    least = float(limits.problem_bytes(p, survey.pairs(p)))
    by_trials = dataclasses.replace(by_trials, least_memory=least)
    excess = np.maximum(survey.rows - survey.alpha, 0) / survey.variance
    if by_trials.trial_variables == p or model.solver != "auto" or not excess.any():
        return by_trials
    excess /= 1 + survey.alpha / survey.variance * bool(model.penalize_diagonal)
    growth, sums = p / survey.sample.shape[1], excess.sum(axis=1)
    # In a sum's square, only the products of different pairs grow with the square of the variables.
    alone = (excess**2).sum()
    coupling = float((growth * ((sums**2).sum() - alone) + alone) / sums.sum())
    if coupling <= forecast.STRONG_COUPLING:
        return by_trials
    degrees = growth * np.count_nonzero(excess, axis=1)
    size, n_edges = p * float(np.mean(degrees > 0)), shape.likely_edges(degrees) * p / len(degrees)
    held = least + bytes_beside_w(int(size), n_edges)
    room = survey.free_memory - held
    return dataclasses.replace(
        by_trials,
        edges=min(by_trials.edges, n_edges),
        seconds=forecast.component_seconds(
            size, n_edges, coupling, survey.n_samples, room, survey.threads
        ),
        peak_memory=held + (4 if 4 * size * size < room else 2) * size * size,
    )
