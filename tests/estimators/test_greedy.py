import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from clime_oracle import HARD_KINDS, correlated, covariance_of, hard_data
from greedy_oracle import assert_selected, gains, objective, standardized
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import BudgetError, GreedyPrecision, datasets, load
from ooc_precision.metrics import edge_scores
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.memory import Budget
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy import correlations, driver, steps

LOOPY = datasets.sample(datasets.random_precision(540), 150)


def best_on_pair(s, theta, i, j, edge):
    """The least objective over the pair's diagonal and, if `edge`, its own entry."""

    def value(change):
        moved = theta.copy()
        moved[[i, j], [i, j]] += change[:2]
        moved[i, j] = moved[j, i] = change[2] if edge else 0
        return objective(s, moved) if np.linalg.eigvalsh(moved)[0] > 0 else 1e9

    start = [abs(theta[i, j])] * 2 + [0.01]
    return minimize(value, start, method="Nelder-Mead", options={"fatol": 1e-9}).fun


def test_no_edge_is_worth_adding_or_removing_by_direct_search():
    x = correlated(200, 7)
    model = GreedyPrecision(0.02).fit(x)
    s, theta = covariance_of(x), standardized(model)
    assert 6 < model.report_.n_edges < 21
    assert model.report_.objective == pytest.approx(objective(s, theta))
    for i, j in itertools.combinations(range(7), 2):
        change = best_on_pair(s, theta, i, j, theta[i, j] == 0) - objective(s, theta)
        if theta[i, j]:
            assert change >= 0.01
        else:
            assert -change == pytest.approx(gains(s, np.linalg.inv(theta))[i, j], abs=1e-6)
            assert -change <= 0.02


def test_a_backward_step_removes_the_strongest_but_false_edge():
    rng = np.random.default_rng(0)
    causes = rng.standard_normal((4000, 3))
    x = np.column_stack([causes.sum(axis=1)[:, None] + rng.standard_normal((4000, 2)), causes])
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert GreedyPrecision(max_iter=1).fit(x).precision_[0, 1] != 0
    model = GreedyPrecision().fit(x)
    assert model.precision_[0, 1] == 0
    assert model.report_.n_edges == 9


def test_the_first_round_is_the_best_forest():
    x = correlated(80, 40)
    with pytest.warns(ConvergenceWarning):
        found = GreedyPrecision(0.01, max_iter=1).fit(x).precision_
    tree = minimum_spanning_tree(np.triu(1 - abs(covariance_of(x)), 1))
    assert edge_scores(found, tree).f1 == 1


def test_a_nearly_singular_chain_is_recovered_through_float32_slabs(monkeypatch):
    monkeypatch.setattr(correlations, "_SLOW_IN_FLOAT64", 0)
    steps = np.random.default_rng(0).standard_normal((600, 700))
    steps[:, 0] *= 70
    x = steps.cumsum(axis=1).astype(np.float32)
    model = GreedyPrecision().fit(x)
    assert_selected(x, model)
    assert edge_scores(model.precision_, sp.eye_array(700, k=1)).f1 > 0.99


@pytest.mark.parametrize("min_gain", [None, 0.085])
def test_many_variables_give_the_same_graph_under_any_threads_and_budget(min_gain, monkeypatch):
    monkeypatch.setattr(steps, "_BLOCK", 100)
    model = GreedyPrecision(min_gain, threads=2).fit(LOOPY)
    assert_selected(LOOPY, model)
    assert (GreedyPrecision(min_gain, threads=1).fit(LOOPY).precision_ != model.precision_).nnz == 0
    monkeypatch.setattr(Budget, "require", lambda *_: None)
    monkeypatch.setattr(Budget, "free", lambda _: 700_000)
    monkeypatch.setattr(Budget, "_least_shared", 0)
    assert abs(GreedyPrecision(min_gain).fit(LOOPY).precision_ - model.precision_).max() < 1e-6


def test_the_default_gain_admits_few_chance_edges():
    model = GreedyPrecision().fit(np.random.default_rng(0).standard_normal((50, 3000)))
    assert 6 <= model.report_.n_edges <= 26  # One variable in a hundred has a chance neighbour.


@pytest.mark.parametrize("most", [0, 1, 25, 70])
def test_max_edges_is_filled_with_strong_edges(most):
    x = correlated(500, 40)
    model = GreedyPrecision(1e-3, max_edges=most).fit(x)
    assert_selected(x, model, complete=False)
    assert model.report_.n_edges == most
    assert np.count_nonzero(model.precision_.diagonal(1)) == min(most, 39)


def test_a_large_cap_is_filled_within_clusters_almost_as_well(monkeypatch):
    noise = np.random.default_rng(0).standard_normal((300, 18, 18))
    x = gaussian_filter(noise, (0, 1, 1)).reshape(300, -1)
    in_turn = GreedyPrecision(0.01, max_edges=700).fit(x).report_
    monkeypatch.setattr(driver, "_AMPLE_ROOM", 100)
    monkeypatch.setattr(steps, "_BLOCK", 100)
    model = GreedyPrecision(0.01, max_edges=700).fit(x)
    assert_selected(x, model, complete=False)
    assert model.report_.n_edges == 700
    assert model.report_.n_iter < in_turn.n_iter
    assert 324 - model.report_.objective > 0.95 * (324 - in_turn.objective)


@pytest.mark.filterwarnings("ignore:More edges among")
def test_clusters_leave_a_valid_result_where_the_cap_is_not_reached(monkeypatch):
    monkeypatch.setattr(driver, "_AMPLE_ROOM", 5)
    plain = correlated(100, 60)
    for x in (plain, np.column_stack([plain, plain[:, 0] + plain[:, 30]])):
        model = GreedyPrecision(0.05, max_edges=220).fit(x)
        assert model.report_.n_edges < 220
        assert_selected(x, model, complete=x is plain)


def test_a_tiny_gain_gives_the_inverse_in_the_units_of_the_data(tmp_path):
    x = correlated(300, 6) * np.geomspace(0.1, 10, 6)
    model = GreedyPrecision(1e-12, standardize=False).fit(x)
    s = covariance_of(x, standardize=False)
    np.testing.assert_allclose(model.precision_.toarray(), np.linalg.inv(s), rtol=1e-3)
    assert model.report_.objective == pytest.approx(objective(s, np.linalg.inv(s)))
    model.save(tmp_path / "model.h5")
    assert load(tmp_path / "model.h5").min_gain_ == 1e-12


def test_duplicates_are_named_and_left_unjoined():
    frame = pd.DataFrame(correlated(200, 4), columns=["a", "b", "c", "twin"])
    frame["twin"] = -2 * frame["a"]
    with pytest.warns(UserWarning, match=r"duplicate others, such as .*'a'.*'twin'"):
        model = GreedyPrecision().fit(frame)
    assert model.precision_[0, 3] == 0
    assert_selected(frame.to_numpy(), model)


def test_an_edge_that_leaves_no_maximum_is_named_and_left_out():
    x = np.random.default_rng(0).standard_normal((200, 5))
    x[:, 2], x[:, 4] = x[:, 0] + x[:, 1], x[:, 3] + x[:, 4]
    with pytest.warns(UserWarning, match=r"among \[column 0, column 1\] left the likelihood"):
        model = GreedyPrecision().fit(x)
    assert_selected(x, model, complete=False)
    assert model.report_.n_edges == 3


@pytest.mark.filterwarnings("ignore:Some variables duplicate|More edges among")
@pytest.mark.parametrize("kind", HARD_KINDS)
def test_hard_data_gets_a_certified_result(kind):
    cases = [(2, 5, 0.1), (3, 1, None), (3, 9, 0.01), (10, 20, 0.4), (40, 12, 0.01), (30, 40, None)]
    for seed, (n, p, min_gain) in enumerate(cases):
        x = hard_data(kind, n, p, seed)
        model = GreedyPrecision(min_gain).fit(x)
        assert_selected(x, model, not any("More edges" in note for note in model.report_.notes))


@pytest.mark.parametrize("checks", [3, 25, 90])
def test_a_stopped_fit_is_valid_and_resumes_to_the_same_bits(checks, tmp_path, monkeypatch):
    whole, asked = GreedyPrecision(0.085).fit(LOOPY), itertools.count()
    monkeypatch.setattr(Checkpoint, "due", lambda self: self.enabled)

    def stopping(run):
        if run.checkpoint.load("manifest") and next(asked) >= checks:
            run.stop_reason = "max_time"
        return run.stop_reason is not None

    with monkeypatch.context() as patch, pytest.warns(ConvergenceWarning, match="max_time"):
        patch.setattr(Run, "stopping", stopping)
        theta = standardized(GreedyPrecision(0.085, checkpoint=tmp_path).fit(LOOPY))
    assert abs(covariance_of(LOOPY) - np.linalg.inv(theta))[theta != 0].max() < 1e-4
    resumed = GreedyPrecision(0.085, checkpoint=tmp_path).fit(LOOPY)
    assert (resumed.precision_ != whole.precision_).nnz == 0


def test_a_graph_that_outgrows_the_budget_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr("ooc_precision.solvers.greedy.model._BYTES_PER_ENTRY", 10**12)
    with pytest.raises(BudgetError, match="raise min_gain, or set max_edges"):
        GreedyPrecision().fit(LOOPY)
