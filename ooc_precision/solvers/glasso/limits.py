"""Refusing early an alpha whose candidate pairs cannot fit in memory."""

import math
from typing import Any

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.components import screen_level

_PAIR_BYTES, _VARIABLE_BYTES, _RESULT_PAIR_BYTES = 110, 220, 40
_MOST_WORKED, _IDLE_PAIR_BYTES = 60, 14  # pairs for each variable, and what the others take
_QUICK_SCREEN = 5e11  # n p² up to which a screen ends in seconds
_ENOUGH_SAMPLED, _MOST_BLOCKS = 400, 64


def problem_bytes(n_variables: Any, n_pairs: Any) -> Any:
    """What the leanest solver needs. Of many candidates, the sweeps work on only some."""
    worked = np.minimum(n_pairs, _MOST_WORKED * n_variables)
    return (
        _VARIABLE_BYTES * n_variables + _PAIR_BYTES * worked + _IDLE_PAIR_BYTES * (n_pairs - worked)
    )


def refuse_early(covariance: Covariance, alpha: float, run: Run) -> None:
    """Judge from a sample of S. A quick screen goes ahead, as its components may each fit."""
    p = covariance.n_variables
    all_pairs = p * (p - 1) / 2
    quick = covariance.n_samples * p * p < _QUICK_SCREEN
    if alpha == math.inf or p < 2 or run.budget.fits(problem_bytes(p, all_pairs)):
        return
    n_pairs = _sampled_count(covariance, screen_level(alpha), run)
    if quick and run.budget.fits(min(_RESULT_PAIR_BYTES * n_pairs, problem_bytes(p, n_pairs))):
        return
    # In doubt the screen decides. The budget that a refusal names allows for the sample's error.
    if n_pairs and not run.budget.fits(problem_bytes(p, 0.9 * n_pairs)):
        require_room(covariance, p, 1.1 * n_pairs, run)


def _sampled_count(covariance: Covariance, level: float, run: Run) -> float:
    """About how many pairs lie above the level, or zero if it is clear that they would fit."""
    p, rng, seen, above = covariance.n_variables, np.random.default_rng(0), 0, 0
    all_pairs, side = p * (p - 1) / 2, int(np.clip(p // 40, 200, 1000))
    room = (run.budget.free() - problem_bytes(p, 0)) / _PAIR_BYTES
    for _ in range(_MOST_BLOCKS):
        run.check()
        block = covariance.sample_magnitudes(run, side, rng)
        seen, above = seen + block.size, above + int((block > level).sum())
        if above >= _ENOUGH_SAMPLED:
            break
        if 2 * (above + 3) * all_pairs < room * seen:
            return 0.0
    return all_pairs * above / seen


def require_room(covariance: Covariance, n_variables: int, n_pairs: float, run: Run) -> None:
    """Refuse a problem of this size unless it fits, naming an alpha that would."""
    size, p = problem_bytes(n_variables, n_pairs), covariance.n_variables
    if run.budget.fits(size):
        return
    sample = covariance.sample_magnitudes(run)
    room = 0.5 * (run.budget.free() - problem_bytes(p, 0)) / _PAIR_BYTES
    allowed = int(np.clip(len(sample) * room / (p * (p - 1) / 2), 0, len(sample) - 1))
    enough = float(sample[-allowed - 1]) / screen_level(1.0)
    remedy = f"raise alpha to about {enough:.2g}" if room > 0 else ""
    run.budget.require(size, f"about {n_pairs:,.0f} candidate pairs", remedy)
