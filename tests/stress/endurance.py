"""Kills, stops and tight budgets: python -m tests.stress.endurance TARGET DATA FLAGS.

Other flags, such as --method and --alpha, go to the fit. Moments are drawn in processor time, so a
busy machine does not move them.
"""

import argparse
import contextlib
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

from ooc_precision.runtime.memory import parse_size

TOL = 1e-4
STOP_SECONDS = 5
MOST_OVERHEAD = 0.05


class Fit:
    """The command, alone or on MPI ranks."""

    def __init__(self, flags: Sequence[str], scratch: Path) -> None:
        self.result, self.checkpoint = scratch / "result.npz", scratch / "checkpoint"
        self._flags = [*flags, "-o", self.result, "--json"]

    def command(self, *flags: object, ranks: int = 0) -> list[str]:
        program = [sys.executable, "-m", "ooc_precision" + ".distributed" * bool(ranks)]
        if ranks:
            launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
            program = [launcher, "-n", str(ranks), *program]
        return [*program, "fit", *map(str, [*self._flags, *flags])]


class Job:
    """A running command, and the processor time of those of its processes that compute."""

    def __init__(self, command: list[str]) -> None:
        self._output = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=self._output, stderr=subprocess.STDOUT
        )
        self.peak_memory = 0
        self._seconds: dict[psutil.Process, float] = {}
        # Under MPI: the launcher, its proxy and the ranks.
        self._expected = 2 + int(command[2]) if command[1] == "-n" else 1

    @property
    def seconds(self) -> float:
        return sum(self._seconds.values())

    def run_until(self, seconds: float = np.inf) -> bool:
        """Whether it is still running after that much processor time."""
        while self.process.returncode is None:
            ended, status, usage = os.wait4(self.process.pid, os.WNOHANG)
            if ended:
                self.process.returncode = os.waitstatus_to_exitcode(status)
                self.peak_memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
                break
            with contextlib.suppress(psutil.Error):
                if len(self._seconds) < self._expected:  # Listing children is slow.
                    top = psutil.Process(self.process.pid)
                    self._seconds = dict.fromkeys([top, *top.children(recursive=True)], 0.0)
                for process in self._seconds:
                    self._seconds[process] = sum(process.cpu_times()[:2])
            if self.seconds >= seconds:
                return True
            time.sleep(0.05)
        return False

    def busiest(self, count: int) -> list[psutil.Process]:
        return sorted(self._seconds, key=self._seconds.__getitem__)[-count:]

    def finish(self, *allowed: int) -> str:
        """Wait, and return what it printed. Any status but those allowed ends the script."""
        self.run_until()
        with self._output as output:
            output.seek(0)
            text = output.read()
        if allowed and self.process.returncode not in allowed:
            sys.exit(f"Status {self.process.returncode}: {text}")
        return text


def _report(text: str) -> dict[str, Any]:
    return dict(json.loads(text[text.index('{"') :].splitlines()[0]))


def _cost(command: list[str], *allowed: int) -> float:
    (job := Job(command)).finish(*allowed)
    return job.seconds


def kill(fit: Fit, args: argparse.Namespace) -> bool:
    """SIGKILL at random moments, and resume. A run that reaches its end is compared and begun anew.

    Under MPI one rank is killed, and the last resumption has one rank more.
    """
    start_up = _cost(fit.command("--help", ranks=args.ranks), 0)
    work = _cost(fit.command(ranks=args.ranks), 0) - start_up
    expected, rng, kills, errors = sp.load_npz(fit.result), random.Random(args.seed), 0, []
    while kills < args.count or fit.checkpoint.exists():
        last = kills == args.count
        ranks = args.ranks and args.ranks + last
        job = Job(fit.command("--checkpoint", fit.checkpoint, ranks=ranks))
        if job.run_until(np.inf if last else start_up + rng.uniform(0.03, 0.5) * work):
            with contextlib.suppress(psutil.NoSuchProcess):
                rng.choice(job.busiest(max(ranks, 1))).kill()
            job.finish()
            kills += bool(job.process.returncode)
        else:
            job.finish(0)
        if job.process.returncode == 0:
            errors.append(abs(sp.load_npz(fit.result) - expected).max())
            shutil.rmtree(fit.checkpoint)
    # No attempt has more than half of the work, so any end but the last took a real resumption.
    print(f"{kills} kills; {len(errors)} runs reached the end, off by at most {max(errors):.1e}")
    return max(errors) <= TOL


def stop(fit: Fit, args: argparse.Namespace) -> bool:
    """SIGTERM or SIGINT at a random moment of the first --within seconds, and resume."""
    start_up, rng, delays = _cost(fit.command("--help"), 0), random.Random(args.seed), []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    for number in range(args.count):
        job, sent = (
            Job(fit.command("--checkpoint", fit.checkpoint)),
            (signal.SIGTERM, signal.SIGINT),
        )
        if not job.run_until(start_up + rng.uniform(0.1, 1) * args.within):
            job.finish(0)
            shutil.rmtree(fit.checkpoint)
            continue
        fit.result.unlink(missing_ok=True)
        before = job.seconds
        os.kill(job.process.pid, sent[number % 2])
        text = job.finish(0, 3)
        delays.append(job.seconds - before)
        report = _report(text)
        marked = report["converged"] or report["stop_reason"] == sent[number % 2].name
        if not (marked and np.isfinite(sp.load_npz(fit.result).data).all()):
            sys.exit(text)
    print(f"{len(delays)} stops, each with a result; the slowest took {max(delays):.1f} CPU s")
    return max(delays) <= STOP_SECONDS


def memory(fit: Fit, args: argparse.Namespace) -> bool:
    """Follow the refusals to the least budget that is accepted, and then try larger ones."""
    budget, factors, met = parse_size(args.start), [*args.factors], True
    while budget <= parse_size(args.most):
        job, stopped = Job(fit.command("--memory", budget)), ""
        if job.run_until(args.cut):
            os.kill(job.process.pid, signal.SIGTERM)
            stopped = f" (SIGTERM at {job.seconds:.0f})"
        text = job.finish(0, 2, 3)
        within = job.peak_memory <= budget or "for starting" in text
        refusal = re.search(r"too small .*? at least (\S+B).*", text)
        print(
            f"{budget / 1e6:.0f} MB: status {job.process.returncode} after {job.seconds:.0f} CPU s"
            f"{stopped}, peak {job.peak_memory / 1e6:.0f} MB{'' if within else ', OVER'}. "
            f"{refusal[0] if refusal else ''}",
            flush=True,
        )
        met &= within
        if refusal:
            budget = max(parse_size(refusal[1]), int(1.05 * budget))
        elif job.process.returncode == 2:
            sys.exit(text)
        elif factors:
            budget = int(budget * factors.pop(0))
        else:
            break
    return met


def overhead(fit: Fit, args: argparse.Namespace) -> bool:
    """The fit's own clock with a checkpoint and without: the fastest of --count turns each."""
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for saving in (False, True) * args.count:
        shutil.rmtree(fit.checkpoint, ignore_errors=True)
        job = Job(fit.command(*["--checkpoint", fit.checkpoint] * saving))
        seconds[saving].append(_report(job.finish(0))["seconds"])
    without, with_it = min(seconds[False]), min(seconds[True])
    print(
        f"{without:.2f} s without a checkpoint, {with_it:.2f} s with: {with_it / without - 1:+.1%}"
    )
    return with_it <= (1 + MOST_OVERHEAD) * without


def main() -> int:
    targets = {"kill": kill, "stop": stop, "memory": memory, "overhead": overhead}
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("target", choices=targets)
    parser.add_argument("data")
    parser.add_argument("--count", type=int, default=20, help="of kills, stops or turns")
    parser.add_argument("--seed", type=int, default=0, help="of their moments")
    parser.add_argument("--ranks", type=int, default=0, help="kill: run under MPI")
    parser.add_argument("--within", type=float, default=5, help="stop: processor seconds")
    parser.add_argument("--start", default="400MB", help="memory: the first budget to try")
    parser.add_argument("--most", default="8GB", help="memory: follow no refusal beyond this")
    parser.add_argument("--cut", type=float, default=np.inf, help="memory: stop at these CPU s")
    parser.add_argument("--factors", type=float, nargs="*", default=[1.3, 1.5])
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        return int(not targets[args.target](Fit([args.data, *flags], Path(scratch)), args))


if __name__ == "__main__":
    sys.exit(main())
