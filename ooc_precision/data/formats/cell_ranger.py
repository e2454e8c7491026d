"""Cell Ranger's folder of a matrix, its features and its barcodes. The cells are the samples."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ooc_precision.data.formats.market import read_market
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import damaged
from ooc_precision.data.source import Source, listing, quoted
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_GENES = "Gene Expression"
_STEP_BYTES = 2**20
_OBJECT_BYTES = 12  # What Python spends on a byte of names.


def open_folder(path: Path, part: str | None, hints: Hints, run: Run) -> Source:
    # Archives such as GEO put a sample's name before each of the three.
    files = sorted(path.iterdir())
    found = [m for file in files if (m := re.fullmatch(r"([^.].*|)matrix\.mtx(\.gz)?", file.name))]
    if len(prefixes := {match[1] for match in found}) != 1:
        inside = sorted(str(file.parent) for file in path.glob("*/matrix.mtx*"))
        remedy = f"Name a file, or a folder such as {inside[0]}" if inside else "Name a file"
        if prefixes:
            remedy = f"It has {len(prefixes)}: give each sample's three files a folder of their own"
        raise InputError(f"{path} is a folder, and not one of a Cell Ranger matrix.mtx. {remedy}.")
    prefix = prefixes.pop()
    source = read_market(TextStream.open(path / found[0][0], run), run, transpose=True)
    lines = _lines(path, prefix, ("features", "genes"), source.n_variables, run)
    features = [line.split("\t") for line in lines]
    source.names = [fields[:2][-1] for fields in features]
    if hints.keep_row_names:
        source.row_names = _lines(path, prefix, ("barcodes",), source.n_samples, run)
    source.label, source.oriented = str(path), True
    return one_feature_type(source, [(f[2:] or [_GENES])[0] for f in features], part)


def _lines(folder: Path, prefix: str, stems: Sequence[str], count: int, run: Run) -> list[str]:
    names = (folder / f"{prefix}{stem}.tsv{suffix}" for stem in stems for suffix in (".gz", ""))
    if (path := next(filter(Path.is_file, names), None)) is None:
        raise InputError(
            f"{folder} lacks {prefix}{stems[0]}.tsv.gz. Add it, or name the matrix itself, whose "
            "rows are genes."
        )
    stream, text = TextStream.open(path, run), bytearray()
    while piece := stream.read(_STEP_BYTES):
        text += piece
        run.budget.require(_OBJECT_BYTES * len(text), f"the names in {path}")
    lines = [line.decode(errors="replace") for line in text.rstrip(b"\r\n").splitlines()]
    if len(lines) != count:
        raise damaged(path, f"it has {len(lines):,} lines, and the matrix needs {count:,}")
    return lines


def one_feature_type(source: Source, types: Sequence[str], wanted: str | None) -> Source:
    """By default the genes: counts of antibodies or peaks would distort a cell's total."""
    counts = collections.Counter(types)
    if wanted == "all" or (wanted is None and (len(counts) < 2 or _GENES not in counts)):
        return source
    if (kept := wanted or _GENES) not in counts:
        known = listing(map(quoted, counts), len(counts))
        raise InputError(f"{source.label} has no features of type {kept!r}. It has {known}.")
    if others := [f"{count:,} of {quoted(kind)}" for kind, count in counts.items() if kind != kept]:
        source.notes.append(
            f"Kept the features of type {quoted(kept)}, and left out "
            f"{listing(others, len(others))}. Name {source.label}:/TYPE or :/all for those."
        )
    columns = np.flatnonzero([kind == kept for kind in types])
    subset = VariableSubset(source, columns)
    subset.names = source.names and [source.names[column] for column in columns.tolist()]
    subset.row_names, subset.oriented = source.row_names, True
    return subset
