"""Handing the sweeps' W to the certificate, which finds the pairs that are near their bounds."""

import itertools
import math

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import DENSE_SHARE, Certificate, Verdict
from ooc_precision.solvers.glasso.sweeps import blocks, entries
from ooc_precision.solvers.glasso.sweeps.blocks import AREA, SIDE
from ooc_precision.solvers.glasso.sweeps.cost import MANY_SAMPLES
from ooc_precision.solvers.glasso.sweeps.iterate import Iterate

_LEAST_NEAR = 2e-4
_MOST_BANDS, _SQUARE_BYTES = 48, 14
_SPARED_BYTES = 2**26

#: Blocks of correlations from an earlier look, by their rows and columns.
KnownS = dict[tuple[bytes, bytes], Array]


def is_dense(iterate: Iterate) -> bool:
    """Whether all of S costs less than the entries where W is not safely small."""
    half = iterate.problem.safe_w / 2
    return half < _LEAST_NEAR or iterate.sample(half).share_above > 2 * DENSE_SHARE


def look_at_all_pairs(iterate: Iterate, near: float, known: KnownS, run: Run) -> Verdict:
    """Pairs are found as far as `near` from their bounds only if all of S is formed anyway."""
    problem = iterate.problem
    if is_dense(iterate):
        certificate = Certificate(problem, min(near, 10 * problem.safe_w + 1e-3), -math.inf, run)
        _hand_over_squares(iterate, certificate, known, run)
    else:
        certificate = Certificate(problem, problem.safe_w / 2, problem.safe_w / 2, run)
        _hand_over_entries(iterate, certificate, run)
    return certificate.verdict()


def _hand_over_squares(iterate: Iterate, certificate: Certificate, known: KnownS, run: Run) -> None:
    w, order, n_bands = iterate.w, iterate.order, len(iterate.w.slots)
    problem, team = iterate.problem, iterate.team
    worth_keeping = problem.covariance.n_samples > MANY_SAMPLES and iterate.storage.has_room_for_all
    room = math.isqrt(run.budget.share(0.5) // (_SQUARE_BYTES * AREA))
    parts = spans(n_bands, min(room, _MOST_BANDS, max(n_bands // 6, 16)))

    def hand_over(rows: slice, columns: slice) -> None:
        a, b = (order[part.start * SIDE : part.stop * SIDE] for part in (rows, columns))
        own = w.holders[columns] == w.member
        row_bands, bands = np.arange(rows.start, rows.stop), columns.start + np.flatnonzero(own)
        square = np.empty((SIDE * len(row_bands), SIDE * len(bands)), w.values.dtype)

        def unpack(strip: slice) -> None:
            blocks.unpack(w, row_bands[strip], bands, square[strip.start * SIDE :])

        run.map(unpack, spans(len(row_bands), 8))
        key, mine = (a.tobytes(), b.tobytes()), own.repeat(SIDE)[: len(b)]
        r = known[key] if key in known else problem.own_correlations(a, b, mine, run)
        certificate.add_own_part(a, b, mine, square[: len(a), : r.shape[1]], r, team)
        needed = 16 * len(a) * len(b) + _SPARED_BYTES
        if worth_keeping and key not in known and run.budget.fits(needed):
            known[key] = r.astype(np.float16)

    with run.phase("Checking", len(parts) * (len(parts) + 1) / 2, "blocks") as phase:
        for number, rows in enumerate(parts):
            for columns in parts[: number + 1]:
                run.check()
                hand_over(rows, columns)
                phase.advance()


def _hand_over_entries(iterate: Iterate, certificate: Certificate, run: Run) -> None:
    w, order = iterate.w, iterate.order

    def listed(band: int) -> Pairs:
        room = np.count_nonzero(w.slots[band, band:]) * AREA + 1
        rows, columns, values = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        count = entries.list_above(w, band, certificate.threshold, rows, columns, values)
        return Pairs(order[rows[:count]], order[columns[:count]], values[:count].copy())

    with run.phase("Checking", len(w.slots), "blocks") as phase:
        for wave in spans(len(w.slots), 4 * run.free_threads * iterate.team.size):
            run.check()
            own = wave.start + np.flatnonzero(w.holders[wave] == w.member)
            for found in itertools.chain(*iterate.team.gather(run.map(listed, own))):
                certificate.add_entries(found)
            phase.advance(wave.stop - wave.start)
