"""Values that a file stores packed, or with codes for its gaps."""

from collections.abc import Sequence

import numpy as np

from ooc_precision.data.source import Source, View
from ooc_precision.runtime.arrays import Array


class Scaled(View):
    """scale × stored + offset, and NaN where the stored value is among `gaps`."""

    def __init__(
        self,
        inner: Source,
        scale: float = 1,
        offset: float = 0,
        gaps: Sequence[float] = (),
        unsigned: bool = False,
    ) -> None:
        # In float32 a large offset would cost the digits that the packing kept.
        super().__init__(inner, np.float64 if offset else inner.float_type)
        self.row_names, self.oriented = inner.row_names, inner.oriented
        self._scale, self._offset, self._gaps = scale, offset, gaps
        self._unsigned = unsigned and inner.dtype.kind == "i"

    def read(self, samples: slice, variables: slice) -> Array:
        stored = self.inner.read(samples, variables)
        block = stored.astype(self.dtype)
        if self._unsigned:
            block[stored < 0] += 2 ** (8 * self.inner.dtype.itemsize)
        with np.errstate(over="ignore", invalid="ignore"):
            block *= self._scale
            block += self._offset
            for gap in self._gaps:
                block[stored == gap] = np.nan
        return block
