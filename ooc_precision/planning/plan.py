"""What a fit would give and cost."""

import copy
import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.covariance.prepare import check_shape
from ooc_precision.data.source import TILE_VALUES, ArraySource, Source
from ooc_precision.parameters.declaration import check_parameters
from ooc_precision.parameters.reading import Learnt
from ooc_precision.planning.subsample import submatrix, subsample
from ooc_precision.planning.survey import Survey, alpha_for_all
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.memory import MB, resident_memory
from ooc_precision.runtime.run import Run

#: The parameters that make a fit more than one solve, or that name variables.
UNPLANNED = ("n_edges", "select", "alphas", "weights", "stability")
_SAMPLES_PER_ALPHA = 400  # Over alpha², they keep the noise of a correlation under alpha / 20.
_LEAST_SAMPLES = 2000
# Fitted to the peaks of the graphical lasso on chains, random graphs and gene expression.
_KERNEL_BYTES, _VARIABLE_BYTES = 90 * MB, 400


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A forecast of a fit. The time is the roughest part of it."""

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


def check_plannable(model: Any) -> None:
    check_parameters(model)
    model._check_combination()
    if given := [name for name in UNPLANNED if getattr(model, name) is not None]:
        raise InputError(f"A plan is for one alpha and all pairs alike. Leave out {given[0]}.")


def least_bytes(n_variables: int) -> int:
    return _KERNEL_BYTES + _VARIABLE_BYTES * n_variables


def make_plan(model: Any, data: Any, covariates: Any) -> Plan:
    check_plannable(model)
    with model._plain_run() as run:
        held = resident_memory()
        source = model._open(data, run, covariates)
        opening = time.monotonic() - run.started
        check_shape(source)
        rows, p = source.n_samples, source.n_variables
        if model.precomputed and rows != p:
            raise InputError(f"A precomputed S is square, and {source.label} is {rows} by {p}.")
        n = model.n_samples or rows
        if model.precomputed:
            sample = submatrix(source, run)
        else:
            sample, chosen = subsample(source, _samples_needed(model), model._keeps_gaps, run)
        source.notes += model._examine(source, None, run)
        if source.covariates is not None or model.factors:
            model, sample = _of_residuals(model, source, sample, chosen, run)
        survey = Survey(model, sample, n, p, run)
    solver = model._forecast(survey)
    tall = 1 if model.precomputed else n / len(sample)
    data_bytes = min(rows * (source.float_type.itemsize + 1), 24 * p) * p
    least = held + least_bytes(p)
    notes = list(map(str, source.notes))
    if tall > 1 and survey.noise > 0.25:
        notes.append(f"Only {len(sample):,} samples were used, which overstates the edges.")
    return Plan(
        method=model._method,
        alpha=survey.alpha,
        n_samples=n,
        n_variables=p,
        n_pairs=round(survey.pairs(p)),
        n_edges=round(solver.edges),
        seconds=opening + tall * survey.seconds(p) + solver.seconds,
        peak_memory=int(min(least + data_bytes + solver.peak_memory, run.budget.limit)),
        memory=run.budget.limit,
        fits=least + solver.least_memory <= run.budget.limit,
        trial_variables=solver.trial_variables,
        notes=notes + solver.notes,
    )


def _of_residuals(
    model: Any, source: Source, sample: Array, rows: Array, run: Run
) -> tuple[Any, Array]:
    """The sample's residuals, and an estimator that takes them as they are.

    A trial on a few variables would find other components, and lose more to them.
    """
    part = ArraySource(sample)
    part.covariates = source.covariates and source.covariates.at(source.input_rows()[rows])
    prepared = model._prepare(part, run)
    alpha = alpha_for_all(model, prepared.covariance, source.n_samples, source.n_variables)
    adjusted, residuals = (
        model._held_out(part, Learnt.of(part, prepared), run),
        np.empty_like(sample),
    )
    del prepared
    for band in spans(len(sample), TILE_VALUES // part.n_variables):
        residuals[band] = adjusted.read(band, slice(0, part.n_variables))
    return copy.copy(model).set_params(alpha=alpha, factors=0, data_transform=None), residuals


def _samples_needed(model: Any) -> float:
    if not (model.alpha and model.standardize):
        return math.inf
    return max(_SAMPLES_PER_ALPHA / model.alpha**2, _LEAST_SAMPLES)
