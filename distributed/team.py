"""The ranks as the team that shares a computation."""

from contextlib import AbstractContextManager

import numpy as np

from ooc_precision.covariance.float32 import rough_products
from ooc_precision.covariance.own_columns import own_correlations
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.team import Team, Value, team_of

from .covariance import DealtCovariance
from .run import RankRun

_LARGE_SUM = 2**16  # Values from which a copy is worth avoiding.


class RankTeam(Team):
    run: RankRun

    def __init__(self, run: RankRun) -> None:
        super().__init__(run)
        self.rank, self.size = run.ranks.rank, run.ranks.size

    def apart(self) -> AbstractContextManager[None]:
        return self.run.apart()

    def sum(self, values: Array) -> Array:
        ranks = self.run.ranks
        return ranks.sum_in_place(values) if values.size > _LARGE_SUM else ranks.sum(values)

    def gather(self, value: Value) -> list[Value]:
        return self.run.ranks.allgather(value)

    def trade(self, values: list[Value]) -> list[Value]:
        return self.run.ranks.alltoall(values)

    def agree(self, value: Value) -> Value:
        return self.run.ranks.broadcast(value)


@team_of.register
def _of_ranks(run: RankRun) -> Team:
    return RankTeam(run) if run.together and run.alike else Team(run)


@own_correlations.register
def _of_dealt(
    covariance: DealtCovariance, rows: Array, columns: Array, mine: Array, run: RankRun
) -> Array:
    variables, places = covariance.variables, offsets(mine)
    out, width = (
        np.empty((len(rows), places[-1]), np.float32),
        3 * variables.local.stream_width(run),
    )

    def unit(panel: Panel, which: Array) -> Panel:
        return Panel(panel.values, panel.shift, panel.factor / np.sqrt(covariance.diagonal[which]))

    for strip in spans(len(rows), width):
        left = unit(variables.shared(rows[strip], run), rows[strip])
        for part in spans(len(columns), width):
            own, target = columns[part][mine[part]], slice(places[part.start], places[part.stop])
            rough_products(left, unit(variables.fetch(own, run), own), out[strip, target], run)
    return out
