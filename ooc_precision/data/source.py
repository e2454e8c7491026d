"""The block reader behind which every input format sits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.geometry import Geometry
from ooc_precision.data.sample_table import SampleTable
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError

MAX_VARIABLES = 2**31 - 2  # Variables are indexed in 32 bits.
TILE_VALUES = 2**20
READ_RUN = 1024  # Neighbours in a file that cost about as much to read as one value does.
_TILE_RUN = 2048  # Values read from one place at a time, at least: a few disk pages.


class Caution(str):
    """A note that the result may be wrong, which Python also raises as a warning."""


def listing(items: Iterable[str], total: int, most: int = 4) -> str:
    """The first few of `total` items, for a message."""
    shown = [item for _, item in zip(range(most), items, strict=False)]
    return ", ".join(shown) + (f" and {total - most:,} more" if total > most else "")


def quoted(text: str) -> str:
    """A user's text for a message: short, and without control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _describe(axis: str, index: int, names: Sequence[str] | None) -> str:
    return f"{axis} {index}" + ("" if names is None else f" ({quoted(names[index])})")


class Source(ABC):
    """A (samples, variables) matrix that is read in blocks, from any thread."""

    #: Whether reading a few whole variables is cheap.
    by_variable = False
    #: Whether the values already are in this process's memory.
    in_memory = False
    #: The labels of the rows, which name the variables of the transpose.
    row_names: Sequence[str] | None = None
    #: The places, from 0, of the columns of a table that are not variables.
    left_out: Sequence[int] = ()
    #: Whether the format says which axis is the samples.
    oriented = False
    #: Where the variables lie, if the input is an image.
    geometry: Geometry | None = None
    #: Columns that the file keeps beside the matrix, and that were asked for: their cells, and
    #: whether those are categories.
    annotations: Mapping[str, tuple[Sequence[str], bool]] = {}
    #: To be regressed out. Look up the samples by `input_rows`.
    covariates: SampleTable | None = None

    def __init__(
        self, label: str, shape: Sequence[int], dtype: Any, names: Sequence[str] | None = None
    ) -> None:
        self.label = label
        self.dtype = np.dtype(dtype)
        self.names = names
        #: What a user should know about how the input was read.
        self.notes: list[str] = []
        if self.dtype.kind == "c":
            raise InputError(f"Complex data not supported: {label} must hold real numbers.")
        if len(shape) != 2:
            raise InputError(
                f"{label} has shape {tuple(shape)}. Reshape your data to a matrix with a row for "
                "each sample and a column for each variable."
            )
        if self.dtype.kind not in "fiub":
            raise InputError(f"{label} holds {self.dtype} values. Give real numbers.")
        self.n_samples, self.n_variables = map(int, shape)

    @abstractmethod
    def read(self, samples: slice, variables: slice) -> Array:
        """The block, in either memory order. Slices have explicit bounds. Do not write to it."""

    def close(self) -> None:  # noqa: B027  (most sources hold nothing)
        """Release any open file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def float_type(self) -> np.dtype[Any]:
        """The smallest of float32 and float64 that holds the values."""
        return np.dtype(np.float32 if np.can_cast(self.dtype, np.float32) else np.float64)

    @property
    def grain(self) -> tuple[int, int]:
        """The shape of the blocks that are decoded whole, even if only a part is wanted."""
        return 1, 1

    @property
    def streams_variables(self) -> bool:
        """Whether a few whole variables at a time can be read without much waste."""
        narrow = self.grain[1] * self.n_samples <= max(TILE_VALUES, self.n_samples)
        return self.in_memory or (self.by_variable and narrow)

    def tiles(self, chunk: tuple[int, int] = (1, 1)) -> list[tuple[slice, slice]]:
        """(samples, variables) blocks of a few megabytes that cover the matrix and read well.

        They are made of whole chunks, unless the source has a grain of its own.
        """
        n, p = self.n_samples, self.n_variables
        tall, wide = chunk if self.grain == (1, 1) else self.grain
        if not n * p:
            return []
        least_width = wide if self.by_variable else max(wide, _TILE_RUN)
        height = min(n, max(TILE_VALUES // min(p, least_width) // tall, 1) * tall)
        width = max(math.ceil(TILE_VALUES / height) // wide, 1) * wide
        return [(rows, columns) for rows in spans(n, height) for columns in spans(p, width)]

    def input_rows(self) -> Array:
        """For each sample, its place among those of the input, some of which may be left out."""
        return np.arange(self.n_samples)

    def describe_sample(self, index: int) -> str:
        return _describe("row", index, self.row_names)

    def describe_variable(self, index: int) -> str:
        return _describe("column", index, self.names)

    def describe_place(self, sample: int, variable: int) -> str:
        """Where the user finds a value in the input."""
        row = _describe("row", sample, self.row_names)
        return f"{row}, {self.describe_variable(variable)}, counting from 0"


def cautions_of(source: Source) -> list[str]:
    return [str(note) for note in source.notes if isinstance(note, Caution)]


class ArraySource(Source):
    in_memory = True

    def __init__(
        self, values: Array, names: Sequence[str] | None = None, label: str = "The data"
    ) -> None:
        super().__init__(label, values.shape, values.dtype, names)
        self.by_variable = values.flags.f_contiguous
        self._values = values

    def read(self, samples: slice, variables: slice) -> Array:
        return self._values[samples, variables]


class SparseSource(Source):
    in_memory = True
    by_variable = True

    def __init__(
        self, matrix: Any, names: Sequence[str] | None = None, label: str = "The data"
    ) -> None:
        super().__init__(label, matrix.shape, matrix.dtype, names)
        self._matrix = sp.csc_array(matrix)

    def read(self, samples: slice, variables: slice) -> Array:
        return self._matrix[samples, variables].toarray(order="F")


class View(Source):
    """Another source, seen in another way. Whoever opened that one closes it."""

    def __init__(self, inner: Source, dtype: Any = None) -> None:
        shape = inner.n_samples, inner.n_variables
        super().__init__(inner.label, shape, inner.dtype if dtype is None else dtype, inner.names)
        self.by_variable, self.in_memory = inner.by_variable, inner.in_memory
        self.notes, self.geometry, self.covariates = inner.notes, inner.geometry, inner.covariates
        self.inner = inner

    @property
    def grain(self) -> tuple[int, int]:
        return self.inner.grain

    def input_rows(self) -> Array:
        return self.inner.input_rows()

    def describe_sample(self, index: int) -> str:
        return self.inner.describe_sample(index)

    def describe_variable(self, index: int) -> str:
        return self.inner.describe_variable(index)

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(sample, variable)


class TransposedSource(View):
    """A source whose rows are variables."""

    def __init__(self, inner: Source, names: Sequence[str] | None = None) -> None:
        super().__init__(inner)
        self.n_samples, self.n_variables = inner.n_variables, inner.n_samples
        self.names, self.row_names = inner.row_names if names is None else names, inner.names
        self.by_variable, self.geometry = not inner.by_variable, None

    @property
    def grain(self) -> tuple[int, int]:
        return self.inner.grain[::-1]

    def read(self, samples: slice, variables: slice) -> Array:
        return self.inner.read(variables, samples).T

    def input_rows(self) -> Array:
        return np.arange(self.n_samples)

    def describe_sample(self, index: int) -> str:
        return self.inner.describe_variable(index)

    def describe_variable(self, index: int) -> str:
        return _describe("row", index, self.names)

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(variable, sample)
