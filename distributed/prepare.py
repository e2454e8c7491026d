"""From one input, or one shard a rank, to the form of S that suits its shape."""

import numpy as np

from ooc_precision.covariance.prepare import Prepared, check_shape, from_gram, wants_gram
from ooc_precision.covariance.residuals.of_gram import with_basis
from ooc_precision.covariance.residuals.of_variables import hold_residuals
from ooc_precision.data.adjustment import Adjustment, Removal
from ooc_precision.data.missing import Filled, observe
from ooc_precision.data.nonparanormal import normal_scores
from ooc_precision.data.source import Source
from ooc_precision.data.variables import Variables, load_variables
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.arrays import Array, offsets

from .covariance import DealtCovariance
from .gram import reduce_gram
from .parts import deal_variables
from .run import RankRun
from .shards import Shards, own_rows, to_columns
from .team import RankTeam
from .variables import DealtVariables

_BYTES_PER_VARIABLE = 150
_MOST_STRIDED_ROWS = 4096  # Beyond this, picking columns out of every row is slower than trading.


def prepare(
    source: Source, standardize: bool, run: RankRun, removal: Removal | None = None
) -> Prepared:
    check_shape(source)
    if wants_gram(source, run):
        return prepare_gram(source, standardize, run, removal)
    return prepare_dealt(source, standardize, run, removal=removal)


def prepare_gram(
    source: Source, standardize: bool, run: RankRun, removal: Removal | None = None
) -> Prepared:
    """Each rank reads its own rows, and all get S."""
    rows = own_rows(source, run.ranks)
    if removal is not None:
        first = offsets(np.array(run.control.allgather(rows.n_samples)))[run.ranks.rank]
        rows = with_basis(rows, removal.basis.vectors[first : first + rows.n_samples])
    gram, mean = reduce_gram(rows, run)
    scale = np.sqrt(np.maximum(gram.diagonal(), 0) / source.n_samples)
    return from_gram(gram, mean, scale, source, standardize, removal, RankTeam(run))


def prepare_dealt(
    source: Source,
    standardize: bool,
    run: RankRun,
    fill: bool = False,
    scores: bool = False,
    removal: Removal | None = None,
) -> Prepared:
    """Each rank ends up with its own variables, and S is never formed.

    `scores` takes the normal scores of each variable, and `fill` puts its mean in its gaps.
    """
    check_shape(source)
    n, p = source.n_samples, source.n_variables
    run.budget.require(_BYTES_PER_VARIABLE * p + 80 * n, f"{n:,} samples of {p:,} variables")
    owners = deal_variables(p, run.ranks.size)
    part, quantiles = _own_variables(source, owners, run), None
    if scores:
        with run.apart():
            if part.n_variables:
                part, quantiles = normal_scores(part, fill, run, p)
        quantiles = _gathered(quantiles, owners, run)
    if fill:
        part = _filled(part, source, run)
    raw = found = None
    if removal is None:
        with run.apart():
            local, moments = load_variables(part, standardize, run)
            own = np.column_stack([moments.mean(), moments.scale()])
        mean, scale = _gathered(own, owners, run).T.copy()
    else:
        held, mean, raw, scale, mine = hold_residuals(part, removal, RankTeam(run))
        local = Variables(held, np.zeros(part.n_variables), scale, standardize)
        mean, raw, scale = _gathered(np.column_stack([mean, raw, scale]), owners, run).T.copy()
        found = _whole_adjustment(mine, owners, run)
    kept = scale > 0
    diagonal = np.ones(np.count_nonzero(kept)) if standardize else scale[kept] ** 2
    covariance = DealtCovariance(DealtVariables(local, owners[kept], run), diagonal)
    return Prepared(covariance, mean, scale, quantiles, found, raw)


def _whole_adjustment(own: Adjustment, owners: Array, run: RankRun) -> Adjustment:
    size = len(own.slopes) + len(own.components)
    run.budget.require(24 * size * len(owners), "covariates and factors", "give fewer")
    parts = (own.slopes, own.components, own.component_scale[None])
    slopes, components, scale = (_gathered(part.T, owners, run).T for part in parts)
    return Adjustment(own.covariate_mean, slopes, components, scale[0])


def _gathered(own: Array | None, owners: Array, run: RankRun) -> Array:
    """A row for every variable, from each rank's rows for its own."""
    shares = np.vstack([share for share in run.ranks.allgather(own) if share is not None])
    whole = np.empty_like(shares)
    whole[np.argsort(owners, kind="stable")] = shares
    return whole


def _filled(part: Source, source: Source, run: RankRun) -> Source:
    with run.apart():
        observed = observe(part, run)
    values = source.n_samples * source.n_variables
    if not (gaps := values - run.control.sum(int(observed.counts.sum()))):
        return part
    found = f"{gaps:,} missing value{'s' * (gaps > 1)} ({100 * gaps / values:.2g}%)"
    source.notes.append(f"{found} replaced by the variable's mean.")
    return Filled(part, observed.mean)


def _own_variables(source: Source, owners: Array, run: RankRun) -> Source:
    strided = not (source.by_variable or source.in_memory) and source.n_samples > _MOST_STRIDED_ROWS
    if isinstance(source, Shards) or (run.control.any(strided) and run.ranks.size > 1):
        return to_columns(source, owners, run)
    return VariableSubset(source, np.flatnonzero(owners == run.ranks.rank))
