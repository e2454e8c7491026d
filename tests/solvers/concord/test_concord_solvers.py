"""CONCORD's solvers under any penalty, and the screens on which the certificate rests."""

import numpy as np
import pytest
import scipy.sparse as sp
from concord_oracle import covariance_of, samples, violation

from ooc_precision.covariance import precomputed
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.source import ArraySource
from ooc_precision.data.variables import load_variables
from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.concord import descent, screens, watchlist
from ooc_precision.solvers.concord.combined import combined
from ooc_precision.solvers.concord.driver import Settings, solve
from ooc_precision.solvers.solution import Penalty, Stopping

ROUNDING = 1e-10


def from_samples(x, run):
    return SampleCovariance(load_variables(ArraySource(x), True, run)[0])


def solved(covariance, penalty, run, solver="auto", start=None, ridge=0.0):
    return solve(covariance, penalty, Settings(solver, ridge, Stopping(1e-4, 1000)), start, run)


def with_exceptions(alpha, p, pairs, values):
    rows, columns = np.array(pairs, np.int32).T
    matrix = np.full((p, p), alpha)
    matrix[rows, columns] = matrix[columns, rows] = values
    return Penalty(alpha, Pairs(rows, columns, np.array(values, float))), matrix


@pytest.mark.parametrize("solver", ["auto", "cov", "obs"])
@pytest.mark.parametrize("seed", range(6))
def test_any_penalty_from_any_start(solver, seed, run):
    rng = np.random.default_rng(seed)
    p, ridge = int(rng.integers(8, 25)), [0.0, 0.2][seed % 2]
    x = samples(int(rng.integers(20, 60)), p, seed)
    pairs = rng.permutation(np.transpose(np.triu_indices(p, 1)))[: 2 * p]
    values = rng.choice([0, 0.05, 0.7, np.inf], len(pairs))
    penalty, matrix = with_exceptions([0.15, 0.4, np.inf][seed % 3], p, pairs, values)
    half = sp.random_array((p, p), density=0.2, rng=rng) - 0.1 * sp.eye_array(p)
    start = sp.csr_array(half + half.T) if seed > 1 else None
    result = solved(from_samples(x, run), penalty, run, solver, start, ridge)
    actual = violation(covariance_of(x), result.precision.toarray(), matrix, ridge)
    assert actual - ROUNDING <= result.residual <= 1e-4


@pytest.mark.parametrize("solver", ["auto", "obs"])
def test_a_start_at_the_solution_takes_no_step(solver, run):
    covariance = from_samples(samples(30, 50), run)
    first = solved(covariance, Penalty(0.3), run)
    assert solved(covariance, Penalty(0.3), run, solver, first.precision).n_iter == 0


@pytest.mark.parametrize("pairs", [[(0, 5)], [(1, 2), (1, 6), (2, 6)]])
def test_unpenalised_pairs_that_explain_a_variable_are_refused(pairs, run):
    x = samples(30, 5)
    x = np.column_stack([x, x[:, 0], x[:, 1] + x[:, 2]])
    penalty, _ = with_exceptions(0.2, 7, pairs, [0] * len(pairs))
    with pytest.raises(InputError, match=r"no minimum.*unpenalised"):
        solved(from_samples(x, run), penalty, run)


def screened(function, monkeypatch):
    """A list that grows by one with each call of a screen."""
    calls, original = [], getattr(screens, function)
    monkeypatch.setattr(screens, function, lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.mark.parametrize("solver", ["auto", "obs"])
def test_data_on_disk_gives_the_same_answer(solver, tight_run, monkeypatch):
    x = samples(250, 600, coupling=0.4)
    covariance = from_samples(x, tight_run)
    assert not covariance.variables.resident
    halves = screened("screen_halves", monkeypatch)
    result = solved(covariance, Penalty(0.3), tight_run, solver)
    assert violation(covariance_of(x), result.precision.toarray(), 0.3) <= 1e-4
    assert bool(halves) == (solver == "auto")


def test_s_on_disk_gives_the_same_answer(tight_run, monkeypatch):
    monkeypatch.setattr(precomputed, "TILE_VALUES", 20_000)
    x = samples(40, 350) * np.linspace(1, 3, 350)
    s = covariance_of(np.insert(x, 70, 0, axis=1), standardize=False)
    covariance, _ = precomputed.load_precomputed(ArraySource(s), 40, True, tight_run)
    assert isinstance(covariance, precomputed.StreamedCovariance)
    result = solved(covariance, Penalty(0.45), tight_run)
    actual = violation(covariance_of(x), result.precision.toarray(), 0.45)
    assert actual - ROUNDING <= result.residual <= 1e-4


def test_a_list_that_a_sample_did_not_foretell_is_cut_and_made_up_later(run, monkeypatch):
    monkeypatch.setattr(watchlist, "_FIRST_LISTED", 2)
    monkeypatch.setattr(watchlist.Watchlist, "_threshold", lambda _, matrix, lowest: lowest)
    x = samples(30, 120)
    result = solved(from_samples(x, run), Penalty(0.2), run)
    actual = violation(covariance_of(x), result.precision.toarray(), 0.2)
    assert actual - ROUNDING <= result.residual <= 1e-4


def test_a_few_rows_that_moved_far_are_screened_again_alone(run, monkeypatch):
    x = np.random.default_rng(0).standard_normal((200, 300))
    x[:, :40] += samples(200, 40, seed=1, coupling=0.9)
    calls = screened("screen_one_side", monkeypatch)
    result = solved(from_samples(x, run), Penalty(0.3), run)
    actual = violation(covariance_of(x), result.precision.toarray(), 0.3)
    assert actual - ROUNDING <= result.residual <= 1e-4
    assert calls


def test_a_hub_among_weak_pairs_is_certified_by_its_own_row(run, monkeypatch):
    x = samples(200, 400, coupling=0.3)
    x[:, 0] = x[:, 1:4].sum(axis=1)
    halves, rows = screened("screen_halves", monkeypatch), screened("screen_rows", monkeypatch)
    result = solved(from_samples(x, run), Penalty(0.25), run)
    actual = violation(covariance_of(x), result.precision.toarray(), 0.25)
    assert actual - ROUNDING <= result.residual <= 1e-4
    assert halves
    assert rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("screen", ["multiple", "sides", "halves", "rows"])
@pytest.mark.parametrize("most", [4, 150])
def test_a_screen_lists_every_pair_above_its_threshold_with_a_true_bound(screen, most, dtype, run):
    p, threshold, centre = 150, 0.3, 0.9
    x = samples(12, p).astype(dtype)
    covariance, s = from_samples(x, run), covariance_of(x)
    half = 0.2 * sp.random_array((p, p), density=0.01, rng=0) + 0.5 * sp.eye_array(p)
    matrix = sp.csr_array(half + half.T)
    covered = np.ones((p, p), bool)
    if screen == "multiple":
        matrix = centre * sp.eye_array(p)
        listed, threshold = screens.screen_multiple(covariance, centre, threshold, most, run)
    elif screen == "sides":
        listed, threshold = screens.screen_sides(covariance, matrix, threshold, most, run)
    elif screen == "rows":
        listed = screens.screen_rows(covariance, matrix, np.array([3, 77]), threshold, run)
        covered = np.logical_or.outer(*[np.isin(range(p), [3, 77])] * 2)
    else:
        apart = matrix.toarray() - centre * np.eye(p)
        skews = np.diag(apart @ s @ apart) / (4 * centre * threshold)
        form = (covariance, matrix, centre, skews, threshold, most, combined)
        listed, threshold = screens.screen_halves(*form, run)
        assert 0.1 < skews.max() < screens.MOST_SKEW
    bounds = np.full(p * p, threshold)
    bounds[listed.keys] = listed.values
    excess = abs(matrix @ s + s @ matrix) / 2 - bounds.reshape(p, p)
    assert excess[np.triu(covered, 1)].max() <= ROUNDING
    assert len(listed.keys) < min(0.3 * p, 1.25 * most) * p
    assert (threshold > 0.3) == (most < p and screen != "rows")


def test_threads_share_a_descent_and_repeat_their_bits(run, monkeypatch):
    monkeypatch.setattr(descent, "_WORK_PER_THREAD", 10)
    s = covariance_of(samples(20, 90))
    one, other = (solved(DenseCovariance(s, 20), Penalty(0.2), run).precision for _ in range(2))
    assert violation(s, one.toarray(), 0.2) <= 1e-4
    assert one.data.tobytes() == other.data.tobytes()
