"""Greedy selection with the rows of S and W split over ranks (Kambadur and Lozano 2013, section 3).

A rank multiplies out and keeps only its own slabs of S, solves for the same part of W, and weighs
those pairs. All ranks merge the candidates. The sparse precision is whole on each, as in the paper.
"""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, cast

from ooc_precision.covariance.base import Covariance
from ooc_precision.data.panel import Panel
from ooc_precision.estimators.greedy import GreedyPrecision
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.team import Team, Value

from ..covariance import DealtCovariance
from ..estimator import PrecisionOverRanks
from ..run import RankRun

if TYPE_CHECKING:
    from ooc_precision.solvers.greedy.driver import Settings


class RankTeam(Team):
    def __init__(self, run: RankRun) -> None:
        self._run = run
        self.size, self.rank = run.ranks.size, run.ranks.rank

    def vectors(self, covariance: Covariance) -> Callable[[Array], Panel] | None:
        if isinstance(covariance, DealtCovariance):
            return functools.partial(covariance.variables.fetch, run=self._run)
        return super().vectors(covariance)

    def apart(self) -> AbstractContextManager[None]:
        return self._run.apart()

    def gather(self, value: Value) -> list[Value]:
        return self._run.ranks.allgather(value, "candidates")


@parameterized
class GreedyOverRanks(PrecisionOverRanks, GreedyPrecision):
    serial = GreedyPrecision

    def _settings(self, run: Run) -> "Settings":
        return dataclasses.replace(super()._settings(run), team=RankTeam(cast(RankRun, run)))
