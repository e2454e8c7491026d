"""The largest few scores of each row, out of a stream of any length."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.data.panel import as_indices
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import kernel


class Strongest:
    """Keeps quotas[r] positive scores for row r. The order of arrival makes no difference."""

    def __init__(self, quotas: Array, n_variables: int) -> None:
        self._starts = offsets(quotas)
        self._shape = (len(quotas), n_variables)
        self._scores = np.zeros(self._starts[-1])
        self._variables = np.zeros(self._starts[-1], np.int32)

    def offer(self, rows: Array, variables: Array, scores: Array) -> None:
        rows, variables = as_indices(rows), as_indices(variables)
        _insert(rows, variables, scores, self._starts, self._variables, self._scores)

    def floors(self) -> Array:
        """The score that each row would drop next. Every quota must be positive."""
        return self._scores[self._starts[1:] - 1]

    def kept(self) -> Pairs:
        """The rows, variables and scores."""
        rows = np.repeat(np.arange(self._shape[0], dtype=np.int32), np.diff(self._starts))
        return Pairs(rows, self._variables, self._scores).where(self._scores > 0)

    def pattern(self) -> sp.csr_array:
        parts = (self._scores > 0, self._variables.copy(), self._starts.copy())
        kept = sp.csr_array(parts, self._shape)
        kept.eliminate_zeros()
        kept.sum_duplicates()
        return kept


@kernel
def _insert(
    rows: Array, variables: Array, scores: Array, starts: Array, kept: Array, best: Array
) -> None:
    """Each row's slots are in descending order of score, and then ascending order of variable."""
    for entry in range(len(rows)):
        first, end = starts[rows[entry]], starts[rows[entry] + 1]
        score, variable, at = scores[entry], variables[entry], end
        while at > first and (
            score > best[at - 1] or (score == best[at - 1] and variable < kept[at - 1])
        ):
            at -= 1
            if at + 1 < end:
                best[at + 1], kept[at + 1] = best[at], kept[at]
        if at < end:
            best[at], kept[at] = score, variable
