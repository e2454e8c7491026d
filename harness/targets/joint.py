"""Joint graphs beside their rivals: python -m harness joint chains|separate|gglasso"""

import argparse
import contextlib
import io
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from harness import groups
from harness.measure import g_seconds
from ooc_precision import GraphicalLasso, JointGraphicalLasso
from ooc_precision.runtime.arrays import Array

MOST_G, MOST_CHAIN_MEMORY, MOST_SEPARATE, LEAST_SPEEDUP, ACCURACY = 2, 1.5e9, 3, 20, 2e-4
#: Separate fits are given their best of these.
SEPARATE_ALPHAS = (0.42, 0.44, 0.46, 0.48, 0.5)


def _data(args: argparse.Namespace) -> tuple[Array, Array]:
    """Without the variables that are constant in some group."""
    x = np.load(args.data).astype(np.float32, copy=False)
    if args.groups.isdigit():
        labels = np.arange(len(x)) * int(args.groups) // len(x)
    else:
        labels = pd.read_csv(args.groups).iloc[:, 0].to_numpy()
    varies = np.all([np.ptp(x[labels == label], axis=0) > 0 for label in set(labels)], axis=0)
    return x if varies.all() else x[:, varies], labels


def _joint(x: Array, labels: Array, args: argparse.Namespace) -> Any:
    """The last fit, after those that load the kernels."""
    model = JointGraphicalLasso(args.alpha, beta=args.beta, penalty=args.penalty, progress=False)
    for width in (3000, None):
        report = model.fit(x[:, :width], groups=labels).report_
    if args.output:
        model.save(args.output)
    print(
        f"joint: {report.seconds:.2f} s, {report.peak_memory / 1e6:,.0f} MB, {report.n_edges:,} "
        f"edges, {len(model.differences()):,} differences, residual {report.kkt_residual:.1e}",
        flush=True,
    )
    return model


def _alone(x: Array, labels: Array, alpha: float) -> list[Any]:
    return [GraphicalLasso(alpha, progress=False).fit(x[labels == k]) for k in np.unique(labels)]


def chains(args: argparse.Namespace) -> bool:
    x, labels, truths = groups.shared_chains(args.variables)
    model, g = _joint(x, labels, args), g_seconds(*x.shape)
    report, ours = model.report_, groups.f1_scores(model.precisions_, truths, model.differences())
    print(f"{report.seconds / g:.2f} G (G = {g:.1f} s)")
    met = report.seconds <= MOST_G * g and report.peak_memory <= MOST_CHAIN_MEMORY
    for alpha in (None, *(SEPARATE_ALPHAS if args.f1 else ())):
        theirs = ours
        if alpha is not None:
            theirs = groups.f1_scores([fit.precision_ for fit in _alone(x, labels, alpha)], truths)
            met &= all(ours[name] > theirs[name] for name in ours)
        scores = ", ".join(f"{name} {value:.3f}" for name, value in theirs.items())
        print(f"F1, {'joint' if alpha is None else f'separate at {alpha}'}: {scores}", flush=True)
    return bool(met and report.converged)


def separate(args: argparse.Namespace) -> bool:
    """The peak is read before the separate fits, and includes the data."""
    x, labels = _data(args)
    report = _joint(x, labels, args).report_
    _alone(x[:, :3000], labels, args.alpha)
    seconds = sum(fit.report_.seconds for fit in _alone(x, labels, args.alpha))
    print(f"separate: {seconds:.2f} s; joint takes {report.seconds / seconds:.2f} times that")
    return bool(report.converged and report.seconds <= MOST_SEPARATE * seconds)


def gglasso(args: argparse.Namespace) -> bool:
    """Its time, without forming S, at one tolerance. A tight one takes it many minutes.

    So its answer is found from ours, with the dual variable that ours implies. Only its own
    stopping rule ends that run, at a tolerance far below ours.
    """
    from gglasso.solver.admm_solver import ADMM_MGL

    x, labels = _data(args)
    model, kind = _joint(x, labels, args), {"group": "GGL", "fused": "FGL"}[args.penalty]
    s = np.array([np.corrcoef(x[labels == label], rowvar=False) for label in model.groups_])
    ours, identity = groups.standardised(model), np.array([np.eye(x.shape[1])] * len(s))

    def solve(name: str, start: Array, rtol: float, **options: Any) -> tuple[float, float]:
        began, limits = time.perf_counter(), {"tol": rtol / 1e3, "rtol": rtol, "max_iter": 10**4}
        with contextlib.redirect_stdout(io.StringIO()):
            found = ADMM_MGL(s, args.alpha, args.beta, kind, start, **limits | options)[0]["Theta"]
        seconds, gap = time.perf_counter() - began, float(abs(found - ours).max())
        left = groups.residual(s, found, args.alpha, args.beta, args.penalty)
        print(f"GGLasso, {name}: {seconds:.1f} s, residual {left:.1e}, within {gap:.1e} of ours")
        return seconds, gap

    gap = solve("from ours", ours, 1e-7, X_0=np.linalg.inv(ours) - s)[1]
    seconds = solve(f"from the identity to rtol {args.rtol:g}", identity, args.rtol)[0]
    print(f"That is {seconds / model.report_.seconds:.0f} times ours.")
    return bool(gap <= ACCURACY and seconds >= LEAST_SPEEDUP * model.report_.seconds)


def main() -> int:
    targets = {"chains": chains, "separate": separate, "gglasso": gglasso}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("data", nargs="?", help="a .npy file")
    parser.add_argument("groups", nargs="?", help="a CSV file of labels, or a number of periods")
    parser.add_argument("--alpha", type=float, default=0.3)
    parser.add_argument("--beta", type=float, help="by default 0.25 for chains, and else 0.05")
    parser.add_argument("--penalty", choices=("group", "fused"), default="group")
    parser.add_argument("--variables", type=int, default=100_000, help="for chains")
    parser.add_argument("--f1", action="store_true", help="for chains: also fit them separately")
    parser.add_argument("--rtol", type=float, default=1e-4, help="for gglasso: its own default")
    parser.add_argument("-o", "--output", help="where to save the joint result")
    args = parser.parse_args()
    if args.target != "chains" and not args.groups:
        parser.error(f"{args.target} needs a data file and its groups")
    if args.beta is None:
        args.beta = 0.25 if args.target == "chains" else 0.05
    with warnings.catch_warnings(action="ignore"):
        return int(not targets[args.target](args))


if __name__ == "__main__":
    sys.exit(main())
