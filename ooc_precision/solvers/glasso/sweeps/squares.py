"""Row sweeps on small problems that are given as full squares, many in one call."""

from typing import NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.linalg.blas import UPPER, potrf, potri
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.sweeps.rows import (
    Pace,
    Row,
    RowSpace,
    row_space,
    stride_of,
    update_row,
)

_MOST_SWEEPS = 400
# Rows overshoot more, in steps, while this many sweeps leave over a tenth of the change.
_SETTLING_SWEEPS, _LARGEST_RELAXATION = 4, 1.9


class Squares(NamedTuple):
    """The problems' S and λ end to end, with an infinite λ on the diagonal."""

    sizes: Array
    starts: Array
    tols: Array
    s: Array
    penalty: Array


class Results(NamedTuple):
    t: Array
    residuals: Array
    objectives: Array
    n_iter: Array


class _Space(NamedTuple):
    w: Array
    inverse: Array
    beta: Array
    schur: Array
    before: Array
    everyone: Array
    info: Array
    row: RowSpace


def solve_squares(squares: Squares, part: slice) -> Results:
    m, first = int(squares.sizes[part].max()), squares.starts[part.start]
    out = Results(
        np.zeros(squares.starts[part.stop] - first), *np.zeros((3, part.stop - part.start))
    )
    space = _Space(
        lanes.aligned(m * (m + 2 * lanes.WIDTH), np.float64),
        np.empty(m * m),
        np.empty(m * m),
        np.empty(m),
        np.empty(m),
        np.arange(m, dtype=np.uint32),
        np.zeros(1, np.int32),
        row_space(m, np.float64),
    )
    _solve_each(squares, part.start, space, out)
    return out


@bare_kernel
def _solve_each(squares: Squares, first: int, space: _Space, out: Results) -> None:
    beta, schur = space.beta, space.schur
    for c in range(len(out.residuals)):
        m, tol = squares.sizes[first + c], squares.tols[first + c]
        a, b = squares.starts[first + c], squares.starts[first + c + 1]
        s, penalty, t = squares.s[a:b], squares.penalty[a:b], out.t[a - squares.starts[first] :]
        _begin(s, penalty, m, space)
        out.residuals[c], relaxation, earlier = np.inf, 1.0, 1.0
        for sweep in range(1, _MOST_SWEEPS + 1):
            change = _sweep(s, penalty, m, Pace(tol / 100, relaxation), space)
            if not change < np.inf:
                break
            if sweep % _SETTLING_SWEEPS == 0:
                if change > earlier * max(0.1, (relaxation - 1) ** (1.5 * _SETTLING_SWEEPS)):
                    relaxation = min(2 - 0.65 * (2 - relaxation), _LARGEST_RELAXATION)
                earlier = change
            if change <= tol:
                for i in range(m):
                    for j in range(m):
                        own, other = beta[i * m + j], beta[j * m + i]
                        t[i * m + j] = (
                            -(own / schur[i] + other / schur[j]) / 2 if own * other else 0
                        )
                    t[i * m + i] = 1 / schur[i]
                out.residuals[c], out.objectives[c] = _judge(s, penalty, t, m, space)
                out.n_iter[c] = sweep
                if out.residuals[c] <= tol:
                    break


@bare_kernel
def _begin(s: Array, penalty: Array, m: int, space: _Space) -> None:
    """S, shrunk toward the identity as far as the bounds allow."""
    shrink, stride = 1.0, stride_of(m)
    for e in range(m * m):
        space.beta[e] = 0
        if penalty[e] < shrink * abs(s[e]):
            shrink = penalty[e] / abs(s[e])
    for i in range(m):
        space.schur[i] = shrink = max(shrink, 1e-3)
        for j in range(stride):
            space.w[i * stride + j] = 1 if i == j else (1 - shrink) * s[i * m + j] if j < m else 0


@bare_kernel
def _sweep(s: Array, penalty: Array, m: int, pace: Pace, space: _Space) -> float:
    """The largest change of W; infinite if it is not positive definite."""
    w, stride, change = space.w, stride_of(m), 0.0
    for j in range(m):
        own = slice(j * m, j * m + m)
        for k in range(m):
            space.before[k] = w[j * stride + k]
        row = Row(space.everyone[:m], s[own], penalty[own], space.beta[own])
        count, space.schur[j], cut = update_row(w, m, j, row, pace, space.schur[j], space.row)
        if count < 0:
            return np.inf
        for k in range(m):
            change = max(change, cut, abs(w[j * stride + k] - space.before[k]))
    return change


@bare_kernel
def _judge(s: Array, penalty: Array, t: Array, m: int, space: _Space) -> tuple[float, float]:
    """The residual and the objective of T."""
    w = space.inverse
    for e in range(m * m):
        w[e] = t[e]
    potrf((UPPER, m, w, m, space.info))
    if space.info[0] != 0:
        return np.inf, np.inf
    residual = objective = 0.0
    for i in range(m):
        objective -= 2 * np.log(w[i * m + i])
    potri((UPPER, m, w, m, space.info))
    for i in range(m):
        for e in range(i * m, i * m + i + 1):
            on_diagonal, gradient = e == i * m + i, s[e] - w[e]
            own = 0.0 if on_diagonal else penalty[e]
            if t[e] == 0:
                violation = abs(gradient) - own
            else:
                violation = abs(gradient + (own if t[e] > 0 else -own))
                objective += (1 if on_diagonal else 2) * (s[e] * t[e] + own * abs(t[e]))
            residual = residual if violation <= residual else violation
    return residual, objective
