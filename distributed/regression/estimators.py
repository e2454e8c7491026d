"""The linear models on every rank, each of which reads its own samples."""

import dataclasses
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ooc_precision.data.source import Source, TransposedSource
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.regression import Lasso, LinearSVC, LogisticRegression
from ooc_precision.regression.base import LinearModel
from ooc_precision.regression.labelled import Labelled
from ooc_precision.regression.targets import Values, names_file, open_target, split_target
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.regression.convergence import Fit
from ooc_precision.solvers.regression.rows import Rows

from ..estimator import OverRanks
from ..ranks import even_parts
from ..run import RankRun
from ..shards import Shards, check_same_input, names_shards, own_input, to_columns
from ..team import RankTeam


@dataclass(frozen=True)
class _LabelledShard(Labelled):
    shards: Shards

    def columns(self) -> Rows:
        team, width = self.rows.team, self.rows.width
        counts = [part.stop - part.start for part in even_parts(width, team.size)]
        owners = np.repeat(np.arange(team.size), counts)
        own = to_columns(self.shards, owners, cast(RankRun, team.run))
        self.rows.passes += 1
        return Rows(TransposedSource(own), slice(0, own.n_variables), team)


@parameterized
class LinearOverRanks(OverRanks, LinearModel):
    def _open_labelled(self, X: Any, y: Any, run: Run) -> Labelled:
        run = cast(RankRun, run)
        control, team, sharded = run.control, RankTeam(run), self.sharded or names_shards(X)
        if names_shards(y) and not sharded:
            raise InputError("The target is in shards and the data is not. Give one target file.")
        data = own_input(X, control)
        with run.apart():
            source = self._open_beside(data, y, run)
            one_target = names_shards(X) and names_file(y, source)
            if not one_target:
                source, values = split_target(data, source, own_input(y, control), self._hints, run)
        if one_target:
            values = self._part_of_target(y, source, team, run)
        with run.apart():
            source, values = self._usable(source, values, run)
        if not sharded:
            check_same_input(source, control)
            return Labelled(Rows(source, team.portion(source.n_samples), team), values)
        shards = Shards(source, control)
        source.notes = shards.notes
        return _LabelledShard(Rows(source, slice(0, source.n_samples), team), values, shards)

    def _part_of_target(self, y: Any, shard: Source, team: RankTeam, run: RankRun) -> Values:
        """This shard's values in a file that has those of all."""
        shards = Shards(shard, run.control)
        shards.notes = shard.notes
        first = Rows(shard, slice(0, shard.n_samples), team).in_team.start
        with run.apart():
            whole = open_target(y, shards, self._hints, run)
        return lambda part: whole(slice(first + part.start, first + part.stop))

    def _describe(self, rows: Rows, solver: str, fits: list[Fit]) -> None:
        super()._describe(rows, solver, fits)
        peak = self.ranks.uncounted().reduce(self.report_.peak_memory, max)
        self.report_ = dataclasses.replace(self.report_, peak_memory=peak)


@parameterized
class LassoOverRanks(Lasso, LinearOverRanks):
    serial = Lasso


@parameterized
class LogisticOverRanks(LogisticRegression, LinearOverRanks):
    serial = LogisticRegression


@parameterized
class LinearSVCOverRanks(LinearSVC, LinearOverRanks):
    serial = LinearSVC
