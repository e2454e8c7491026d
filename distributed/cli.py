"""`mpirun -n N python -m ooc_precision.distributed`."""

import os
import sys
import time
from typing import Any

import click

from ooc_precision.cli import fit as serial
from ooc_precision.cli import regress as linear
from ooc_precision.cli.group import BAD_INPUT, command_group, exit_after, fitted
from ooc_precision.cli.options import build_estimator, fit_arguments
from ooc_precision.cli.outputs import check_outputs
from ooc_precision.runtime.errors import InputError

from .command import like, on_first, world
from .launch import first_on_node, load_mpi
from .methods import PRECISION_METHODS, REGRESSION_MODELS
from .shards import every_input

_NAME = "python -m ooc_precision.distributed"
# A launcher ends all processes when one fails, perhaps before the one that speaks has spoken.
_SECONDS_TO_SPEAK = 2


@command_group()
def commands() -> None:
    """Run under mpirun, with the flags of ooc-precision. --memory and --threads are per rank.

    DATA is one file, or one shard of the samples for each rank, such as 'part-{rank}.npy'.
    """


@like(serial.fit, PRECISION_METHODS)
def fit(
    data: tuple[str, ...],
    outputs: tuple[str, ...],
    as_json: bool,
    method: str,
    covariates: str | None,
    groups: str | None,
    **flags: Any,
) -> None:
    estimator = build_estimator(PRECISION_METHODS[method], method, flags)
    model, (X, beside) = estimator.as_serial(), fit_arguments(method, data, covariates, groups)
    with world() as ranks:
        on_first(
            ranks,
            check_outputs,
            outputs,
            *every_input(ranks, *data, *filter(None, (covariates, groups))),
            flags.get("weights"),
            flags.get("mask"),
        )
        with fitted(model, lambda: estimator.fit_into(model, ranks, X, **beside)):
            on_first(ranks, serial.deliver, model, outputs, as_json)
    exit_after(model)


@like(linear.regress, REGRESSION_MODELS)
def regress(
    data: str, target: str, model: str, output: str | None, as_json: bool, **flags: Any
) -> None:
    estimator = build_estimator(REGRESSION_MODELS[model], model, flags)
    result = estimator.as_serial()
    with world() as ranks:
        on_first(ranks, linear.check_output, output, *every_input(ranks, data, target))
        with fitted(result, lambda: estimator.fit_into(result, ranks, data, target)):
            on_first(ranks, linear.deliver, result, output, as_json)
    exit_after(result)


commands.add_command(fit)
commands.add_command(regress)


def main() -> None:
    """Every rank meets the same errors, so rank 0 speaks for all."""
    try:
        speaks = load_mpi().COMM_WORLD.Get_rank() == 0
    except InputError as error:
        if not {"-h", "--help", "--version"} & set(sys.argv[1:]):
            if first_on_node():
                click.echo(f"Error: {error}", err=True)
            else:
                time.sleep(_SECONDS_TO_SPEAK)
            sys.exit(BAD_INPUT)
        speaks = first_on_node()
    if not speaks:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: PTH123, SIM115
    commands(prog_name=_NAME)
