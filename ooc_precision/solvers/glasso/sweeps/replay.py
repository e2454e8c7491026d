"""Combinations of rows, found on small copies of W, are applied to all its other columns.

Bands of columns are independent, so threads and ranks share them. Each works on a panel that holds
the blocks of the rows that are read, and after them those of the rows that are written.
"""

from typing import NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.sweeps import blocks, parcels
from ooc_precision.solvers.glasso.sweeps.blocks import ALL_ROWS, AREA, SIDE, Blocks
from ooc_precision.solvers.glasso.sweeps.parcels import Outbox

#: With M the combinations, W becomes MWMᵀ. Where both the row and the column are in the batch that
#: takes two steps, and all else is done between them.
HALFWAY, OUTSIDE, INSIDE = range(3)
_AHEAD = 2  # blocks


class Terms(NamedTuple):
    """Row j is the sum over starts[j] <= t < ends[j] of weights[t] times the row sources[t]."""

    starts: Array
    ends: Array
    #: Variables, until `lay_out` turns them into offsets in the panel.
    sources: Array
    weights: Array


class Batch(NamedTuple):
    """Runs of bands that are updated together. A row sees new values only of its own group."""

    bands: Array
    run_starts: Array
    #: For every band, its place in `bands`, or -1.
    band_places: Array
    #: For every variable: whether it is updated, and the rows of its group.
    active: Array
    group_firsts: Array
    group_lasts: Array
    #: For each row of the batch, its new entries within its group.
    within_group: Array


class Layout(NamedTuple):
    """For each run, the bands that it reads, ascending; and for every band, its place in the
    panel and the rows that are read."""

    read_starts: Array
    read: Array
    panel_places: Array
    rows: Array
    dense: bool
    #: All the rows that are read and their offsets in the panel, if they are fetched in one go.
    listed: Array
    offsets: Array


def with_list(layout: Layout) -> Layout:
    bands = np.unique(layout.read[: layout.read_starts[-1]])
    which, rows = np.nonzero(layout.rows[bands, None] >> np.arange(SIDE) & 1)
    listed, offsets = bands[which] * SIDE + rows, layout.panel_places[bands][which] * SIDE + rows
    return layout._replace(
        listed=listed.astype(np.uint32), offsets=SIDE * offsets.astype(np.uint32)
    )


class Panel(NamedTuple):
    """For one thread."""

    values: Array
    #: For each place, whether it holds the block of the present band of columns.
    held: Array


@bare_kernel
def lay_out(batch: Batch, terms: Terms, layout: Layout, last_run: Array) -> int:
    """Returns the blocks in a panel. Its first places are for the batch's new rows.

    If W is `dense`, no run is ever skipped, so each lists only what no earlier one has read.
    """
    places, n_places, n_read = layout.panel_places, len(batch.bands), 0
    for run in range(len(batch.run_starts) - 1):
        first = batch.bands[batch.run_starts[run]] * SIDE
        last = (batch.bands[batch.run_starts[run + 1] - 1] + 1) * SIDE
        layout.read_starts[run] = n_read
        for j in range(first, min(last, len(terms.ends))):
            if not batch.active[j]:
                terms.ends[j] = terms.starts[j] + 1
                terms.sources[terms.starts[j]], terms.weights[terms.starts[j]] = j, 1
            for term in range(terms.starts[j], terms.ends[j]):
                k = np.int64(terms.sources[term])
                band = k // SIDE
                if batch.group_firsts[j] <= k < j:
                    terms.sources[term] = batch.band_places[band] * AREA + k % SIDE * SIDE
                    continue
                if last_run[band] < 0:
                    places[band], layout.rows[band], n_places = n_places, 0, n_places + 1
                layout.rows[band] |= 1 << k % SIDE
                if last_run[band] != run and not (layout.dense and last_run[band] >= 0):
                    last_run[band], n_read = run, n_read + 1
                terms.sources[term] = places[band] * AREA + k % SIDE * SIDE
        layout.read_starts[run + 1] = n_read
        count = layout.read_starts[run]
        for other in range(len(places) if n_read > count else 0):
            if last_run[other] == run:
                layout.read[count], count = other, count + 1
    return n_places


class Progress(NamedTuple):
    """What the threads of one step share."""

    #: The bands of columns, and the next to take.
    columns: Array
    tickets: Array
    #: The batch's own square after the first of its two steps, and which blocks are not zero.
    halfway: Array
    has_halfway: Array
    #: For each band of columns, the largest change and the sum of squared changes.
    changes: Array
    outbox: Outbox


@bare_kernel
def _combine_rows(terms: Terms, band: int, panel: Array, at: int, on_diagonal: bool) -> None:
    """A row's own entry stays 1, or the solution would not be a fixed point."""
    for j in range(band * SIDE, (band + 1) * SIDE):
        row = lanes.zeros(panel)
        if j < len(terms.ends):
            first, last = terms.starts[j], terms.ends[j]
            row = blocks.combine(panel, np.int64(0), terms.sources, terms.weights, first, last)
        lanes.store(panel, at + j % SIDE * SIDE, lanes.flushed(row))
        if on_diagonal and j < len(terms.ends):
            panel[at + j % SIDE * (SIDE + 1)] = 1


@bare_kernel
def _take_from_groups(batch: Batch, band: int, columns: int, block: Array) -> None:
    """Entries within a group come from its own copy of W. A diagonal block is made symmetric."""
    for a in range(min(SIDE, len(batch.group_firsts) - band * SIDE)):
        first, last = batch.group_firsts[band * SIDE + a], batch.group_lasts[band * SIDE + a]
        line = batch.within_group[batch.band_places[band] * SIDE + a]
        end = min(last, (columns + 1) * SIDE) if batch.active[band * SIDE + a] else 0
        for k in range(max(first, columns * SIDE), end):
            block[a * SIDE + k % SIDE] = line[k - first]
        for b in range(a if band == columns else 0):
            block[b * SIDE + a] = block[a * SIDE + b]


@bare_kernel
def _put(
    w: Blocks, band: int, columns: int, block: Array, negligible: float, shared: Progress
) -> None:
    """Store a block and its mirror image, unless it is new and negligible."""
    turned = lanes.on_stack(block)
    if band < columns or (w.mirrored and band > columns):
        blocks.transpose(block, np.int64(0), turned, np.int64(0), ALL_ROWS)
    held = block if w.mirrored or band >= columns else turned
    peak, squares = blocks.change_to(w, band, columns, held)
    if peak <= negligible and w.slots[columns, band] == 0:
        return
    shared.changes[columns, 0] = max(shared.changes[columns, 0], peak)
    shared.changes[columns, 1] += squares
    blocks.store(w, band, columns, held, True)
    if w.holders[band] != w.member:
        parcels.post(shared.outbox, w.holders[band], columns, band, turned)
    elif w.mirrored and band != columns:
        blocks.store(w, columns, band, turned, False)


@bare_kernel
def replay(
    w: Blocks,
    batch: Batch,
    terms: Terms,
    layout: Layout,
    step: int,
    negligible: float,
    shared: Progress,
    panel: Panel,
) -> None:
    """Take bands of columns until none is left, or the outbox is full."""
    n_own, values = len(batch.bands), panel.values
    while not parcels.is_full(shared.outbox):
        ticket = lanes.take_number(shared.tickets)
        if ticket >= len(shared.columns):
            break
        columns = shared.columns[ticket]
        own, fetched = batch.band_places[columns], step != INSIDE and len(layout.listed) > 0
        if fetched:
            blocks.fetch_rows(w, layout.listed, columns, values, layout.offsets)
        for run in range(len(batch.run_starts) - 1):
            first, last = batch.run_starts[run], batch.run_starts[run + 1]
            idle = step == INSIDE and last <= own
            if idle and not layout.dense:
                continue
            read = layout.read[layout.read_starts[run] : layout.read_starts[run + 1]]
            reached = layout.dense or first <= own < last
            for band in read:
                if reached:
                    break
                if step == INSIDE and batch.band_places[band] >= 0:
                    reached = shared.has_halfway[own, batch.band_places[band]]
                else:
                    reached = blocks.is_held(w, band, columns)
            if not reached:
                continue
            group_end = batch.group_lasts[columns * SIDE]
            known = (
                step == INSIDE
                and first <= own < last
                and group_end >= min((columns + 1) * SIDE, len(terms.ends))
            )
            wanted = not (fetched and w.mirrored) and (layout.dense or not known)
            for number in range(len(read) if wanted else 0):
                band, ahead = read[number], read[min(number + _AHEAD, len(read) - 1)]
                if fetched and band >= columns:
                    break
                if panel.held[layout.panel_places[ahead]] != ticket:
                    blocks.prefetch(w, ahead, columns, layout.rows[ahead])
                place, other = layout.panel_places[band], batch.band_places[band]
                if panel.held[place] != ticket:
                    panel.held[place], rows = ticket, layout.rows[band]
                    if step != INSIDE or other < 0:
                        blocks.fetch(w, band, columns, values, place * AREA, rows)
                    elif shared.has_halfway[own, other]:
                        start = (own * n_own + other) * AREA
                        blocks.transpose(shared.halfway, start, values, place * AREA, rows)
                    else:
                        blocks.copy(w.values, np.int64(0), values, place * AREA, rows)
            for place in range(first, first if idle else last):
                band, at = batch.bands[place], place * AREA
                block = values[at:]
                if known:
                    blocks.copy(w.values, np.int64(0), values, at, ALL_ROWS)
                else:
                    _combine_rows(terms, band, values, at, step == HALFWAY and band == columns)
                if step == HALFWAY:
                    blocks.copy(values, at, shared.halfway, (place * n_own + own) * AREA, ALL_ROWS)
                    shared.has_halfway[place, own] = True
                    continue
                if step == INSIDE:
                    if band < columns:
                        continue
                    _take_from_groups(batch, band, columns, block)
                _put(w, band, columns, block, negligible, shared)
    lanes.end_streams()
