"""Values such as -99 that stand for a gap."""

import numpy as np

from ooc_precision.data.cautions.excerpt import Excerpt
from ooc_precision.data.source import listing
from ooc_precision.runtime.arrays import Array

_WHOLE = [9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9997, 9998, 9999, 99999, 999999]
_NEGATIVE = [7, 8, 66, 9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 32768]
_CUSTOMARY = np.array([*_WHOLE, 999.9, 9999.9, *(-code for code in _WHOLE + _NEGATIVE)], np.float32)
_REPEATS = 3
# How far from a variable's other values a code lies, in units of their range:
_CUSTOMARY_GAP, _LONE_GAP, _OTHER_GAP = 0.6, 2, 4


def find_codes(excerpt: Excerpt) -> dict[float, list[int]]:
    """Each code, with the places in the excerpt of the variables in which it lies far out."""
    values = excerpt.values
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    suspects = _is_customary(low) | _is_customary(high)
    for end, other_end, nearest in ((low, high, np.fmin), (high, low, np.fmax)):
        at_end = values == end
        if (repeated := np.flatnonzero(at_end.sum(axis=0) >= _REPEATS)).size:
            second = nearest.reduce(np.where(at_end, np.nan, values))
            gap, rest = abs(second - end), abs(other_end - second)
            suspects[repeated] |= ((gap > _OTHER_GAP * rest) & (rest > 0))[repeated]
    found: dict[float, list[int]] = {}
    for place in np.flatnonzero(suspects).tolist():
        for code in _far_values(values[:, place], np.fmax.reduce(high)):
            found.setdefault(code, []).append(place)
    return found


def _is_customary(values: Array) -> Array:
    return np.isin(values.astype(np.float32), _CUSTOMARY)


def _far_values(column: Array, largest: float) -> list[float]:
    """`largest` is that of all variables. Among counts, a 99 or two is a count like any other."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    customary, found = _is_customary(levels), []
    if len(rest := levels[~customary]) > 1:
        sparse = 2 * counts[levels == 0].sum() > counts.sum()
        for code, count in zip(levels[customary].tolist(), counts[customary], strict=True):
            gap = max(rest[0] - code, code - rest[-1]) / (rest[-1] - rest[0])
            if count >= _REPEATS:
                far = gap > _CUSTOMARY_GAP and not (sparse and 0 < code < min(largest, 10))
                far |= code < 0 <= rest[0] and len(rest) >= 10
            else:
                far = gap > _LONE_GAP and (code < -90 or (code >= max(largest, 99) and not sparse))
            found += [code] * bool(far)
    for end, others in ((0, levels[1:]), (-1, levels[:-1])):
        repeated = _REPEATS <= counts[end] < counts.sum() / 2 and not customary[end]
        if repeated and len(others) >= (10 if levels[end] == 0 else 3):
            found += [float(levels[end])] * bool(
                abs(others - levels[end]).min() > _OTHER_GAP * np.ptp(others)
            )
    return found


def describe_codes(excerpt: Excerpt, found: dict[float, list[int]], missing: str) -> str:
    """`missing` is what the advice must add to accept the gaps."""
    source = excerpt.source
    codes = sorted(found, key=lambda code: -len(found[code]))[:6]
    texts = [str(source.float_type.type(code)).removesuffix(".0") for code in codes]
    variables = sorted({int(excerpt.variables[place]) for code in codes for place in found[code]})
    one = len(codes) == 1
    return (
        f"{' and '.join(texts)} {'lies' if one else 'lie'} far from the other values of "
        f"{listing(map(source.describe_variable, variables), len(variables), 3)}. If "
        f"{'it marks' if one else 'they mark'} a gap, add "
        f"--missing-values {','.join(texts)}{missing}."
    )
