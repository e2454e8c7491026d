"""What the sweeps take, in the seconds of `job`."""

import math

import numpy as np

from ooc_precision.runtime.run import Run
from ooc_precision.runtime.team import Team, team_of
from ooc_precision.solvers.glasso.job import BLAS_SECONDS, Job
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, n_bands

# A term of a row for each column; a row; and an entry of a row's Gram matrix.
_TERM_SECONDS, _ROW_SECONDS, _GRAM_SECONDS = 6e-11, 5e-6, 1.2e-8
_MOVING_TERMS = 20  # A row's trips to memory cost as much as this many terms.
_WATCHED_BYTES, _VARIABLE_BYTES = 200, 800
_DISK_SLOWDOWN = 3
#: With more samples than this, forming S again costs more than a few sweeps.
MANY_SAMPLES = 400
_LEAST_MIRRORED = 1500  # A smaller W stays in the cache, where one triangle is as quick.
_LEAST_SHARED = 1500  # With fewer variables, messages take longer than the work that they share.


def sweep_seconds(size: float, n_edges: float, width: float) -> float:
    degree = 2 * n_edges / size
    row = _TERM_SECONDS * width * (degree + _MOVING_TERMS) + _GRAM_SECONDS * degree**2
    return size * (row + _ROW_SECONDS) + 5e-4


def look_seconds(size: float, width: float, n_samples: int) -> float:
    """To compare W with S."""
    return BLAS_SECONDS * (n_samples + 200) * size * width / 2


def solve_seconds(
    size: float, n_edges: float, width: float, coupling: float, n_samples: int, room: float
) -> float:
    """With `room` bytes for W."""
    sweeps = 8 + 8 * min(math.log2(1 + coupling), 4.5)
    on_disk = max(1 - room / (2 * size * width), 0)
    each = sweep_seconds(size, n_edges, width) * (1 + _DISK_SLOWDOWN * on_disk)
    return sweeps * each + look_seconds(size, width, n_samples)


def bytes_beside_w(size: int, n_edges: float) -> float:
    return _WATCHED_BYTES * n_edges + _VARIABLE_BYTES * size + 4 * n_bands(size) ** 2


def entries_to_mirror(job: Job) -> float:
    """The room in which both triangles of W pay: none goes to disk, nor crowds out a dear S."""
    side = SIDE * n_bands(job.problem.size)
    if side < _LEAST_MIRRORED:
        return math.inf
    keeps_s = job.problem.covariance.n_samples > 4 * MANY_SAMPLES
    return side * min(side, 3 * job.shape.width) * (1.35 if keeps_s else 1.05)


def team_for(size: int, run: Run) -> Team:
    """The processes that divide a W among them."""
    team = team_of(run)
    return team if size >= max(_LEAST_SHARED, SIDE * team.size) else Team(run)


def workers(bytes_each: int, n_tasks: int, run: Run) -> int:
    """Threads that have both work and room."""
    wanted = max(min(run.free_threads, n_tasks), 1)
    if wanted * bytes_each < 2**25:
        return wanted
    return int(np.clip(run.budget.share(0.5) // bytes_each, 1, wanted))
