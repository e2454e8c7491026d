"""Speedup over threads and over MPI ranks: the time on one, divided by that on every core."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ooc_precision.distributed as distributed

from harness import cases
from harness.targets.ranks import first_ranks, mpirun
from ooc_precision.runtime.machine import usable_cores

from .common import Suite, converged, sizes, tier, unit
from .regression import linear_files, linear_model

_MANY = max(usable_cores(), 2)
_REPEATS = 1 if tier() == "smoke" else 2
_LINEAR = ("lasso", "logistic", "svm")
#: The variables of each solver's chain, or the samples of its regression, in units of `scale`.
_UNITS = {
    "glasso": 30,
    "concord": 30,
    "concord:cov": 2,
    "concord:obs": 2,
    "clime": 20,
    "clime:admm": 0.3,
    "greedy": 10,
    "neighborhood": 20,
} | dict.fromkeys(_LINEAR, 200)
_SCALES = sizes(3, [1000], [3000], [10_000])
_RANK_PROGRAM = (
    f"import sys; sys.path.append({str(cases.ROOT)!r}); "
    "from harness.suites.scaling import on_ranks; on_ranks(*sys.argv[1:])"
)


def _problem(scale: int, solver: str, threads: int) -> tuple[Any, tuple[Any, ...]]:
    size = max(round(scale * _UNITS[solver]), 20)
    if solver in _LINEAR:
        x, y = linear_files(solver, size)
        return linear_model(solver, threads=threads), (x, np.load(y))
    alpha = cases.usual_alpha(solver.partition(":")[0], size)
    return cases.estimator(solver, alpha, threads=threads), (cases.data_file("chain", size),)


def _least_seconds(fit: Callable[[], Any]) -> float:
    """The first fit loads the kernels, and so is the least only if it is the only one."""
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        converged(fit())
        times.append(time.perf_counter() - began)
    return min(times)


class _Scaling(Suite):
    param_names = ("scale", "solver")
    params = (_SCALES, list(_UNITS))

    @unit("times")
    def track_speedup(self, folder: str, *case: Any) -> float:
        figures = self.figures(folder, *case)
        return round(figures["one"] / figures["many"], 2)


class Threads(_Scaling):
    def measure(self, *case: Any) -> dict[str, float]:
        figures = {}
        for name, threads in ("many", _MANY), ("one", 1):
            model, data = _problem(case[0], case[1], threads)
            figures[name] = _least_seconds(functools.partial(model.fit, *data))
        return figures


class Ranks(_Scaling):
    """Each rank has one thread."""

    def measure(self, *case: Any) -> dict[str, Any]:
        """All the solvers at a scale, in one launch, as starting the ranks takes seconds."""
        for solver in _UNITS:
            _problem(case[0], solver, 1)  # Makes the data, which the ranks would race to do.
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "figures.json")
            program = [sys.executable, "-c", _RANK_PROGRAM, str(case[0]), str(path)]
            launcher = mpirun(_MANY)[:3]
            subprocess.run([*launcher, *program], check=True, stdin=subprocess.DEVNULL, cwd=scratch)
            return dict(json.loads(path.read_text()))

    def figures(self, folder: str, *case: Any) -> dict[str, Any]:
        scale, solver = case
        if "error" in (figures := super().figures(folder, scale)[solver]):
            raise RuntimeError(figures["error"])
        return dict(figures)

    @unit("seconds")
    def track_seconds(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["many"]


def on_ranks(scale: str, path: str) -> None:
    """What each rank runs. A solver that fails does so on all ranks, and the others go on."""
    results: dict[str, dict[str, Any]] = {solver: {} for solver in _UNITS}
    for comm in first_ranks((_MANY, 1)):
        for solver, figures in results.items():
            model, data = _problem(int(scale), solver, 1)
            fit = functools.partial(distributed.fit, model, *data, comm=comm)
            try:
                figures["one" if comm.size == 1 else "many"] = _least_seconds(fit)
            except Exception as error:
                figures["error"] = repr(error)
        if comm.size == 1:
            Path(path).write_text(json.dumps(results))
