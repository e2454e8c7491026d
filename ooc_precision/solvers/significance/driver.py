"""Regress every variable on the others, test every pair, and keep those that pass."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr, ndtri

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.combined import combined
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.neighborhood.driver import regress
from ooc_precision.solvers.neighborhood.lassos import Lassos
from ooc_precision.solvers.significance import estimates
from ooc_precision.solvers.significance.null import Shapes, Spread
from ooc_precision.solvers.significance.solution import TestedSolution
from ooc_precision.solvers.significance.statistic import Statistic
from ooc_precision.solvers.solution import Penalty, Stopping

# Without a floor under its penalty, the scaled lasso of a duplicate would leave no residual.
LEAST_SPREAD = 0.01
_LEAST_CHANCE_PAIRS, _CHANCE_PAIRS_EACH = 100_000, 2  # that the first screen of z lets through
_WORTH_A_WARNING = 0.15  # of difference between the spread and 1


@dataclass(frozen=True)
class Settings:
    fdr: float
    #: Less the degrees of freedom that were used up.
    n_samples: int
    stopping: Stopping
    #: `null.power_sums` of combinations of the standardised variables, if there are samples.
    power_sums: Callable[[sp.csr_array], Array] | None = None


def penalty_level(n_samples: int, n_variables: int) -> float:
    """What about √n of a residual's chance correlations would reach, at most.

    Half of it let the false share rise to 0.25 at a rate of 0.05.
    """
    rivals = max(n_variables, 1) / math.sqrt(n_samples)
    return math.sqrt(max(2 * math.log(rivals), 1) / n_samples)


def solve(covariance: Covariance, settings: Settings, run: Run) -> TestedSolution:
    n, p, scale = settings.n_samples, covariance.n_variables, np.sqrt(covariance.diagonal)
    if (scale != 1).any():
        covariance = combined(covariance, sp.diags_array(1 / scale).tocsr(), np.ones(p), run)
    penalty = Penalty(penalty_level(n, p))
    lassos = Lassos(covariance, penalty, run, LEAST_SPREAD)
    residual, rounds = regress(lassos, covariance, penalty, settings.stopping, None, run)
    run.check()

    statistic = Statistic(lassos, covariance, n, run)
    spread = Spread.of(sample := statistic.sample())
    # A saved screen holds only for the residuals that it was made from.
    with run.checkpoint.scope(f"tests-{hashlib.sha256(lassos.slopes.data).hexdigest()[:16]}"):
        candidates = _candidates(statistic, spread.divisor, p, settings.fdr)
    z = candidates
    if settings.power_sums and z.size:
        shapes = Shapes.of(settings.power_sums(statistic.weights))
        z = z if shapes.look_gaussian() else z._replace(values=shapes.tempered(z))
    del statistic
    q_values = benjamini_hochberg(z.values, p)
    passed = q_values <= settings.fdr
    withheld = z.where(~passed & (benjamini_hochberg(candidates.values, p) <= settings.fdr))
    z = z.where(passed)

    strengths, freedom, diagonal = estimates.partial_correlations(
        z, covariance, n, LEAST_SPREAD**2, run
    )
    low, high = estimates.interval(strengths, freedom, spread.divisor)
    columns = {"z": z.values, "p_value": _p_values(z.values), "q_value": q_values[passed]}
    columns |= {"ci_low": low, "ci_high": high}
    variables, counts = np.unique(np.r_[withheld.rows, withheld.columns], return_counts=True)
    notes, cautions = _remarks(spread)
    return TestedSolution(
        estimates.precision_matrix(z._replace(values=strengths), diagonal / scale**2),
        residual,
        float(lassos.outcome[:, 2].sum() + p),
        rounds,
        {"scaled lasso": p},
        notes=notes,
        cautions=cautions,
        edge_values={k: sp.csr_array((v, (z.rows, z.columns)), (p, p)) for k, v in columns.items()},
        spread=spread.value if spread.n_pairs else None,
        histogram=_histogram(sample, spread),
        determined=np.flatnonzero(1 - lassos.outcome[:, 1] < LEAST_SPREAD**2),
        n_withheld=withheld.size,
        heavy_tailed=variables[np.argsort(-counts, kind="stable")],
    )


def _p_values(z: Array) -> Array:
    return np.asarray(2 * ndtr(-abs(z)))


def _candidates(statistic: Statistic, divisor: float, p: int, fdr: float) -> Pairs:
    """Every z with a p-value below a level, which Benjamini and Hochberg's cut does not reach."""
    n_pairs = max(p * (p - 1) // 2, 1)
    level = min(max(_LEAST_CHANCE_PAIRS, _CHANCE_PAIRS_EACH * p) / n_pairs, fdr)
    while True:
        found = statistic.above(float(-divisor * ndtri(level / 2)))
        if level >= fdr or fdr * found.size / n_pairs < level:
            return found._replace(values=found.values / divisor)
        level = min(4 * fdr * found.size / n_pairs, fdr)


def benjamini_hochberg(z: Array, n_variables: int) -> Array:
    """The q-values of the largest z among all pairs: the least rate at which each would pass."""
    order, q_values = np.argsort(abs(z)), np.empty(len(z))
    rates = _p_values(z[order]) * (n_variables * (n_variables - 1) / 2) / np.arange(len(z), 0, -1)
    q_values[order] = np.minimum.accumulate(rates)
    return q_values


def _histogram(sample: Array, spread: Spread) -> Array:
    reach = 5 * max(spread.value, 1)
    counts, bounds = np.histogram(sample, 61 if len(sample) > 2000 else 21, (-reach, reach))
    width = bounds[1] - bounds[0]
    return np.array([bounds[:-1] + width / 2, counts / (max(len(sample), 1) * width)])


def _remarks(spread: Spread) -> tuple[list[str], list[str]]:
    """Notes, and cautions."""
    found = f"Over {spread.n_pairs:,} pairs, z has a spread of {spread.value:.2f} instead of 1."
    causes = (
        "The samples may depend on each other, as in a time series, or the graph may be dense, as "
        "with a shared factor. Thin the series, or use --covariates or --factors."
    )
    if spread.divisor > 1:
        corrected = f"{found} Each z was divided by that, and the intervals were widened."
        if spread.value < 1 + _WORTH_A_WARNING:
            return [corrected], []
        return [], [f"{corrected} The false discovery rate is then approximate. {causes}"]
    if spread.is_wide:
        return [], [f"{found} They are too few to correct it, so the rate may not hold. {causes}"]
    if spread.value < 1 - max(_WORTH_A_WARNING, 4 / math.sqrt(max(spread.n_pairs, 1))):
        return [f"{found} That was not corrected, so the tests may find too little."], []
    return [], []
