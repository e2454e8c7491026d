"""The tests of all pairs, with each residual on the rank that has its variable."""

from typing import cast

import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.combined import combined, hold_vectors, strips
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source
from ooc_precision.estimators.significance import PartialCorrelationTests
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

from .covariance import DealtCovariance
from .estimator import PrecisionOverRanks
from .run import RankRun
from .shards import own_rows
from .variables import DealtVariables


@combined.register
def _of_dealt(
    covariance: DealtCovariance, weights: sp.csr_array, variances: Array, run: Run
) -> Covariance:
    run, variables, n = cast(RankRun, run), covariance.variables, covariance.n_samples
    mine, parts = variables.owners == run.ranks.rank, strips(len(variances), n, run)
    vectors = (variables.combine(weights[part], run)[mine[part]] for part in parts)
    local = hold_vectors(vectors, variances[mine], n, run)
    return DealtCovariance(DealtVariables(local, variables.owners, run), variances)


@parameterized
class TestsOverRanks(PrecisionOverRanks, PartialCorrelationTests):
    serial = PartialCorrelationTests

    def _power_sums(
        self, source: Source, prepared: Prepared, weights: sp.csr_array, run: Run
    ) -> Array:
        run = cast(RankRun, run)
        with run.apart():
            own = self._sums_over(own_rows(source, run.ranks), source, prepared, weights, run)
        return run.ranks.sum_in_place(own)
