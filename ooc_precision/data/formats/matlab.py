"""MATLAB files of versions 5 to 7; those of version 7.3 are HDF5.

scipy.io.loadmat would hold the whole matrix in memory, and can crash on a corrupt file.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats.compressed import CompressedSource
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import check_declared_shape, choose_matrix, damaged
from ooc_precision.data.raw import RawFile, RawSource, RawVector
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_HEADER_BYTES = 128
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _LAST_NUMERIC_CLASS = 5, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_DESCRIPTION_BYTES = 1024  # The flags, the shape and the name come first.
_STEP_BYTES = 2**20


@dataclass(frozen=True)
class _Element:
    kind: int
    start: int
    size: int
    #: Where the next element starts.
    end: int


@dataclass(frozen=True)
class _Variable:
    element: _Element
    flags: int
    shape: tuple[int, int]
    #: Where its values start, from the start of its content.
    body: int


def _element(data: Any, at: int, order: str) -> _Element:
    kind, size = struct.unpack(f"{order}II", bytes(data[at : at + 8]))
    if kind >> 16:  # Up to four bytes share the tag's eight.
        return _Element(kind & 0xFFFF, at + 4, min(kind >> 16, 4), at + 8)
    return _Element(kind, at + 8, size, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8))


def _inflate(data: RawVector, element: _Element, step: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for part in spans(element.start + element.size, step, element.start):
        packed = bytes(data[part].data)
        while not inflater.eof and (piece := inflater.decompress(packed, step)):
            yield piece
            packed = inflater.unconsumed_tail
    if not inflater.eof:
        raise zlib.error("a compressed variable ends too early")


def _variables(data: RawVector, order: str) -> dict[str, _Variable]:
    """The numeric matrices, by name."""
    found, at = {}, _HEADER_BYTES
    while at < len(data):
        element = _element(data, at, order)
        if element.kind not in (_MATRIX, _COMPRESSED) or element.start + element.size > len(data):
            raise ValueError(f"no whole variable at byte {at:,}")
        at = element.end
        if element.kind == _COMPRESSED:
            head = next(_inflate(data, element, _DESCRIPTION_BYTES), b"")[8:]
        else:
            head = bytes(data[element.start : element.start + _DESCRIPTION_BYTES].data)
        first = _element(head, 0, order)
        (flags,) = struct.unpack_from(f"{order}I", head, first.start)
        if not _SPARSE <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
            continue
        sides = _element(head, first.end, order)
        name = _element(head, sides.end, order)
        if sides.size == 8 and name.size:
            shape = struct.unpack_from(f"{order}ii", head, sides.start)
            text = head[name.start : name.start + name.size].decode("latin-1")
            found[text] = _Variable(element, flags, shape, name.end)
    return found


def open_matlab(path: Path, name: str | None, hints: Hints, run: Run) -> Source:
    file = RawFile(run, path)
    data = RawVector(file, np.uint8, file.size)
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES].data))
    if order is None:
        raise InputError(f"{path} is not a MATLAB file of version 5 or later. Save it with -v7.")
    try:
        found = _variables(data, order)
        variable = found[choose_matrix({key: found[key].shape for key in found}, name, path)]
        check_declared_shape(str(path), variable.shape, file.size)
        start = variable.element.start
        if variable.element.kind == _COMPRESSED:
            file, start = RawFile(run), 8
            for piece in _inflate(data, variable.element, _STEP_BYTES):
                run.check()
                file.write(piece)
        return _matrix(str(path), file, start + variable.body, variable, order, run)
    except InputError:
        raise
    except (struct.error, zlib.error, ValueError) as error:
        raise damaged(path, error) from error


def _matrix(
    label: str, file: RawFile, at: int, variable: _Variable, order: str, run: Run
) -> Source:
    if variable.flags & _COMPLEX:
        raise InputError(f"Complex data not supported: {label} must hold real numbers.")
    data, sparse = RawVector(file, np.uint8, file.size), variable.flags & 0xFF == _SPARSE
    parts: list[RawVector] = []
    for position in range(3 if sparse else 1):
        element = _element(data, at, order)
        if element.kind not in _TYPES or element.start + element.size > file.size:
            raise ValueError("its values are of no known type, or cut short")
        # MATLAB calls the values of a logical sparse matrix doubles, and writes bytes.
        logical = position == 2 and variable.flags & _LOGICAL and element.size <= len(parts[0])
        dtype, at = np.dtype("u1" if logical else order + _TYPES[element.kind]), element.end
        parts.append(RawVector(file, dtype, element.size // dtype.itemsize, element.start))
    if sparse:
        return CompressedSource(label, variable.shape, (parts[2], parts[0], parts[1]), True, run)
    if len(parts[0]) != variable.shape[0] * variable.shape[1]:
        raise ValueError("its shape does not match its values")
    return RawSource(label, file, variable.shape, dtype, element.start, by_variable=True)
