"""The tools, and how each is called. The Python ones are imported only in their own process."""

import importlib.metadata
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array


class Job(NamedTuple):
    method: str
    alpha: float
    penalize_diagonal: bool
    threads: int
    #: The tool's own tolerance, or what stands for it.
    setting: float


#: Takes the standardised data, and returns the call that is timed.
Prepare = Callable[[Array, Job], Callable[[], Any]]


def _ours(x: Array, job: Job) -> Callable[[], Any]:
    from harness.cases import estimator

    extra = {"penalize_diagonal": True} if job.penalize_diagonal else {}
    model = estimator(job.method, job.alpha, tol=job.setting, threads=job.threads, **extra)
    return lambda: model.fit(x).precision_


def _covariance(x: Array, job: Job) -> Array:
    """A penalty on the diagonal is the same as adding it to S."""
    s = x.T @ x
    s /= len(x)
    s[np.diag_indices(len(s))] += job.alpha * job.penalize_diagonal
    return s


def _scikit_learn(x: Array, job: Job) -> Callable[[], Any]:
    from sklearn.covariance import graphical_lasso

    s = _covariance(x, job)
    # The duality gap stalls unless the inner lassos are solved more finely.
    return lambda: graphical_lasso(s, job.alpha, tol=job.setting, enet_tol=job.setting / 1e3)[1]


def _gglasso(x: Array, job: Job) -> Callable[[], Any]:
    from gglasso.solver.single_admm_solver import block_SGL

    s, start = _covariance(x, job), np.eye(x.shape[1])
    limits = {"tol": job.setting / 1e3, "rtol": job.setting, "max_iter": 10**5}

    def fit() -> Any:
        result = block_SGL(s, job.alpha, start, **limits)
        return (result[0] if isinstance(result, tuple) else result)["Theta"]

    return fit


def _pyhuge(x: Array, job: Job) -> Callable[[], Any]:
    """It always penalises the diagonal."""
    from pyhuge import huge_glasso

    s = _covariance(x, job)
    s[np.diag_indices(len(s))] -= job.alpha
    return lambda: huge_glasso(s, [job.alpha], verbose=False).icov[0]


def _gconcord(x: Array, job: Job) -> Callable[[], Any]:
    """Coordinate descent in its faster form for the shape: on wide data, from the samples."""
    from gconcord import concord

    given = {"data": x, "algorithm": "coordinate_high_dim"}
    if len(x) >= x.shape[1]:
        given = {"S": _covariance(x, job), "algorithm": "coordinate_blas"}
    limits = {"tolerance": job.setting, "max_iterations": 10**5}
    return lambda: concord(lambda_param=job.alpha, **given, **limits)["omega"]


def _gconcord_ista(x: Array, job: Job) -> Callable[[], Any]:
    """It runs on far past its tolerance, so it is stopped by the count of iterations."""
    from gconcord import concord

    s, count = _covariance(x, job), int(job.setting)
    return lambda: concord(s, job.alpha, algorithm="ista", max_iterations=count)["omega"]


def _highs(x: Array, job: Job) -> Callable[[], Any]:
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csc_array

    s = _covariance(x, job)
    both, p = csc_array(np.hstack([s, -s])), len(s)

    def column(j: int) -> Array:
        """`milp` takes two-sided rows, so the program is half the size that `linprog` needs."""
        target = np.arange(p) == j
        rows = LinearConstraint(both, target - job.alpha, target + job.alpha)
        best = milp(np.ones(2 * p), constraints=rows, bounds=Bounds(0), options={"presolve": False})
        if not best.success:
            raise RuntimeError(f"column {j}: {best.message}")
        return best.x[:p] - best.x[p:]

    def fit() -> Array:
        with ThreadPoolExecutor(job.threads) as pool:
            return np.column_stack(list(pool.map(column, range(p))))

    return fit


@dataclass(frozen=True)
class Tool:
    package: str
    methods: tuple[str, ...]
    #: None for an R package, which worker.R calls.
    prepare: Prepare | None
    #: The values to try, loosest first, and what they set.
    settings: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    setting_name: str = "tolerance"
    #: Its first call compiles kernels or loads them.
    compiles: bool = False
    always_penalizes_diagonal: bool = False

    def version(self) -> str | None:
        """None if it is not installed."""
        if self.prepare is not None:
            try:
                return importlib.metadata.version(self.package)
            except importlib.metadata.PackageNotFoundError:
                return None
        if shutil.which("Rscript") is None:
            return None
        ask = ["Rscript", "-e", f'cat(format(packageVersion("{self.package}")))']
        return subprocess.run(ask, capture_output=True, text=True).stdout.strip() or None


OURS = "ooc-precision"
_FIXED = (0.0,)  # The tool has no tolerance to set.
TOOLS = {
    OURS: Tool(OURS, ("glasso", "concord", "clime"), _ours, compiles=True),
    "scikit-learn": Tool("scikit-learn", ("glasso",), _scikit_learn, (1.0, 1e-1, *Tool.settings)),
    "GGLasso": Tool("gglasso", ("glasso",), _gglasso, compiles=True),
    "glasso": Tool("glasso", ("glasso",), None, (1e-1, *Tool.settings)),
    "huge": Tool("huge", ("glasso",), None, _FIXED),
    "glassoFast": Tool("glassoFast", ("glasso",), None, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)),
    "pyhuge": Tool("pyhuge", ("glasso",), _pyhuge, _FIXED),
    "BigQuic": Tool("BigQuic", ("glasso",), None, always_penalizes_diagonal=True),
    "gconcord": Tool("gconcord", ("concord",), _gconcord),
    "gconcord-ista": Tool(
        "gconcord",
        ("concord",),
        _gconcord_ista,
        (10, 20, 40, 80, 160, 320, 640, 1280),
        "iterations",
    ),
    "HiGHS": Tool("scipy", ("clime",), _highs, _FIXED),
}
