"""The separator and the decimal mark of a text table, from its first lines."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from ooc_precision.data.hints import Hints
from ooc_precision.data.source import quoted
from ooc_precision.data.tables.spelling import decode, interpret, number
from ooc_precision.data.tables.tokens import BLANK, NUMBER, SPACES, Cells, split
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # The first wins a tie.
_DECLARED = re.compile(rb'"?sep=([\t -/:-@|])"?[\r\n]', re.IGNORECASE)
_TRIAL_LINES, _TRIAL_BYTES, _TRIAL_CELLS = 400, 2000, 1500
_WHOLE_LINES_BYTES = 2**17
_MARKED_CELLS = 5000


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str
    gap_words: frozenset[str] = frozenset()

    def interpret(self, cells: Cells, which: Array) -> None:
        interpret(cells, which, self.decimal, self.gap_words)


def _thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: len(items) // most + 1]


def _numbers_between(lines: bytes, separator: str) -> float:
    """How many numbers the separator finds in rows of more than one cell."""
    cells = split(lines, separator, ".", 1, final=True)
    if not cells.n_rows:
        return 0
    widths = np.diff(cells.firsts)
    candidates = np.flatnonzero(np.repeat(widths > 1, widths) & (cells.kinds != BLANK))
    texts = [decode(raw) for raw in cells.raw(_thinned(candidates, _TRIAL_CELLS))]
    found = sum(number(t, ".") is not None or number(t, ",") is not None for t in texts)
    # Labels have spaces more often than they have the other separators.
    return found / max(len(texts), 1) * len(candidates) / (2 if separator == SPACES else 1)


def _line_shapes(lines: list[bytes], separator: str) -> tuple[Array, Array]:
    """How many cells each line has, and how many plain numbers."""
    text = b"\n".join(lines)
    cells = split(text if separator == "," else text.replace(b",", b"."), separator, ".", 0, True)
    widths, numbers = np.zeros((2, len(lines)), np.int64)
    if cells.n_rows:
        widths[cells.lines[:-1]] = np.diff(cells.firsts)
        numbers[cells.lines[:-1]] = cells.count(cells.kinds == NUMBER)
    return widths, numbers


def _within_cells(lines: list[bytes], marks: list[str]) -> set[str]:
    """The marks that cut unevenly, or miss the heading, where another gives every line one width.

    Such are the semicolons in lists of exons, which may far outnumber the tabs.
    """
    ends = np.cumsum([len(line) for line in lines])
    lines = [line for line in lines[: ends.searchsorted(_WHOLE_LINES_BYTES) + 5] if line.strip()]
    shapes, found = {mark: _line_shapes(lines, mark) for mark in marks}, set()
    for mark, rival in itertools.permutations(marks, 2):
        (widths, numbers), (rival_widths, rival_numbers) = shapes[mark], shapes[rival]
        rows = np.flatnonzero((widths > 1) & (numbers > 0))
        if len(rows) < 2 or np.ptp(rival_widths[rows]) or np.median(rival_numbers[rows]) < 2:
            continue
        uneven = np.mean(widths[rows] != np.median(widths[rows])) > 0.2
        above = rows[0] - 1
        heads_rival = above >= 0 and rival_widths[rows[0]] - rival_widths[above] in (0, 1)
        if uneven or (heads_rival and widths[above] == 1):
            found.add(mark)
    return found


def _separator(head: bytes) -> str:
    if declared := _DECLARED.match(head):
        return declared[1].decode()
    whole_lines = head.splitlines()[:_TRIAL_LINES]
    lines = [line[:_TRIAL_BYTES] for line in whole_lines]
    # A line that was cut may end inside quotes.
    trial = b"\n".join(line + b'"' * (line.count(b'"') % 2) for line in lines)
    counts = {mark: _numbers_between(trial, mark) for mark in _SEPARATORS if mark.encode() in trial}
    if not any(counts.values()):
        return ","
    if len(marks := [mark for mark in counts if counts[mark]]) > 1:
        wrong = _within_cells(whole_lines, marks)
        counts = {mark: counts[mark] for mark in marks if mark not in wrong} or counts
    others = {mark: count for mark, count in counts.items() if mark not in (",", SPACES)}
    # A comma finds more numbers than there are where it is the decimal mark.
    if others and 2 * max(others.values()) >= max(counts.values()):
        counts = others
    return max(counts, key=counts.__getitem__)


def _decimal(cells: Cells, separator: str, label: str) -> str:
    """The mark that most numbers need. Such as 1,234 could have either."""
    chosen = _thinned(np.arange(len(cells.kinds)), _MARKED_CELLS)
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


def find_dialect(head: bytes, final: bool, label: str, hints: Hints) -> Dialect:
    """Recognise whichever of the marks is not given."""
    separator = hints.separator or _separator(head)
    decimal = hints.decimal or _decimal(split(head, separator, ".", 1, final), separator, label)
    return Dialect(separator, decimal, hints.gaps.words)
