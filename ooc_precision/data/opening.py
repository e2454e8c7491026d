"""From whatever `fit` was given to a `Source`."""

import dataclasses
import os
from typing import Any

from ooc_precision.data.formats.objects import open_any_object
from ooc_precision.data.formats.registry import open_file
from ooc_precision.data.hints import Hints
from ooc_precision.data.missing import CodesAsGaps
from ooc_precision.data.source import Source, TransposedSource, listing, quoted
from ooc_precision.runtime.run import Run


def open_source(data: Any, run: Run, transpose: bool = False, hints: Hints | None = None) -> Source:
    """A reader for an array, a data frame, a sparse matrix or a path. The run closes it."""
    hints = hints or Hints()
    named = transpose or hints.keep_row_names
    hints = dataclasses.replace(hints, keep_row_names=named, transposed=transpose)
    if isinstance(data, Source):
        source = data
    elif isinstance(data, str | os.PathLike):
        source = open_file(os.fsdecode(data), hints, run)
    else:
        source = open_any_object(data, hints, run)
    run.own(source)
    if transpose and source.oriented:
        source.notes.append(
            f"The format says that there are {source.n_samples:,} samples, and --transpose made "
            "them the variables. Leave it out, unless you want a graph of the samples."
        )
    if hints.gaps.numbers:
        source = CodesAsGaps(source, hints.gaps.numbers)
    if transpose:
        source = TransposedSource(source)
    _make_names_unique(source)
    return source


def _make_names_unique(source: Source) -> None:
    """Number blank and repeated names, which would merge variables in a list of edges."""
    if source.names is None:
        return
    taken = set(source.names)
    if len(taken) == len(source.names) and "" not in taken:
        return
    names, changed, last = list(source.names), [], {"": 0}
    for index, name in enumerate(names):
        if name not in last:
            last[name] = 0
            continue
        while names[index] in taken:
            last[name] += 1
            names[index] = f"{name or 'unnamed'}.{last[name]}"
        taken.add(names[index])
        changed.append(names[index])
    source.names = names
    shown = listing(map(quoted, changed), len(changed))
    source.notes.append(f"Numbered the names that were blank or repeated: {shown}.")
