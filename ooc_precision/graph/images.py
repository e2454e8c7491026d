"""Results on the image that the data came from: maps of values, and which places are adjacent."""

import gzip
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.formats.images import gifti
from ooc_precision.data.formats.images.library import import_nibabel
from ooc_precision.data.geometry import Geometry
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path, user_path

#: By the end of a file's name. The first that matches counts.
_FORMATS = {
    "CIFTI": r"\.[dp]+(scalar|tseries|label|conn)\.nii$",
    "NIfTI": r"\.nii(\.gz)?$",
    "GIFTI": r"\.gii(\.gz)?$",
}
_NO_IMAGE = "The data was not an image, so its variables have no places. Write a table instead."


def image_format(path: PathLike) -> str | None:
    name = os.fspath(path).lower()
    return next((kind for kind, ending in _FORMATS.items() if re.search(ending, name)), None)


def _space(geometry: Geometry) -> Any:
    """A CIFTI image's axis of grayordinates or parcels."""
    parser = import_nibabel("The data").cifti2.parse_cifti2.Cifti2Parser()
    parser.parse(string=geometry.header["xml"].encode())
    return parser.header.get_axis(1)


def to_image(geometry: Geometry | None, values: Any, name: str) -> Any:
    """A nibabel image with a value for each variable, and 0 elsewhere."""
    if geometry is None:
        raise InputError(_NO_IMAGE)
    nibabel, values, header = import_nibabel("The result"), np.asarray(values), geometry.header
    if values.shape != geometry.indices.shape or values.dtype.kind not in "fiub":
        raise InputError(
            f"The values are {values.dtype} of shape {values.shape}. Give a number for each of the "
            f"{len(geometry.indices):,} variables."
        )
    whole = geometry.format == "NIfTI" and values.dtype.kind != "f"
    flat = np.zeros(math.prod(geometry.shape), np.int32 if whole else np.float32)
    flat[geometry.indices] = values
    if geometry.format == "GIFTI":
        known = {"AnatomicalStructurePrimary": header["structure"]} if header["structure"] else {}
        array = nibabel.gifti.GiftiDataArray(flat, meta={"Name": name})
        return nibabel.GiftiImage(darrays=[array], meta=nibabel.gifti.GiftiMetaData(known))
    if geometry.format == "CIFTI":
        space = _space(geometry)
        image = nibabel.Cifti2Image(flat[None], (nibabel.cifti2.ScalarAxis([name]), space))
        dense = hasattr(space, "vertex")
        image.nifti_header.set_intent("ConnDenseScalar" if dense else "ConnParcelScalr")
        return image
    kind = nibabel.Nifti1Image if max(geometry.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(flat.reshape(geometry.shape), header["affine"] and np.array(header["affine"]))
    if header.get("space") and header["affine"]:
        image.set_sform(image.affine, header["space"])
    image.header["xyzt_units"], image.header["descrip"] = header.get("unit", 0), name
    return image


def write_image(geometry: Geometry | None, values: Array, name: str, path: PathLike) -> None:
    if geometry is None:
        raise InputError(f"Cannot write {path}. {_NO_IMAGE}")
    image = to_image(geometry, values, name)
    ending = {"NIfTI": ".nii.gz", "GIFTI": ".func.gii"}.get(geometry.format)
    if ending is None:
        ending = ".dscalar.nii" if hasattr(image.header.get_axis(1), "vertex") else ".pscalar.nii"
    exact = geometry.format != "CIFTI" or os.fspath(path).lower().endswith(ending)
    if image_format(path) != geometry.format or not exact:
        raise InputError(f"The data was {geometry.format}, so end {path} in {ending}.")
    content = image.to_bytes()
    with atomic_path(path) as partial:
        packed = Path(path).suffix.lower() == ".gz"
        partial.write_bytes(gzip.compress(content, 6, mtime=0) if packed else content)


def names_meshes(neighbors: Any) -> bool:
    return isinstance(neighbors, str | os.PathLike) and image_format(neighbors) == "GIFTI"


def adjacent_places(geometry: Geometry | None, meshes: PathLike | None) -> sp.csr_array:
    """Which variables are voxels that share a face, or vertices that share a side in `meshes`.

    Those are the paths of GIFTI surfaces, separated by commas.
    """
    if geometry is None:
        raise InputError(f"A mesh needs vertices. {_NO_IMAGE}")
    paths = [] if meshes is None else [meshes] if Path(meshes).exists() else str(meshes).split(",")
    triangles = dict(gifti.read_mesh(user_path(path)) for path in paths)
    variable_at = np.full(math.prod(geometry.shape), -1)
    variable_at[geometry.indices] = np.arange(p := len(geometry.indices))
    if geometry.format == "CIFTI":
        pairs = _grayordinate_pairs(_space(geometry), variable_at, triangles)
    elif geometry.format == "NIfTI" and not triangles:
        pairs = _grid_pairs(variable_at.reshape(geometry.shape))
    else:
        pairs = [_mesh_pairs(variable_at, triangles, geometry.header.get("structure"), True)]
    first, second = np.hstack(pairs)
    both = (first >= 0) & (second >= 0)
    return sp.csr_array((np.ones(both.sum(), bool), (first[both], second[both])), (p, p))


def _grid_pairs(variable_at: Array) -> list[Array]:
    turned = (np.moveaxis(variable_at, axis, 0) for axis in range(variable_at.ndim))
    return [np.array([grid[:-1].ravel(), grid[1:].ravel()]) for grid in turned]


def _mesh_pairs(
    variable_at: Array, meshes: dict[str | None, Array], structure: str | None, alone: bool
) -> Array:
    """If the surface is `alone` in its image, it or its mesh need not say what it is."""
    unsaid = alone and len(meshes) == 1 and None in (structure, *meshes)
    if not unsaid and structure not in meshes:
        raise InputError(
            f"Persistence clustering needs a mesh for {structure or 'the surface'}. Give "
            "--neighbors a .surf.gii for each surface, separated by commas."
        )
    triangles = next(iter(meshes.values())) if unsaid else meshes[structure]
    if triangles.max() + 1 != len(variable_at):
        raise InputError(
            f"The mesh has {triangles.max() + 1:,} vertices, and the data {len(variable_at):,}. "
            "Give the mesh that the data was sampled on."
        )
    corners = variable_at[triangles]
    return np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])


def _grayordinate_pairs(
    space: Any, variable_at: Array, meshes: dict[str | None, Array]
) -> list[Array]:
    if not hasattr(space, "vertex"):
        raise InputError("Parcels lie on no grid. Give --neighbors as a table of source,target.")
    pairs = []
    if (voxels := space.volume_mask).any():
        grid = np.full(space.volume_shape, -1)
        grid[tuple(space.voxel[voxels].T)] = variable_at[voxels]
        pairs = _grid_pairs(grid)
    for name, size in space.nvertices.items():
        own, surface = space.name == name, np.full(size, -1)
        surface[space.vertex[own]] = variable_at[own]
        if (surface >= 0).any():
            structure = name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
            pairs.append(_mesh_pairs(surface, meshes, structure, len(space.nvertices) == 1))
    return pairs
