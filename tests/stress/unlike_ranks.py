"""Fits by every method on two ranks, of which one has the BLAS of an older CPU.

    python -m tests.stress.unlike_ranks [--seed N]

Smooth data is full of near ties, which rounding tips. Each fit must converge, give both ranks the
same bits, and pass the judge.
"""

import argparse
import inspect
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from ooc_precision.distributed.launch import load_mpi
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_info

import ooc_precision as ooc
from harness import judge
from harness.problems import factors_over_chain, smooth_voxels
from harness.targets.ranks import mpirun
from ooc_precision import distributed
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.runtime.arrays import Array

OLDER_CPU = "OPENBLAS_CORETYPE=Sandybridge"


def smooth_grid(n_samples: int, side: int, seed: int) -> Array:
    noise = np.random.default_rng(seed).standard_normal((n_samples, side, side))
    return gaussian_filter(noise, (0, 0.8, 0.8)).reshape(n_samples, -1)


def fits(seed: int) -> Iterator[tuple[str, Any, Array]]:
    data = {
        "grid": smooth_grid(200, 35, seed),
        "cube": smooth_voxels(9, 100, seed=seed),
        "factors": factors_over_chain(800, 100, seed=seed),
        "tall": smooth_grid(600, 14, seed),
    }
    for name in data:
        yield name, ooc.GraphicalLasso(0.35), data[name]
        yield name, ooc.Concord(0.35), data[name]
        yield name, ooc.Clime(0.35, symmetrize=False), data[name]
        yield name, ooc.GreedyPrecision(), data[name]
    for name, model in (
        ("tall", ooc.GraphicalLasso(0.35, solver="bigquic")),
        ("cube", ooc.GraphicalLasso(0.35, solver="dense")),
        ("cube", ooc.Concord(0.35, solver="obs")),
        ("tall", ooc.Concord(0.35, solver="cov")),
        ("tall", ooc.Clime(0.35, solver="admm", symmetrize=False)),
        ("grid", ooc.GraphicalLasso(0.4, stability=3)),
    ):
        yield name, model, data[name]
    for method, cls in estimator_classes().items():
        if method not in judge.METHODS:
            yield from ((name, cls(), data[name]) for name in ("grid", "factors"))


def is_sound(model: Any, x: Array, comm: Any) -> bool:
    report, precision = model.report_, model.precision_
    alike = len(set(comm.allgather(precision.data.tobytes() + precision.indices.tobytes()))) == 1
    optimal = report.converged
    if report.method in judge.METHODS and comm.rank == 0:
        alpha = getattr(model, "column_alpha_", report.alpha)
        optimal &= judge.judge(x, precision, report.method, alpha).residual <= model.tol
    return bool(optimal and alike)


def survey(seed: int) -> bool:
    comm, outcomes = load_mpi().COMM_WORLD, []
    own = {pool["architecture"] for pool in threadpool_info() if pool.get("architecture")}
    kernels = comm.allgather(", ".join(sorted(own)))
    if len(set(kernels)) == 1:
        sys.exit(f"Both ranks have the BLAS kernels {kernels[0]}, so there is nothing to test.")
    for name, model, x in fits(seed):
        label = f"{model!r} on {name}"
        joint = "groups" in inspect.signature(model.fit).parameters
        beside = {"groups": np.arange(len(x)) % 2} if joint else {}
        with warnings.catch_warnings(action="ignore"):
            distributed.fit(model.set_params(progress=False), x, comm=comm, **beside)
        outcomes.append(is_sound(model, x, comm))
        if comm.rank == 0:
            figures = f"{model.report_.n_edges:,} edges, {model.report_.seconds:.1f} s"
            print("ok  " if outcomes[-1] else "FAIL", f"{label}: {figures}", flush=True)
    if comm.rank == 0:
        print(f"{sum(outcomes)} of {len(outcomes)} are sound, on {' and '.join(kernels)}.")
    return all(outcomes)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.rank:
        return int(not survey(args.seed))
    launcher, *one = mpirun(1, "tests.stress.unlike_ranks", "--rank", "--seed", args.seed)
    return subprocess.call([launcher, *one, ":", *one[:2], "env", OLDER_CPU, *one[2:]])


if __name__ == "__main__":
    sys.exit(main())
