"""Time us beside the other tools that are installed, at equal accuracy."""

import argparse
import math
import re
import sys
from pathlib import Path

import numpy as np
import psutil

from harness import cases
from harness.compare.results import Comparison, plot
from harness.compare.runs import Limits, attempts
from harness.compare.tools import OURS, TOOLS, Job
from harness.judge import unit_columns
from ooc_precision import InputError
from ooc_precision.data.opening import open_source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.machine import usable_cores
from ooc_precision.runtime.memory import parse_size
from ooc_precision.runtime.run import Run


def standardised(name: str, transpose: bool) -> Array:
    """A file's variables, or a synthetic graph's, with unit variance and without constant ones."""
    if (synthetic := re.fullmatch(r"(chain|random)-(\d+)", name)) and not Path(name).exists():
        name, transpose = str(cases.data_file(synthetic[1], int(synthetic[2]))), False
    with Run() as run:
        source = open_source(name, run, transpose)
        x = source.read(slice(0, source.n_samples), slice(0, source.n_variables))
    if not np.isfinite(x).all():
        raise InputError(f"{name} has missing or infinite values, which the other tools refuse.")
    z = unit_columns(x)[0]
    if z.shape[1] < 2:
        raise InputError(f"{name} has fewer than two variables that vary. Try --transpose.")
    return z * math.sqrt(len(z))


def compare(
    name: str, x: Array, job: Job, limits: Limits, versions: dict[str, str | None]
) -> Comparison:
    n, p = x.shape
    comparison = Comparison(f"{Path(name).stem}, {n:,} × {p:,}, α = {job.alpha:g}", limits.accuracy)
    for tool, version in versions.items():
        if version is None:
            comparison.absent[tool] = "not installed"
        elif TOOLS[tool].always_penalizes_diagonal and not job.penalize_diagonal:
            comparison.absent[tool] = "needs --penalize-diagonal"
        else:
            for attempt in attempts(tool, x, job, limits):
                comparison.attempts.setdefault(tool, []).append(attempt)
                said = attempt.failure
                if attempt.verdict:
                    said = f"{attempt.seconds:.3f} s, residual {attempt.verdict.residual:.1e}"
                print(f"{tool} at {attempt.setting:g}: {said}", file=sys.stderr)
    return comparison


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number; got {text}")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m harness compare", description=__doc__)
    add = parser.add_argument
    add("data", nargs="*", default=["chain-500"], help="files, or chain-P or random-P")
    add("--method", choices=TOOLS[OURS].methods, default="glasso")
    add("--alpha", type=positive, nargs="+", help="one for all the data, or one for each")
    add("--penalize-diagonal", action="store_true", help="for glasso; BigQuic needs it")
    add("--transpose", action="store_true", help="rows are variables")
    add("--peers", nargs="+", choices=list(TOOLS)[1:], help="default: all for the method")
    add("--accuracy", type=positive, default=1e-4, help="the residual to reach (%(default)g)")
    add("--time-cap", type=positive, default=60, help="seconds for each process (%(default)g)")
    add("--memory", help="the cap for each process (three quarters of what is free)")
    add("--threads", type=int, default=usable_cores(), help="for every tool (%(default)s)")
    add("-o", "--output", type=Path, help="a .md file; the plot goes beside it as .png")
    return parser


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    names = [name for name, tool in TOOLS.items() if args.method in tool.methods]
    if unfit := set(args.peers or []) - set(names):
        parser.error(f"{unfit.pop()} does not solve {args.method}. Choose from {names[1:]}.")
    if args.alpha and len(args.alpha) not in (1, len(args.data)):
        parser.error("give one --alpha, or one for each data set")
    if args.penalize_diagonal and args.method != "glasso":
        parser.error("--penalize-diagonal is for --method glasso")
    if args.threads < 1:
        parser.error("--threads must be at least 1")
    output = args.output or cases.ROOT / ".asv" / "compare" / f"{args.method}.md"
    if output.suffix != ".md":
        parser.error(f"--output must end in .md; got {output}")
    try:
        memory = parse_size(args.memory or 0.75 * psutil.virtual_memory().available)
        data = [standardised(name, args.transpose) for name in args.data]
        output.parent.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        parser.error(str(error))
    alphas = args.alpha or [cases.usual_alpha(args.method, *x.shape[::-1]) for x in data]
    versions = {name: TOOLS[name].version() for name in [OURS, *(args.peers or names[1:])]}
    limits, comparisons = Limits(args.accuracy, args.time_cap, memory), []
    used = ", ".join({f"{TOOLS[tool].package} {v}": 0 for tool, v in versions.items() if v})
    heading = f"{args.method} to a residual of {args.accuracy:g}, threads: {args.threads} ({used})"
    print(heading, end="\n\n")
    for name, x, alpha in zip(args.data, data, np.broadcast_to(alphas, len(data)), strict=True):
        job = Job(args.method, float(alpha), args.penalize_diagonal, args.threads, args.accuracy)
        comparisons.append(compare(name, x, job, limits, versions))
        print(comparisons[-1].markdown(), end="\n\n", flush=True)
        parts = [heading, *(each.markdown() for each in comparisons)]
        picture = output.with_suffix(".png")
        output.write_text("\n\n".join([*parts, f"![Residual against time]({picture.name})\n"]))
        plot(comparisons, picture)
    print(f"Wrote {output} and its plot.", file=sys.stderr)
    return int(not all(each.reached(OURS) for each in comparisons))


if __name__ == "__main__":
    sys.exit(main())
