"""CLIME's targets: python -m harness clime highs|admm|raised|large|scan DATA ALPHA."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from harness.measure import g_seconds, measure
from ooc_precision import Clime

LEAST_SPEEDUP, MOST_G, MOST_MEMORY = 100, 5, 1e9
MOST_G_ON_A_SCAN = 100  # fmri_surface at 0.4, in any memory.
AGREEMENT = 2e-4  # Twice the default tol, relative to a column's objective.


def fitted(args: argparse.Namespace, solver: str = "auto") -> tuple[Clime, np.ndarray]:
    """The model, and the objective of each column."""
    model = Clime(args.alpha, solver=solver, symmetrize=False).fit(np.load(args.data))
    return model, (model.scale_ @ abs(model.precision_)) * model.scale_


def highs(args: argparse.Namespace) -> bool:
    """A whole fit, against HiGHS on sampled columns with S given."""
    fitted(args)  # Loads the kernels.
    model, objectives = fitted(args)
    s = np.corrcoef(np.load(args.data).T.astype(float))
    constraints, p = np.block([[s, -s], [-s, s]]), len(s)
    seconds, worst = 0.0, 0.0
    for j in np.random.default_rng(0).choice(p, args.columns, replace=False):
        target, began = np.arange(p) == j, time.perf_counter()
        best = linprog(np.ones(2 * p), constraints, np.r_[args.alpha + target, args.alpha - target])
        seconds += (time.perf_counter() - began) / args.columns
        worst = max(worst, abs(objectives[j] / best.fun - 1))
    speedup = seconds * p / model.report_.seconds
    print(
        f"{model.report_.seconds:.3f} s; HiGHS {seconds:.2f} s a column: {speedup:,.0f}×. "
        f"Objectives differ by up to {worst:.1e}."
    )
    return model.report_.converged and speedup >= LEAST_SPEEDUP and worst <= AGREEMENT


def admm(args: argparse.Namespace) -> bool:
    (exact, wanted), (model, reached) = fitted(args), fitted(args, "admm")
    excess = model.report_.objective / exact.report_.objective - 1
    print(
        f"Objective {model.report_.objective:.4f} against {exact.report_.objective:.4f} "
        f"({excess:+.1e}); a column's is at most {(reached / wanted).max() - 1:.1e} above. "
        f"{time.process_time():.0f} CPU-seconds; columns finished by {model.report_.solvers}."
    )
    return model.report_.converged and abs(excess) <= AGREEMENT


def raised(args: argparse.Namespace) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, _ = fitted(args)
    columns, said = (
        np.flatnonzero(model.column_alpha_ > args.alpha),
        [str(w.message) for w in caught],
    )
    print(f"{model.report_.seconds:.2f} s, {len(columns)} raised columns", *said, sep="\n")
    named = len(columns) > 0 and any(f"column {columns[0]}" in message for message in said)
    return model.report_.converged and named


def large(args: argparse.Namespace) -> bool:
    """The whole command, as seen from outside."""
    g = g_seconds(*np.load(args.data, mmap_mode="r").shape)
    with tempfile.TemporaryDirectory() as scratch:
        result = args.output or Path(scratch) / "theta.npz"
        flags = ["--method", "clime", "--alpha", args.alpha, "--no-symmetrize", "--json"]
        command = [sys.executable, "-m", "ooc_precision", "fit", args.data, *flags, "-o", result]
        fit = measure(list(map(str, command)))
    if fit.status:
        sys.exit(fit.stderr)
    print(
        f"{fit.seconds:.1f} s = {fit.seconds / g:.2f} G (G = {g:.1f} s), "
        f"{fit.peak_memory / 1e9:.2f} GB, {json.loads(fit.stdout)['n_edges']:,} edges"
    )
    if args.target == "scan":
        return fit.seconds <= MOST_G_ON_A_SCAN * g
    return fit.seconds <= MOST_G * g and fit.peak_memory <= MOST_MEMORY


def main() -> int:
    targets = {"highs": highs, "admm": admm, "raised": raised, "large": large, "scan": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("data", type=Path, help="a .npy file")
    parser.add_argument("alpha", type=float)
    parser.add_argument("--columns", type=int, default=5, help="for highs: how many to sample")
    parser.add_argument(
        "--output", type=Path, help="for large and scan: keep the result in this .npz"
    )
    args = parser.parse_args()
    return int(not targets[args.target](args))


if __name__ == "__main__":
    sys.exit(main())
