"""HP-CONCORD's targets: python -m harness communication match|count|project."""

import argparse
import collections
import contextlib
import math
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import ooc_precision.distributed as distributed
import scipy.sparse as sp
from ooc_precision.distributed.concord import cost, products
from ooc_precision.distributed.concord.cost import Plan, Sizes, valid_pairs
from ooc_precision.distributed.link import Link

from harness.measure import measure
from harness.targets.ranks import AGREEMENT, distance, first_ranks, mpirun
from ooc_precision import Concord, datasets

N, P, ALPHA, ITERATIONS = 200, 1920, 0.2, 2
SLACK = 1.15  # For the framing of messages, and for parts of Ω that hold more than the mean.


def fitted(comm: Any, data: Any, plan: Plan, **parameters: Any) -> Concord:
    model = Concord(solver=plan.variant, threads=1, progress=False, **parameters)
    copies = {"replicate_data": plan.data_copies, "replicate_precision": plan.precision_copies}
    return distributed.fit(model, data, comm=comm, **copies)


def plans(ranks: int) -> list[Plan]:
    return [Plan(variant, *pair) for variant in ("cov", "obs") for pair in valid_pairs(ranks)]


def match(args: argparse.Namespace) -> bool:
    """Both variants at every valid pair, against the serial fit and against --judge."""
    passed, serial = True, None
    for comm in first_ranks(tuple(args.ranks)):
        if comm.rank == 0 and serial is None:
            serial = Concord(args.alpha, tol=1e-6, threads=1, progress=False).fit(args.data)
        for plan in plans(comm.size):
            model = fitted(comm, args.data, plan, alpha=args.alpha)
            if serial is not None:
                apart, verdict = distance(model.precision_, serial.precision_), ""
                passed &= model.report_.converged and apart <= AGREEMENT
                if args.judge:
                    judged, verdict = _judge(model, args)
                    passed &= judged
                print(f"{comm.size} ranks, {plan}: {apart:.1e} from serial {verdict}", flush=True)
    return passed


def _judge(model: Concord, args: argparse.Namespace) -> tuple[bool, str]:
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(result := Path(folder, "result.npz"), model.precision_)
        flags = ["--method", "concord", "--alpha", str(args.alpha)]
        done = measure([sys.executable, args.judge, args.data, str(result), *flags])
    return done.status == 0, done.stdout.strip() or done.stderr


@contextlib.contextmanager
def tallied(variant: type[products.Cov | products.Obs]) -> Iterator[collections.Counter[Any]]:
    """Count messages and words by operation as the link sends them, and the products made."""
    tally: collections.Counter[Any] = collections.Counter()
    send, curvature, gradient = Link.send, variant.curvature, variant.gradient

    def counted_send(link: Link, value: Any, destination: int, operation: str) -> int:
        size = send(link, value, destination, operation)
        tally.update({(operation, "messages"): 1, (operation, "words"): math.ceil(size / 8)})
        return size

    def counted_curvature(self: Any, step: Any) -> float:
        tally.update(trials=1, nonzeros=len(step.keys))
        return curvature(self, step)

    def counted_gradient(self: Any, *given: Any) -> Any:
        tally.update(gradients=1)
        return gradient(self, *given)

    with (
        mock.patch.object(Link, "send", counted_send),
        mock.patch.multiple(variant, curvature=counted_curvature, gradient=counted_gradient),
    ):
        yield tally


def lemmas(plan: Plan, sizes: Sizes) -> list[float]:
    """Messages and words of a product (Lemma 3.3) and of a transpose (Lemma 3.2)."""
    (fixed, rotated), ranks, p = plan.copies, sizes.ranks, sizes.p
    values = p * (2 * sizes.degree if plan.variant == "cov" else sizes.n)
    q = max(ranks / fixed**2, ranks / rotated**2, 1)
    swapped = p * p * fixed * rotated * q * math.log2(q) / ranks
    return [ranks / (fixed * rotated), values / fixed, math.log2(q), swapped]


def count(args: argparse.Namespace) -> bool:
    """The busiest rank's traffic, as counted / the cost model / the paper."""
    x = datasets.sample(datasets.chain_precision(P), N).astype(np.float64)
    warnings.filterwarnings("ignore", "Stopped short")
    x, passed = x[:, np.random.default_rng(0).permutation(P)], True
    for comm in first_ranks(tuple(args.ranks)):
        unreplicated: dict[str, Any] = {}
        for plan in plans(comm.size):
            with tallied(products.Cov if plan.variant == "cov" else products.Obs) as tally:
                model = fitted(comm, x, plan, alpha=ALPHA, max_iter=ITERATIONS)
            if not (tallies := comm.gather(tally)):
                continue
            trials, gradients = tally["trials"], tally["gradients"]
            turns = trials + gradients * (plan.variant == "obs")
            counted = np.array(
                [
                    max(each[operation, unit] for each in tallies) / times
                    for operation, times in (("rotate", turns), ("transpose", gradients))
                    for unit in ("messages", "words")
                ]
            )
            sizes = Sizes(comm.size, N, P, sum(t["nonzeros"] for t in tallies) / trials / P)
            predicted = np.array([*plan.rotation(sizes), *plan.transpose(sizes)])
            paper = lemmas(plan, sizes)
            passed &= bool((counted[::2] == predicted[::2]).all())
            passed &= bool((counted[1::2] <= SLACK * predicted[1::2] + 50 * counted[::2]).all())
            # The paper's transpose leaves out the swap across the diagonal: one message.
            passed &= bool((counted[:3] <= np.add(paper[:3], [0, 0, 1])).all())
            passed &= bool((counted <= unreplicated.setdefault(plan.variant, counted)).all())
            cells = [
                f"{a:,.0f} / {b:,.0f} / {c:,.0f}"
                for a, b, c in zip(counted, predicted, paper, strict=True)
            ]
            cells.append("{:,} / {:,}".format(*model.traffic_.max(axis=0)))
            print("", comm.size, *vars(plan).values(), *cells, "", sep=" | ", flush=True)
    return passed


def project(args: argparse.Namespace) -> bool:
    """The model at the paper's largest run: 1,024 nodes of two ranks, with 32 GB each."""
    sizes = Sizes(2048, 100, 1_280_000, 3)
    candidates = [Plan("obs", *pair) for pair in cost.allowed_pairs(sizes.ranks, None, None)]
    chosen = cost.choose(candidates, sizes, 32e9)
    for plan in (Plan("obs", 1, 1), Plan("obs", 8, 16), chosen):
        messages, words = plan.traffic(sizes)
        print(
            f"{plan}: {messages:,.0f} messages and {words:.2e} words an iteration, "
            f"{plan.seconds(sizes):.1f} s, {plan.memory(sizes) / 1e9:.0f} GB"
        )
    return True


def main() -> int:
    targets = {target.__name__: target for target in (match, count, project)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    parser.add_argument("data", nargs="?", help="for match: a .npy file")
    parser.add_argument("--alpha", type=float, default=0.3)
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--judge", help="a script, run as: JUDGE DATA RESULT --method M --alpha A")
    parser.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.data is None and args.target == "match":
        parser.error("match needs the data")
    if args.launched or args.target == "project":
        return int(not targets[args.target](args))
    again = ["harness.targets.communication", *sys.argv[1:], "--launched"]
    return subprocess.call(mpirun(max(args.ranks), *again))


if __name__ == "__main__":
    sys.exit(main())
