"""The linear models: python -m harness regression accuracy|speed|tune|file."""

import argparse
import json
import math
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import log_softmax
from sklearn import datasets, linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

from harness.measure import measure
from ooc_precision.regression import Lasso, LinearSVC, LogisticRegression
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import Stopped
from ooc_precision.solvers.regression import consensus, driver
from ooc_precision.solvers.regression.convergence import Iterate, Solver, converge

ACCURACY = 1e-4
SPEEDUP = 5
FILE_MEMORY = 700 * 10**6


def _unlike(x: Array, shards: int, rng: np.random.Generator) -> Array:
    """The paper's heterogeneous data: each shard has one Gaussian number added throughout."""
    for part in np.array_split(x, shards) if shards else []:
        part += rng.standard_normal()
    return x


def lasso_problem(n: int, p: int, shards: int = 0, seed: int = 0) -> tuple[Array, Array]:
    """Ten coefficients of unit size, and unit noise."""
    rng = np.random.default_rng(seed)
    x = _unlike(rng.standard_normal((n, p)), shards, rng)
    return x, x[:, :10] @ rng.choice([-1.0, 1.0], 10) + rng.standard_normal(n)


def class_problem(n: int, p: int, shards: int = 0, seed: int = 0) -> tuple[Array, Array]:
    """Two Gaussian classes, whose means differ by 1 in five variables."""
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((n, p)), np.arange(n) % 2
    x[y == 1, :5] += 1
    return _unlike(x, shards, rng), y


def tenth_of_largest(x: Array, y: Array) -> float:
    """A tenth of the l1 weight, against the summed loss, at which all coefficients vanish."""
    return float(0.1 * abs((y - y.mean()) @ x).max())


def objective(ours: Any, fitted: Any, x: Array, y: Array) -> float:
    """The objective that `ours` names, at the coefficients of `fitted`."""
    w, b = fitted.coef_, fitted.intercept_
    scores, squares = x @ w.T + b, np.sum(w**2) / 2
    if isinstance(ours, Lasso):
        return float(np.mean((y - scores) ** 2) / 2 + ours.alpha * abs(w).sum())
    own = y[:, None] == fitted.classes_[-len(w) :]
    margins = np.where(own, scores, -scores)
    if isinstance(ours, LinearSVC):
        loss = np.maximum(1 - margins, 0) ** (1 if ours.loss == "hinge" else 2)
        return float(ours.C * loss.sum() + squares + np.sum((b / ours.intercept_scaling) ** 2) / 2)
    loss = np.logaddexp(0, -margins) if len(w) == 1 else -log_softmax(scores, axis=1)[own]
    if ours.penalty is None or np.isinf(ours.C):
        return float(loss.sum())
    ratio = ours.l1_ratio or (ours.penalty == "l1")
    return float(ours.C * loss.sum() + ratio * abs(w).sum() + (1 - ratio) * squares)


def their_logistic(l1_ratio: float = 0, **given: Any) -> Any:
    """scikit-learn's, which before 1.8 ignores the ratio unless a penalty is named."""
    if not l1_ratio:
        return linear_model.LogisticRegression(solver="newton-cholesky", **given)
    if linear_model.LogisticRegression().l1_ratio is None:
        given["penalty"] = "elasticnet"
    return linear_model.LogisticRegression(
        l1_ratio=l1_ratio, solver="saga", random_state=0, **given
    )


def _rivals() -> Iterator[tuple[str, Any, Any, Array, Array]]:
    for name, (x, y) in {
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "diabetes, raw": datasets.load_diabetes(return_X_y=True, scaled=False),
        "paper": lasso_problem(10_000, 100),
        "paper, unlike": lasso_problem(10_000, 100, 8),
        "paper, wide": lasso_problem(150, 5000),
    }.items():
        alpha = tenth_of_largest(x, y) / len(x)
        theirs = linear_model.Lasso(alpha, tol=1e-10, max_iter=10**5)
        yield f"lasso, {name}", Lasso(alpha), theirs, x, y
    cancer, malignant = datasets.load_breast_cancer(return_X_y=True)
    wine, cultivar = datasets.load_wine(return_X_y=True)
    digits, digit = datasets.load_digits(return_X_y=True)
    for name, (x, y) in {
        "breast cancer": (scale(cancer), malignant),
        "breast cancer, raw": (cancer, malignant),
        "digits, 8 or not": (digits, (digit == 8) * 1),
        "iris": datasets.load_iris(return_X_y=True),
        "wine": (scale(wine), cultivar),
        "paper": class_problem(10_000, 100),
        "paper, unlike": class_problem(10_000, 100, 8),
    }.items():
        theirs = their_logistic(tol=1e-10)
        yield f"logistic, {name}", LogisticRegression(), theirs, x, y
        c = 1 / tenth_of_largest(x, y)
        theirs = their_logistic(C=c, l1_ratio=1, tol=1e-7, max_iter=3000)
        yield f"l1 logistic, {name}", LogisticRegression(C=c, penalty="l1"), theirs, x, y
        theirs = svm.LinearSVC(loss="hinge", tol=1e-5, max_iter=10**5, random_state=0)
        yield f"svm, {name}", LinearSVC(), theirs, x, y
    theirs = their_logistic(tol=1e-10)
    yield "logistic, digits", LogisticRegression(), theirs, digits, digit


def accuracy(args: argparse.Namespace) -> bool:
    """Objectives at our defaults, against scikit-learn's at a tight tolerance."""
    met = True
    for name, ours, theirs, x, y in _rivals():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            theirs.fit(x, y)
        excess = objective(ours, ours.fit(x, y), x, y) / objective(ours, theirs, x, y) - 1
        note = ", scikit-learn warned" if caught else ""
        print(f"{name:32} excess {excess:9.1e}, {ours.report_.passes:3} passes{note}", flush=True)
        met &= excess <= ACCURACY and ours.report_.converged
    return met


def seconds_to_reach(model: Any, x: Array, y: Array, goal: float) -> tuple[float, int]:
    """Seconds and iterations until the objective is down to `goal`, without waiting for a proof."""
    reached = [np.inf]

    def watched(solver: Solver, *rest: Any) -> Any:
        def iterates(start: Array) -> Iterator[Iterate]:
            for iterate in solver(start):
                if there := iterate.objective * getattr(model, "C", 1) <= goal:
                    reached[0] = time.perf_counter() - began
                yield iterate
                if there:
                    raise Stopped

        return converge(iterates, *rest)

    with mock.patch.object(driver, "converge", watched), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        began = time.perf_counter()
        steps = clone(model).set_params(tol=ACCURACY / 100).fit(x, y).n_iter_
    return reached[0], steps


def _races(args: argparse.Namespace) -> Iterator[tuple[str, Any, Array, Array, float]]:
    """Each classifier on unlike shards, with the objective to reach."""
    x, y = class_problem(args.shards * args.rows, args.variables, args.shards, seed=args.seed)
    for name, model in {
        "logistic": LogisticRegression(penalty=None),
        "l1 logistic": LogisticRegression(C=1 / tenth_of_largest(x, y), penalty="l1"),
        "svm": LinearSVC(),
    }.items():
        model.set_params(shards=args.shards, threads=args.threads, progress=False)
        least = clone(model).set_params(tol=1e-6).fit(x, y).report_.objective
        yield name, model, x, y, least * (1 + ACCURACY)


def speed(args: argparse.Namespace) -> bool:
    """Transpose reduction against consensus: to the same objective, and to the same proof."""
    met = True
    for name, model, x, y, goal in _races(args):
        reach = {}
        for solver in (
            ("auto", "transpose", "consensus") if name == "svm" else ("auto", "consensus")
        ):
            with mock.patch.object(consensus, "_JUDGE_EVERY", 1):
                _, steps = seconds_to_reach(model.set_params(solver=solver), x, y, goal)
            # Consensus does not compute its objective, so it is not charged for watching it.
            with mock.patch.object(consensus, "_JUDGE_EVERY", max(steps - 1, 1)):
                times = [seconds_to_reach(model, x, y, goal)[0] for _ in range(args.repeats)]
            reach[solver], proof = statistics.median(times), model.fit(x, y).report_
            print(
                f"{name:12} {solver:10} objective in {reach[solver]:.2f} s ({steps} iterations), "
                f"proof in {proof.seconds:.2f} s ({proof.n_iter})"
            )
        print(f"{name:12} {reach['consensus'] / reach['auto']:.1f} times", flush=True)
        met &= reach["consensus"] >= SPEEDUP * reach["auto"]
    return met


def tune(args: argparse.Namespace) -> bool:
    """Consensus with its step size and its local effort halved and doubled."""
    for name, model, x, y, goal in _races(args):
        stiffness, effort = {
            "logistic": ("_SMOOTH_STIFFNESS", "_LOCAL_STEPS"),
            "l1 logistic": ("_SPARSE_STIFFNESS", "_LOCAL_STEPS"),
            "svm": ("_HINGE_STIFFNESS", "_LOCAL_SWEEPS"),
        }[name]
        seconds_to_reach(model.set_params(solver="consensus"), x, y, np.inf)  # Loads the kernels.
        for stiffer, harder in (1, 1), (0.5, 1), (2, 1), (1, 0.5), (1, 2):
            trial: dict[str, Any] = {
                stiffness: stiffer * getattr(consensus, stiffness),
                effort: math.ceil(harder * getattr(consensus, effort)),
            }
            with mock.patch.multiple(consensus, _JUDGE_EVERY=2, **trial):
                seconds, steps = seconds_to_reach(model, x, y, goal)
            print(f"{name:12} {trial}: {seconds:.2f} s, {steps} iterations", flush=True)
    return True


def _write_tall(data: Path, target: Path, n: int = 5_000_000, p: int = 200) -> None:
    rng, y = np.random.default_rng(0), np.empty(n)
    with data.open("wb") as file:
        header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": (n, p)}
        np.lib.format.write_array_header_1_0(file, header)
        for part in spans(n, 20_000):
            block = rng.standard_normal((part.stop - part.start, p), np.float32)
            block += np.float32(rng.standard_normal())
            y[part] = block[:, :10] @ (-1.0) ** np.arange(10) + rng.standard_normal(len(block))
            file.write(block.data)
    np.save(target, y)


def file(args: argparse.Namespace) -> bool:
    """The lasso on a 4 GB file, which is made in --data unless it is there."""
    with tempfile.TemporaryDirectory() as scratch:
        data, target = (Path(args.data or scratch) / name for name in ("tall.npy", "tall-y.npy"))
        if not target.exists():
            _write_tall(data, target)
        flags = ["--target", str(target), "--alpha", "0.1", "--memory", str(FILE_MEMORY), "--json"]
        done = measure([sys.executable, "-m", "ooc_precision", "regress", str(data), *flags])
        size = data.stat().st_size
    if done.status:
        print(done.stderr)
        return False
    report = json.loads(done.stdout)
    print(
        f"{size / 1e9:.1f} GB in {done.seconds:.1f} s, {report['passes']} pass, peak "
        f"{done.peak_memory / 1e6:.0f} MB, {report['n_nonzero']} nonzero coefficients"
    )
    return bool(report["passes"] == 1 and done.peak_memory <= FILE_MEMORY)


def main() -> int:
    targets: dict[str, Callable[[argparse.Namespace], bool]] = {
        target.__name__: target for target in (accuracy, speed, tune, file)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("--data", help="a folder that keeps the 4 GB file")
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("--rows", type=int, default=50_000, help="in each shard")
    parser.add_argument("--variables", type=int, default=100)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    return int(not targets[args.target](args))


if __name__ == "__main__":
    sys.exit(main())
