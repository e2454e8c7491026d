"""The forecast of the graphical lasso with hidden factors."""

import dataclasses
from typing import Any

from ooc_precision.covariance.base import Covariance
from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.planning.trials import forecast_by_trials
from ooc_precision.solvers.latent.choosing_mu import noise_level

_FURTHER_SCREENS = 3  # while the factors still move
_SPARE_VECTORS, _VECTOR_BYTES, _HISTORY_BYTES = 6, 180, 320


def mu_for_sample(mu: float, sample: Covariance, n_variables: int) -> float:
    """Among some of the variables, eigenvalues shrink about as those of noise do."""
    if n_variables in (0, sample.n_variables):
        return mu
    variances, n = sample.diagonal, sample.n_samples
    growth = n_variables / len(variances)
    return mu * noise_level(variances, n) / noise_level(variances, 1 + (n - 1) / growth)


def forecast_latent(model: Any, survey: Survey) -> Forecast:
    p, rank = survey.n_variables, survey.n_factors
    whole = survey.sample.shape[1] == p
    trials = forecast_by_trials(model, survey)
    screens = 0 if trials.trial_variables == p or not rank else _FURTHER_SCREENS
    vectors = _VECTOR_BYTES * p * (rank + _SPARE_VECTORS)
    counted = (
        f"{'S' if whole else 'A sample of S'} shows about {rank} hidden factor{'s' * (rank != 1)}."
    )
    return dataclasses.replace(
        trials,
        seconds=trials.seconds + screens * survey.seconds(p),
        peak_memory=max(trials.peak_memory, vectors) + _HISTORY_BYTES * p * rank,
        least_memory=max(trials.least_memory, vectors),
        notes=trials.notes + [counted] * (model.rank is None),
    )
