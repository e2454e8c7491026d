"""Greedy selection on its paper's graphs and on a scan: python -m harness greedy TARGET."""

import argparse
import json
import multiprocessing
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from harness.measure import g_seconds, measure
from ooc_precision import GreedyPrecision
from ooc_precision.metrics import edge_scores
from ooc_precision.runtime.arrays import Array, spans

PAPER_F1 = {
    "chain": {1000: 86.1, 4000: 87.3, 10_000: 89.6},
    "random": {1000: 93.6, 4000: 98.3, 10_000: 98.05},
}
LARGE, MOST_G, MOST_MEMORY = 25_000, 3, 4e9
SCAN_EDGES, MOST_G_ON_A_SCAN = 50_000, 50  # On fmri_surface.


def paper_precision(kind: str, p: int) -> sp.csr_array:
    """The chain has 1 and 0.5, and is nearly singular. The other is I + XᵀX, with 2p nonzeros."""
    if kind == "chain":
        return sp.diags_array([0.5, 1.0, 0.5], offsets=[-1, 0, 1], shape=(p, p), format="csr")
    rng = np.random.default_rng(0)
    signs = sp.csr_array((rng.choice([-1.0, 1.0], p), rng.integers(p, size=(2, p))), (p, p))
    precision = sp.csr_array(sp.eye_array(p) + signs.T @ signs)
    precision.eliminate_zeros()
    return precision


def paper_sample(kind: str, p: int) -> Array:
    """p / 2 samples, as U⁻¹z for the factor UᵀU of the precision."""
    precision = paper_precision(kind, p)
    x = np.random.default_rng(1).standard_normal((p, p // 2), np.float32)
    if kind == "chain":
        bands = la.cholesky_banded([np.append(0, precision.diagonal(1)), precision.diagonal()])
        for samples in spans(p // 2, 256):
            x[:, samples] = la.solve_banded((0, 1), bands, x[:, samples])
        return x.T
    labels = connected_components(precision, directed=False)[1]
    for members in np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1]):
        factor = la.cholesky(precision[members][:, members].toarray())
        x[members] = la.solve_triangular(factor, x[members])
    return x.T


def scores(estimate: sp.csr_array, kind: str) -> list[float]:
    """F1 in percent: over the edges, and with the diagonal."""
    truth = paper_precision(kind, estimate.shape[0])
    return [100 * edge_scores(estimate, truth, diagonal=d).f1 for d in (False, True)]


def accuracy(args: argparse.Namespace) -> bool:
    met = True
    for kind in args.graphs:
        for p, published in PAPER_F1[kind].items():
            model = GreedyPrecision(progress=False).fit(x := paper_sample(kind, p))
            if args.folder:
                np.save(data := Path(args.folder) / f"paper-{kind}-{p}.npy", x)
                sp.save_npz(data.with_suffix(".npz"), model.precision_)
            edges, whole = scores(model.precision_, kind)
            met &= model.report_.converged and min(edges, whole) >= published
            print(f"{kind} {p}: F1 {edges:.2f}, with the diagonal {whole:.2f}; paper {published}")
    return met


def write_sample(path: Path, kind: str, p: int) -> None:
    np.save(path, np.ascontiguousarray(paper_sample(kind, p)))


def speed(args: argparse.Namespace) -> bool:
    met, p = True, args.variables
    with tempfile.TemporaryDirectory() as scratch:
        for kind in args.graphs:
            data = Path(args.folder or scratch) / f"paper-{kind}-{p}.npy"
            result = data.with_suffix(".npz")
            if not data.exists():  # In a child, as this process's size would count for the fit's.
                writer = multiprocessing.Process(target=write_sample, args=(data, kind, p))
                writer.start()
                writer.join()
            g = g_seconds(p // 2, p)
            flags = ["--method", "greedy", "--memory", "4GB", "--json", "-o", str(result)]
            fit = measure([sys.executable, "-m", "ooc_precision", "fit", str(data), *flags])
            if fit.status:
                sys.exit(fit.stderr)
            edges, whole = scores(sp.load_npz(result), kind)
            met &= fit.seconds <= MOST_G * g and fit.peak_memory <= MOST_MEMORY
            print(
                f"{kind} {p}: {fit.seconds:.1f} s = {fit.seconds / g:.2f} G (G = {g:.1f} s), "
                f"{fit.peak_memory / 1e9:.2f} GB, {json.loads(fit.stdout)['n_iter']} rounds, "
                f"F1 {edges:.2f}, with the diagonal {whole:.2f}"
            )
    return met


def scan(args: argparse.Namespace) -> bool:
    g = g_seconds(*np.load(args.data, mmap_mode="r").shape)
    flags = ["--method", "greedy", "--max-edges", str(SCAN_EDGES), "--json"]
    if args.folder:
        flags += ["-o", str(Path(args.folder) / "scan.npz")]
    fit = measure([sys.executable, "-m", "ooc_precision", "fit", args.data, *flags])
    if fit.status:
        sys.exit(fit.stderr)
    report = json.loads(fit.stdout)
    print(
        f"{fit.seconds:.1f} s = {fit.seconds / g:.1f} G (G = {g:.1f} s), "
        f"{fit.peak_memory / 1e9:.2f} GB, {report['n_edges']:,} edges, "
        f"{report['n_iter']} rounds, objective {report['objective']:.1f}"
    )
    return fit.seconds <= MOST_G_ON_A_SCAN * g


def main() -> int:
    targets = {"accuracy": accuracy, "speed": speed, "scan": scan}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("--data", default="fmri_surface.npy", help="for scan")
    parser.add_argument("--graphs", nargs="+", choices=PAPER_F1, default=list(PAPER_F1))
    parser.add_argument("--variables", type=int, default=LARGE, help="for speed")
    parser.add_argument("--folder", help="where to keep the data and the results")
    args = parser.parse_args()
    return int(not targets[args.target](args))


if __name__ == "__main__":
    sys.exit(main())
