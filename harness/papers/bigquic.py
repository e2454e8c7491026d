"""Hsieh et al. (2013), figure 2 and section 3.1, with smooth voxels in place of the fMRI scan."""

import dataclasses
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.sparse.linalg import splu

from harness.problems import smooth_voxels
from harness.report import figure, rounded, table
from ooc_precision import GraphicalLasso
from ooc_precision.linalg.ordering import clusters
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.glasso.bigquic import steps as bigquic
from ooc_precision.solvers.glasso.job import Control
from ooc_precision.solvers.glasso.problem import Problem

_ALPHA, _BLOCKS, _SIDE = 0.5, 20, 20
_PAPER = {"clustered": f"{1 + 8697 / 228_483:.2f}", "random": "up to 20"}


class _Trace(NamedTuple):
    report: Any
    #: The seconds since the fit began, and the objective, at each iterate.
    seconds: list[float]
    objectives: list[float]
    #: The columns of W that the last sweep computed, over p.
    columns: float


def _model(**parameters: Any) -> GraphicalLasso:
    return GraphicalLasso(_ALPHA, penalize_diagonal=True, progress=False, **parameters)


def columns_per_sweep(pattern: Pattern, blocks: list[Array]) -> int:
    """Each block needs its own columns, and those of its neighbours in later blocks."""
    owner = np.empty(pattern.size, int)
    for number, block in enumerate(blocks):
        owner[block] = number
    ends = np.array([pattern.rows, pattern.columns])
    early, late = np.where(owner[ends[0]] < owner[ends[1]], ends, ends[::-1])
    return pattern.size + len(
        np.unique((owner[early] * pattern.size + late)[owner[early] < owner[late]])
    )


def _objective(problem: Problem, x: Array) -> float:
    factor = splu(problem.pattern.matrix(x).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    log_det = np.log(abs(factor.U.diagonal())).sum()
    return problem.objective(x, log_det) + 2 * float(np.log(problem.std).sum())


def _traced(x: Array, blocks: str) -> _Trace:
    solve, rng = bigquic.solve, np.random.default_rng(0)
    iterates: list[tuple[float, Problem, Array]] = []
    splits: list[tuple[Pattern, list[Array]]] = []

    def partition(pattern: Pattern, weights: Array, largest: int) -> list[Array]:
        if blocks == "random":
            parts = np.array_split(rng.permutation(pattern.size), _BLOCKS)
        else:
            parts = clusters(pattern, weights, int(1.05 * pattern.size / _BLOCKS) + 2)
        splits.append((pattern, [np.sort(part) for part in parts]))
        return splits[-1][1]

    def offer(problem: Problem, iterate: Array) -> None:
        iterates.append((time.perf_counter() - began, problem, iterate.copy()))

    def watched(problem: Problem, start: Array, control: Control) -> Any:
        return solve(problem, start, dataclasses.replace(control, offer=offer), partition)

    with mock.patch.object(bigquic, "solve", watched):
        began = time.perf_counter()
        report = _model(solver="bigquic").fit(x).report_
    if not report.converged:
        raise RuntimeError(f"BigQUIC with {blocks} blocks did not converge: {report}")
    objectives = np.array([_objective(problem, iterate) for _, problem, iterate in iterates])
    # A variable without any candidate edge is solved apart, and adds a constant.
    objectives += (x.shape[1] - iterates[-1][1].size) * (1 + np.log(1 + _ALPHA))
    columns = columns_per_sweep(*splits[-1]) / splits[-1][0].size
    return _Trace(report, [seconds for seconds, *_ in iterates], list(objectives), columns)


def run(scale: float, picture: Path) -> str:
    """BigQUIC's error against time, with clustered and with random blocks."""
    x = smooth_voxels(round(_SIDE * scale ** (1 / 3)))
    _model(solver="bigquic").fit(x[:, :2500])  # Loads the kernels.
    least = _model(tol=1e-8).fit(x).report_.objective
    auto = _model().fit(x).report_
    traces = {blocks: _traced(x, blocks) for blocks in _PAPER}

    def error(objective: Any) -> Any:
        return np.maximum(np.divide(objective, least) - 1, 1e-14)

    with figure(picture) as (axes,):
        axes.set(yscale="log", xlabel="seconds", ylabel="relative error of the objective")
        for blocks, trace in traces.items():
            axes.plot(trace.seconds, error(trace.objectives), "o-", label=f"{blocks} blocks")
        axes.plot(auto.seconds, error(auto.objective), "*", markersize=12, label='solver="auto"')
        axes.set_xlim(left=0)
    rows = [
        [
            f"BigQUIC, {blocks} blocks",
            rounded(t.report.seconds),
            len(t.seconds),
            f"{t.columns:.2f}",
            _PAPER[blocks],
        ]
        for blocks, t in traces.items()
    ]
    rows.append(['`solver="auto"`', rounded(auto.seconds), "", "", ""])
    header = ["Solver", "Seconds", "Newton steps", "Columns of W a sweep, over p", "The paper"]
    title = f"{x.shape[1]:,} voxels, {len(x)} samples, α = {_ALPHA}, {auto.n_edges:,} edges"
    return f"{title}, {_BLOCKS} blocks.\n\n{table(header, rows)}"
