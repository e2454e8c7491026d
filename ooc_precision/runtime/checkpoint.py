"""A folder of named states from which the same call resumes."""

import contextlib
import glob
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import (
    PathLike,
    atomic_path,
    check_version,
    check_writable,
    user_path,
)

FORMAT_VERSION = 1
_MANIFEST = "manifest"
_LEAST_INTERVAL = 0.5
# Work for this many times the cost of the last write before the next: under 3% of a run.
_WORK_PER_WRITE = 35


def _read_arrays(path: Path) -> dict[str, Array]:
    """Unlike numpy.load, this unpacks nothing and reaches the checksum at each array's end."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            if part.compress_type != zipfile.ZIP_STORED:
                raise ValueError("it is compressed, and the limit is the file's own size")
            with archive.open(part) as file:
                arrays[part.filename.removesuffix(".npy")] = np.lib.format.read_array(file)
                if file.read(1):
                    raise ValueError(f"{part.filename} is longer than its shape")
    return arrays


def _locate(folder: PathLike) -> Path:
    """Release 0.1.0 took ~ for the name of a folder. What it saved there still resumes."""
    as_written = os.path.isfile(Path(folder, f"{_MANIFEST}.npz"))  # noqa: PTH113
    return Path(folder).absolute() if as_written else user_path(folder)


class Checkpoint:
    """Without a folder, nothing is ever due, saved or found."""

    def __init__(self, folder: PathLike | None = None) -> None:
        self.folder = None if folder is None else _locate(folder)
        self._prefix = ""
        self._next_write = time.monotonic() + _LEAST_INTERVAL
        if self.folder is not None:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"Cannot make the checkpoint folder {folder}: {error.strerror}. Choose another."
                ) from error
            check_writable(self.folder / _MANIFEST)

    @property
    def enabled(self) -> bool:
        return self.folder is not None

    def claim(self, parameters: Mapping[str, Any], signature: Array) -> None:
        """Tie the folder to one problem, or refuse it if it belongs to another.

        `signature` has a row for each statistic of the data and a column for each variable.
        """
        if self.folder is None:
            return
        described = json.dumps(parameters, sort_keys=True, default=str)
        manifest = self.load(_MANIFEST)
        if manifest is None:
            self.save(_MANIFEST, parameters=described, signature=signature)
            return
        remedy = "Repeat the first call to resume it, or name an empty folder."
        before, now = json.loads(str(manifest["parameters"])), json.loads(described)
        # A parameter that only one side knows came with another release.
        if changed := [key for key in now if key in before and before[key] != now[key]]:
            changes = ", ".join(f"{key}={before[key]!r} (now {now[key]!r})" for key in changed)
            raise InputError(f"The checkpoint {self.folder} was made with {changes}. {remedy}")
        stored = manifest["signature"]
        if stored.shape != signature.shape or not np.allclose(stored, signature, 1e-9, 1e-9):
            raise InputError(f"The checkpoint {self.folder} was made from other data. {remedy}")
        for leftover in self.folder.glob(".partial-*.npz"):
            leftover.unlink(missing_ok=True)

    @contextlib.contextmanager
    def scope(self, name: str) -> Iterator[None]:
        """Keep the states saved inside apart from those of other scopes."""
        outer, self._prefix = self._prefix, f"{self._prefix}{name}."
        try:
            yield
        finally:
            self._prefix = outer

    def clear_scope(self) -> None:
        """Delete the states of the present scope."""
        if self.folder is not None and self._prefix:
            for path in self.folder.glob(f"{glob.escape(self._prefix)}*.npz"):
                path.unlink(missing_ok=True)

    def due(self) -> bool:
        return self.enabled and time.monotonic() >= self._next_write

    def make_due(self) -> None:
        """After a signal, a kill may follow before the fit has wound up."""
        self._next_write = 0

    def save(self, name: str, **state: Any) -> None:
        if self.folder is None:
            return
        began = time.monotonic()
        with atomic_path(self.folder / f"{self._prefix}{name}.npz") as partial:
            np.savez(partial, format_version=FORMAT_VERSION, n_arrays=len(state), **state)
        ended = time.monotonic()
        self._next_write = ended + max(_LEAST_INTERVAL, _WORK_PER_WRITE * (ended - began))

    def load(self, name: str) -> dict[str, Array] | None:
        if self.folder is None or not (path := self.folder / f"{self._prefix}{name}.npz").exists():
            return None
        try:
            state = _read_arrays(path)
            version = int(state.pop("format_version"))
            if version <= FORMAT_VERSION and int(state.pop("n_arrays")) != len(state):
                raise ValueError("an array is missing")
        except Exception as error:  # zipfile and NumPy let errors of every kind through.
            raise InputError(
                f"The checkpoint file {path} is damaged ({error}). Delete it to redo that step."
            ) from error
        check_version(path, "checkpoint", version, FORMAT_VERSION)
        return state
