"""Finds the matrix and its names in an HDF5 file, and prints them as JSON.

The HDF5 library can crash, or loop for ever, on a corrupt file. So this runs as a script in a
process of its own, under limits on time and memory. It imports nothing of the package.
"""

import contextlib
import json
import math
import sys
from typing import Any

import h5py
import numpy as np

_NAME_BATCH = 2**16
_NOT_PACKING = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32


class Refusal(Exception):
    """Its text follows the name of the file."""


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _get(group: Any, path: str) -> Any:
    """The object at a path, or None. Nothing outside the file is followed."""
    node, steps, hops = group, [step for step in path.split("/") if step], 0
    while steps:
        step = steps.pop(0)
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None or (hops := hops + 1) > 100:
            return None
        if isinstance(link, h5py.SoftLink):
            steps = [part for part in link.path.split("/") if part] + steps
            node = node.file if link.path.startswith("/") else node
        elif isinstance(link, h5py.HardLink):
            node = node[step]
        else:
            raise Refusal(f"links {path} to another file, which is not read. Name that file.")
    if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual):
        raise Refusal(f"keeps {path} in other files, which are not read. Copy it into one file.")
    return node


def _rehearse(dataset: Any, size: int) -> None:
    """Walk the index of a dataset's chunks, and read its ends."""
    if not dataset.size:
        return
    if dataset.chunks:
        plist = dataset.id.get_create_plist()
        filters = [plist.get_filter(index) for index in range(plist.get_nfilters())]
        for code, *_, name in filters:
            if not h5py.h5z.filter_avail(code):
                with contextlib.suppress(ImportError):
                    import hdf5plugin  # noqa: F401  (registers its filters)
            if not h5py.h5z.filter_avail(code):
                raise Refusal(
                    f"needs the filter {_text(name) or code}, which is not installed. Install "
                    "hdf5plugin, or write the file with gzip or without compression."
                )
        whole = int(np.prod(dataset.chunks)) * dataset.id.get_type().get_size()
        packed = any(code not in _NOT_PACKING for code, *_ in filters)

        def check(chunk: Any) -> None:
            plain = (not packed or chunk.filter_mask) and not dataset.dtype.hasobject
            if chunk.size > size or (plain and chunk.size < whole):
                raise OSError("a chunk has the wrong size")

        dataset.id.chunk_iter(check)
    for end in (0, -1):
        dataset[(end,) * dataset.ndim]


def _sparse_format(node: Any) -> str:
    if not isinstance(node, h5py.Group):
        return ""
    if "MATLAB_sparse" in node.attrs:
        return "matlab"
    name = _text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", "")))[:3]
    return name if name in ("csr", "csc") else ""


def _is_matrix(node: Any) -> bool:
    if isinstance(node, h5py.Dataset):
        numeric = node.ndim == 2 and node.dtype.kind in "fiub"
        kind = _text(node.attrs.get("MATLAB_class", "double"))
        plain = kind in ("double", "single", "logical") or "int" in kind
        return numeric and plain and "MATLAB_empty" not in node.attrs
    return bool(_sparse_format(node))


def _only_matrix(file: h5py.File) -> str:
    found: dict[str, bool] = {}

    def visit(name: str, node: Any) -> None:
        if not _text(name).startswith("#") and _is_matrix(node):
            found[f"/{_text(name)}"] = min(getattr(node, "shape", [2])) > 1

    file.visititems(visit)
    names = [name for name, wide in found.items() if wide] or list(found)
    if not names:
        raise Refusal(
            "holds no numeric matrix of its own; links to other files are not read. "
            "Store one as a 2-D dataset."
        )
    if len(names) > 1:
        raise Refusal(
            f"holds {len(names)} matrices ({', '.join(names[:8])}). "
            f"Name one, as in {file.filename}:{names[0]}."
        )
    return names[0]


def _strings(node: Any, length: int) -> list[str] | None:
    if isinstance(node, h5py.Group):
        node = _get(node, "values")
    if not isinstance(node, h5py.Dataset) or node.shape != (length,):
        return None
    column = node.fields("index") if "index" in (node.dtype.names or ()) else node
    batches = (column[first : first + _NAME_BATCH] for first in range(0, length, _NAME_BATCH))
    return [_text(name) for batch in batches for name in batch.tolist()]


def _frame_index(file: h5py.File, path: str, length: int) -> list[str] | None:
    """The index of a data frame as AnnData stores it."""
    node = _get(file, path)
    if isinstance(node, h5py.Group):
        node = _get(node, _text(node.attrs.get("_index", "_index")))
    return _strings(node, length)


def _is_ordinary(dataset: Any) -> bool:
    """Whether the bits of a value mean what they do in NumPy."""
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def _plain(dataset: Any) -> tuple[str, int] | None:
    """The type and the place in the file of values that lie there as they would in NumPy."""
    if (
        _is_ordinary(dataset)
        and not dataset.chunks
        and dataset.size
        and dataset.id.get_storage_size()
    ):
        return (offset := dataset.id.get_offset()) and (dataset.dtype.str, offset)
    return None


def _check_whole(dataset: Any) -> None:
    """Damage to a store that its checksums miss. A chunk that is not indexed reads as zeros."""
    if not _is_ordinary(dataset) or dataset.dtype.str.startswith(">"):
        raise OSError("its values are of a type that no store has")
    if dataset.chunks:
        needed = math.prod(
            -(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)
        )
        if dataset.id.get_num_chunks() != needed:
            raise OSError("some of its chunks are missing")


def _matrix(file: h5py.File, path: str, size: int) -> dict[str, Any]:
    node = _get(file, path)
    if node is None or not (isinstance(node, h5py.Dataset) or _is_matrix(node)):
        raise Refusal(f"has no matrix {path}. Check the name with h5ls.")
    kind, parts = _sparse_format(node), [node]
    if kind:
        names = ("data", "ir", "jc") if kind == "matlab" else ("data", "indices", "indptr")
        parts = [_get(node, name) for name in names]
        if not all(isinstance(part, h5py.Dataset) and part.ndim == 1 for part in parts):
            raise Refusal(f"has no entries for its sparse matrix {path}. Write it again.")
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        if kind == "matlab":
            shape = node.attrs["MATLAB_sparse"], len(parts[2]) - 1
    else:
        shape = (*node.shape, 1) if node.ndim == 1 else node.shape or ()
    if len(shape) != 2 or any(part.dtype.kind not in "fiub" for part in parts):
        raise Refusal(f"has no matrix of real numbers at {path}. Name a 2-D numeric dataset.")
    for part in parts:
        _rehearse(part, size)
    return {
        "parts": [_text(part.name) for part in parts],
        "plain": None if kind else _plain(node),
        "shape": [int(side) for side in shape],
        "by_variable": kind in ("csc", "matlab"),
        "transposed": not kind and node.ndim == 2 and "MATLAB_class" in node.attrs,
    }


def describe(file: h5py.File, request: dict[str, Any]) -> dict[str, Any]:
    own, path = _text(file.attrs.get("format", "")), request["dataset"]
    if own == request["store"]:
        if (version := int(file.attrs["format_version"])) > request["version"]:
            return {"version": version}
        path = path or "/data"
    elif own.startswith("ooc-precision") and not path:
        raise Refusal(f"is an {own}, not data. Name the file of samples.")
    annotated = "X" in list(file) and "var" in list(file)
    path = path or ("/X" if annotated else _only_matrix(file))
    found = _matrix(file, path, request["size"])
    (n, p), names, row_names = found["shape"], None, None
    # A name takes at least a few bits, so a shape that needs more has no names to read.
    named_rows, named = request["row_names"] and n < 8 * request["size"], p < 8 * request["size"]
    if own == request["store"] and path == "/data":
        _check_whole(_get(file, path))
        stored = _get(file, "names")
        if stored is not None and (not named or (names := _strings(stored, p)) is None):
            raise OSError("its names do not match its variables")
    elif annotated and path.startswith(("/X", "/layers/", "/raw/X")):
        frame = "raw/var" if path.startswith("/raw") else "var"
        names = _frame_index(file, frame, p) if named else None
        row_names = _frame_index(file, "obs", n) if named_rows else None
    elif (frame := _get(file, path).parent).attrs.get("pandas_type") in ("frame", b"frame"):
        if frame.attrs.get("nblocks") != 1:
            raise Refusal("holds a pandas frame with columns of several types. Save it as Parquet.")
        names = _strings(_get(frame, "block0_items"), p) if named else None
        row_names = _strings(_get(frame, "axis1"), n) if named_rows else None
    return found | {"names": names, "row_names": row_names, "plugins": "hdf5plugin" in sys.modules}


def _limit(seconds: int, memory: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        with open("/proc/self/statm") as sizes:  # noqa: PTH123
            memory += int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))


def main() -> None:
    request = json.load(sys.stdin)
    _limit(request["seconds"], request["memory"])
    try:
        with h5py.File(request["path"], "r") as file:
            answer = describe(file, request)
    except Refusal as refusal:
        answer = {"refusal": str(refusal)}
    except Exception as error:
        answer = {"damage": str(error) or type(error).__name__}
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
