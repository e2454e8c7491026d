"""Models in files.

A model is an archive (see `graph.archive`) with the entries `method`, `release`, `parameters`,
`report`, `path` (a record for each point, or null) and one for each other fitted attribute, under
its own name. So the precision matrix is the CSR datasets /precision_/{data,indices,indptr}, and the
names are the UTF-8 dataset /feature_names_in_.
"""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ooc_precision._version import __version__
from ooc_precision.data.formats.images.library import is_image
from ooc_precision.graph.export import WRITERS
from ooc_precision.graph.images import image_format
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, check_writable
from ooc_precision.runtime.memory import Budget

MODEL_SUFFIXES = (".h5", ".hdf5")

Record = TypeVar("Record")


def check_output(path: PathLike) -> None:
    """Refuse a path whose format is unknown, or that cannot be written."""
    if Path(path).suffix.lower() not in (*MODEL_SUFFIXES, *WRITERS) and not image_format(path):
        raise InputError(
            f"Cannot tell the format of {path}. End it in .h5 (the model), .csv, .tsv, .xlsx or "
            ".graphml (the edges), .npz or .mtx (the matrix), or .nii.gz (a map of degrees)."
        )
    check_writable(path)


def write_model(path: PathLike, parameters: Mapping[str, Any], fitted: Mapping[str, Any]) -> None:
    """`fitted` has the estimator's attributes by their names."""
    from ooc_precision.graph.archive import write_archive

    report, points = fitted["report_"], fitted.get("path_")
    content = {
        "method": report.method,
        "release": __version__,
        "parameters": {name: _plain(value) for name, value in parameters.items()},
        "report": vars(report),
        "path": None if points is None else [vars(point) for point in points],
    }
    rest = {name: value for name, value in fitted.items() if name not in ("report_", "path_")}
    write_archive(path, content | rest)


def _plain(value: Any) -> Any:
    """A data frame or an image as the dict or array that means the same as a parameter."""
    if is_image(value):
        stored = value.agg_data() if hasattr(value, "darrays") else value.dataobj
        return np.nan_to_num(np.squeeze(np.asarray(stored))) != 0
    if not hasattr(value, "to_numpy"):
        return value
    if not hasattr(value, "columns"):
        return value.to_numpy()
    if {"source", "target"} <= set(value.columns):
        return {name: value[name].tolist() for name in ("source", "target", "weight")}
    if not all(isinstance(name, str) for name in value.columns):
        return value.to_numpy()
    names, size = np.asarray(value.columns, object), len(value.columns)
    named = all(isinstance(name, str) for name in value.index)
    sources = np.repeat(np.asarray(value.index, object) if named else names, size)
    return {"source": sources, "target": np.tile(names, size), "weight": value.to_numpy().ravel()}


def read_model(
    path: PathLike,
    restorers: Mapping[str, Callable[[Mapping[str, Any]], Record]],
    memory: str | float | None,
) -> Record:
    """What the restorer of the file's method makes of its entries."""
    from ooc_precision.graph.archive import damaged, read_archive

    content = read_archive(path, Budget(memory))
    if isinstance(method := content.get("method"), str) and method not in restorers:
        raise InputError(
            f"{path} was fitted by the method {method!r}, which this release lacks. "
            "Upgrade ooc-precision."
        )
    try:
        return restorers[content["method"]](content)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, repr(error)) from error


def from_known(cls: type[Record], values: Mapping[str, Any]) -> Record:
    """An instance of a dataclass, without the fields that a later release added."""
    names = {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    return cls(**{name: value for name, value in values.items() if name in names})
