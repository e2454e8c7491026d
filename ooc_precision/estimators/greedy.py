"""Greedy forward-backward selection of edges."""

import copy
import math
from dataclasses import field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source, listing
from ooc_precision.estimators.base import PrecisionEstimator
from ooc_precision.parameters.declaration import described, parameter, parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import chance_correlation, effective_samples
from ooc_precision.solvers.greedy.solution import GreedySolution
from ooc_precision.solvers.solution import Solution

if TYPE_CHECKING:
    from ooc_precision.solvers.greedy.driver import Settings

_CHANCE_NEIGHBOURS = 0.01
_MOST_NAMED = 10


def default_min_gain(n_samples: int, n_variables: int) -> float:
    """The gain that, by chance alone, one variable in a hundred exceeds with some other."""
    correlation = chance_correlation(n_samples, _CHANCE_NEIGHBOURS / max(n_variables - 1, 1))
    return -math.log(max(1 - correlation**2, 1e-15))


@parameterized
class GreedyPrecision(PrecisionEstimator):
    """Add and remove edges by their effect on -log det Θ + tr(SΘ), and refit without a penalty.

    `precision_` is positive definite, and the maximum-likelihood estimate on its own graph. No
    other pair gains more than `min_gain_`, and every edge is worth at least half of that.

    Examples
    --------
    >>> from ooc_precision import GreedyPrecision, datasets
    >>> X = datasets.sample(datasets.chain_precision(10), 1000)
    >>> model = GreedyPrecision().fit(X)
    >>> model.report_.converged, model.report_.n_edges
    (True, 9)
    """

    _method = "greedy"
    _maximises_likelihood = True
    _attributes: ClassVar = {
        "min_gain_ : float": "The threshold that was used.",
    }

    min_gain: float | None = field(
        default=None,
        kw_only=False,
        metadata=described(
            float,
            "The least fall in -log det Θ + tr(SΘ) for which an edge is added: larger gives fewer "
            "edges. By default it follows from the numbers of samples and variables.",
            above=0,
        ),
    )
    max_edges: int | None = parameter(None, int, "Add no more edges than this.", at_least=0)

    def _settings(self, run: Run) -> "Settings":
        from ooc_precision.solvers.greedy.driver import Settings

        most = math.inf if self.max_edges is None else int(self.max_edges)
        return Settings(self.min_gain_, most, self._stopping)

    def _estimate(self, covariance: Covariance, run: Run) -> Solution:
        from ooc_precision.solvers.greedy.driver import solve

        default = default_min_gain(effective_samples(covariance), covariance.n_variables)
        self.min_gain_ = float(default if self.min_gain is None else self.min_gain)
        return solve(covariance, self._settings(run), run)

    def _refit(
        self, source: Source, prepared: Prepared, start: sp.csr_array | None, run: Run
    ) -> Solution:
        alike = copy.copy(self)
        alike.min_gain = self.min_gain_
        return alike._estimate(prepared.covariance, run)

    def _cautions(self, solution: Solution, source: Source, prepared: Prepared) -> list[str]:
        if not isinstance(solution, GreedySolution):
            return []
        kept, cautions = np.flatnonzero(prepared.scale), []
        if duplicates := _names(kept[solution.duplicates], source):
            cautions.append(
                f"Some variables duplicate others, such as [{duplicates}]. An edge between "
                "duplicates has no finite weight, so it was left out. Keep one of each."
            )
        if closed := _names(kept[solution.closed], source):
            cautions.append(
                f"More edges among [{closed}] left the likelihood without a maximum, so they were "
                "left out. Raise min_gain, or drop variables that others determine."
            )
        return cautions


def _names(variables: Array, source: Source) -> str:
    described = (source.describe_variable(int(k)) for k in variables)
    return listing(described, len(variables), _MOST_NAMED)
