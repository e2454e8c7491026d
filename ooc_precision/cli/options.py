"""Flags made from the estimators' own parameters."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import click
from click.core import ParameterSource

from ooc_precision.parameters.declaration import Spec, parameters_of
from ooc_precision.runtime.errors import InputError

_TYPES: dict[type, Any] = {int: int, float: float, os.PathLike: click.Path()}
# Flags that would silently do nothing without their criterion.
_CRITERIA = {"gamma": "ebic", "folds": "cv", "subsamples": "stars", "instability": "stars"}
_FIRST = ("alpha", "n_edges", "select", "memory", "threads")

covariates_option = click.option(
    "--covariates",
    help="Regress these out of every variable: a table with a row for each sample, some of its "
    "columns (samples.csv:/batch,age), or columns of DATA (batch,age). Text is categories.",
)
groups_option = click.option(
    "--groups",
    help="For joint: a table with each sample's group in its first column, another of its columns "
    "(samples.csv:/lineage), or a column of DATA. With a DATA for each group: their names (a,b).",
)


def fit_arguments(
    method: str, data: Sequence[str], covariates: str | None, groups: str | None
) -> tuple[Any, dict[str, Any]]:
    """X and the keywords of `fit`."""
    if method != "joint":
        if groups is not None or len(data) > 1:
            given = "--groups" if groups is not None else f"Giving {len(data)} files as DATA"
            raise InputError(f"{given} goes with --method joint. Add that, or give one DATA alone.")
        return data[0], {"covariates": covariates}
    if groups is None and len(data) == 1:
        raise InputError("joint needs groups. Give --groups, or a DATA for each group.")
    return data[0] if len(data) == 1 else list(data), {"covariates": covariates, "groups": groups}


def _option(name: str, owners: Mapping[str, tuple[Any, Spec]], shared: bool) -> click.Option:
    default, spec = next(iter(owners.values()))
    flag, text = spec.flag_for(name), spec.help
    if len({own.choices for _, own in owners.values()}) > 1:
        text += " " + "; ".join(f"{k}: {'|'.join(own.choices)}" for k, (_, own) in owners.items())
        text += "."
    elif not shared and name != "n_edges":
        text += f" For {', '.join(owners)}."
    if spec.kind is bool:
        flags = f"{flag}/--no-{flag[2:]}" if default else flag
        return click.Option([flags, name], is_flag=True, default=default, help=text)
    choices = list(dict.fromkeys(c for _, own in owners.values() for c in own.choices))
    same_default = all(own_default == default for own_default, _ in owners.values())
    return click.Option(
        [flag, name],
        type=click.Choice(choices) if choices else _TYPES.get(spec.kind, str),
        default=default if same_default else None,
        show_default=True,
        help=text,
    )


def estimator_options(
    classes: Mapping[str, type], without: Collection[str] = ()
) -> Callable[[click.Command], click.Command]:
    """Give a command one flag for each parameter of any of the classes."""
    owners: dict[str, dict[str, tuple[Any, Spec]]] = {}
    for method, cls in classes.items():
        for name, default, spec in parameters_of(cls):
            if name not in without:
                owners.setdefault(name, {})[method] = (default, spec)

    def decorate(command: click.Command) -> click.Command:
        for name in sorted(owners, key=lambda name: (*_FIRST, name).index(name)):
            command.params.append(_option(name, owners[name], len(owners[name]) == len(classes)))
        return command

    return decorate


def build_estimator(cls: type, method: str, flags: Mapping[str, Any]) -> Any:
    """An estimator with the flags that were given, all of which must apply to it."""
    context = click.get_current_context()
    given = {
        name: value
        for name, value in flags.items()
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    known = {name for name, _, _ in parameters_of(cls)}
    if "n_edges" in given and "n_edges" not in known and {"max_edges"} <= known - set(given):
        given["max_edges"] = given.pop("n_edges")
    for option in context.command.params:
        if option.name in given and option.name not in known:
            raise InputError(f"{option.opts[0]} does not apply to {method}. Leave it out.")
    for name, criterion in _CRITERIA.items():
        if name in given and given.get("select") != criterion:
            raise InputError(f"--{name} goes with --select {criterion}. Add that, or leave it out.")
    return cls(**given)
