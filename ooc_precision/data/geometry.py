"""Where in an image the variables lie."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ooc_precision.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Geometry:
    #: "NIfTI", "CIFTI" or "GIFTI".
    format: str
    #: The sides of the grid, or the one number of vertices or grayordinates.
    shape: tuple[int, ...]
    #: What it takes to write a like image, as plain JSON values. docs/formats.md lists them.
    header: dict[str, Any]
    #: For each variable, its place in the grid flattened in C order. They ascend.
    indices: Array

    def to_json(self) -> str:
        return json.dumps(vars(self) | {"indices": self.indices.tolist()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        found = json.loads(text)
        indices = np.array(found["indices"], np.int64)
        return cls(found["format"], tuple(found["shape"]), found["header"], indices)

    def mismatch(self, other: "Geometry") -> str | None:
        """How the grid of another image differs, if it does."""
        if self.shape != other.shape:
            return f"its shape is {other.shape}, not {self.shape}"
        mine, theirs = self.header.get("affine"), other.header.get("affine")
        if mine and theirs and not np.allclose(mine, theirs, rtol=1e-4, atol=1e-2):
            return "its affine is another"
        return None
