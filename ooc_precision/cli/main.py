"""The `ooc-precision` command. A subcommand is imported only when it is called."""

import importlib
from collections.abc import Iterator, Mapping

import click

from ooc_precision.cli.group import Group, command_group
from ooc_precision.runtime.startup import importing

#: The module of each command, and its line in --help.
_COMMANDS = {
    "fit": ("fit", "Learn a graph from data."),
    "plan": ("plan", "Predict the edges, memory and time of a fit."),
    "regress": ("regress", "Fit a linear model to data."),
    "convert": ("convert", "Stream data into a store that opens quickly."),
    "generate": ("generate", "Write Gaussian samples from a chain or a random graph."),
    "export": ("results", "Write a saved model in other formats."),
    "differences": ("results", "Rank the edges that differ between a saved model's groups."),
    "cluster": ("results", "Group the variables of a saved model."),
    "plot": ("results", "Draw a saved model."),
    "score": ("results", "Print the likelihood of samples under a saved model."),
    "covariance": ("results", "Write columns of a saved model's covariance."),
}


class _ImportedOnUse(Mapping[str, click.Command]):
    def __getitem__(self, name: str) -> click.Command:
        module, _ = _COMMANDS[name]
        with importing():
            return getattr(importlib.import_module(f"ooc_precision.cli.{module}"), name)

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


class _Main(Group):
    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in _COMMANDS.items()])


@command_group(_Main, commands=_ImportedOnUse())
def main() -> None:
    """Learn sparse Gaussian graphical models from data too large for memory.

    Exit status: 0 converged, 2 bad input or usage, 3 stopped short with the result written.
    """
