"""What a joint fit would give and cost, from trial fits to growing sets of the variables."""

import math
import time
from typing import Any

import numpy as np

from ooc_precision.data.grouped import Grouped, as_grouped
from ooc_precision.data.source import ArraySource, Source
from ooc_precision.data.views import SampleSubset, VariableSubset
from ooc_precision.planning import trials
from ooc_precision.planning.plan import Plan, check_plannable, least_bytes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.memory import resident_memory
from ooc_precision.runtime.run import Run
from ooc_precision.selection.problem import typical_variance

_SCREEN_WORK, _MOST_SAMPLES, _LEAST_VARIABLES = 1e11, 4000, 300


def make_joint_plan(model: Any, data: Any, covariates: Any) -> Plan:
    from ooc_precision.solvers.joint.forecast import foresee

    check_plannable(model)
    with model._plain_run() as run:
        held = resident_memory()
        source = as_grouped(model._open(data, run, covariates))
        opening, n, p = time.monotonic() - run.started, source.n_samples, source.n_variables
        source.notes += model._examine(source, None, run)
        sample = _Sample(source, model.precomputed, run)
        covariance = model._prepare(sample.first(sample.width), run).covariance
        left_out = sample.sizes - np.array([len(values) for values in sample.values])
        alpha = model._chance_alpha(covariance.sizes + left_out, p) * typical_variance(covariance)
        alpha = float(alpha if model.alpha is None else model.alpha)
        foresee(covariance, model._terms(alpha), p, run)  # The first call loads the kernels.
        began = time.perf_counter()
        outlook = foresee(covariance, model._terms(alpha), p, run)
        screening = time.perf_counter() - began
        del covariance
    trial = trials.trial_model(model, alpha)

    def fit(size: int) -> Any:
        first = sample.first(size)
        return trial.fit(dict(zip(first.labels, first.parts, strict=True)))

    def pairs(size: int) -> float:
        return outlook.pairs * (size / p) ** 2

    done = trials.run_trials(
        fit, sample.width, pairs, lambda k: screening * (k / sample.width) ** 2
    )
    edges, seconds = trials.extrapolate(done, p, outlook.pairs)
    if done[-1].size < p:
        seconds = max(seconds, outlook.seconds)
    screening *= (p / sample.width) ** 2 * sample.sizes.sum() / (sample.sizes - left_out).sum()
    least = held + least_bytes(len(source.parts) * p) + outlook.n_bytes
    notes = list(map(str, source.notes))
    notes += [trials.UNSURE] * (not done[-1].converged)
    return Plan(
        method=model._method,
        alpha=alpha,
        n_samples=model.n_samples * len(source.parts) if model.precomputed else n,
        n_variables=p,
        n_pairs=round(outlook.pairs),
        n_edges=round(edges),
        seconds=opening + screening + seconds,
        peak_memory=int(min(least + n * p * (source.float_type.itemsize + 1), run.budget.limit)),
        memory=run.budget.limit,
        fits=least <= run.budget.limit,
        trial_variables=done[-1].size,
        notes=notes,
    )


class _Sample:
    """The same random variables of every group, in random order, on evenly spaced samples."""

    def __init__(self, source: Grouped, precomputed: bool, run: Run) -> None:
        self._source, self._precomputed = source, precomputed
        self.sizes, p = np.array([part.n_samples for part in source.parts]), source.n_variables
        height = max(int(np.minimum(self.sizes, _MOST_SAMPLES).sum()), 1)
        room = min(run.budget.share(0.15) // (8 * height), math.sqrt(_SCREEN_WORK / height))
        self.width = int(min(p, max(room, _LEAST_VARIABLES)))
        columns = np.random.default_rng(0).choice(p, self.width, replace=False)
        ascending, order = np.sort(columns), np.argsort(np.argsort(columns))
        self.values, self._covariates = [], []
        for part in source.parts:
            rows = np.unique(np.arange(_MOST_SAMPLES) * part.n_samples // _MOST_SAMPLES)
            some = SampleSubset(part, ascending if precomputed else rows[: part.n_samples])
            read = VariableSubset(some, ascending, p).read
            values = read(slice(0, some.n_samples), slice(0, self.width))[:, order]
            self.values.append(values[order] if precomputed else values)
            self._covariates.append(part.covariates and part.covariates.at(some.input_rows()))

    def first(self, count: int) -> Grouped:
        parts = [
            self._part(*each, count) for each in zip(self.values, self._covariates, strict=True)
        ]
        return Grouped(dict(zip(self._source.labels, parts, strict=True)), self._source.label, [])

    def _part(self, values: Array, covariates: Any, count: int) -> Source:
        part = ArraySource(values[: count if self._precomputed else None, :count])
        part.covariates = covariates
        return part
