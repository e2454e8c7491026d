"""NIfTI series of volumes, and CIFTI series, which are a matrix in a NIfTI-2 file."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats.images.library import PLACE_BYTES, import_nibabel
from ooc_precision.data.formats.scaled import Scaled
from ooc_precision.data.geometry import Geometry
from ooc_precision.data.limits import blaming, check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import ArraySource, Source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


def read(path: Path, run: Run) -> Source:
    nibabel = import_nibabel(path)
    with blaming(path), warnings.catch_warnings(action="ignore"):
        return from_object(nibabel.load(path), run)


def from_object(image: Any, run: Run) -> Source:
    """A nibabel image as (times, places). One that is still on disk is streamed from there."""
    stored, cifti = image.dataobj, hasattr(image, "nifti_header")
    on_disk = isinstance(getattr(stored, "file_like", None), str)
    label = stored.file_like if on_disk else "The image"
    if cifti:
        n, shape = image.shape[0], image.shape[1:]
    else:
        n, shape = math.prod(image.shape[3:]), (*image.shape, 1, 1)[:3]
    if n != max(image.shape[3:], default=n) or len(shape) == 2:
        raise InputError(f"{label} has shape {image.shape}. Give one axis of time beside space.")
    p = math.prod(shape)
    if on_disk:
        check_declared_shape(label, (n, p), Path(label).stat().st_size)
    run.budget.require(PLACE_BYTES * p, f"the {p:,} places of {label}")
    source: Source
    if not on_disk:
        values = np.asanyarray(stored)
        source = ArraySource(values, label=label) if cifti else _HeldVolumes(label, values, shape)
    elif cifti:
        file = RawFile(run, Path(label))
        source = RawSource(label, file, (n, p), stored.dtype, stored.offset, by_variable=True)
    else:
        source = run.own(_StoredVolumes(label, stored, (n, *shape)))
    if on_disk and (stored.slope, stored.inter) != (1, 0):
        source = Scaled(source, float(stored.slope), float(stored.inter))
    if cifti:
        source.names = _cifti_names(image.header.get_axis(1), label)
        header = {"xml": _space_xml(image)}
    else:
        header = _grid_header(image)
    source.geometry = Geometry(
        "CIFTI" if cifti else "NIfTI", tuple(map(int, shape)), header, np.arange(p)
    )
    if cifti and len(source.names or ()) != p:
        raise damaged(label, "its header does not match its values")
    return source


def _grid_header(image: Any) -> dict[str, Any]:
    header = {"affine": None if image.affine is None else image.affine.tolist()}
    if hasattr(image.header, "get_sform"):
        space = int(image.header["sform_code"]) or int(image.header["qform_code"])
        return header | {"space": space, "unit": int(image.header["xyzt_units"]) % 8}
    return header


def _space_xml(image: Any) -> str:
    """The header of one map over the image's places."""
    from nibabel import cifti2

    axes = cifti2.ScalarAxis([""]), image.header.get_axis(1)
    return str(cifti2.Cifti2Header.from_axes(axes).to_xml().decode())


def _cifti_names(axis: Any, label: str) -> list[str]:
    if hasattr(axis, "vertices"):
        return list(map(str, axis.name))
    if not hasattr(axis, "vertex"):
        raise InputError(
            f"The columns of {label} are not places in the brain. Turn it, as with wb_command "
            "-cifti-transpose."
        )
    return [
        "_".join(map(str, [name.removeprefix("CIFTI_STRUCTURE_"), *([at] if at >= 0 else voxel)]))
        for name, at, voxel in zip(axis.name, axis.vertex, axis.voxel.tolist(), strict=True)
    ]


class _HeldVolumes(Source):
    def __init__(self, label: str, values: Array, shape: tuple[int, ...]) -> None:
        self._values = values.reshape(*shape, -1)
        super().__init__(label, (self._values.shape[3], math.prod(shape)), values.dtype)

    def read(self, samples: slice, variables: slice) -> Array:
        return self._values[..., samples].reshape(self.n_variables, -1).T[:, variables]


class _StoredVolumes(Source):
    """For one reader that goes from the first volume to the last, as gzip needs."""

    def __init__(self, label: str, stored: Any, shape: tuple[int, ...]) -> None:
        from nibabel.openers import ImageOpener

        super().__init__(label, (shape[0], math.prod(shape[1:])), stored.dtype)
        self._file, self._offset, self._grid = ImageOpener(label), stored.offset, shape[1:]

    def read(self, samples: slice, variables: slice) -> Array:
        count, volume_bytes = samples.stop - samples.start, self.n_variables * self.dtype.itemsize
        with blaming(self.label):
            self._file.seek(self._offset + samples.start * volume_bytes)
            if len(data := self._file.read(count * volume_bytes)) < count * volume_bytes:
                raise ValueError("it ends too early")
            # A compressed file's checksum is checked at its end.
            while samples.stop == self.n_samples and self._file.read(2**20):
                pass
        volumes = np.frombuffer(data, self.dtype).reshape(count, *self._grid[::-1])
        return volumes.transpose(0, 3, 2, 1).reshape(count, -1)[:, variables]

    def close(self) -> None:
        self._file.close()
