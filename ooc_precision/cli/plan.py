"""`ooc-precision plan`."""

import json
from typing import Any

import click

from ooc_precision.cli.options import (
    build_estimator,
    covariates_option,
    estimator_options,
    fit_arguments,
    groups_option,
)
from ooc_precision.cli.summary import labelled
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.planning.plan import UNPLANNED, Plan
from ooc_precision.runtime.memory import format_size

_CLASSES = {name: cls for name, cls in estimator_classes().items() if hasattr(cls, "plan")}
_UNUSED = ("gamma", "folds", "subsamples", "instability", "seed", "listed_only")


@estimator_options(_CLASSES, without=(*UNPLANNED, *_UNUSED, "checkpoint", "max_time"))
@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print the forecast as JSON.")
@click.option("--method", type=click.Choice(list(_CLASSES)), default="glasso", show_default=True)
@covariates_option
@groups_option
def plan(
    data: tuple[str, ...],
    as_json: bool,
    method: str,
    covariates: str | None,
    groups: str | None,
    **flags: Any,
) -> None:
    """Predict the edges, memory and time of a fit to DATA, from a sample of it."""
    X, beside = fit_arguments(method, data, covariates, groups)
    forecast = build_estimator(_CLASSES[method], method, flags).plan(X, **beside)
    click.echo(json.dumps(forecast.to_dict()) if as_json else _describe(forecast))


def _describe(plan: Plan) -> str:
    whole = plan.trial_variables == plan.n_variables
    cap = format_size(plan.memory)
    memory = f"about {format_size(plan.peak_memory)} of the {cap} allowed"
    rows = [
        ("Data", f"{plan.n_samples:,} samples of {plan.n_variables:,} variables"),
        *(("Note", note) for note in plan.notes),
        ("Pairs", f"about {_round(plan.n_pairs)} pass the penalty"),
        ("Graph", f"about {_round(plan.n_edges)} edges by {plan.method} at alpha {plan.alpha:.4g}"),
        ("Memory", memory if plan.fits else f"more than {cap}: raise --alpha or --memory"),
        ("Time", f"roughly {_duration(plan.seconds)}"),
        (
            "Basis",
            f"trial fits to {'all' if whole else 'up to'} {plan.trial_variables:,} variables",
        ),
    ]
    return labelled(rows)


def _round(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{_round(seconds / length)} {unit}"
    return f"{_round(seconds)} s"
