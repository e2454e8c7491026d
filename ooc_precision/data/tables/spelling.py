"""How people and spreadsheets write numbers, gaps and names in a cell."""

import functools
import math
import re
import unicodedata

import numpy as np

from ooc_precision.data.tables.tokens import BLANK, MISSING, NUMBER, TEXT, Cells
from ooc_precision.runtime.arrays import Array

_GAPS = frozenset(
    [
        *("na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "missing"),
        *(".", "..", "?", "-", "--", "–", "—"),
        *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv"),
    ]
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf, "∞": math.inf}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_DRESSED = re.compile(r"([-+(]?)[$€£¥]? ?(-?)(.*?) ?(%?)[$€£¥]?([-)]?)", re.DOTALL)
_DIGITS = {
    mark: re.compile(
        rf"([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+|(?=[{mark}]\d))([{mark}]\d*)?(e[-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_LONGEST_NUMBER = 400


def decode(raw: bytes) -> str:
    """A cell's text, without its quotes. Bytes that are not UTF-8 are read as Windows-1252."""
    raw = raw.strip(b" \t\0")
    if raw.startswith(b'"') and raw.endswith(b'"'):
        raw = raw[1:-1].replace(b'""', b'"')
    if raw.isascii():
        return raw.decode().strip()
    text = raw.decode() if is_utf8(raw) else raw.decode("cp1252", "replace")
    return unicodedata.normalize("NFC", text).strip()


def is_utf8(raw: bytes) -> bool:
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


def number(text: str, decimal: str) -> float | None:
    """The value of such as 1,234.5, (12), 5% or $3, or None."""
    if len(text) > _LONGEST_NUMBER:
        return None
    if not text.isascii():
        # Full-width digits and no-break spaces become plain ones, but 10² does not become 102.
        plain = [
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        ]
        text = "".join(plain).translate(_SIGNS)
    dressed = _DRESSED.fullmatch(text.lower())
    assert dressed is not None
    before, inner_sign, digits, percent, after = dressed.groups()
    if (signs := before + inner_sign + after) not in ("", "+", "-", "()"):
        return None
    if digits in _WORDS:
        value = _WORDS[digits]
    elif _DIGITS[decimal].fullmatch(digits):
        value = float(re.sub(f"[^-+e0-9{decimal}]", "", digits).replace(",", "."))
    else:
        return None
    return (value / 100 if percent else value) * (1 if signs in ("", "+") else -1)


def is_gap(text: str, gap_words: frozenset[str]) -> bool:
    """`gap_words` are the user's own, in lower case."""
    return not text or text.lower() in _GAPS or text.lower() in gap_words


@functools.lru_cache(maxsize=1024)
def _meaning(raw: bytes, decimal: str, gap_words: frozenset[str]) -> tuple[int, float]:
    text = decode(raw)
    if is_gap(text, gap_words):
        return MISSING if text else BLANK, math.nan
    value = number(text, decimal)
    return (TEXT, math.nan) if value is None else (NUMBER, value)


def interpret(
    cells: Cells, which: Array, decimal: str, gap_words: frozenset[str] = frozenset()
) -> None:
    """Give the cells at `which`, whose kind was OTHER, their kind and value."""
    for first in range(0, len(which), 2**15):
        part = which[first : first + 2**15]
        meanings = np.array([_meaning(raw, decimal, gap_words) for raw in cells.raw(part)])
        cells.kinds[part], cells.values[part] = meanings.T
