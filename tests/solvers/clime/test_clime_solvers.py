"""Both solvers on a covariance, against SciPy's LP solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from clime_oracle import assert_solves, correlated, covariance_of, least_feasible_alpha
from scipy.ndimage import gaussian_filter

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs
from ooc_precision.covariance.prepare import prepare
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.source import ArraySource
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.errors import BudgetError, InputError
from ooc_precision.solvers.clime import active_set, survey
from ooc_precision.solvers.clime.admm import block_width, solve_by_admm
from ooc_precision.solvers.clime.driver import Settings, solve
from ooc_precision.solvers.clime.problem import pose
from ooc_precision.solvers.solution import Penalty, Stopping

STOPPING = Stopping(1e-4, 1000)


@pytest.fixture(params=["surveyed", "screened", "admm"])
def settings(request, monkeypatch):
    if request.param == "screened":
        monkeypatch.setattr(active_set, "_MOST_UNSCREENED", 0)
    return Settings(False, STOPPING, solve_by_admm if request.param == "admm" else None)


@pytest.fixture
def on_sets(monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_UNSCREENED", 0)
    return Settings(False, STOPPING)


def solved(x, alpha, settings, run, exceptions=NO_PAIRS, standardize=True, start=None):
    covariance = prepare(ArraySource(x), standardize, run).covariance
    return solve(covariance, Penalty(alpha, exceptions), settings, start, run)


def tolerance(settings):
    return 1e-7 if settings.first is None else 1e-4


def pairs_of(weights, alpha):
    rows, columns = np.nonzero(np.triu(weights != 1))
    return Pairs(rows.astype(np.int32), columns.astype(np.int32), alpha * weights[rows, columns])


@pytest.mark.parametrize(("n", "p", "alpha"), [(200, 20, 0.05), (30, 36, 0.35)])
@pytest.mark.parametrize("standardize", [True, False])
def test_every_column_is_the_optimum_of_its_program(n, p, alpha, standardize, settings, run):
    x = correlated(n, p) * np.linspace(30, 50, p)
    solution = solved(x, alpha, settings, run, standardize=standardize)
    theta = solution.precision.toarray()
    s = covariance_of(x, standardize)
    assert_solves(s, theta, alpha, tol=tolerance(settings), columns=range(0, p, 4))
    assert solution.residual <= tolerance(settings)
    assert solution.objective == pytest.approx(abs(theta).sum())
    assert solution.solvers == {"simplex" if settings.first is None else "admm": p}


def test_weights_and_known_zeros_enter_the_objective(settings, run):
    x, weights = correlated(100, 40), np.ones((40, 40))
    for i, j, weight in [(0, 1, np.inf), (2, 3, 0), (2, 30, 0), (4, 5, 3), (6, 25, 0.05)]:
        weights[i, j] = weights[j, i] = weight
    solution = solved(x, 0.15, settings, run, pairs_of(weights, 0.15))
    theta = solution.precision.toarray()
    assert_solves(covariance_of(x), theta, 0.15, weights, tolerance(settings), range(8))
    assert theta[0, 1] == theta[1, 0] == 0
    assert theta[2, 30] != 0
    assert solution.residual <= 1e-4


def test_an_infeasible_column_gets_the_least_feasible_alpha_of_two_digits(settings, run):
    x = correlated(10, 16)
    solution, s = solved(x, 0.3, settings, run), covariance_of(x)
    least = np.array([least_feasible_alpha(s, j) for j in range(16)])
    expected = np.where(least > 0.3, np.ceil(100 * least) / 100, 0.3)
    assert 0 < (least > 0.3).sum() < 16
    np.testing.assert_allclose(solution.column_alpha, expected)
    assert_solves(s, solution.precision.toarray(), expected, tol=tolerance(settings))


def test_alpha_is_not_raised_where_a_variable_outside_the_working_set_helps(on_sets, run):
    x, weights = correlated(100, 30), np.ones((30, 30))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    x[:, 29] = x[:, 1] - x[:, 0] + 0.01 * x[:, 29]
    weights[0, 1] = weights[1, 0] = np.inf
    s = covariance_of(x)
    assert (
        least_feasible_alpha(s[:2, :2], 0, [0]) > 0.47 > least_feasible_alpha(s, 0, weights[0] < 2)
    )
    solution = solved(x, 0.47, on_sets, run, pairs_of(weights, 0.47))
    assert solution.column_alpha[0] == 0.47
    assert_solves(s, solution.precision.toarray(), solution.column_alpha, weights, 1e-6, [0])


@pytest.mark.parametrize(("most_unscreened", "most_small"), [(0, 1000), (1000, 1000), (1000, 0)])
def test_a_smooth_field_is_solved_in_few_rounds(most_unscreened, most_small, run, monkeypatch):
    monkeypatch.setattr(survey, "MOST_SMALL", most_small)
    monkeypatch.setattr(active_set, "_MOST_UNSCREENED", most_unscreened)
    noise = np.random.default_rng(0).standard_normal((60, 14, 14))
    x = gaussian_filter(noise, (0, 1.3, 1.3)).reshape(60, -1)
    solution = solved(x, 0.42, Settings(False, STOPPING), run)
    theta, alpha = solution.precision.toarray(), solution.column_alpha
    assert np.count_nonzero(theta, axis=0).max() > 20
    assert_solves(covariance_of(x), theta, alpha, columns=[0, 50, 105])
    assert solution.residual < 1e-6
    assert solution.n_iter < 25


def test_products_in_float32_stay_within_their_bound(run, monkeypatch):
    monkeypatch.setattr(survey, "MOST_SMALL", 0)
    x = correlated(50, 70) * np.geomspace(1e20, 1e22, 70)
    covariance = prepare(ArraySource(x), False, run).covariance
    rough = survey.Survey.take(pose(covariance, Penalty(0.3), STOPPING), run).rough
    vectors = 1e-43 * sp.random_array((40, 70), density=0.3, format="csr", rng=0)
    products, errors = rough.multiply(vectors)
    exact = vectors @ covariance_of(x, standardize=False)
    assert (abs(products - exact).max(axis=1) < errors).all()
    assert errors.max() < 1e-4 * abs(exact).max()


def test_an_indefinite_matrix_is_solved(settings, run):
    s = covariance_of(correlated(50, 8))
    s[0, 7] = s[7, 0] = 1.2
    assert np.linalg.eigvalsh(s)[0] < 0
    solution = solve(DenseCovariance(s, 50), Penalty(0.2), settings, None, run)
    assert_solves(s, solution.precision.toarray(), 0.2, tol=tolerance(settings))


def test_many_variables_under_a_tight_budget_match_the_held_matrix(run, tight_run):
    x, settings = correlated(120, 2600), Settings(False, STOPPING)
    held, streamed = (solved(x, 0.37, settings, active) for active in (run, tight_run))
    assert abs(held.precision - streamed.precision).max() < 1e-9


@pytest.mark.parametrize("max_iter", [1, 2])
def test_the_residual_of_an_unfinished_fit_bounds_its_faults(max_iter, settings, run):
    x = correlated(60, 50)
    short = Settings(False, Stopping(1e-4, max_iter), settings.first)
    solution = solved(x, 0.12, short, run)
    theta = solution.precision.toarray()
    assert solution.n_iter <= max_iter
    assert_solves(covariance_of(x), theta, 0.12, tol=solution.residual + 1e-9, columns=[0, 25])


def test_a_start_saves_rounds_and_leaves_the_answer(on_sets, run):
    x = correlated(80, 60)
    cold = solved(x, 0.1, on_sets, run)
    warm = solved(x, 0.1, on_sets, run, start=cold.precision)
    assert warm.n_iter < cold.n_iter
    assert abs(warm.precision - cold.precision).max() < 1e-9


def test_a_stopped_fit_keeps_its_columns_and_resumes(settings, run, tmp_path, monkeypatch):
    monkeypatch.setattr(active_set, "_FIRST_BATCH", 16)
    monkeypatch.setattr(active_set, "_MOST_BATCH", 16)
    monkeypatch.setattr("ooc_precision.solvers.clime.admm._MOST_COLUMNS", 8)
    covariance = prepare(ArraySource(correlated(60, 48)), True, run).covariance
    whole = solve(covariance, Penalty(0.35), settings, None, run)

    run.checkpoint = Checkpoint(tmp_path)
    with monkeypatch.context() as patch:
        stop = lambda *_: setattr(run, "stop_reason", "SIGTERM")  # noqa: E731
        patch.setattr("ooc_precision.solvers.clime.columns.Columns._check_room", stop)
        stopped = solve(covariance, Penalty(0.35), settings, None, run)
    assert stopped.residual == np.inf
    assert 0 < sum(stopped.solvers.values()) <= 16
    assert np.isfinite(stopped.precision.data).all()

    run.stop_reason = "SIGTERM"
    assert solve(covariance, Penalty(0.35), settings, None, run).solvers == stopped.solvers
    run.stop_reason = None
    resumed = solve(covariance, Penalty(0.35), settings, None, run)
    assert resumed.residual <= 1e-4
    assert abs(resumed.precision - whole.precision).max() < 1e-9


def test_a_result_that_cannot_fit_is_refused_after_the_first_batch(tight_run):
    with pytest.raises(BudgetError, match=r"CLIME result of about .* or raise alpha"):
        solved(correlated(20, 6000), 0.3, Settings(False, STOPPING), tight_run)


def test_admm_blocks_follow_the_budget(run, tight_run):
    assert 1 <= block_width(1000, 2, tight_run) < 6 < block_width(1000, 2, run)
    with pytest.raises(BudgetError, match='solver="auto"'):
        block_width(100_000, 2, tight_run)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(Penalty(np.inf), "cannot be infinite"), (Penalty(0, Pairs([0], [1], [np.inf])), "at zero")],
)
def test_a_penalty_without_a_meaning_is_refused(penalty, message, run):
    with pytest.raises(InputError, match=message):
        solve(DenseCovariance(np.eye(3), 10), penalty, Settings(True, STOPPING), None, run)


def test_no_variables_give_an_empty_result(settings, run):
    solution = solve(DenseCovariance(np.eye(0), 10), Penalty(0.3), settings, None, run)
    assert isinstance(solution.precision, sp.csr_array)
    assert (solution.precision.shape, solution.residual) == ((0, 0), 0)
