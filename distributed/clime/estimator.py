"""CLIME on every rank."""

import dataclasses
import functools
from typing import TYPE_CHECKING

from ooc_precision.estimators.clime import Clime
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.errors import InputError

from ..estimator import PrecisionOverRanks

if TYPE_CHECKING:
    from ooc_precision.solvers.clime.driver import Settings


@parameterized
class ClimeOverRanks(PrecisionOverRanks, Clime):
    serial = Clime

    groups: int | None = parameter(
        None,
        int,
        "For CLIME's admm: the groups of ranks that take column blocks. Each holds one copy of "
        "the data. By default, the most that fit with at least two ranks in each.",
        at_least=1,
        defines_problem=False,
    )

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.groups is None:
            return
        if self.solver != "admm" or self.precomputed or self.missing == "pairwise":
            raise InputError(
                "groups divides the data among ranks for ADMM, so it needs solver=admm, and "
                "neither a precomputed nor a pairwise S. Leave it out."
            )
        if self.groups > self.ranks.size:
            raise InputError(
                f"groups={self.groups} needs as many ranks, and there are {self.ranks.size}. "
                "Ask for fewer groups."
            )

    @property
    def _keeps_samples(self) -> bool:
        return self.groups is not None

    @property
    def _solves_in_step(self) -> bool:
        return True

    def _settings(self) -> "Settings":
        from .admm import solve_in_groups

        in_groups = functools.partial(solve_in_groups, groups=self.groups)
        first = in_groups if self.solver == "admm" else None
        return dataclasses.replace(super()._settings(), first=first, processes=self.ranks.size)
