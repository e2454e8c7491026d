"""How many of the true edges each method finds, beside thresholded correlation."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from harness import cases
from harness.judge import unit_columns
from harness.report import figure, table
from harness.targets.greedy import paper_precision, paper_sample
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.metrics import edge_scores
from ooc_precision.runtime.arrays import Array

_BASELINE = "thresholded correlation"
#: Table 1 of Koanantakool et al. (2018): HP-CONCORD and BigQUIC.
_PAPER_PPV = {10_000: (99.75, 99.48), 20_000: (99.92, 99.71), 40_000: (99.94, 99.78)}


def _estimate(method: str, x: Array, n_edges: int) -> Any:
    """A graph of about this many edges. Greedy selection may stop at fewer."""
    if method == _BASELINE:
        return cases.thresholded_correlation(unit_columns(x)[0], n_edges)
    sparsity: dict[str, Any] = {"max_edges" if method == "greedy" else "n_edges": n_edges}
    model: Any = estimator_classes()[method](progress=False, **sparsity)
    if not model.fit(x).report_.converged:
        raise RuntimeError(f"{method} did not converge: {model.report_}")
    return model.precision_


def _strongest(estimate: Any, n_edges: int) -> Any:
    """Exactly this many edges, as a search for alpha ends only near its goal."""
    upper = sp.triu(estimate, 1, format="coo")
    diagonal = estimate.diagonal()
    strength = abs(upper.data) / np.sqrt(diagonal[upper.row] * diagonal[upper.col])
    kept = np.argsort(-strength)[:n_edges]
    return sp.coo_array((strength[kept], (upper.row[kept], upper.col[kept])), upper.shape)


def precision(scale: float, picture: Path) -> str:
    """HP-CONCORD's table 1: the share of edges that are true, at equal sparsity."""
    rows = []
    for published_p, published in _PAPER_PPV.items():
        p = round(published_p * scale)
        x, truth = np.load(cases.data_file("chain", p)), cases.GRAPHS["chain"](p)
        for n_edges in (p // 2, 3 * p // 4):
            more = round(1.06 * n_edges)
            graphs = [_strongest(_estimate(m, x, more), n_edges) for m in ("concord", "glasso")]
            graphs.append(_estimate(_BASELINE, x, n_edges))
            shares = [f"{100 * edge_scores(graph, truth).precision:.2f}" for graph in graphs]
            paper = "{} / {}".format(*published) if p == published_p else ""
            rows.append([f"{p:,}", f"{n_edges:,}", *shares, paper])
    header = ["Variables", "Edges", "CONCORD", "Graphical lasso", _BASELINE.capitalize()]
    return f"The percentage of true edges, on a chain with {cases.N_SAMPLES} samples.\n\n" + table(
        [*header, "The paper: HP-CONCORD / BigQUIC"], rows
    )


def f1(scale: float, picture: Path) -> str:
    """Every method's F1 beside thresholded correlation, at the true number of edges."""
    tunable = [name for name in estimator_classes() if name not in ("tests", "joint")]
    p, methods = round(1000 * scale), [*tunable, _BASELINE]
    problems = {
        f"{graph}, n = {n}": (np.load(cases.data_file(graph, p, n)), make(p))
        for graph, make in cases.GRAPHS.items()
        for n in (200, 500)
    } | {
        f"GINCO's {graph}, n = {p // 2}": (paper_sample(graph, p), paper_precision(graph, p))
        for graph in cases.GRAPHS
    }
    scores = {
        name: [100 * edge_scores(_estimate(m, x, (truth.nnz - p) // 2), truth).f1 for m in methods]
        for name, (x, truth) in problems.items()
    }
    with figure(picture) as (axes,):
        for method, column in zip(methods, zip(*scores.values(), strict=True), strict=True):
            axes.plot(column, list(scores), "k|" if method == _BASELINE else "o", label=method)
        axes.set(xlabel="F1, %", xlim=(0, 102))
        axes.invert_yaxis()
    rows = [[name, *(f"{score:.1f}" for score in row)] for name, row in scores.items()]
    return (
        f"F1 over the edges, in percent, on {p:,} variables.\n\n{table(['Graph', *methods], rows)}"
        "\n\nGINCO's table 1, on 1,000 variables: QUIC has 77.68 on its chain, and 78.83 on its "
        "random graph."
    )
