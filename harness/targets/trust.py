"""The tests' error rates, and the cost of stability: python -m harness trust rates|shuffled|..."""

import argparse
import sys
import time
import warnings

import numpy as np

from harness import cases
from harness.measure import g_seconds, measure
from ooc_precision import PartialCorrelationTests, datasets
from ooc_precision.estimators.methods import estimator_classes

MOST_FALSE, LEAST_FOUND, LEAST_COVERED, MOST_NOISY_DRAWS = 0.06, 0.8, 0.9, 0.15
MOST_G, MOST_MEMORY, MOST_FITS = 3, 3e9, 15
N_SAMPLES = 400


def rates(args: argparse.Namespace) -> bool:
    """Over many draws of each graph, and of independent noise."""
    met, p, model = True, args.variables or 2000, PartialCorrelationTests(progress=False)
    for name, make in cases.GRAPHS.items():
        truth, figures = make(p), []
        roots = truth.diagonal() ** -0.5
        for seed in range(args.draws):
            edges = model.fit(datasets.sample(truth, N_SAMPLES, seed=seed)).edges()
            i, j = edges.source.to_numpy(), edges.target.to_numpy()
            true = -truth[i, j] * roots[i] * roots[j]
            inside = ((edges.ci_low <= true) & (true <= edges.ci_high))[true != 0]
            figures.append([np.mean(true == 0), 2 * len(inside) / (truth.nnz - p), inside.mean()])
        false, found, covered = np.mean(figures, axis=0)
        met &= false <= MOST_FALSE and found >= LEAST_FOUND and covered >= LEAST_COVERED
        print(f"{name}: false {false:.3f}, found {found:.3f}, covered {covered:.3f}", flush=True)
    draws = (np.random.default_rng(k).standard_normal((N_SAMPLES, p)) for k in range(args.draws))
    noisy = sum(model.fit(x).report_.n_edges > 0 for x in draws)
    print(f"noise: {noisy} of {args.draws} draws have an edge")
    return bool(met and noisy <= MOST_NOISY_DRAWS * args.draws)


def shuffled(args: argparse.Namespace) -> bool:
    """With each column shuffled alone, every edge is false. One for 100 variables is tolerated."""
    met = True
    for path in args.data:
        x = np.random.default_rng(0).permuted(np.load(path), axis=0)
        with warnings.catch_warnings(action="ignore"):
            report = PartialCorrelationTests(progress=False).fit(x).report_
        met &= report.n_edges <= report.n_variables / 100
        print(f"{path}: {report.n_edges:,} edges", *report.notes, sep="\n  ")
    return met


def speed(args: argparse.Namespace) -> bool:
    data = cases.data_file("chain", p := args.variables or 1_000_000)
    g, flags = g_seconds(cases.N_SAMPLES, p), ["--method", "tests", "--memory", "3GB"]
    fit = measure([sys.executable, "-m", "ooc_precision", "fit", str(data), *flags])
    print(f"{fit.stderr}{fit.seconds:.1f} s = {fit.seconds / g:.2f} G (G = {g:.1f} s)")
    return not fit.status and fit.seconds <= MOST_G * g and fit.peak_memory <= MOST_MEMORY


def stability(args: argparse.Namespace) -> bool:
    """The time of a fit with 20 subsamples, over that of a plain one."""
    met = True
    for path in args.data:
        for method in args.methods:
            seconds = []
            for count in (None, None, 20):
                began = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    estimator_classes()[method](stability=count, progress=False).fit(path)
                seconds.append(time.perf_counter() - began)
            met &= (fits := seconds[2] / min(seconds[:2])) <= MOST_FITS
            print(f"{path}, {method}: {seconds[2]:.2f} s = {fits:.1f} fits", flush=True)
    return met


def main() -> int:
    targets = {"rates": rates, "shuffled": shuffled, "speed": speed, "stability": stability}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("data", nargs="*", help=".npy files, for shuffled and stability")
    parser.add_argument("--variables", type=int, help="for rates and speed")
    parser.add_argument("--draws", type=int, default=20, help="for rates")
    parser.add_argument("--methods", nargs="+", choices=estimator_classes(), default=["glasso"])
    args = parser.parse_args()
    if args.target in ("shuffled", "stability") and not args.data:
        parser.error(f"{args.target} needs a data file")
    return int(not targets[args.target](args))


if __name__ == "__main__":
    sys.exit(main())
