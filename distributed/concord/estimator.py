"""CONCORD on every rank."""

import dataclasses
import functools
from typing import TYPE_CHECKING

from ooc_precision.estimators.concord import Concord
from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.errors import InputError

from ..estimator import PrecisionOverRanks

if TYPE_CHECKING:
    from ooc_precision.solvers.concord.driver import Settings


@parameterized
class ConcordOverRanks(PrecisionOverRanks, Concord):
    serial = Concord

    replicate_data: int | None = parameter(
        None,
        int,
        "For CONCORD's cov, obs and proximal: the copies of the data, or of S, among the ranks. "
        "By default, a cost model and the budget choose.",
        at_least=1,
        defines_problem=False,
    )
    replicate_precision: int | None = parameter(
        None,
        int,
        "Likewise, the copies of the estimate. The product of the two must divide the ranks.",
        at_least=1,
        defines_problem=False,
    )

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.solver == "auto" and (self.replicate_data or self.replicate_precision):
            raise InputError(
                "replicate_data and replicate_precision belong to HP-CONCORD. Choose the solver "
                "cov, obs or proximal, or leave them out."
            )
        self._pairs()

    def _pairs(self) -> list[tuple[int, int]]:
        from .cost import allowed_pairs

        return allowed_pairs(self.ranks.size, self.replicate_data, self.replicate_precision)

    @property
    def _solves_in_step(self) -> bool:
        return self.solver != "auto"

    def _settings(self) -> "Settings":
        from .hooks import dealt_combined, tiled_products

        products = functools.partial(tiled_products, pairs=self._pairs())
        return dataclasses.replace(super()._settings(), combiner=dealt_combined, products=products)
