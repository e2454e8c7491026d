"""The objects in an HDF5 file that is not trusted."""

import contextlib
import itertools
import math
from typing import Any

import h5py
import numpy as np

_NAME_BATCH = 2**16
_NOT_PACKING = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32
_MOST_LOOKED_UP = 1000  # Without chunk_iter, finding a chunk walks all those before it.


class Refusal(Exception):
    """Its text follows the name of the file."""


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def attribute(node: Any, name: str) -> str:
    return text(node.attrs.get(name, ""))


def get(group: Any, path: str) -> Any:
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


def has(group: Any, *names: str) -> bool:
    return isinstance(group, h5py.Group) and set(names) <= set(group)


def strings(node: Any, length: int) -> list[str] | None:
    """A column as text: plain, or nullable or categorical as AnnData stores those."""
    if has(node, "codes", "categories"):
        return _decoded(get(node, "codes"), get(node, "categories"), length)
    if isinstance(node, h5py.Group):
        node = get(node, "values")
    if not isinstance(node, h5py.Dataset) or node.shape != (length,):
        return None
    if "categories" in node.attrs:
        return _decoded(node, get(node.file, node.file[node.attrs["categories"]].name), length)
    column = node.fields("index") if "index" in (node.dtype.names or ()) else node
    batches = (column[first : first + _NAME_BATCH] for first in range(0, length, _NAME_BATCH))
    return [text(name) for batch in batches for name in batch.tolist()]


def _decoded(codes: Any, categories: Any, length: int) -> list[str] | None:
    values = get(categories, "values") if isinstance(categories, h5py.Group) else categories
    if codes.shape != (length,) or (names := strings(values, len(values))) is None:
        return None
    return [names[code] if code >= 0 else "" for code in codes[:].tolist()]


def rehearse(dataset: Any, file_bytes: int) -> None:
    """Walk the index of a dataset's chunks, and read its ends."""
    if not dataset.size:
        return
    if dataset.chunks:
        packing = _packing_filters(dataset)
        whole = math.prod(dataset.chunks) * dataset.id.get_type().get_size()

        def check(chunk: Any) -> None:
            # A filter that would not have shrunk this chunk is skipped, and marked in its mask.
            plain = not packing & ~chunk.filter_mask and not dataset.dtype.hasobject
            if chunk.size > file_bytes or (plain and chunk.size < whole):
                raise OSError("a chunk has the wrong size")

        each_chunk(dataset.id, check)
    for end in (0, -1):
        dataset[(end,) * dataset.ndim]


def each_chunk(dataset_id: Any, visit: Any) -> None:
    if hasattr(dataset_id, "chunk_iter"):  # from HDF5 1.10.10 and 1.12.3
        dataset_id.chunk_iter(visit)
    elif hasattr(dataset_id, "get_chunk_info"):
        for index in itertools.islice(range(dataset_id.get_num_chunks()), _MOST_LOOKED_UP):
            visit(dataset_id.get_chunk_info(index))


def _packing_filters(dataset: Any) -> int:
    """A bit for each filter that can shrink a chunk. Refuses one that is not installed."""
    plist, bits = dataset.id.get_create_plist(), 0
    for index in range(plist.get_nfilters()):
        code, *_, name = plist.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                import hdf5plugin  # noqa: F401  (registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"needs the filter {text(name) or code}, which is not installed. Install "
                "hdf5plugin, or write the file with gzip or without compression."
            )
        bits |= (code not in _NOT_PACKING) << index
    return bits


def is_ordinary(dataset: Any) -> bool:
    """Whether the bits of a value mean what they do in NumPy."""
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def plain_place(dataset: Any) -> tuple[str, int] | None:
    """The type and the place in the file of values that lie there as they would in NumPy."""
    stored = not dataset.chunks and dataset.size and dataset.id.get_storage_size()
    if is_ordinary(dataset) and stored:
        return (offset := dataset.id.get_offset()) and (dataset.dtype.str, offset)
    return None


def packing(dataset: Any) -> dict[str, Any]:
    """The arguments of `Scaled` that the attributes of the CF conventions ask for, if any."""

    def numbers(name: str) -> list[Any]:
        values = np.ravel(dataset.attrs.get(name, []))
        try:
            return list(values.tolist() if values.dtype.kind in "fiu" else values.astype(float))
        except (TypeError, ValueError):
            raise Refusal(f"has a {name} that is no number, at {dataset.name}. Mend it.") from None

    gaps = numbers("_FillValue") + numbers("missing_value")
    if is_netcdf(dataset) and "_FillValue" not in dataset.attrs and dataset.dtype.itemsize > 1:
        # What was never written reads as the library's own fill value.
        gaps += [dataset.fillvalue.item()] if dataset.fillvalue else []
    found = {
        "scale": next(iter(numbers("scale_factor")), 1),
        "offset": next(iter(numbers("add_offset")), 0),
        "gaps": sorted({gap for gap in gaps if not math.isnan(gap)}),
        "unsigned": attribute(dataset, "_Unsigned").lower() == "true",
    }
    plain = {"scale": 1, "offset": 0, "gaps": [], "unsigned": False}
    return {} if found == plain else found


def is_netcdf(node: Any) -> bool:
    return "_NCProperties" in node.file.attrs or "_Netcdf4Dimid" in node.attrs
