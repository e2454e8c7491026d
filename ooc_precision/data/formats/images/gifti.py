"""GIFTI series on a surface: an array for each time, or one matrix of vertices by times."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats.images.library import PLACE_BYTES, import_nibabel
from ooc_precision.data.geometry import Geometry
from ooc_precision.data.limits import blaming
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_POINTS, _TRIANGLES, _NODE_INDEX = 1008, 1009, 2002  # NIfTI's codes for what an array holds
_MOST_AXES = 6
_PARSING_BYTES = 40  # for each value of the array that is being decoded


def _parse(path: Path, take: Callable[[Any], None], run: Run) -> Any:
    """The image without its values. Each array goes to `take` in turn, where nibabel keeps all."""
    nibabel = import_nibabel(path)
    from nibabel.gifti.parse_gifti_fast import GiftiImageParser

    class Parser(GiftiImageParser):
        da: Any

        def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
            if attrs.get("Encoding") == "ExternalFileBinary":
                raise InputError(
                    f"{path} keeps its values in another file, which is not read. Copy them in, "
                    "as with wb_command -gifti-convert."
                )
            # nibabel would count up to any number.
            if int(attrs.get("Dimensionality", 0)) > _MOST_AXES:
                raise ValueError("an array has more axes than GIFTI allows")
            super().StartElementHandler(name, attrs)
            if name == "DataArray":
                run.check()
                run.budget.require(_PARSING_BYTES * math.prod(self.da.dims), f"an array of {path}")

        def EndElementHandler(self, name: str) -> None:
            super().EndElementHandler(name)
            if name == "DataArray":
                take(self.da)
                self.da.data = None

    parser: Any = Parser(buffer_size=2**20)
    with blaming(path), nibabel.openers.ImageOpener(path) as file:
        with warnings.catch_warnings(action="ignore"):
            parser.parse(fptr=file)
        if getattr(parser, "expected_numDA", parser.img.numDA) != parser.img.numDA:
            raise ValueError("it has other than the number of arrays that it declares")
    return parser.img


class _Series:
    """Gathers arrays as rows of a temporary file."""

    def __init__(self, label: str, run: Run) -> None:
        self._label, self._run, self._file = label, run, RawFile(run)
        self._kinds: set[tuple[int, np.dtype[Any]]] = set()
        self._count = 0

    def add(self, array: Any) -> None:
        values: Array = array.data
        if array.intent == _NODE_INDEX and (values.ravel() != np.arange(values.size)).any():
            raise InputError(f"{self._label} lists only some vertices. Pad it to the whole mesh.")
        if array.intent not in (_POINTS, _TRIANGLES, _NODE_INDEX):
            dtype = np.result_type(values, np.float32)
            self._kinds.add((len(values), dtype))
            for row in values.reshape(len(values), -1).T:
                self._file.write(row.astype(dtype))
                self._count += 1

    def source(self, image: Any) -> Source:
        if not self._kinds:
            raise InputError(f"{self._label} holds no series. A mesh goes in cluster --neighbors.")
        if len(self._kinds) > 1:
            raise InputError(f"{self._label} has arrays of unlike size or type. Give one series.")
        ((p, dtype),) = self._kinds
        self._run.budget.require(PLACE_BYTES * p, f"the {p:,} vertices of {self._label}")
        source = RawSource(self._label, self._file, (self._count, p), dtype)
        source.geometry = Geometry("GIFTI", (p,), {"structure": _structure(image)}, np.arange(p))
        return source


def _structure(image: Any) -> str | None:
    """The part of the brain, such as CortexLeft."""
    found = (part.meta.get("AnatomicalStructurePrimary") for part in (image, *image.darrays))
    return next(filter(None, found), None)


def read(path: Path, run: Run) -> Source:
    series = _Series(str(path), run)
    return series.source(_parse(path, series.add, run))


def from_object(image: Any, run: Run) -> Source:
    series = _Series("The image", run)
    for array in image.darrays:
        series.add(array)
    return series.source(image)


def read_mesh(path: Path) -> tuple[str | None, Array]:
    """A surface's structure, and the corners of its triangles."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    found = []

    def take(array: Any) -> None:
        if array.intent == _TRIANGLES:
            found.append(array.data.reshape(-1, 3).astype(np.uint32).astype(np.int64))

    with Run(threads=1) as run:
        image = _parse(path, take, run)
    if len(found) != 1 or not found[0].size:
        raise InputError(f"{path} is not one mesh of triangles. Give a .surf.gii.")
    return _structure(image), found[0]
