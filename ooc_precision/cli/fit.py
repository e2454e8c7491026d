"""`ooc-precision fit`."""

import json
from typing import Any

import click

from ooc_precision.cli.group import exit_after, fitted
from ooc_precision.cli.options import (
    build_estimator,
    covariates_option,
    estimator_options,
    fit_arguments,
    groups_option,
)
from ooc_precision.cli.outputs import OUTPUT_HELP, check_outputs, write_result
from ooc_precision.cli.summary import path_records, summary
from ooc_precision.estimators.base import PrecisionEstimator
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.graph.model_files import MODEL_SUFFIXES
from ooc_precision.runtime.errors import InputError

_CLASSES = estimator_classes()


@estimator_options(_CLASSES)
@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("-o", "--output", "outputs", multiple=True, help=OUTPUT_HELP)
@click.option("--json", "as_json", is_flag=True, help="Print the report to stdout.")
@click.option("--method", type=click.Choice(list(_CLASSES)), default="glasso", show_default=True)
@covariates_option
@groups_option
def fit(
    data: tuple[str, ...],
    outputs: tuple[str, ...],
    as_json: bool,
    method: str,
    covariates: str | None,
    groups: str | None,
    **flags: Any,
) -> None:
    """Learn a graph from DATA, which has a row for each sample and a column for each variable.

    With --method joint, there may be a DATA for each group.
    """
    model = build_estimator(_CLASSES[method], method, flags)
    X, beside = fit_arguments(method, data, covariates, groups)
    check_outputs(outputs, *data, covariates, groups, flags.get("weights"), flags.get("mask"))
    with fitted(model, lambda: model.fit(X, **beside)):
        deliver(model, outputs, as_json)
    exit_after(model)


def deliver(model: PrecisionEstimator, outputs: tuple[str, ...], as_json: bool) -> None:
    """Write the outputs and the report. An output that fails does not cost the others."""
    written, failures = write_result(model.save, outputs, MODEL_SUFFIXES)
    points = getattr(model, "path_", [])
    click.echo(summary(model.report_, written, points), err=True)
    if as_json:
        path = {"path": path_records(points)} if points else {}
        click.echo(json.dumps(model.report_.to_dict() | path))
    if failures:
        raise InputError(" ".join(failures))
