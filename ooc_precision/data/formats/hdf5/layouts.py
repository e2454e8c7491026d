"""Where each kind of HDF5 file keeps its matrix and its names. A new kind joins `LAYOUTS`."""

import itertools
import math
import pickletools
import re
from typing import Any

import h5py

from ooc_precision.data.formats import store
from ooc_precision.data.formats.hdf5.matrices import (
    COMPRESSED,
    Matrix,
    Request,
    describe,
    describe_compressed,
    is_matrix,
    list_matrices,
    only_one,
)
from ooc_precision.data.formats.hdf5.nodes import (
    Refusal,
    attribute,
    get,
    has,
    is_netcdf,
    is_ordinary,
    rehearse,
    text,
)


def _store(file: h5py.File, request: Request) -> Matrix | None:
    own = attribute(file, "format")
    if own != store.FORMAT and own.startswith("ooc-precision") and not request.path:
        raise Refusal(f"is an {own}, not data. Name the file of samples.")
    if own != store.FORMAT or request.path not in (None, "/data"):
        return None
    found, data = describe(file, "/data", request), get(file, "data")
    # Damage that the checksums miss. A chunk that is not indexed reads as zeros.
    if not is_ordinary(data) or data.dtype.str.startswith(">"):
        raise OSError("its values are of a type that no store has")
    if data.chunks and hasattr(data.id, "get_num_chunks"):
        sides = zip(data.shape, data.chunks, strict=True)
        if data.id.get_num_chunks() != math.prod(-(-side // step) for side, step in sides):
            raise OSError("some of its chunks are missing")
    if (names := get(file, "names")) is not None and request.label(found, names).names is None:
        raise OSError("its names do not match its variables")
    if (geometry := get(file, "geometry")) is not None:
        found.geometry = geometry[:].tobytes().decode()
    return found


def _annotated(file: h5py.File, request: Request) -> Matrix | None:
    """AnnData's .h5ad."""
    if not (has(file, "X", "var") or has(file, "obs", "var")):
        return None
    path, notes = request.path or "/X", []
    if not request.path and not (has(file, "X") and is_matrix(get(file, "X"))):
        others = list_matrices(file)
        layers = [name for name in others if name.startswith(("/layers/", "/raw/X"))]
        if others and all(re.match("/(obs[mp]|var[mp]|uns)/", name) for name in others):
            raise Refusal(
                f"has no X and no layer, only results such as {others[0]}. To use that, name it: "
                f"{file.filename}:{others[0]}."
            )
        path = only_one(file, layers or others)
        notes = [f"The file has no X, so {path} was read."]

    def index(frame: str) -> Any:
        node = get(file, frame)
        grouped = isinstance(node, h5py.Group)
        return get(node, attribute(node, "_index") or "_index") if grouped else node

    found = describe(file, path, request)
    if path.startswith(("/X", "/layers/", "/raw/X")):
        request.label(found, index("raw/var" if path.startswith("/raw") else "var"), index("obs"))
        found.oriented = True
    obs = get(file, "obs")
    for name in (name for name in request.covariates if name and has(obs, name)):
        if column := _annotation(get(obs, name), found.shape[0], request):
            found.annotations[name] = column
    found.notes = notes
    return found


def _annotation(node: Any, length: int, request: Request) -> tuple[list[str], bool] | None:
    """The cells of a column of `obs`, and whether they are categories."""
    if (cells := request.names(node, length)) is None:
        return None
    if has(node, "mask") and (absent := get(node, "mask")).shape == (length,):
        cells = ["" if gap else cell for cell, gap in zip(cells, absent[:].tolist(), strict=True)]
    if has(node, "categories") or "categories" in node.attrs:
        return cells, True
    return cells, (get(node, "values") if has(node, "values") else node).dtype.kind not in "fiu"


def _cell_ranger(file: h5py.File, request: Request) -> Matrix | None:
    """From version 3 one group has all features. Before, each genome had its own."""
    tops = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
    groups = [f"/{name}" for name in tops if has(file[name], *COMPRESSED, "barcodes", "shape")]
    if not groups or (request.path not in (None, *groups) and get(file, str(request.path))):
        return None
    group = get(file, request.path if request.path in groups else only_one(file, groups))
    found = describe_compressed(group, COMPRESSED, get(group, "shape")[:2][::-1], False, request)
    places = "features/name", "gene_names", "features/id", "genes"
    names = next((node for place in places if (node := get(group, place)) is not None), None)
    if request.label(found, names, get(group, "barcodes")).names is None:
        raise OSError("its features do not match its matrix")
    if request.path not in groups:
        types = request.names(get(group, "features/feature_type"), found.shape[1])
        found.feature_types = types or ["Gene Expression"] * found.shape[1]
    found.oriented = True
    return found


def _biom(file: h5py.File, request: Request) -> Matrix | None:
    if request.path or not has(file, "observation", "sample"):
        return None
    taxa, samples = get(file, "observation"), get(file, "sample")
    if not (has(taxa, "ids", "matrix") and has(samples, "ids")):
        return None
    shape = len(get(samples, "ids")), len(get(taxa, "ids"))
    if list(file.attrs.get("shape", shape[::-1])) != list(shape[::-1]):
        raise OSError("its shape does not match its names")
    found = describe_compressed(get(taxa, "matrix"), COMPRESSED, shape, True, request)
    found.oriented = True
    return request.label(found, get(taxa, "ids"), get(samples, "ids"))


def _any_other(file: h5py.File, request: Request) -> Matrix:
    path = request.path or only_one(file, list_matrices(file))
    node = get(file, path)
    frame = node.parent if isinstance(node, h5py.Dataset) else node
    kind = "" if frame is None else attribute(frame, "pandas_type")
    several = Refusal("holds a pandas frame with columns of several types. Save it as Parquet.")
    if kind == "frame_table":
        return _pandas_table(get(frame, "table"), request, several)
    if kind == "frame":
        if frame.attrs.get("nblocks") != 1:
            raise several
        found = describe(file, f"{frame.name}/block0_values" if node is frame else path, request)
        return request.label(found, get(frame, "block0_items"), get(frame, "axis1"))
    found = describe(file, path, request)
    if isinstance(node, h5py.Dataset) and is_netcdf(node) and node.ndim > 1:
        _name_dimensions(found, node, request)
    return found


def _pandas_table(table: Any, request: Request, several: Refusal) -> Matrix:
    """A frame from to_hdf(format="table")."""
    member = "values_block_0"
    if table.dtype.names != ("index", member):
        raise several
    numeric = attribute(table, f"{member}_dtype").startswith(("float", "int", "uint", "bool"))
    if not numeric or attribute(table, f"{member}_meta") == "category":
        raise several
    rehearse(table, request.file_bytes)
    (p,) = table.dtype[member].shape
    found = Matrix([text(table.name)], [len(table), p], member=member)
    # The names are a pickled list, whose literals can be listed without running it.
    steps = pickletools.genops(bytes(table.attrs[f"{member}_kind"]))
    names = [str(value) for step, value, _ in steps if "UNICODE" in step.name]
    request.label(found, None, table).names = names if len(names) == p else None
    return found


def _name_dimensions(found: Matrix, variable: Any, request: Request) -> None:
    """NetCDF: the first dimension is the samples, and the others' coordinates name variables."""
    scales = [get(variable.file, axis[0].name) for axis in variable.dims if len(axis)]
    if len(scales) < variable.ndim:
        return
    labels = []
    for scale, side in zip(scales, variable.shape, strict=True):
        bare = attribute(scale, "NAME").startswith("This is a netCDF dimension but not")
        labels.append(None if bare else request.names(scale, side))
    if any(labels[1:]) and found.shape[1] < 8 * request.file_bytes:
        sides = zip(labels[1:], variable.shape[1:], strict=True)
        each = (names or map(str, range(side)) for names, side in sides)
        found.names = ["_".join(place) for place in itertools.product(*each)]
    found.row_names = labels[0] if request.wants_row_names else None
    first, *others = (repr(scale.name.rpartition("/")[2]) for scale in scales)
    note = f"The rows of {variable.name} are {first}, and its columns {' × '.join(others)}."
    if "'time'" in others and not request.wants_row_names:
        note += " For times as the samples, " + (
            "add --transpose." if len(others) == 1 else "make time the first dimension."
        )
    found.notes.append(note)


#: Each gives None for a file of another kind.
LAYOUTS = (_store, _annotated, _cell_ranger, _biom)


def find_matrix(file: h5py.File, request: Request) -> Matrix:
    found = (layout(file, request) for layout in LAYOUTS)
    return next(filter(None, found), None) or _any_other(file, request)
