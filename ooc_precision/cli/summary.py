"""The lines that close a fit."""

import math
from collections.abc import Sequence
from typing import Any

from ooc_precision.estimators.report import Report, json_values
from ooc_precision.runtime.memory import format_size
from ooc_precision.selection.path import PathPoint


def summary(report: Report, outputs: Sequence[str], points: Sequence[PathPoint] = ()) -> str:
    verdict = "converged" if report.converged else f"NOT converged ({report.stop_reason})"
    if math.isfinite(report.kkt_residual):
        verdict += f", optimality residual {report.kkt_residual:.1e} over all pairs"
    penalty = "" if report.alpha is None else f" at alpha {report.alpha:.4g}"
    work = [f"{name} on {count:,} variables" for name, count in report.solvers.items()]
    work += [f"{report.screen_kernel} screen"] if report.screen_kernel else []
    rows = [
        ("Data", f"{report.n_samples:,} samples of {report.n_variables:,} variables"),
        *_path_rows(points, report.alpha),
        *(("Note", note) for note in report.notes),
        ("Graph", f"{report.n_edges:,} edges by {report.method}{penalty}{report.given_factors()}"),
        ("Check", verdict),
        ("Work", ", ".join(work)),
        ("Cost", f"{report.seconds:.2f} s, peak memory {format_size(report.peak_memory)}"),
        ("Wrote", ", ".join(outputs) or "nothing; add -o edges.csv to keep the graph"),
    ]
    return labelled(rows)


def labelled(rows: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<6} {text}" for label, text in rows if text)


def _path_rows(points: Sequence[PathPoint], chosen: float | None) -> list[tuple[str, str]]:
    if not points:
        return []
    scored = any(point.score is not None for point in points)
    rows = [("Path", f"{'alpha':>9} {'edges':>11}" + f" {'score':>13}" * scored)]
    for point in points:
        edges = "-" if point.n_edges is None else f"{point.n_edges:,}"
        score = "-" if point.score is None else f"{point.score:.7g}"
        marks = "  failed" if point.error else "  not converged" * (not point.converged)
        marks += "  <- chosen" * (point.alpha == chosen)
        rows.append(("", f"{point.alpha:>9g} {edges:>11}" + f" {score:>13}" * scored + marks))
    return rows


def path_records(points: Sequence[PathPoint]) -> list[dict[str, Any]]:
    """The points as JSON values, without their matrices."""
    records = [json_values(vars(point)) for point in points]
    return [{name: record[name] for name in record if name != "precision"} for record in records]
