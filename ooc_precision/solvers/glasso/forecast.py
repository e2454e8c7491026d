"""About how long strongly coupled variables take on this machine, and saying so early."""

import functools
import math
import time

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.components import Components, Screened, find_components
from ooc_precision.solvers.glasso.job import BLAS_SECONDS
from ooc_precision.solvers.glasso.secant.cost import typical_seconds
from ooc_precision.solvers.glasso.shape import likely_edges
from ooc_precision.solvers.glasso.sweeps.cost import solve_seconds

#: Above this coupling, W reaches far. A row of it has about this many entries, times the square of
#: the coupling.
STRONG_COUPLING, _LOCAL_WIDTH = 2.5, 2500
_LONG_SECONDS, _QUICK_SECONDS = 60, 15
_LEAST_COUNTED = 1000  # variables of a component
_STEPS_TO_TOP = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8)


@functools.cache
def _slowness() -> float:
    """Of this core against that of the estimates. Memory differs less than BLAS does."""
    square, best = np.ones((200, 200)), math.inf
    for _ in range(8):
        began = time.perf_counter()
        square @ square
        best = min(best, time.perf_counter() - began)
    return 1.8 * (best / (2 * len(square) ** 3 * BLAS_SECONDS)) ** 0.7


def component_seconds(
    size: float, n_edges: float, coupling: float, n_samples: int, room: float, threads: int
) -> float:
    width = min(size, _LOCAL_WIDTH * max(coupling, 1) ** 2)
    one_core = solve_seconds(size, n_edges, width, coupling, n_samples, room)
    one_core = min(one_core, typical_seconds(size, coupling, n_samples, room))
    return one_core * _slowness() / threads**0.9


def announce_if_long(screened: Screened, components: Components, run: Run) -> None:
    """Say that the fit will take over a minute, and name an alpha that would be quick."""
    if components.sizes.max() < _LEAST_COUNTED or screened.alpha == math.inf:
        return
    room, n_samples = run.budget.free(), screened.covariance.n_samples
    if not run.progress.enabled:
        return

    def seconds(found: Components) -> float:
        def each(label: int) -> float:
            degrees: Array = found.degrees[found.labels == label]
            shape = len(degrees), likely_edges(degrees), found.couplings[label]
            return component_seconds(*shape, n_samples, room, run.threads)

        large = (found.sizes >= _LEAST_COUNTED) & (found.couplings > 1)
        return sum(map(each, np.flatnonzero(large).tolist()))

    spent, left = time.monotonic() - run.started, seconds(components)
    if spent + left < _LONG_SECONDS or left < 2 * _QUICK_SECONDS:
        return
    top = max(abs(pairs.values).max(initial=0) for pairs in screened.chunks())
    message = (
        f"{components.sizes.max():,} variables are coupled at alpha {screened.alpha:.3g}, so the "
        f"fit needs about {max(round(left / 60), 1)} min more."
    )
    for step in _STEPS_TO_TOP:
        alpha = float(f"{screened.alpha + step * (top - screened.alpha):.2g}")
        if alpha > screened.alpha and seconds(find_components(screened, alpha)) < _QUICK_SECONDS:
            message += f" At alpha {alpha:g}, this part would take seconds."
            break
    run.progress.say(message)
