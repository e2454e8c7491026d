"""A block of correlations of which each rank wants only its own columns."""

import functools

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run


@functools.singledispatch
def own_correlations(
    covariance: Covariance, rows: Array, columns: Array, mine: Array, run: Run
) -> Array:
    """The rough correlations in the columns that are `mine`. Only that mask differs among ranks."""
    block = covariance.rough_correlations(rows, columns, run)
    return block if mine.all() else block[:, mine]
