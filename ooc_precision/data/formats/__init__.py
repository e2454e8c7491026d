"""Which reader a file needs. Its first bytes decide, and the readers are imported on demand."""

from pathlib import Path

from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import damaged
from ooc_precision.data.source import Source
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "xlsx",
    b"MATLAB": "MATLAB",
}
_SUFFIXES = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".h5ad"], "HDF5"),
    **{".npy": "npy", ".parquet": "Parquet", ".mat": "MATLAB"},
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx, without a password",
    b"\x80\x04\x95": "a pickle, which could run code if it were read. Save it as Parquet or CSV",
    b"\x80\x05\x95": "a pickle, which could run code if it were read. Save it as Parquet or CSV",
}


def split_name(name: str) -> tuple[Path, str | None]:
    """The file, and what is named inside it after ":/"."""
    path = Path(name)
    if ":/" in name and not path.exists():
        file, _, inside = name.rpartition(":/")
        return Path(file), inside
    return path, None


def open_file(name: str, hints: Hints, run: Run) -> Source:
    try:
        path, inside = split_name(name)
        if not path.is_file():
            if path.exists():
                kind = "a folder" if path.is_dir() else "a pipe or a device"
                raise InputError(f"{path} is {kind}. Name a file.")
            raise InputError(f"There is no file {path}. Check the path.")
        return _open(path, inside, hints, run)
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check the file."
        ) from error


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise InputError(f"{path} is empty. Write or export it again.")
    if any(start.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    for signature, what in _REFUSED.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {what}.")
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature) and (name != "MATLAB" or b"MAT-file" in start[:32]):
            return name
    if path.suffix.lower() == ".xlsx":
        raise damaged(path, "it does not start as a workbook does")
    return _SUFFIXES.get(path.suffix.lower(), "text")


def _open(path: Path, inside: str | None, hints: Hints, run: Run) -> Source:
    kind = _format(path)
    if inside is not None and kind not in ("HDF5", "MATLAB", "xlsx"):
        raise InputError(f"{path} holds one matrix, which has no name. Leave out :/{inside}.")
    if kind in ("HDF5", "MATLAB", "npy"):
        hints.refuse_labels(str(path))
    if kind == "HDF5":
        from ooc_precision.data.formats.hdf5 import open_matrix

        return open_matrix(path, inside and f"/{inside}", hints.keep_row_names, run)
    if kind == "npy":
        from ooc_precision.data.formats.npy import open_npy

        return open_npy(path, run)
    if kind == "MATLAB":
        from ooc_precision.data.formats.matlab import open_matlab

        return open_matlab(path, inside, run)
    if kind == "Parquet":
        from ooc_precision.data.formats.parquet import open_parquet

        return open_parquet(path, hints, run)
    if kind == "xlsx":
        from ooc_precision.data.tables.sheets import open_workbook

        return open_workbook(path, inside, hints, run)
    from ooc_precision.data.formats import market
    from ooc_precision.data.tables import streams, text

    stream = streams.TextStream.open(path, run)
    if stream.start.lower().startswith(market.BANNER) or ".mtx" in path.suffixes[-2:]:
        hints.refuse_labels(str(path))
        return market.open_market(stream, run)
    return text.open_text(stream, hints, run)
