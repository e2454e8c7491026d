"""From a source to the form of S that suits its shape and the budget."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.gram import centred_gram, covariance_from_gram, gram_bytes
from ooc_precision.covariance.pairwise import PairwiseCovariance, shared_fractions
from ooc_precision.covariance.precomputed import load_precomputed
from ooc_precision.covariance.residuals.of_gram import adjust_gram, with_basis
from ooc_precision.covariance.residuals.of_variables import hold_residuals
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.adjustment import Adjustment, Removal
from ooc_precision.data.missing import Filled, Observed, observe
from ooc_precision.data.source import MAX_VARIABLES, Source, cautions_of, listing
from ooc_precision.data.variables import Variables, hold, load_variables
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.team import Team

# Up to here a float64 Gram matrix costs about as much as reading the data does.
_CHEAP_GRAM = 1500
_LEAST_STREAMED = 200  # Variables that must fit at once for a screen to be worth its reads.
_LEAST_PAIRWISE = 16  # Variables that must fit at once for pairwise sums.
_PAIRWISE_ROOM = 8
# Residuals differ in their rounding with the form in which they are held, so they weigh less.
_RESIDUALS_AGREE = 1e-6
_THIN = 0.25  # A variable with this share of the usual number of values does not set the penalty.
_BYTES_PER_VARIABLE = 120  # Moments, labels and the diagonal of the result.


@dataclass(frozen=True)
class Prepared:
    """S, with the mean and standard deviation of every variable, constant ones included."""

    covariance: Covariance
    mean: Array
    scale: Array
    #: After the nonparanormal transform, what new samples are ranked against.
    quantiles: Array | None = None
    #: After a `Removal`: what it found, and the standard deviations before it.
    adjustment: Adjustment | None = None
    raw_scale: Array | None = None

    @property
    def input_scale(self) -> Array:
        return self.scale if self.raw_scale is None else self.raw_scale

    def signature(self, run: Run) -> Array:
        """Statistics that change with any value in the data, but not with blocks or threads."""
        kept, covariance = np.flatnonzero(self.scale), self.covariance
        out = np.zeros((3, len(self.scale)))
        out[0, kept] = np.log(self.input_scale[kept])
        out[1, kept] = self.mean[kept] / self.input_scale[kept]
        if len(kept):
            std = np.sqrt(covariance.diagonal)
            probe = np.sin(np.arange(1.0, len(kept) + 1) ** 2) / std
            out[2, kept] = covariance.product(sp.csr_array(probe[None]), run)[0] / std
        if self.adjustment is not None:
            out[2] *= _RESIDUALS_AGREE
        return out


def check_shape(source: Source) -> None:
    n, p = source.n_samples, source.n_variables
    if p < 1:
        raise InputError(
            f"{source.label} has 0 feature(s) (shape=({n}, {p})) while a minimum of 1 is "
            "required. Give a column for each variable."
        )
    if n < 2:
        remedy = " ".join(cautions_of(source)) or "If rows are variables, use --transpose."
        raise InputError(
            f"{source.label} has {n} sample{'s' * (n != 1)} of {p:,} variables, and a covariance "
            f"needs at least 2. {remedy}"
        )
    if p > MAX_VARIABLES:
        raise InputError(
            f"{source.label} declares {p:,} variables, and the limit is {MAX_VARIABLES:,}. "
            "Check the file."
        )


def wants_gram(source: Source, run: Run) -> bool:
    """Whether to hold the Gram matrix rather than the data. Refuses a budget for neither."""
    n, p = source.n_samples, source.n_variables
    streamed_bytes = min(p, _LEAST_STREAMED) * n * 8
    least = _BYTES_PER_VARIABLE * p + min(streamed_bytes, gram_bytes(p))
    run.budget.require(least, f"{n:,} samples of {p:,} variables")
    cheap_gram = n > p and p <= _CHEAP_GRAM and run.budget.fits(2 * gram_bytes(p))
    return cheap_gram or not run.budget.fits(streamed_bytes)


def prepare(
    source: Source, standardize: bool, run: Run, removal: Removal | None = None
) -> Prepared:
    check_shape(source)
    if not wants_gram(source, run):
        return prepare_variables(source, standardize, run, removal)
    widened = source if removal is None else with_basis(source, removal.basis.vectors)
    gram, moments = centred_gram(widened, run)
    return from_gram(gram, moments.mean(), moments.scale(), source, standardize, removal, Team(run))


def from_gram(
    gram: Array,
    mean: Array,
    scale: Array,
    source: Source,
    standardize: bool,
    removal: Removal | None,
    team: Team,
) -> Prepared:
    """From the centred Gram matrix and the moments of `with_basis`. The matrix is overwritten."""
    n, raw, found = source.n_samples, None, None
    if removal is not None:
        mean, raw, scale, found = adjust_gram(gram, mean, source, removal, team)
    matrix = covariance_from_gram(gram, n, scale, standardize)
    return Prepared(DenseCovariance(matrix, n), mean, scale, None, found, raw)


def prepare_variables(
    source: Source, standardize: bool, run: Run, removal: Removal | None = None
) -> Prepared:
    """S as products of the variables' vectors, whatever the shape of the data."""
    if removal is None:
        variables, moments = load_variables(source, standardize, run)
        return Prepared(SampleCovariance(variables), moments.mean(), moments.scale())
    held, mean, raw, scale, found = hold_residuals(source, removal, Team(run))
    variables = Variables(held, np.zeros(len(mean)), scale, standardize)
    return Prepared(SampleCovariance(variables), mean, scale, None, found, raw)


def prepare_incomplete(
    source: Source, missing: str, standardize: bool, run: Run, removal: Removal | None = None
) -> Prepared:
    """`prepare` for data that may have gaps, which `missing` says how to treat."""
    check_shape(source)
    n, p = source.n_samples, source.n_variables
    run.budget.require(_BYTES_PER_VARIABLE * p, f"{p:,} variables")
    observed = observe(source, run)
    gaps = n * p - int(observed.counts.sum())
    if not gaps:
        return prepare(source, standardize, run, removal)
    found = f"{gaps:,} missing value{'s' * (gaps > 1)} ({100 * gaps / (n * p):.2g}%)"
    if missing == "mean":
        source.notes.append(f"{found} replaced by the variable's mean.")
        return prepare(Filled(source, observed.mean), standardize, run, removal)
    source.notes.append(f"{found}: each pair of variables used the samples that have both.")
    return _prepare_pairwise(source, observed, standardize, run, removal)


def _prepare_pairwise(
    source: Source, observed: Observed, standardize: bool, run: Run, removal: Removal | None
) -> Prepared:
    n = source.n_samples
    run.budget.require(_LEAST_PAIRWISE * n * 8, f"--missing pairwise on {n:,} samples")
    of_observed = np.sqrt(n / np.maximum(observed.counts, 1))
    shift, raw, found = observed.mean, None, None
    if removal is None:
        held, moments = hold(source, run, observed.mean)
        scale = moments.scale() * of_observed
    else:
        held, _, raw, scale, found = hold_residuals(source, removal, Team(run), observed.mean)
        shift, raw, scale = np.zeros(len(scale)), raw * of_observed, scale * of_observed
    variables = Variables(held, shift, scale, standardize)
    covariance: Covariance = PairwiseCovariance(variables, standardize)
    # An entry costs six products, so keep them all where there is plenty of room.
    if run.budget.fits(_PAIRWISE_ROOM * 8 * variables.n_variables**2):
        everything = np.arange(variables.n_variables)
        covariance = DenseCovariance(covariance.block(everything, everything, run), n)
    kept = np.flatnonzero(scale)
    thin = observed.counts[kept] < _THIN * np.median(observed.counts[kept] if len(kept) else 0)
    covariance.shared_fractions = shared_fractions(variables, np.flatnonzero(~thin), run)
    if thin.any():
        names = listing((source.describe_variable(int(k)) for k in kept[thin]), int(thin.sum()))
        source.notes.append(
            f"Far fewer values than the other variables have: {names}. The choice of alpha does "
            "not allow for that, so their edges may be due to chance. Leave them out."
        )
    return Prepared(covariance, observed.mean, scale, None, found, raw)


def prepare_precomputed(source: Source, n_samples: int, standardize: bool, run: Run) -> Prepared:
    """`prepare` for a source that is S itself."""
    if (p := source.n_variables) != 1:
        check_shape(source)
    run.budget.require(_BYTES_PER_VARIABLE * p, f"{p:,} variables")
    covariance, scale = load_precomputed(source, n_samples, standardize, run)
    return Prepared(covariance, np.zeros(p), scale)
