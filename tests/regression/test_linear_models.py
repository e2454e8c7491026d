"""Objectives and certificates, against scikit-learn and the optimality conditions."""

import warnings

import numpy as np
import pytest
from scipy.special import logsumexp
from sklearn import datasets, linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import check_estimator

from harness.targets.regression import (
    class_problem,
    lasso_problem,
    objective,
    tenth_of_largest,
    their_logistic,
)
from ooc_precision import BudgetError, InputError
from ooc_precision.regression import Lasso, LinearSVC, LogisticRegression
from ooc_precision.runtime.memory import Budget
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.regression import rows

CANCER, MALIGNANT = datasets.load_breast_cancer(return_X_y=True)
WINE, CULTIVAR = datasets.load_wine(return_X_y=True)
UNLIKE = class_problem(1500, 8, shards=4)


def assert_optimal(ours, theirs, x, y):
    """The report is true, the objective is as low as theirs, and the gap covers the difference."""
    report, reached = ours.fit(x, y).report_, objective(ours, ours, x, y)
    least = objective(ours, theirs.fit(x, y), x, y)
    assert report.converged and report.duality_gap <= ours.tol
    assert report.objective == pytest.approx(reached, rel=1e-8)
    assert -1e-5 <= reached / least - 1 <= report.duality_gap + 1e-12


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        *((solver, (300, 20)) for solver in ("auto", "dual", "consensus")),
        *((solver, (30, 200)) for solver in ("auto", "transpose")),
    ],
    ids=str,
)
def test_the_lasso_reaches_scikit_learns_objective(solver, shape, fit_intercept):
    x, y = lasso_problem(*shape, shards=3)
    given = {"alpha": tenth_of_largest(x, y) / len(x), "fit_intercept": fit_intercept}
    theirs = linear_model.Lasso(**given, tol=1e-12, max_iter=10**5)
    assert_optimal(Lasso(**given, solver=solver), theirs, x, y + 3)


@pytest.mark.parametrize("seed", range(12))
def test_the_lasso_meets_its_optimality_conditions_on_awkward_columns(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(5, 60, 2)
    x = rng.standard_normal((n, p)) * 10.0 ** rng.integers(-2, 3, p) + 1e6 * (seed % 2)
    x[:, 0], x[:, 1] = 7.0, x[:, 2]
    y = (x[:, 2:5] / x[:, 2:5].std(axis=0)).sum(axis=1) + rng.standard_normal(n)
    y += 1e6 - y.mean()
    alpha = tenth_of_largest(x - x.mean(axis=0), y) / n / 10
    model = Lasso(alpha, tol=1e-9).fit(x, y)
    residual = y - model.predict(x)
    slopes, active = (x - x.mean(axis=0)).T @ residual / n / alpha, model.coef_ != 0
    assert abs(residual.mean()) < 1e-6 and model.coef_[0] == 0 and active.any()
    assert abs(slopes).max() < 1 + 1e-4
    np.testing.assert_allclose(slopes[active], np.sign(model.coef_[active]), atol=1e-4)


def test_the_lasso_without_a_penalty_is_least_squares():
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    expected = linear_model.LinearRegression().fit(x, y)
    np.testing.assert_allclose(Lasso(0).fit(x, y).predict(x), expected.predict(x))


@pytest.mark.parametrize("solver", ["auto", "consensus"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("c", "ratio"), [(1, 0), (0.02, 1), (0.02, 0.5), (np.inf, 0)])
def test_logistic_regression_reaches_scikit_learns_objective(solver, fit_intercept, c, ratio):
    given = {"C": c, "l1_ratio": ratio, "fit_intercept": fit_intercept}
    theirs = reference_logistic(**given)
    ours = LogisticRegression(**given, solver=solver)
    assert_optimal(ours, theirs, *UNLIKE)
    if solver == "auto":
        assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
        x = UNLIKE[0]
        np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=0.02)


def reference_logistic(**given):
    return their_logistic(**given, tol=1e-9, max_iter=10**5)


@pytest.mark.parametrize(("x", "y"), [(CANCER, MALIGNANT), (WINE, CULTIVAR)], ids=["2", "3"])
def test_logistic_regression_needs_no_scaled_variables(x, y):
    assert_optimal(LogisticRegression(), reference_logistic(l1_ratio=0), x, y)


@pytest.mark.parametrize("ratio", [0, 0.5, 1])
def test_more_classes_get_the_multinomial_loss(ratio):
    x, given = scale(WINE), {"C": 0.1, "l1_ratio": ratio}
    ours, theirs = LogisticRegression(**given, tol=1e-8), reference_logistic(**given)
    assert_optimal(ours, theirs, x, CULTIVAR)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3)
    scores = x @ ours.coef_.T + ours.intercept_
    expected = scores - logsumexp(scores, axis=1, keepdims=True)
    np.testing.assert_allclose(ours.predict_log_proba(x), expected)


def test_without_a_penalty_samples_that_can_be_separated_cost_nothing():
    x, y = UNLIKE
    telling = (np.arange(len(y)) < 40) * y
    rest = reference_logistic(C=np.inf, l1_ratio=0).fit(x[telling == 0], y[telling == 0])
    ours = LogisticRegression(penalty=None).fit(np.column_stack([x, telling]), y)
    least = objective(ours, rest, x[telling == 0], y[telling == 0])
    assert ours.report_.objective == pytest.approx(least, rel=1e-4)
    separated = LogisticRegression(penalty=None).fit(CANCER, MALIGNANT)
    assert separated.score(CANCER, MALIGNANT) == 1 and separated.n_iter_ < 60


@pytest.mark.parametrize("solver", ["auto", "transpose", "consensus"])
@pytest.mark.parametrize(
    "given",
    [
        {"loss": "hinge"},
        {"loss": "hinge", "C": 0.05, "fit_intercept": False},
        {"loss": "hinge", "C": 0.1, "intercept_scaling": 3},
        {"loss": "squared_hinge"},
    ],
    ids=str,
)
def test_the_svm_reaches_scikit_learns_objective(solver, given):
    theirs = svm.LinearSVC(**given, tol=1e-8, max_iter=10**6, random_state=0)
    assert_optimal(LinearSVC(**given, solver=solver), theirs, *UNLIKE)


def test_the_svm_fits_each_of_more_classes_against_the_rest():
    x, names = scale(WINE), np.array(["c", "a", "b"])[CULTIVAR]
    ours = LinearSVC(C=0.1, tol=1e-8).fit(x, names)
    theirs = svm.LinearSVC(C=0.1, loss="hinge", tol=1e-9, max_iter=10**6).fit(x, names)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    assert np.array_equal(ours.predict(x), theirs.predict(x))


MODELS = [
    Lasso(0.01),
    Lasso(0.01, solver="dual"),
    LogisticRegression(penalty="l1"),
    LinearSVC(),
    LinearSVC(solver="transpose"),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_neither_threads_nor_blocks_that_are_read_again_change_a_bit(model, tmp_path, monkeypatch):
    x, y = class_problem(600, 5)
    np.save(tmp_path / "x.npy", x)
    monkeypatch.setattr(rows, "_MOST_BLOCK_ROWS", 3 if model.solver == "dual" else 170)
    held = clone(model).set_params(threads=1).fit(x, y)
    monkeypatch.setattr(rows, "_HELD_SHARE", 0)
    streamed = clone(model).set_params(threads=3).fit(tmp_path / "x.npy", y)
    assert np.array_equal(held.coef_, streamed.coef_)


def test_the_lasso_reads_a_tall_file_once(tmp_path, monkeypatch):
    x, y = lasso_problem(70_000, 10)
    np.save(tmp_path / "x.npy", x)
    read, counts = rows.Rows.read, []

    def counted(self, part):
        counts.append(part.stop - part.start)
        return read(self, part)

    monkeypatch.setattr(rows.Rows, "read", counted)
    assert Lasso(0.1).fit(tmp_path / "x.npy", y).report_.passes == 1
    assert len(x) <= sum(counts) < len(x) + 100


@pytest.mark.parametrize("model", [Lasso(solver="transpose"), LinearSVC()], ids=repr)
def test_a_gram_matrix_beyond_the_budget_is_refused(model, monkeypatch):
    monkeypatch.setattr(Budget, "free", lambda self: 70_000_000)
    with pytest.raises(BudgetError, match="Gram matrix of 3,000 variables"):
        model.fit(*class_problem(10, 3000))


@pytest.mark.parametrize("model", [LogisticRegression(), LinearSVC()], ids=repr)
def test_a_fit_that_stops_short_says_so_and_bounds_its_excess(model):
    best = clone(model).fit(*UNLIKE).report_.objective
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        short = clone(model).set_params(max_iter=2).fit(*UNLIKE).report_
    assert (short.converged, short.stop_reason) == (False, "max_iter")
    assert short.objective / best - 1 <= short.duality_gap


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [LogisticRegression(C=0.01, penalty="l1"), LinearSVC()], ids=repr)
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "row 19999, column 5"), (1e200, "square")])
def test_a_bad_value_outside_the_starting_sample_is_refused(model, value, cause):
    x, y = class_problem(20_000, 6)
    x[-1, 5] = value
    with pytest.raises(InputError, match=cause):
        model.fit(x, y)


def test_a_logistic_fit_that_starts_from_a_sample_finds_a_rare_variable():
    x, y = class_problem(20_000, 6)
    x[:, 5] = np.arange(len(x)) == len(x) - 1
    ours = LogisticRegression(tol=1e-9).fit(x, y)
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(x, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=3e-3)


def test_a_stopped_fit_resumes_from_its_checkpoint_and_refuses_other_data(tmp_path, monkeypatch):
    whole = LogisticRegression().fit(CANCER, MALIGNANT)
    model, check, calls = LogisticRegression(checkpoint=tmp_path), Run.check, []

    def running_out(run):
        calls.append(run)
        run.stop_reason = "max_time" if len(calls) > 25 else None
        check(run)

    with monkeypatch.context() as patch, pytest.warns(ConvergenceWarning, match="max_time"):
        patch.setattr(Run, "check", running_out)
        model.fit(CANCER, MALIGNANT)
    assert model.score(CANCER, MALIGNANT) > 0.9
    assert model.fit(CANCER, MALIGNANT).n_iter_ < whole.n_iter_
    assert model.report_.objective == pytest.approx(whole.report_.objective, rel=1e-4)
    with pytest.raises(ValueError, match="other data"):
        model.fit(CANCER, 1 - MALIGNANT)


@pytest.mark.parametrize("model", [Lasso(), LogisticRegression(), LinearSVC()], ids=repr)
def test_scikit_learns_contract(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        check_estimator(model)
