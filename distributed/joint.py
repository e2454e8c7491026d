"""Joint graphs, with each group's S in the form that suits it."""

from typing import Any, cast

from ooc_precision.covariance.grouped import GroupedCovariance
from ooc_precision.data.grouped import as_grouped, several_inputs
from ooc_precision.data.source import Source
from ooc_precision.estimators.joint import JointGraphicalLasso
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

from .covariance import DealtCovariance
from .estimator import PrecisionOverRanks
from .run import RankRun
from .shards import check_same_input, names_shards


@DealtCovariance.register
class _GroupsOverRanks(GroupedCovariance):
    """Its parts may be dealt out, so a leading rank must order its methods as theirs."""


@parameterized
class JointOverRanks(PrecisionOverRanks, JointGraphicalLasso):
    serial = JointGraphicalLasso

    def _open(self, data: Any, run: Run, covariates: Any = None) -> Source:
        given = [data, covariates, self._groups, *(several_inputs(data, None) or {}).values()]
        if self.sharded or any(map(names_shards, given)):
            raise InputError(
                "joint cannot work on shards. Give every rank the same input, or the same list "
                "with a file for each group."
            )
        control = cast(RankRun, run).control
        with run.apart():
            source = as_grouped(JointGraphicalLasso._open(self, data, run, covariates))
        if source.labels != control.broadcast(source.labels):
            raise InputError(
                f"The groups of rank {control.rank} differ from those of rank 0. Give all the same."
            )
        for part in source.parts:
            check_same_input(part, control)
        return source

    def _joined(self, *parts: Any) -> GroupedCovariance:
        return _GroupsOverRanks(*parts)
