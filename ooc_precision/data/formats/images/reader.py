"""From all the places of an image to those that are variables."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats.images import gifti, nifti
from ooc_precision.data.formats.images.library import is_image
from ooc_precision.data.geometry import Geometry
from ooc_precision.data.hints import Hints
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import TILE_VALUES, Source
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import user_path
from ooc_precision.runtime.run import Run

_NAME_BYTES = 150


def open_image(image: Any, part: None, hints: Hints, run: Run) -> Source:
    """`image` is a path or a nibabel image."""
    return _masked(_all_places(image, run), hints.mask, run)


def _all_places(image: Any, run: Run) -> Source:
    if is_image(image):
        return (gifti if hasattr(image, "darrays") else nifti).from_object(image, run)
    if not (path := user_path(image)).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    return (gifti if path.name.lower().endswith((".gii", ".gii.gz")) else nifti).read(path, run)


def _masked(image: Source, mask: Any, run: Run) -> Source:
    """A working copy of the places in the mask, or by default of those that vary."""
    grid = image.geometry
    assert grid is not None
    if mask is None:
        if image.n_samples < 2:
            raise InputError(f"{image.label} is a single image. Give a series, such as a 4-D scan.")
        indices = np.flatnonzero(_varying(image, run))
        note = (
            f"Used the {len(indices):,} of {image.n_variables:,} places that vary over time. "
            "--mask leaves out others, such as a noisy background."
        )
        image.notes += [note] * (len(grid.shape) == 3 or len(indices) < image.n_variables)
    else:
        indices = _mask_indices(mask, image, grid, run)
    if not len(indices):
        cause = f"Nothing in {image.label} varies" if mask is None else "The mask is empty"
        raise InputError(f"{cause}, so there are no variables. Check the file.")
    run.budget.require(_NAME_BYTES * len(indices), f"{len(indices):,} variables", "give a --mask")
    file = RawFile(run)
    for places, block in _blocks(image, "Reading the image", run):
        inside = indices[slice(*indices.searchsorted([places.start, places.stop]))]
        kept = block[:, inside - places.start]
        file.write(kept.T if image.by_variable else kept)
    shape = image.n_samples, len(indices)
    source = RawSource(image.label, file, shape, image.dtype, by_variable=image.by_variable)
    source.geometry = dataclasses.replace(grid, indices=indices)
    source.notes, source.oriented = image.notes, True
    if image.names is None:
        coordinates = zip(*np.unravel_index(indices, grid.shape), strict=True)
        source.names = ["_".join(map(str, place)) for place in coordinates]
    else:
        source.names = [image.names[index] for index in indices.tolist()]
    image.close()
    return source


def _blocks(image: Source, step: str, run: Run) -> Iterator[tuple[slice, Array]]:
    """Whole samples or whole variables, in the order of the file."""
    n, p = image.n_samples, image.n_variables
    if image.by_variable:
        tiles = [(slice(0, n), places) for places in spans(p, TILE_VALUES // max(n, 1))]
    else:
        tiles = [(samples, slice(0, p)) for samples in spans(n, TILE_VALUES // max(p, 1))]
    with run.phase(step, n * p, "values") as phase:
        for samples, places in tiles:
            run.check()
            yield places, (block := image.read(samples, places))
            phase.advance(block.size)


def _varying(image: Source, run: Run) -> Array:
    low, high = np.full((2, image.n_variables), np.nan)
    for places, block in _blocks(image, "Finding what varies", run):
        np.fmin(low[places], np.fmin.reduce(block), out=low[places])
        np.fmax(high[places], np.fmax.reduce(block), out=high[places])
    return low < high


def _mask_indices(mask: Any, image: Source, grid: Geometry, run: Run) -> Array:
    """`mask` is an image, an array of the grid's shape, the path of either, or a fit's places."""
    if isinstance(mask, Geometry):
        if cause := mask.mismatch(grid):
            raise InputError(f"{image.label} is not on the grid of the fit: {cause}. Resample it.")
        return mask.indices
    named = isinstance(mask, str | os.PathLike)
    label = f"The mask {mask}" if named else "The mask"
    if is_image(mask) or (named and Path(mask).suffix != ".npy"):
        with _all_places(mask, run) as given:
            assert given.geometry is not None
            cause = grid.mismatch(given.geometry)
            if given.n_samples != 1:
                raise InputError(f"{label} is a series of {given.n_samples:,}. Give one image.")
            values = given.read(slice(0, 1), slice(0, given.n_variables))
    else:
        try:
            values = np.asarray(np.load(user_path(mask)) if named else mask, np.float64)
        except (OSError, ValueError, TypeError, EOFError) as error:
            raise InputError(f"{label} is not readable ({error}). Give an image.") from error
        cause = grid.mismatch(Geometry(grid.format, values.shape, {}, np.empty(0)))
    if cause:
        raise InputError(
            f"{label} is not on the grid of {image.label}: {cause}. Resample it, as with "
            "nilearn.image.resample_to_img."
        )
    inside = np.nan_to_num(values.ravel()) != 0
    if len(np.unique(values.ravel()[inside])) > 1:
        image.notes.append(f"{label} has several values. Every place that is not 0 was used.")
    return np.flatnonzero(inside)
