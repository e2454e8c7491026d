"""Nested values in an HDF5 file: a JSON manifest, with each array in a dataset of its own.

Reading builds only lists, dicts, numbers, strings and arrays. Datasets are plain and uncompressed,
so none can declare more bytes than the file has.
"""

import json
import math
import os
import zlib
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path, check_version, user_path
from ooc_precision.runtime.hdf5 import open_hdf5
from ooc_precision.runtime.memory import Budget

FORMAT = "ooc-precision model"
FORMAT_VERSION = 1
_MANIFEST = "manifest"
_TEXT_BLOCK = 2**12
_STRING_BYTES = 70  # What Python spends on a string beside its characters.
_DAMAGE = (
    *(OSError, RuntimeError, ValueError, TypeError),
    *(LookupError, AttributeError, OverflowError, MemoryError),
)


def write_archive(path: PathLike, content: Mapping[str, Any]) -> None:
    # Through a Python file, a full disk is an OSError at the write that meets it.
    with atomic_path(path) as partial, partial.open("w+b") as raw, h5py.File(raw, "w") as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = np.int64(FORMAT_VERSION)
        manifest = {key: _encode(value, file, f"/{key}") for key, value in content.items()}
        text = json.dumps(manifest, allow_nan=False).encode()
        file[_MANIFEST] = np.frombuffer(text, np.uint8)
        file.attrs["manifest_crc32"] = np.int64(zlib.crc32(text))


def _checksum(values: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _encode(value: Any, file: h5py.File, place: str) -> Any:
    """JSON for a value. Whatever JSON lacks becomes an object with a `kind`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if sp.issparse(value):
        matrix = sp.csr_array(value)
        parts = {key: getattr(matrix, key) for key in ("data", "indices", "indptr")}
        encoded = {key: _encode(part, file, f"{place}/{key}") for key, part in parts.items()}
        return {"kind": "csr", "shape": list(matrix.shape), **encoded}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU" and not (value.ndim == 1 and all(map(_is_text, value))):
            return _encode(value.tolist(), file, place)
        if value.dtype.kind in "OU":
            return _encode_text(value, file, place)
        file[place] = value
        return {"kind": "array", "dataset": place, "crc32": _checksum(value)}
    if isinstance(value, Mapping):
        items = [
            [_encode(key, file, place), _encode(item, file, f"{place}/{_word(key, number)}")]
            for number, (key, item) in enumerate(value.items())
        ]
        return {"kind": "dict", "items": items}
    if isinstance(value, list | tuple | range):
        items = [_encode(item, file, f"{place}/{number}") for number, item in enumerate(value)]
        return {"kind": "tuple", "items": items} if isinstance(value, tuple) else items
    raise InputError(f"A model file cannot hold {place[1:]}, which is a {type(value).__name__}.")


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _word(key: Any, number: int) -> str:
    return key if isinstance(key, str) and key.isidentifier() else str(number)


def _encode_text(texts: Array, file: h5py.File, place: str) -> dict[str, Any]:
    def utf8(text: Any) -> bytes:
        return str(text).encode(errors="surrogatepass")

    width, crc = max(max((len(utf8(text)) for text in texts), default=0), 1), 0
    dataset = file.create_dataset(place, (len(texts),), h5py.string_dtype("utf-8", width))
    for part in spans(len(texts), _TEXT_BLOCK):
        dataset[part] = block = np.array([utf8(text) for text in texts[part]], dataset.dtype)
        crc = zlib.crc32(block.tobytes(), crc)
    return {"kind": "text", "dataset": place, "crc32": crc}


def read_archive(path: PathLike, budget: Budget) -> dict[str, Any]:
    if not os.path.isfile(path := user_path(path)):  # noqa: PTH113  (also for too long a name)
        raise InputError(f"There is no file {path}. Check the path.")
    not_ours = InputError(f"{path} is not a model. Write one with `fit DATA -o model.h5`.")
    try:
        if not h5py.is_hdf5(path):
            raise not_ours
        with open_hdf5(path) as file:
            if _attribute(file, "format", "S") != FORMAT.encode():
                raise not_ours
            check_version(path, "model", _attribute(file, "format_version", "iu"), FORMAT_VERSION)
            return _Reader(file, path.stat().st_size, budget).content()
    except InputError:
        raise
    except _DAMAGE as error:
        raise damaged(path, error) from error


def damaged(path: PathLike, cause: object) -> InputError:
    return InputError(f"The model {path} is damaged ({cause}). Copy it again, or repeat the fit.")


def _attribute(file: h5py.File, name: str, kinds: str) -> Any:
    """A scalar of fixed size. Others are not read: they can point anywhere in the file."""
    if name not in file.attrs:
        return None
    described = file.attrs.get_id(name)
    return file.attrs[name] if described.shape == () and described.dtype.kind in kinds else None


class _Reader:
    def __init__(self, file: h5py.File, size: int, budget: Budget) -> None:
        self._file = file
        self._unread = size
        self._budget = budget

    def content(self) -> dict[str, Any]:
        text = self._array(_MANIFEST, _attribute(self._file, "manifest_crc32", "iu")).tobytes()
        return {key: self._decode(value) for key, value in json.loads(text).items()}

    def _decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self._decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "float":
                return float(node["value"])
            case "tuple":
                return tuple(self._decode(node["items"]))
            case "dict":
                return dict(self._decode(node["items"]))
            case "array":
                return self._array(node["dataset"], node["crc32"])
            case "text":
                raw = self._array(node["dataset"], node["crc32"], _STRING_BYTES)
                texts = (text.decode(errors="surrogatepass") for text in raw)
                return np.fromiter(texts, object, len(raw))
            case "csr":
                parts = tuple(self._decode(node[key]) for key in ("data", "indices", "indptr"))
                matrix = sp.csr_array(parts, tuple(node["shape"]))
                matrix.check_format(full_check=True)
                return matrix
        raise ValueError(f"it has a value of the unknown kind {node['kind']!r}")

    def _array(self, place: str, crc: int, extra_each: int = 0) -> Array:
        dataset = self._file
        for name in place.strip("/").split("/"):
            if not isinstance(dataset.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{place} is missing, or is a link")
            dataset = dataset[name]
        if dataset.dtype.kind not in "fiubS" or dataset.external or dataset.is_virtual:
            raise ValueError(f"{place} does not hold plain values")
        count = math.prod(dataset.shape)
        size = count * dataset.dtype.itemsize
        if size > self._unread or dataset.chunks:
            raise ValueError(
                f"{place} declares {size:,} bytes, and the limit is the file's own size, unchunked"
            )
        self._unread -= size
        self._budget.require(size + (size + count * extra_each) * bool(extra_each), "the model")
        values = np.asarray(dataset[()], dataset.dtype)
        if _checksum(values) != crc:
            raise ValueError(f"{place} fails its checksum")
        return values
