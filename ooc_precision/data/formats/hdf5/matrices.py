"""Finding and describing the dense and sparse matrices in an HDF5 file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py

from ooc_precision.data.formats.hdf5.nodes import (
    Refusal,
    attribute,
    get,
    is_netcdf,
    packing,
    plain_place,
    rehearse,
    strings,
    text,
)

COMPRESSED = ("data", "indices", "indptr")


class Request(NamedTuple):
    #: What the user named inside the file.
    path: str | None
    file_bytes: int
    wants_row_names: bool
    #: What may name columns that the file keeps beside its matrix.
    covariates: Sequence[str] = ()

    def names(self, node: Any, length: int) -> list[str] | None:
        # A name takes at least a few bits, so a shape that needs more has no names to read.
        return strings(node, length) if length < 8 * self.file_bytes else None

    def label(self, found: "Matrix", columns: Any, rows: Any = None) -> "Matrix":
        found.names = self.names(columns, found.shape[1])
        found.row_names = self.names(rows, found.shape[0]) if self.wants_row_names else None
        return found


@dataclass
class Matrix:
    """What the probe tells the reader."""

    #: One dense dataset, or the values, indices and offsets of a sparse matrix.
    parts: list[str]
    shape: list[int]
    by_variable: bool = False
    #: The type and offset of values that can be read without HDF5.
    plain: tuple[str, int] | None = None
    #: The member of a compound type that holds the values.
    member: str | None = None
    transposed: bool = False
    oriented: bool = False
    names: list[str] | None = None
    row_names: list[str] | None = None
    packing: dict[str, Any] = field(default_factory=dict)
    feature_types: list[str] | None = None
    geometry: str | None = None
    annotations: dict[str, tuple[list[str], bool]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _sparse_format(node: Any) -> str:
    if not isinstance(node, h5py.Group):
        return ""
    if "MATLAB_sparse" in node.attrs:
        return "matlab"
    name = (attribute(node, "encoding-type") or attribute(node, "h5sparse_format"))[:3]
    return name if name in ("csr", "csc") else ""


def is_matrix(node: Any) -> bool:
    if isinstance(node, h5py.Dataset):
        kind = attribute(node, "MATLAB_class") or "double"
        plain = kind in ("double", "single", "logical") or "int" in kind
        shaped = node.ndim == 2 or (node.ndim > 2 and is_netcdf(node))
        return shaped and node.dtype.kind in "fiub" and plain and "MATLAB_empty" not in node.attrs
    return bool(_sparse_format(node)) or attribute(node, "pandas_type") == "frame_table"


def only_one(file: h5py.File, names: list[str]) -> str:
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


def list_matrices(file: h5py.File) -> list[str]:
    """Those that may be data: not MATLAB's cells, PyTables' indices or NetCDF's coordinates."""
    found: dict[str, bool] = {}
    auxiliary: set[str] = set()

    def visit(name: str, node: Any) -> None:
        if is_netcdf(node):
            for role in ("bounds", "climatology", "coordinates"):
                auxiliary.update(attribute(node, role).split())
        if not text(name).startswith("#") and "/_i_" not in f"/{text(name)}" and is_matrix(node):
            shape = getattr(node, "shape", (2, 2))
            found[f"/{text(name)}"] = min(shape[0], math.prod(shape[1:])) > 1

    visit("#", file)
    file.visititems(visit)
    names = [name for name in found if name.rpartition("/")[2] not in auxiliary]
    return [name for name in names if found[name]] or names


def describe_compressed(
    group: Any, names: tuple[str, ...], shape: Any, by_variable: bool, request: Request
) -> Matrix:
    parts = [get(group, name) for name in names]
    if not all(isinstance(part, h5py.Dataset) and part.ndim == 1 for part in parts):
        raise Refusal(f"has no entries for its sparse matrix {group.name}. Write it again.")
    return _checked(parts, shape, request, by_variable=by_variable)


def _checked(parts: list[Any], shape: Any, request: Request, **facts: Any) -> Matrix:
    if len(shape) != 2 or any(part.dtype.kind not in "fiub" for part in parts):
        raise Refusal(
            f"has no matrix of real numbers at {parts[0].name}. Name a 2-D numeric dataset."
        )
    for part in parts:
        rehearse(part, request.file_bytes)
    return Matrix([text(part.name) for part in parts], [int(side) for side in shape], **facts)


def describe(file: h5py.File, path: str, request: Request) -> Matrix:
    node = get(file, path)
    if (kind := _sparse_format(node)) == "matlab":
        shape = node.attrs["MATLAB_sparse"], len(get(node, "jc")) - 1
        return describe_compressed(node, ("data", "ir", "jc"), shape, True, request)
    if kind:
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        return describe_compressed(node, COMPRESSED, shape, kind == "csc", request)
    if not isinstance(node, h5py.Dataset):
        raise Refusal(f"has no matrix {path}. Check the name with h5ls.")
    sides = node.shape or ()
    if node.ndim == 1 or (node.ndim > 2 and is_netcdf(node)):
        sides = len(node), math.prod(node.shape[1:])
    found = _checked([node], sides, request)
    found.transposed = node.ndim == 2 and "MATLAB_class" in node.attrs
    found.plain, found.packing = plain_place(node), packing(node)
    return found
