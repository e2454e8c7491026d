"""The synthetic problems that the suites and the comparisons share, made once and cached."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision import GraphicalLasso, datasets
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.arrays import Array, spans

ROOT = Path(__file__).resolve().parents[1]
GRAPHS = {"chain": datasets.chain_precision, "random": datasets.random_precision}
N_SAMPLES = 100


@parameterized
class _AnySolver(GraphicalLasso):
    """Can also force the solvers that only "auto" picks."""

    solver: str = parameter("auto", str, "The solver for every component.")


def cache_folder() -> Path:
    folder = Path(os.environ.get("BENCH_DATA") or ROOT / ".asv" / "data")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def data_file(graph: str, p: int, n: int = N_SAMPLES) -> Path:
    path = cache_folder() / f"{graph}-{n}x{p}.npy"
    if not path.exists():
        datasets.write_samples(path, GRAPHS[graph](p), n)
    return path


def usual_alpha(method: str, p: int, n: int = N_SAMPLES) -> float:
    """The penalty at the level that a variable's largest chance correlation reaches."""
    level = math.sqrt(2 * math.log(p) / n)
    return round(level / (1 + level) if method == "clime" else level, 3)


def estimator(name: str, alpha: float, **parameters: Any) -> Any:
    """The quiet estimator that "method" or "method:solver" names, in the form the judge needs."""
    method, _, solver = name.partition(":")
    given: dict[str, Any] = {"progress": False}
    given |= {"solver": solver} if solver else {}
    given |= {"alpha": alpha} if method != "greedy" else {}
    given |= {"symmetrize": False} if method == "clime" else {}
    cls = (
        _AnySolver
        if solver in ("local", "secant", "sparse", "sweeps")
        else estimator_classes()[method]
    )
    return cls(**given | parameters)


def thresholded_correlation(z: Array, n_edges: int) -> sp.coo_array:
    """The plain baseline: the pairs of unit columns with the largest absolute correlations."""
    p, z = z.shape[1], z.astype(np.float32)
    keys, values, floor = np.empty(0, np.int64), np.empty(0, np.float32), 0.0
    for rows in spans(p, max(2**22 // p, 1)):
        panel = np.triu(abs(z[:, rows].T @ z), rows.start + 1).ravel()
        found = np.flatnonzero(panel > floor)
        keys, values = np.append(keys, found + rows.start * p), np.append(values, panel[found])
        if len(keys) > n_edges:
            best = np.argpartition(-values, n_edges - 1)[:n_edges]
            keys, values, floor = keys[best], values[best], values[best].min()
    return sp.coo_array((values, np.divmod(keys, p)), (p, p))
