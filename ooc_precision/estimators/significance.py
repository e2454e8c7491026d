"""A test of conditional independence for every pair, with a false discovery rate."""

import dataclasses
from dataclasses import field
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source, listing
from ooc_precision.estimators.base import PrecisionEstimator
from ooc_precision.graph.gaussian import centred_blocks
from ooc_precision.graph.picture import NullHistogram
from ooc_precision.parameters.declaration import described, parameterized
from ooc_precision.parameters.reading import Learnt
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import effective_samples
from ooc_precision.solvers.significance.solution import TestedSolution
from ooc_precision.solvers.solution import Solution


@parameterized
class PartialCorrelationTests(PrecisionEstimator):
    """Test every pair for conditional independence, and keep those that pass Benjamini-Hochberg.

    Each edge has `z`, `p_value` and `q_value`, and a partial correlation without shrinkage, whose
    95% interval is `ci_low` to `ci_high`. `precision_` need not be positive definite.

    Examples
    --------
    >>> from ooc_precision import PartialCorrelationTests, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = PartialCorrelationTests(fdr=0.001).fit(X)
    >>> edges = model.edges()
    >>> len(edges), bool(edges.q_value.max() <= 0.001)
    (9, True)
    """

    _method = "tests"
    _attributes: ClassVar = {
        "z_histogram_ : ndarray": "Over a sample of pairs, before any correction: a row of the "
        "bins' centres, and one of densities. `report_.z_spread` is its spread.",
    }

    fdr: float = field(
        default=0.05,
        kw_only=False,
        metadata=described(float, "The expected share of false edges, at most.", above=0),
    )

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.fdr >= 1:
            raise InputError(f"fdr is a share below 1, such as 0.05 for 5%; got {self.fdr!r}.")

    def _estimate_from(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        from ooc_precision.solvers.significance.driver import Settings, solve

        def sums(weights: sp.csr_array) -> Array:
            return self._power_sums(source, prepared, weights, run)

        n = max(effective_samples(prepared.covariance), 1)
        settings = Settings(float(self.fdr), n, self._stopping, None if self.precomputed else sums)
        return solve(prepared.covariance, settings, run)

    def _power_sums(
        self, source: Source, prepared: Prepared, weights: sp.csr_array, run: Run
    ) -> Array:
        # Where rank 0 of MPI solves alone, its own shard stands for all.
        return self._sums_over(getattr(source, "own", source), source, prepared, weights, run)

    def _sums_over(
        self, rows: Source, source: Source, prepared: Prepared, weights: sp.csr_array, run: Run
    ) -> Array:
        """The power sums of combinations of the standardised variables, over some samples."""
        from ooc_precision.solvers.significance.null import power_sums

        kept = np.flatnonzero(prepared.scale)
        parts = (weights.data / prepared.scale[kept][weights.indices], kept[weights.indices])
        in_data_units = sp.csr_array((*parts, weights.indptr), (len(kept), source.n_variables))
        samples = self._held_out(rows, Learnt.of(source, prepared), run)
        return power_sums(in_data_units, centred_blocks(samples, prepared.mean, run))

    def _cautions(self, solution: Solution, source: Source, prepared: Prepared) -> list[str]:
        if not isinstance(solution, TestedSolution):
            return []

        def names(variables: Array) -> str:
            columns = np.flatnonzero(prepared.scale)[variables]
            return listing((source.describe_variable(int(k)) for k in columns), len(columns))

        cautions = []
        if len(solution.determined):
            cautions.append(
                f"Others predict these variables all but exactly: {names(solution.determined)}. "
                "Their tests and intervals do not hold. Keep one of each set of duplicates."
            )
        if solution.n_withheld > max(self.fdr * solution.edge_values["z"].nnz, 1):
            cautions.append(
                f"Sparse counts or outliers break the normal test, most of all in "
                f"{names(solution.heavy_tailed)}. Allowing for their heavy tails took away "
                f"{solution.n_withheld:,} edges, and is approximate. Leave out variables that are "
                "nearly always 0; for outliers, use --transform nonparanormal."
            )
        return cautions

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        super()._keep(solution, source, prepared, run)
        if isinstance(solution, TestedSolution):
            self.z_histogram_ = solution.histogram
            self.report_ = dataclasses.replace(self.report_, z_spread=solution.spread)

    def _title(self) -> str:
        return f"{super()._title()} at a false discovery rate of {self.fdr:g}"

    def _curve(self) -> NullHistogram | None:
        if self.report_.z_spread is None:
            return None
        return NullHistogram(self.z_histogram_[0], self.z_histogram_[1], self.report_.z_spread)
