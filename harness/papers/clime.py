"""Wang et al. (2013), figure 3: the same ADMM steps, in blocks of k columns."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from harness import cases
from harness.report import figure, rounded, table
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.machine import usable_cores
from ooc_precision.solvers.clime import admm

_WIDTHS, _VARIABLES, _SAMPLES = (1, 2, 5, 10, 20, 50, 100, 200), 1500, 200


def _seconds(x: Array, width: int, threads: int) -> float:
    """One iteration is 50 steps of every column, whatever the blocks."""
    alpha = cases.usual_alpha("clime", *x.shape[::-1])
    model = cases.estimator("clime:admm", alpha, threads=threads, max_iter=1)
    with mock.patch.object(admm, "block_width", return_value=width), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return float(model.fit(x).report_.seconds)


def run(scale: float, picture: Path) -> str:
    """CLIME's speedup by block size and by cores."""
    x = np.load(cases.data_file("random", round(_VARIABLES * scale), _SAMPLES))
    cores = usable_cores()
    _seconds(x[:, :100], 20, cores)  # Loads the kernels.
    one, many = (np.array([_seconds(x, k, threads) for k in _WIDTHS]) for threads in (1, cores))
    with figure(picture, 2) as (left, right):
        left.plot(_WIDTHS, one[0] / one, "o-", label="1 core")
        left.plot(_WIDTHS, many[0] / many, "o-", label=f"{cores} cores")
        right.plot(_WIDTHS, one / many, "o-", color="C1")
        right.axhline(cores, color="gray", linestyle=":", label="linear")
        for axes, base in (left, "single columns"), (right, "1 core"):
            axes.set(xscale="log", xlabel="columns in a block", ylabel=f"speedup over {base}")
            axes.set_ylim(bottom=0)
    rows = [
        ["Seconds on 1 core", *map(rounded, one)],
        ["Speedup over single columns", *map(rounded, one[0] / one)],
        [f"Speedup on {cores} cores", *map(rounded, one / many)],
    ]
    return (
        f"50 steps on a random graph of {x.shape[1]:,} variables, with {len(x)} samples.\n\n"
        f"{table(['Columns in a block', *map(str, _WIDTHS)], rows)}\n\n"
        "The paper, on 10,000 variables: the speedup grows up to 20 columns and then holds, and "
        "is linear on 5 cores at every block size."
    )
