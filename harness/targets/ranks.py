"""The targets under MPI: python -m harness ranks match|speedup|giant|traffic|message."""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import ooc_precision.distributed as distributed
import scipy.sparse as sp
from ooc_precision.distributed.concord.cost import MESSAGE, WORD
from ooc_precision.distributed.launch import load_mpi
from ooc_precision.distributed.session import connect

from harness.measure import measure
from ooc_precision import GraphicalLasso, datasets
from ooc_precision.estimators.methods import estimator_classes

SPEEDUP, GIANT_SPEEDUP, GIANT_MEMORY = 1.7, 1.6, 0.65
AGREEMENT = 1e-3  # Between two results that each meet tol=1e-4, relative to the largest entry.
LARGE_FLAGS = {
    "glasso": ["--alpha", "0.4"],
    "concord": ["--alpha", "0.4"],
    "clime": ["--alpha", "0.35"],
    "greedy": [],
}
MATCHES: list[tuple[str, str, dict[str, Any]]] = [
    ("golub", "glasso", {"alpha": 0.7}),
    *(("golub", "glasso", {"alpha": 0.75, "solver": s}) for s in ("dense", "bigquic")),
    ("sp500_returns", "glasso", {"alpha": 0.3}),
    ("golub", "concord", {"alpha": 0.6}),
    *(
        ("sp500_returns", "concord", {"alpha": 0.3, "solver": solver})
        for solver in ("auto", "cov", "obs", "proximal")
    ),
    *(
        ("sp500_returns", "clime", {"alpha": 0.3, "symmetrize": False, "solver": solver})
        for solver in ("auto", "admm")
    ),
    ("golub", "greedy", {}),
    ("sp500_returns", "greedy", {}),
    ("golub", "neighborhood", {"alpha": 0.6}),
]


def mpirun(n_ranks: int, *arguments: object) -> list[str]:
    beside = shutil.which("mpirun", path=Path(sys.executable).parent)
    return [beside or "mpirun", "-n", str(n_ranks), sys.executable, "-m", *map(str, arguments)]


def fit_command(n_ranks: int, data: Path, method: str, *flags: object) -> list[str]:
    given = ["--method", method, *LARGE_FLAGS[method], "--threads", 1, "--json", *flags]
    return mpirun(n_ranks, "ooc_precision.distributed", "fit", data, *given)


def data_file(name: str, args: argparse.Namespace) -> Path:
    """From --data, or made in the scratch folder if it is a chain."""
    for folder in (args.data or args.scratch, args.scratch):
        if (path := Path(folder) / f"{name}.npy").exists():
            return path
    if not name.startswith("chain-"):
        sys.exit(f"{path.name} is missing. Name its folder with --data.")
    datasets.write_samples(path, datasets.chain_precision(int(name.partition("-")[2])), 100)
    return path


def distance(one: sp.csr_array, other: sp.csr_array) -> float:
    return float(abs(one - other).max() / abs(other).max())


def first_ranks(sizes: tuple[int, ...]) -> Iterator[Any]:
    """Communicators of these sizes, on their members. The others sleep meanwhile."""
    world = load_mpi().COMM_WORLD
    for size in sizes:
        with connect(world):
            if world.rank < size:
                yield world.Create_group(world.group.Incl(range(size)))


def match(args: argparse.Namespace) -> bool:
    """Each method at 1 to 4 ranks against the serial fit, and against --judge if it is given."""
    passed = True
    for name, method, parameters in MATCHES:
        if method not in args.methods:
            continue
        cls, data = estimator_classes()[method], data_file(name, args)
        quiet: dict[str, Any] = {**parameters, "threads": 1, "progress": False}
        serial: Any = None
        for comm in first_ranks((1, 2, 3, 4)):
            serial = serial or (comm.rank == 0 and cls(**quiet).fit(data))
            model = distributed.fit(cls(**quiet), data, comm=comm)
            if serial:
                apart = distance(model.precision_, serial.precision_)
                judged, verdict = _judge(model, data, args)
                passed &= judged and model.report_.converged and apart <= AGREEMENT
                print(f"{name} {method} {parameters}, {comm.size} ranks: {apart:.1e} {verdict}")
                sys.stdout.flush()
    return passed


def _judge(model: Any, data: Path, args: argparse.Namespace) -> tuple[bool, str]:
    report = model.report_
    if args.judge is None or report.method not in LARGE_FLAGS:
        return True, f"own residual {report.kkt_residual:.1e}"
    sp.save_npz(result := Path(args.scratch) / "result.npz", model.precision_)
    flags = ["--method", report.method, "--alpha", str(report.alpha or 0)]
    done = measure([sys.executable, args.judge, str(data), str(result), *flags])
    return done.status == 0, done.stdout.strip() or done.stderr


def speedup(args: argparse.Namespace) -> bool:
    """Two ranks of one thread against one: the fit's own clock, and the whole command's."""
    data, passed = data_file(f"chain-{args.variables}", args), True
    for method in [method for method in args.methods if method in ("glasso", "concord", "clime")]:
        times: dict[int, list[tuple[float, float]]] = {1: [], 2: []}
        measure(fit_command(2, data, method))  # Fills the cache of kernels.
        for n_ranks in (1, 2) * args.repeats:
            if (done := measure(fit_command(n_ranks, data, method))).status:
                sys.exit(done.stderr)
            times[n_ranks].append((json.loads(done.stdout)["seconds"], done.seconds))
        one, two = (np.array([*map(statistics.median, zip(*times[n], strict=True))]) for n in times)
        for label, alone, paired in zip(("fit", "command"), one, two, strict=True):
            print(f"{method} {label}: {alone:.2f} s, {paired:.2f} s, {alone / paired:.2f}×")
        passed &= bool(one[0] >= SPEEDUP * two[0])
    return passed


def giant(args: argparse.Namespace) -> bool:
    """One giant component on two ranks of one thread, then on one, whose peak memory is higher.

    The model for more nodes takes all that two ranks did not halve for work that each repeats.
    """
    data, models = data_file(args.name, args), []
    GraphicalLasso(args.alpha, progress=False).fit(np.load(data)[:, :2000])  # Loads the kernels.
    for comm in first_ranks((2, 1)):
        model = GraphicalLasso(args.alpha, threads=1, progress=False)
        models.append(distributed.fit(model, data, comm=comm))
    if len(models) == 1:
        return True
    (two, one), (messages, words) = (m.report_ for m in models), models[0].traffic_.max(axis=0)
    print(
        f"{one.seconds:.1f} s and {one.peak_memory / 1e6:.0f} MB; {two.seconds:.1f} s and "
        f"{two.peak_memory / 1e6:.0f} MB; {messages:,} messages and {words:.2e} words"
    )
    divided = np.clip(2 * (one.seconds - two.seconds), 0, one.seconds)
    for nodes in (8, 64):
        # A trade has a message for each other rank, and carries (P - 1) / P² of what it divides.
        sent = MESSAGE * messages * (nodes - 1) + WORD * words * 4 * (nodes - 1) / nodes**2
        total = one.seconds - divided + divided / nodes + sent
        print(f"A model of {nodes} nodes: {total:.0f} s, of which {sent:.1f} s in messages")
    judged, verdict = _judge(models[0], data, args)
    print(verdict)
    if args.keep:
        sp.save_npz(args.keep, models[0].precision_)
    small = two.peak_memory <= GIANT_MEMORY * one.peak_memory
    return judged and two.converged and small and one.seconds >= GIANT_SPEEDUP * two.seconds


def traffic(args: argparse.Namespace) -> bool:
    """What the busiest rank sends in a graphical lasso, beside the size of the data."""
    data = data_file("chain-10000", args)
    for comm in first_ranks((2, 4, 8, 16)):
        model = distributed.fit(GraphicalLasso(0.45), data, comm=comm)
        if comm.rank == 0:
            messages, words = model.traffic_.max(axis=0)
            size = data.stat().st_size // 8
            print(f"{comm.size} ranks: {messages:,} messages, {words:,} words; data {size:,} words")
    return True


def message(args: argparse.Namespace) -> bool:
    """One array of over 2 GiB from one rank to another."""
    count = 290_000_000
    with connect(load_mpi().COMM_WORLD) as ranks:
        values = ranks.broadcast(np.arange(count) if ranks.rank == 0 else None)
        whole = bool(
            ranks.min(values[-1] == count - 1 and values.sum() == count * (count - 1) // 2)
        )
        if ranks.rank == 0:
            print(f"{values.nbytes / 2**30:.2f} GiB arrived {'whole' if whole else 'DAMAGED'}")
    return whole


def main() -> int:
    targets: dict[str, tuple[Callable[[argparse.Namespace], bool], int]] = {
        "match": (match, 4),
        "speedup": (speedup, 0),
        "giant": (giant, 2),
        "traffic": (traffic, 16),
        "message": (message, 2),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("--data", help="a folder of NAME.npy files")
    parser.add_argument("--methods", nargs="+", default=list(estimator_classes()))
    parser.add_argument("--judge", help="a script, run as: JUDGE DATA RESULT --method M --alpha A")
    parser.add_argument("--variables", type=int, default=100_000, help="for speedup")
    parser.add_argument("--keep", help="for giant: a .npz file for the estimate")
    parser.add_argument("--name", default="all_leukemia", help="for giant")
    parser.add_argument("--alpha", type=float, help="for giant")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scratch", help=argparse.SUPPRESS)
    args = parser.parse_args()
    target, n_ranks = targets[args.target]
    if args.scratch is not None:
        return int(not target(args))
    with tempfile.TemporaryDirectory() as args.scratch:
        if not n_ranks:
            return int(not target(args))
        if args.target == "traffic":
            data_file("chain-10000", args)
        again = [*sys.argv[1:], "--scratch", args.scratch]
        return subprocess.call(mpirun(n_ranks, "harness.targets.ranks", *again))


if __name__ == "__main__":
    sys.exit(main())
