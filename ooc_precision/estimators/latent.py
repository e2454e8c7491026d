"""The graphical lasso with hidden factors."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source
from ooc_precision.estimators.penalized import PenalizedEstimator, default_alpha
from ooc_precision.graph.gaussian import LatentGaussian
from ooc_precision.graph.network import Network
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.planning.latent import forecast_latent, mu_for_sample
from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import effective_samples
from ooc_precision.selection.problem import Method, Solver
from ooc_precision.solvers.latent.choosing_mu import default_mu
from ooc_precision.solvers.latent.solution import LatentSolution
from ooc_precision.solvers.solution import Penalty, Solution

if TYPE_CHECKING:
    import pandas as pd

_LEAST_EXPLAINED = 0.9  # The default alpha suits the variables at this quantile of variance left.


@parameterized
class LatentGraphicalLasso(PenalizedEstimator):
    """Minimise -log det(Θ - L) + tr S(Θ - L) + alpha Σ_{i≠j} |θ_ij| + mu tr L, with L ⪰ 0.

    Θ is the graph given a few hidden factors, and the low-rank L is what leaving them unobserved
    takes from it (Chandrasekaran, Parrilo and Willsky 2012). `precision_` is Θ. `score`,
    `mahalanobis`, `get_precision` and the covariance are those of Θ - L.

    Examples
    --------
    >>> import numpy as np
    >>> from ooc_precision import GraphicalLasso, LatentGraphicalLasso, datasets
    >>> X = datasets.sample(datasets.chain_precision(40), 2000)
    >>> X += np.random.default_rng(0).standard_normal((2000, 1))  # a common cause
    >>> GraphicalLasso(0.2).fit(X).report_.n_edges > 300
    True
    >>> model = LatentGraphicalLasso(0.2).fit(X)
    >>> model.report_.n_edges, model.loadings_.shape
    (39, (40, 1))
    """

    _method = "latent"
    _maximises_likelihood = True
    _solution_type = LatentSolution
    _attributes: ClassVar = {
        "loadings_ : ndarray": "F, with L = FFᵀ: a row for each variable, and a column for each "
        "factor from the strongest down, in the units of `precision_`.",
        "mu_ : float": "The penalty on L that was used.",
    }

    mu: float | None = parameter(
        None,
        float,
        "The penalty on the hidden factors: larger gives fewer. By default it lies above "
        "what noise and a sparse graph give.",
        above=0,
    )
    rank: int | None = parameter(
        None, int, "Find a mu that gives this many hidden factors.", at_least=0
    )

    def loadings(self) -> "pd.DataFrame":
        """`loadings_` as a table, with a column that names the variables."""
        import pandas as pd

        return pd.DataFrame(self._network().loadings_table())

    def get_precision(self) -> Array:
        """Θ - L as a dense array: the inverse of `covariance_`."""
        out = super().get_precision()
        for part in spans(len(out), 256):
            out[part] -= self.loadings_[part] @ self.loadings_.T
        return out

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.mu is not None and self.rank is not None:
            raise InputError("mu and rank each set the number of factors. Give only one.")

    def _dominance(self, covariance: Covariance, run: Run) -> list[str]:
        return []

    def _view(self, covariance: Covariance, run: Run) -> Covariance:
        from ooc_precision.solvers.latent.start import first_guess

        n, p = effective_samples(covariance), covariance.n_variables
        if self.rank and self.rank >= min(n, p):
            raise InputError(
                f"rank must be below the {min(n, p):,} {'samples' if n < p else 'variables'} that "
                f"count; got {self.rank:,}. Ask for fewer factors."
            )
        if p == 0:
            return covariance
        alpha = default_alpha(covariance) if self.alpha is None else self.alpha
        return first_guess(covariance, self._mu(covariance, alpha), int(self.rank or 0), run)

    def _mu(self, whole: Covariance, alpha: float) -> float | None:
        if self.mu is not None:
            return mu_for_sample(float(self.mu), whole, self._planned_variables)
        if self.rank is not None:
            return None
        return default_mu(whole.diagonal, effective_samples(whole), alpha)

    def _default_alpha(self, covariance: Covariance) -> float:
        """Chance covariances shrink with the variance that the factors leave."""
        alpha, whole = default_alpha(covariance), getattr(covariance, "whole", covariance)
        if whole is covariance:
            return alpha
        left = covariance.diagonal / whole.diagonal
        return alpha * float(np.quantile(left, _LEAST_EXPLAINED) / np.exp(np.log(left).mean()))

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        from ooc_precision.solvers.latent.driver import Settings, solve
        from ooc_precision.solvers.latent.start import FirstGuess

        if not isinstance(covariance, FirstGuess):  # Every variable is constant.
            empty: Any = sp.csr_array((0, 0)), 0.0, 0.0, 0, {}
            return LatentSolution(*empty, loadings=np.empty((0, 0)), mu=self.mu or math.inf)
        mu = self._mu(covariance.whole, penalty.alpha) if penalty.alpha < math.inf else None
        settings = Settings(mu or covariance.modes.mu, self.rank, self._stopping)
        return solve(covariance, penalty, settings, start, run)

    def _refit_solver(self) -> Solver:
        return self._solve

    def _as_method(self) -> Method:
        return dataclasses.replace(super()._as_method(), distribution=_distribution)

    def _forecast(self, survey: Survey) -> Forecast:
        return forecast_latent(self, survey)

    def _cautions(self, solution: Solution, source: Source, prepared: Prepared) -> list[str]:
        if not isinstance(solution, LatentSolution) or not solution.residual <= self.tol:
            return []
        if self.rank in (None, found := solution.loadings.shape[1]):
            return []
        return [
            f"No mu was found that gives rank {self.rank}: at this alpha the edges leave room for "
            f"no more factors, or several are tied. The result has rank {found}."
        ]

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        kept = np.flatnonzero(prepared.scale)
        self.mu_, found = float(self.mu or math.inf), np.empty((len(kept), 0))
        if isinstance(solution, LatentSolution):
            self.mu_, found = float(solution.mu), solution.loadings
        self.loadings_ = np.zeros((len(prepared.scale), found.shape[1]))
        self.loadings_[kept] = found / prepared.scale[kept, None] if self.standardize else found
        super()._keep(solution, source, prepared, run)
        self.report_ = dataclasses.replace(self.report_, mu=self.mu_, rank=found.shape[1])

    def _check_parts(self) -> None:
        super()._check_parts()
        if self.loadings_.ndim != 2 or len(self.loadings_) != self.n_features_in_:
            raise ValueError("its loadings do not match its variables")

    def _network(self) -> Network:
        return dataclasses.replace(super()._network(), loadings=self.loadings_)

    def _gaussian(self) -> LatentGaussian:
        return LatentGaussian(self._network().precision, True, loadings=self.loadings_)


def _distribution(solution: Any) -> LatentGaussian:
    return LatentGaussian(solution.precision, True, loadings=solution.loadings)
