"""Every solver of a precision matrix, on each graph and size."""

import itertools
import math
from typing import Any

import numpy as np

from harness import cases
from harness.judge import METHODS, judge
from harness.problems import factors_over_chain, smooth_voxels
from ooc_precision.metrics import edge_scores

from .common import TimedSuite, converged, sizes, unit

#: The most variables on which each solver runs.
SOLVERS = {
    "glasso": math.inf,
    "glasso:local": math.inf,
    "glasso:sparse": 20_000,
    "glasso:dense": 2000,
    "glasso:bigquic": 100_000,
    "concord": math.inf,
    "concord:cov": 2000,
    "concord:obs": 20_000,
    "clime": math.inf,
    "clime:admm": 300,
    "greedy": 100_000,
    "neighborhood": math.inf,
}
_SIZES = sizes(60, [300, 2000], [20_000], [100_000, 1_000_000])


class Coupled(TimedSuite):
    """The graphical lasso at the default settings, where all variables hang together."""

    param_names = ("variables", "data")
    params = (sizes(64, [2744], [13_824], [32_768]), ["factors", "voxels"])

    def fit(self, *case: Any) -> Any:
        p, kind = case
        if not (path := cases.cache_folder() / f"{kind}-{p}.npy").exists():
            side = round(p ** (1 / 3))
            np.save(
                path, smooth_voxels(side, width=1.5) if kind == "voxels" else factors_over_chain(p)
            )
        return converged(cases.estimator("glasso", 0.5 if kind == "voxels" else 0.35).fit(path))

    def measure(self, *case: Any) -> dict[str, float]:
        return {"peak_memory": self.fit(*case).report_.peak_memory}


class Precision(TimedSuite):
    param_names = ("variables", "solver", "graph")
    params = (_SIZES, list(SOLVERS), list(cases.GRAPHS))
    skip_params = tuple(c for c in itertools.product(*params) if c[0] > SOLVERS[c[1]])

    def fit(self, *case: Any) -> Any:
        p, solver, graph = case
        model = cases.estimator(solver, cases.usual_alpha(solver.partition(":")[0], p))
        return converged(model.fit(cases.data_file(graph, p)))

    def measure(self, *case: Any) -> dict[str, float]:
        (p, _, graph), model = case, self.fit(*case)
        report, estimate = model.report_, model.precision_
        residual = report.kkt_residual
        if report.method in METHODS:
            alpha = getattr(model, "column_alpha_", report.alpha)
            x = np.load(cases.data_file(graph, p))
            if (residual := judge(x, estimate, report.method, alpha).residual) > model.tol:
                raise RuntimeError(f"The fit claims to have converged, but is off by {residual}.")
        # CLIME's columns are not symmetrised here, and an edge needs both.
        f1 = edge_scores(estimate.multiply(estimate.T), cases.GRAPHS[graph](p)).f1
        return {"peak_memory": report.peak_memory, "f1": round(f1, 4), "residual": residual}

    @unit("F1")
    def track_f1(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["f1"]

    @unit("violation")
    def track_residual(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["residual"]
