"""CLIME: constrained ℓ1 minimisation for inverse matrix estimation."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source, listing
from ooc_precision.estimators.penalized import PenalizedEstimator, default_alpha
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.selection.likelihood import gaussian_fit
from ooc_precision.selection.problem import Solver, typical_variance
from ooc_precision.solvers.clime.solution import ClimeSolution
from ooc_precision.solvers.solution import Penalty, Solution

if TYPE_CHECKING:
    from ooc_precision.solvers.clime.driver import Settings

_MOST_NAMED = 10


@parameterized
class Clime(PenalizedEstimator):
    """For each column j, minimise ‖θ_j‖₁ subject to ‖Sθ_j - e_j‖∞ ≤ alpha.

    The estimate need not be positive definite.

    Examples
    --------
    >>> from ooc_precision import Clime, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = Clime(0.2).fit(X)
    >>> model.report_.converged, model.report_.n_edges
    (True, 9)
    """

    _method = "clime"
    _solution_type = ClimeSolution
    _attributes: ClassVar = {
        "column_alpha_ : ndarray": "`alpha_` for each variable, except where a column had no "
        "solution and was solved at the least feasible alpha of two significant digits.",
    }

    solver: str = parameter(
        "auto",
        str,
        "auto is an exact simplex method; admm is first-order, on blocks of columns.",
        choices=("auto", "admm"),
    )
    symmetrize: bool = parameter(
        True, bool, "Of the two estimates for a pair, keep the one of smaller magnitude."
    )

    def _entry_alpha(self, magnitude: float, variance: float) -> float:
        return magnitude / (variance + magnitude)

    def _default_alpha(self, covariance: Covariance) -> float:
        return self._entry_alpha(default_alpha(covariance), typical_variance(covariance))

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.listed_only:
            raise InputError(
                "CLIME's constraints cannot be met on listed pairs alone, so listed_only does not "
                "apply. Give known zeros a weight of inf, or use the graphical lasso."
            )

    def _refit_solver(self) -> Solver:
        """CLIME has no unpenalised form, so the refit is the Gaussian one on its support."""
        return lambda covariance, penalty, _, run: gaussian_fit(
            covariance, penalty, None, run, self._stopping
        )

    def _settings(self) -> "Settings":
        from ooc_precision.solvers.clime.admm import solve_by_admm
        from ooc_precision.solvers.clime.driver import Settings

        first = solve_by_admm if self.solver == "admm" else None
        return Settings(bool(self.symmetrize), self._stopping, first)

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.clime.driver import solve

        return solve(covariance, penalty, self._settings(), start, run)

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        self.column_alpha_ = self._column_alpha(solution, prepared)
        super()._keep(solution, source, prepared, run)

    def _column_alpha(self, solution: Solution, prepared: Prepared) -> Array:
        alphas = np.full(len(prepared.scale), self.alpha_, float)
        if isinstance(solution, ClimeSolution):
            alphas[prepared.scale != 0] = solution.column_alpha
        return alphas

    def _cautions(self, solution: Solution, source: Source, prepared: Prepared) -> list[str]:
        remarks, alphas = [], self._column_alpha(solution, prepared)
        if len(raised := np.flatnonzero(alphas > self.alpha_)):
            remarks.append(
                f"CLIME has no solution at alpha={self.alpha_:g} for {_listed(raised, source)}, "
                "which other variables nearly reproduce. Each was solved at a raised alpha, up to "
                f"{alphas.max():g}; column_alpha_ has them all. Raise alpha, or drop "
                "near duplicates."
            )
        if len(flat := np.flatnonzero(prepared.scale)[solution.precision.diagonal() <= 0]):
            remarks.append(
                f"CLIME's diagonal is not positive for {_listed(flat, source)}, so their partial "
                "correlations are undefined. Use standardize=True and an alpha well between 0 "
                "and 1, or the graphical lasso."
            )
        return remarks


def _listed(variables: Array, source: Source) -> str:
    count = len(variables)
    names = listing((source.describe_variable(int(k)) for k in variables), count, _MOST_NAMED)
    return f"{count:,} variable{'s' * (count > 1)} [{names}]"
