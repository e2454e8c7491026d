"""The lasso."""

from dataclasses import field
from typing import Any

from ooc_precision.parameters.declaration import described, parameter, parameterized
from ooc_precision.parameters.scikit_learn import RegressorMixin
from ooc_precision.regression.base import LinearModel
from ooc_precision.regression.labelled import Labelled
from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.regression.convergence import Fit


@parameterized
class Lasso(RegressorMixin, LinearModel):
    """Minimise ‖y - Xw - b‖² / 2n + alpha ‖w‖₁. Tall data is read once.

    Examples
    --------
    >>> import numpy as np
    >>> from ooc_precision.regression import Lasso
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> model = Lasso(0.1).fit(X, 3 * X[:, 2])
    >>> np.flatnonzero(model.coef_).tolist()
    [2]
    """

    _model = "lasso"

    alpha: float = field(
        default=1.0,
        kw_only=False,
        metadata=described(
            float, "The penalty: larger gives fewer nonzero coefficients.", at_least=0
        ),
    )
    solver: str = parameter(
        "auto",
        str,
        "auto is the fastest form of transpose reduction for the model and the shape.",
        choices=("auto", "transpose", "dual", "consensus"),
    )

    def predict(self, X: Any) -> Array:
        return self._scores(X)

    def _solve(self, data: Labelled) -> tuple[str, list[Fit]]:
        from ooc_precision.solvers.regression.driver import fit_lasso, fit_wide_lasso

        rows, solver, settings = data.rows, self.solver, self._settings(data.rows.run)
        if solver == "auto":
            solver = "dual" if rows.width > rows.n_total else "transpose"
        if solver != "dual":
            return solver, [fit_lasso(rows, data.numbers, float(self.alpha), settings)]
        columns = data.columns()
        fit = fit_wide_lasso(columns, data.all_numbers(), float(self.alpha), settings)
        rows.passes += columns.passes
        return solver, [fit]

    def _keep(self, coefficients: Array) -> None:
        self.coef_, self.intercept_ = coefficients[0, :-1].copy(), float(coefficients[0, -1])
