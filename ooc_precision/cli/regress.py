"""`ooc-precision regress`."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

from ooc_precision.cli.group import exit_after, fitted
from ooc_precision.cli.options import build_estimator, estimator_options
from ooc_precision.cli.outputs import protect_inputs, write_result
from ooc_precision.cli.summary import labelled
from ooc_precision.regression import Lasso, LinearSVC, LogisticRegression
from ooc_precision.regression.base import LinearModel
from ooc_precision.regression.report import RegressionReport
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import atomic_path, check_writable
from ooc_precision.runtime.memory import format_size

MODELS: dict[str, type] = {cls._model: cls for cls in (Lasso, LogisticRegression, LinearSVC)}


@estimator_options(MODELS)
@click.command()
@click.argument("data")
@click.option(
    "--target",
    required=True,
    help="A file, or a column of DATA by name or by number from 1; -1 is the last.",
)
@click.option("--model", type=click.Choice(list(MODELS)), default="lasso", show_default=True)
@click.option("-o", "--output", help="A .npy file for the coefficients and then the intercept.")
@click.option("--json", "as_json", is_flag=True, help="Print the report to stdout.")
def regress(
    data: str, target: str, model: str, output: str | None, as_json: bool, **flags: Any
) -> None:
    """Fit a linear model to DATA, which has a row for each sample."""
    estimator = build_estimator(MODELS[model], model, flags)
    check_output(output, data, target)
    with fitted(estimator, lambda: estimator.fit(data, target)):
        deliver(estimator, output, as_json)
    exit_after(estimator)


def check_output(output: str | None, *inputs: str) -> None:
    """Refuse, before the work starts, a file that could not or should not be written."""
    if output is None:
        return
    if Path(output).suffix.lower() != ".npy":
        raise InputError(f"The coefficients are written as a NumPy array. End {output} in .npy.")
    protect_inputs(output, inputs)
    check_writable(output)


def deliver(estimator: LinearModel, output: str | None, as_json: bool) -> None:
    def write(path: str) -> None:
        table = np.column_stack([np.atleast_2d(estimator.coef_), np.ravel(estimator.intercept_)])
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.save(file, table[0] if len(table) == 1 else table)

    written, failures = write_result(write, [output] if output else [], [".npy"])
    click.echo(_summary(estimator.report_, ", ".join(written)), err=True)
    if as_json:
        click.echo(json.dumps(estimator.report_.to_dict()))
    if failures:
        raise InputError(" ".join(failures))


def _summary(report: RegressionReport, output: str) -> str:
    verdict = "converged" if report.converged else f"NOT converged ({report.stop_reason})"
    passes = f"{report.passes:,} pass{'es' * (report.passes != 1)}"
    rows = [
        ("Data", f"{report.n_samples:,} samples of {report.n_variables:,} variables"),
        *(("Note", note) for note in report.notes),
        ("Model", f"{report.model}, {report.n_nonzero:,} nonzero coefficients"),
        ("Check", f"{verdict}, objective {report.objective:.7g}, gap {report.duality_gap:.1e}"),
        ("Work", f"{report.solver}, {passes} over the data"),
        ("Cost", f"{report.seconds:.2f} s, peak memory {format_size(report.peak_memory)}"),
        ("Wrote", output or "nothing; add -o coef.npy to keep the coefficients"),
    ]
    return labelled(rows)
