"""The files that `-o` names."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from ooc_precision.graph.images import image_format
from ooc_precision.graph.model_files import check_output
from ooc_precision.graph.tables import TABLE_SUFFIXES
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import check_writable, user_path

OUTPUT_HELP = (
    "A file to write; may be repeated. The extension is the format: .h5 (the model), .csv .tsv "
    ".xlsx .graphml (the edges), .npz .mtx (the matrix), .nii.gz .dscalar.nii .gii (a map of "
    "degrees, if the data was such an image). With --method latent, a table whose name ends in "
    "loadings, such as loadings.csv, gets the loadings."
)


def check_outputs(outputs: Sequence[str], *inputs: str | None) -> None:
    """Refuse, before the work starts, a file that could not or should not be written."""
    for output in outputs:
        protect_inputs(output, inputs)
        check_output(output)
        # A store, a model or a NIfTI pair may hold any image's places.
        names = [name for name in inputs if name]
        unknown = any(
            name.lower().endswith((".h5", ".hdf5", ".hdr", ".img", ".bz2")) for name in names
        )
        if (kind := image_format(output)) and not (unknown or kind in map(image_format, names)):
            raise InputError(f"Cannot write {output}: the data is no {kind} image. Leave it out.")


def check_table(output: str, *inputs: str | None) -> None:
    if Path(output).suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"Cannot tell the format of {output}. End it in .csv, .tsv or .xlsx.")
    protect_inputs(output, inputs)
    check_writable(output)


def protect_inputs(output: str, inputs: Sequence[str | None]) -> None:
    # An input may name a matrix inside its file, as data.h5:/x does.
    forms = [form for name in inputs if name for form in (name, name.rpartition(":/")[0])]
    files = [*map(user_path, forms)]
    for ending in ("matrix.mtx", "features.tsv", "genes.tsv", "barcodes.tsv"):
        files += [file for folder in files if folder.name for file in folder.glob(f"*{ending}")]
    if (target := user_path(output)).is_file() and any(
        file.is_file() and file.samefile(target) for file in files
    ):
        raise InputError(f"{output} is an input, and would be lost. Name another output.")


def write_outputs(
    write: Callable[[str], None], outputs: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Try every output. Returns those written, and a message for each of the others."""
    written, failures = [], []
    for output in dict.fromkeys(outputs):
        try:
            write(output)
            written.append(output)
        except InputError as error:
            failures.append(str(error))
    return written, failures


def write_result(
    write: Callable[[str], None], outputs: Sequence[str], whole: Sequence[str]
) -> tuple[list[str], list[str]]:
    """`write_outputs` after a fit, which a failure must not lose.

    `whole` has the suffixes of files that hold all of the result.
    """
    written, failures = write_outputs(write, outputs)
    if failures and not any(Path(output).suffix.lower() in whole for output in written):
        for folder in (user_path(outputs[0]).parent, Path(), None):
            if rescued := _rescue(write, folder, whole[0]):
                return [*written, rescued], [*failures, f"The result is kept in {rescued}."]
    return written, failures


def _rescue(write: Callable[[str], None], folder: Path | None, suffix: str) -> str | None:
    """A new file in the folder, or by default in TMPDIR."""
    with contextlib.suppress(OSError, InputError):
        descriptor, path = tempfile.mkstemp(suffix, "rescued-", folder)
        os.close(descriptor)
        try:
            write(path)
        except BaseException:
            Path(path).unlink()
            raise
        return path
    return None
