"""The ranks as the team that shares a computation."""

from contextlib import AbstractContextManager

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team, Value, team_of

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
