"""The separator and the decimal mark of a text table, from its first lines."""

import re
from dataclasses import dataclass

import numpy as np

from ooc_precision.data.source import quoted
from ooc_precision.data.tables.spelling import decode, number
from ooc_precision.data.tables.tokens import BLANK, SPACES, Cells, split
from ooc_precision.runtime.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # The first wins a tie.
_DECLARED = re.compile(rb'"?sep=([\t -/:-@|])"?[\r\n]', re.IGNORECASE)
_TRIAL_LINES, _TRIAL_BYTES, _TRIAL_CELLS = 400, 2000, 1500
_MARKED_CELLS = 5000


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: len(items) // most + 1]


def _numbers_between(lines: bytes, separator: str) -> float:
    """How many numbers the separator finds in rows of more than one cell."""
    cells = split(lines, separator, ".", 1, final=True)
    if not cells.n_rows:
        return 0
    widths = np.diff(cells.firsts)
    candidates = np.flatnonzero(np.repeat(widths > 1, widths) & (cells.kinds != BLANK))
    texts = [decode(raw) for raw in cells.raw(_spread(candidates, _TRIAL_CELLS))]
    found = sum(number(t, ".") is not None or number(t, ",") is not None for t in texts)
    # Labels have spaces more often than they have the other separators.
    return found / max(len(texts), 1) * len(candidates) / (2 if separator == SPACES else 1)


def _separator(head: bytes) -> str:
    if declared := _DECLARED.match(head):
        return declared[1].decode()
    lines = [line[:_TRIAL_BYTES] for line in head.splitlines()[:_TRIAL_LINES]]
    # A line that was cut may end inside quotes.
    trial = b"\n".join(line + b'"' * (line.count(b'"') % 2) for line in lines)
    counts = {mark: _numbers_between(trial, mark) for mark in _SEPARATORS if mark.encode() in trial}
    if not any(counts.values()):
        return ","
    others = {mark: count for mark, count in counts.items() if mark not in (",", SPACES)}
    # A comma finds more numbers than there are where it is the decimal mark.
    if others and 2 * max(others.values()) >= max(counts.values()):
        counts = others
    return max(counts, key=counts.__getitem__)


def _decimal(cells: Cells, separator: str, label: str) -> str:
    """The mark that most numbers need. Such as 1,234 could have either."""
    chosen = _spread(np.arange(len(cells.kinds)), _MARKED_CELLS)
    votes, whole = {".": 0, ",": 0}, False
    doubtful: dict[str, tuple[int, str]] = {}
    for cell, raw in zip(chosen, cells.raw(chosen), strict=True):
        text = decode(raw)
        point, comma = number(text, "."), number(text, ",")
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        elif point != comma:
            doubtful.setdefault("," if "," in text else ".", (cell, text))
        whole |= point is not None and point == comma
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Beside whole numbers, and where commas were avoided as separators, 1.234 may be one too.
    if found := doubtful.get(",") or (separator == ";" and whole and doubtful.get(".")):
        line = cells.lines[np.searchsorted(cells.firsts, found[0], "right") - 1]
        raise InputError(
            f"{label} has {quoted(found[1])} on line {line}, where the mark may stand for "
            "decimals or for thousands. Say which is the decimal mark: --decimal . or --decimal ,"
        )
    return "."


def find_dialect(
    head: bytes, final: bool, label: str, decimal: str | None, separator: str | None
) -> Dialect:
    """Recognise whichever of the marks is not given."""
    separator = separator or _separator(head)
    decimal = decimal or _decimal(split(head, separator, ".", 1, final), separator, label)
    return Dialect(separator, decimal)
