# mypy: warn-unused-ignores
"""Checked by mypy in `make lint`, never run. Each ignore marks a call that must be rejected."""

import ooc_precision
from ooc_precision import Clime, GraphicalLasso, GreedyPrecision, load
from ooc_precision.regression import Lasso, LogisticRegression


def accepted() -> None:
    alpha: float = GraphicalLasso(0.4).fit("data.csv").alpha_
    Clime(alpha, symmetrize=False, memory="1GB").set_params(tol=1e-6).fit("data.csv").edges()
    GreedyPrecision(0.1, max_edges=5)
    Lasso(0.1, fit_intercept=False).fit("data.csv", "y").score("data.csv", [1.0])
    load("model.h5", memory="1GB")


def rejected() -> None:
    GraphicalLasso(alhpa=0.4)  # type: ignore[call-arg]
    GraphicalLasso("0.4")  # type: ignore[arg-type]
    GraphicalLasso(0.4, True)  # type: ignore[call-arg]
    GreedyPrecision(alpha=0.4)  # type: ignore[call-arg]
    LogisticRegression(c=1.0)  # type: ignore[call-arg]
    ooc_precision.GraphicalLaso()  # type: ignore[attr-defined]
