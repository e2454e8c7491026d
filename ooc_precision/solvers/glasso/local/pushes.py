"""Kernels that solve with a weakly coupled T near one variable, at a cost that is free of p.

A vector γ and its residual r = b - Tγ are zero but for a few entries. A push moves one γ_k to its
best value and hands the change to the residuals of k's neighbours, which join a queue once they
exceed ε. `matrix` is T as (indptr, indices, values, diagonal), with both directions of each edge.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel

_PUSHED, COST = 0, 1
_PUSH_COST = 10  # in edges
_MOST_ROUNDS = 200
#: The columns of `inspect_rows`' figures.
VIOLATION, MASS, LEFT, LARGEST_LEFT, LOG_PIVOT = range(5)


class Workspace(NamedTuple):
    """For one thread. The kernels leave the first three all zero."""

    residual: Array
    gamma: Array
    slot: Array  # the row of `box` that bounds a variable, or 0
    box: Array
    queue: Array
    pushed: Array
    counts: Array


def workspace(size: int, largest_degree: int) -> Workspace:
    box = np.empty((largest_degree + 2, 2))
    box[0] = -np.inf, np.inf
    queue, pushed = (np.empty(n, np.uint32) for n in (2 ** (4 * size).bit_length(), size + 1))
    slot, counts = np.zeros(size, np.uint32), np.zeros(2, np.int64)
    return Workspace(np.zeros(size), np.zeros(size), slot, box, queue, pushed, counts)


@bare_kernel
def drain(matrix: Any, work: Any, tail: int, eps: float, limit: int, most: int) -> bool:
    """Push the queue's variables up to `limit` until it is empty. True if anything moved."""
    indptr, indices, values, diagonal = matrix
    residual, gamma, slot, box, queue, pushed, counts = work
    head, mask, n_pushed, cost = 0, len(queue) - 1, counts[_PUSHED], counts[COST]
    while head < tail and cost < most and n_pushed < len(pushed):
        k = queue[np.uint64(head & mask)]
        head += 1
        if k > limit:
            continue
        free = gamma[k] + residual[k] / diagonal[k]
        step = min(max(free, box[slot[k], 0]), box[slot[k], 1]) - gamma[k]
        # A bounded variable must first enter its box, however near that is.
        if not abs(step) * diagonal[k] > eps and (gamma[k] != 0 or step == 0 or slot[k] == 0):
            continue
        pushed[np.uint64(n_pushed)] = k
        n_pushed += gamma[k] == 0
        gamma[k] += step
        residual[k] -= step * diagonal[k]
        first, last = indptr[k], indptr[k + np.uint32(1)]
        cost += last - first + _PUSH_COST
        for entry in range(np.uint64(first), np.uint64(last)):
            other = indices[entry]
            old = residual[other]
            new = residual[other] = old - values[entry] * step
            queue[np.uint64(tail & mask)] = other
            tail += (abs(old) <= eps) & (abs(new) > eps)
    moved = cost > counts[COST]
    counts[_PUSHED], counts[COST] = n_pushed, cost if n_pushed < len(pushed) else most
    return moved


@bare_kernel
def clear(matrix: Any, work: Any, limit: int) -> tuple[float, float, float, float]:
    """Zero the vectors. Return ‖γ‖₁, and of r up to `limit`: ‖r‖₁, ‖r‖∞ and ‖r‖₂²."""
    indptr, indices, _, _ = matrix
    residual, gamma, _, _, _, pushed, counts = work
    mass = left = largest = squares = 0.0
    for k in pushed[: counts[_PUSHED]]:
        mass += abs(gamma[k])
        size = abs(residual[k])
        left, largest, squares = left + size, max(largest, size), squares + size * size
        gamma[k] = residual[k] = 0
        for entry in range(np.uint64(indptr[k]), np.uint64(indptr[k + np.uint32(1)])):
            other = indices[entry]
            size = abs(residual[other]) * (other <= limit)
            left, largest, squares = left + size, max(largest, size), squares + size * size
            residual[other] = 0
    counts[_PUSHED] = 0
    return mass, left, largest, squares


@bare_kernel
def update_rows(
    matrix: Any, terms: Any, rows: Array, eps: Array, most: int, work: Any, out: Any
) -> int:
    """The best T in each row, all others held (Mazumder and Hastie, 2012). Returns the cost.

    The row's part of W, γ, minimises γᵀT₁₁γ within |γ - s| <= λ, and the row is -T₁₁γ.
    """
    indptr, indices, _, diagonal = matrix
    edges, s, penalty = terms
    residual, gamma, slot, box, queue, _, counts = work
    new_values, new_gamma, new_diagonal, masses = out
    everything, done, counts[COST] = len(diagonal), 0, 0
    for a in range(len(rows)):
        j = rows[a]
        first, degree = indptr[j], indptr[j + 1] - indptr[j]
        slot[j], box[1, 0], box[1, 1] = 1, 0, 0
        for b in range(degree):
            edge, slot[indices[first + b]] = edges[first + b], b + 2
            box[b + 2, 0], box[b + 2, 1] = s[edge] - penalty[edge], s[edge] + penalty[edge]
        for _ in range(_MOST_ROUNDS):
            for b in range(degree):
                queue[b] = indices[first + b]
            if not drain(matrix, work, degree, eps[a], everything, most):
                break
        new_diagonal[a], slot[j], residual[j] = 1, 0, 0
        for b in range(degree):
            k = indices[first + b]
            free = gamma[k] + residual[k] / diagonal[k]
            held = min(max(free, box[b + 2, 0]), box[b + 2, 1])
            new_values[done], new_gamma[done] = diagonal[k] * (free - held), held
            new_diagonal[a] -= new_values[done] * held
            slot[k], residual[k] = 0, 0
            done += 1
        mass, left, _, _ = clear(matrix, work, everything)
        masses[a] = mass + left
    return counts[COST]


@bare_kernel
def apply_rows(matrix: Any, rows: Array, new: Any, drift: Array) -> None:
    """Write new rows into T. `drift` gains about how far that moves each neighbour's row of W."""
    indptr, indices, values, diagonal = matrix
    new_values, new_gamma, new_diagonal, _ = new
    done = 0
    for a in range(len(rows)):
        j = rows[a]
        first, degree = indptr[j], indptr[j + 1] - indptr[j]
        on_diagonal, change = abs(new_diagonal[a] - diagonal[j]), 0.0
        diagonal[j], drift[j] = new_diagonal[a], 0
        for b in range(degree):
            change = max(change, abs(new_values[done + b] - values[first + b]))
        for entry in range(first, first + degree):
            k, size = indices[entry], abs(new_gamma[done])
            drift[k] += size * (2 * change + size * on_diagonal)
            if values[entry] != new_values[done]:
                low, high = indptr[k], indptr[k + 1]
                while low + 1 < high:
                    middle = (low + high) // 2
                    low, high = (middle, high) if indices[middle] <= j else (low, middle)
                values[entry] = values[low] = new_values[done]
            done += 1


@bare_kernel
def inspect_rows(
    matrix: Any,
    terms: Any,
    first_row: int,
    eps: Array,
    threshold: float,
    most: int,
    work: Any,
    out: Any,
) -> tuple[int, int, int]:
    """Work out columns of W, and keep figures on each and its large entries off the pattern.

    Each pair is left to the one of its two columns that has the finer `eps`.
    Ends early if those may not fit. Returns the rows done, the entries kept, and the cost.
    """
    indptr, indices, values, diagonal = matrix
    edges, s, penalty = terms
    residual, gamma, slot, box, queue, pushed, counts = work
    figures, found_rows, found_columns, found_values = out
    everything, found, one, counts[COST] = len(diagonal), 0, np.int64(1), 0
    for a in range(len(figures)):
        if found + len(pushed) >= len(found_rows):
            return a, found, counts[COST]
        j = queue[0] = first_row + a
        residual[j] = 1
        drain(matrix, work, one, eps[j], everything, most)
        worst = abs(gamma[j] + residual[j] / diagonal[j] - 1)
        gamma[j] -= 1 / diagonal[j]
        slot[j] = 1
        for entry in range(indptr[j], indptr[j + 1]):
            k, edge = indices[entry], edges[entry]
            gradient, slot[k] = s[edge] - gamma[k] - residual[k] / diagonal[k], 1
            if eps[k] < eps[j]:
                continue
            if values[entry] == 0:
                worst = max(worst, abs(gradient) - penalty[edge])
            else:
                worst = max(worst, abs(gradient + np.copysign(penalty[edge], values[entry])))
        for k in pushed[: counts[_PUSHED]]:
            w = gamma[k] + residual[k] / diagonal[k]
            found_rows[found], found_columns[found], found_values[found] = j, k, w
            if abs(w) > threshold and slot[k] == 0 and eps[k] >= eps[j]:
                found += 1
        for entry in range(indptr[j], indptr[j + 1]):
            slot[indices[entry]] = 0
        figures[a, VIOLATION] = worst
        figures[a, MASS], figures[a, LEFT], figures[a, LARGEST_LEFT], _ = clear(
            matrix, work, everything
        )
        # The pivot is the least γᵀTγ with γ_j = 1 and nothing after j. Its error is quadratic.
        queue[0], box[1, 0], box[1, 1] = j, 1, 1
        drain(matrix, work, one, np.sqrt(eps[j]) / 25, j, most)
        pivot = 0.0
        for k in pushed[: counts[_PUSHED]]:
            pivot -= gamma[k] * residual[k]
        slot[j], residual[j] = 0, 0
        figures[a, LOG_PIVOT] = np.log(pivot - clear(matrix, work, j)[3] / diagonal[j])
    return len(figures), found, counts[COST]


@bare_kernel
def colour_rows(indptr: Array, indices: Array, least: int, colours: Array) -> None:
    """Give neighbours different colours out of 62, and use the `least` first ones evenly."""
    for j in range(len(colours)):
        taken = 0
        for entry in range(indptr[j], indptr[j + 1]):
            if indices[entry] < j:
                taken |= 1 << colours[indices[entry]]
        colours[j] = j % 62
        for attempt in range(62):
            colour = (j + attempt) % least if attempt < least else attempt
            if not taken >> colour & 1:
                colours[j] = colour
                break
