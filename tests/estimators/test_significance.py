import numpy as np
import pandas as pd
import pytest
from network_cases import chain
from scipy import signal, stats
from significance_oracle import dense_tests
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import InputError, PartialCorrelationTests, datasets, load
from ooc_precision.covariance import combined
from ooc_precision.runtime.memory import Budget
from ooc_precision.solvers.neighborhood.lassos import Lassos
from ooc_precision.solvers.significance import driver

WIDE = chain(100, 150)


def assert_equals_dense(model, expected):
    (i, j, z, q), edges = expected, model.edges()
    kept = q <= model.fdr
    assert model.report_.converged and kept.sum() > 30
    np.testing.assert_array_equal(edges[["source", "target"]], np.c_[i, j][kept])
    np.testing.assert_allclose(edges.z, z[kept], atol=1e-5)
    np.testing.assert_allclose(edges.p_value, 2 * stats.norm.sf(abs(z[kept])), rtol=1e-4)
    np.testing.assert_allclose(edges.q_value, q[kept], rtol=1e-4)


def test_z_and_the_edges_equal_those_of_a_dense_implementation(monkeypatch):
    x = datasets.sample(datasets.random_precision(300), 200).astype(float)
    expected = dense_tests(x)
    assert_equals_dense(PartialCorrelationTests(0.3, tol=1e-8).fit(x), expected)
    # A first screen that stops short of the cut is repeated.
    monkeypatch.setattr(driver, "_LEAST_CHANCE_PAIRS", 1)
    monkeypatch.setattr(driver, "_CHANCE_PAIRS_EACH", 0)
    assert_equals_dense(PartialCorrelationTests(tol=1e-8).fit(x), expected)


def test_covariates_take_their_degrees_of_freedom():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 8))
    x = chain(200, 60) + design @ rng.standard_normal((8, 60))
    basis = np.linalg.qr(np.c_[np.ones(200), design])[0]
    model = PartialCorrelationTests(tol=1e-8).fit(x, covariates=design)
    assert_equals_dense(model, dense_tests(x - basis @ (basis.T @ x), degrees_used=8))


@pytest.mark.parametrize("form", ["units", "precomputed", "disk", "constant"])
def test_the_form_of_the_input_changes_no_test(form, monkeypatch):
    expected, model, x = (
        PartialCorrelationTests(tol=1e-8).fit(WIDE),
        PartialCorrelationTests(),
        WIDE,
    )
    if form == "units":
        model.standardize, x = False, x * np.geomspace(1e-3, 1e3, 150)
    elif form == "precomputed":
        model.precomputed, model.n_samples, x = True, 100, np.cov(x.T, ddof=0)
    elif form == "disk":
        monkeypatch.setattr(combined, "_RESIDENT_SHARE", 1e-12)
        monkeypatch.setattr(Budget, "share", lambda *_, **__: 50_000)
    else:
        x = np.c_[np.ones(100), x]
    with pytest.warns() if form == "constant" else np.errstate():
        edges = model.set_params(tol=1e-8).fit(x).edges()
    edges[["source", "target"]] -= int(form == "constant")
    if form == "units":
        edges.precision *= np.prod(np.geomspace(1e-3, 1e3, 150)[edges[["source", "target"]]], 1)
    pd.testing.assert_frame_equal(edges, expected.edges(), rtol=1e-4)


def test_false_edges_are_few_and_intervals_cover_the_truth():
    truth = datasets.random_precision(200)
    roots = truth.diagonal() ** -0.5
    partial = -truth.toarray() * np.outer(roots, roots)
    fits = (PartialCorrelationTests().fit(datasets.sample(truth, 500, seed=k)) for k in range(3))
    edges = pd.concat(fit.edges() for fit in fits)
    true = partial[edges.source, edges.target]
    assert np.mean(true == 0) <= 0.06
    assert np.count_nonzero(true) >= 0.8 * 3 * (truth.nnz - 200) / 2
    assert 0.92 <= ((edges.ci_low < true) & (true < edges.ci_high))[true != 0].mean() < 0.995
    assert abs(edges.partial_correlation * np.sign(true) - abs(true))[true != 0].mean() < 0.04


def test_independent_noise_has_a_spread_of_one_and_seldom_an_edge():
    draws = np.random.default_rng(0).standard_normal((10, 100, 120))
    reports = [PartialCorrelationTests().fit(x).report_ for x in draws]
    assert sum(report.n_edges > 0 for report in reports) <= 2
    assert all(abs(report.z_spread - 1) < 0.06 for report in reports)


def test_a_time_series_is_corrected_with_a_warning():
    x = signal.lfilter([1], [1, -0.7], chain(600, 200), axis=0)
    with pytest.warns(UserWarning, match="spread of 1.[3-7].*divided by that"):
        edges = PartialCorrelationTests().fit(x).edges()
    true = edges.target == edges.source + 1
    assert true.sum() > 190 and true.mean() > 0.92


def test_few_variables_that_are_all_linked_keep_their_edges():
    x = datasets.sample(np.eye(5) + 0.5, 3000)
    with pytest.warns(UserWarning, match="too few to correct"):
        edges = PartialCorrelationTests().fit(x).edges()
    np.testing.assert_allclose(edges.partial_correlation, [-1 / 3] * 10, atol=0.06)


def test_sparse_counts_that_meet_by_chance_make_no_edges():
    rng = np.random.default_rng(0)
    x = np.log1p(rng.poisson(0.02, (600, 300)))
    x[:, 1] = np.where(rng.random(600) < 0.9, x[:, 0], x[:, 1])
    with pytest.warns(UserWarning, match="Sparse counts or outliers break the normal test"):
        edges = PartialCorrelationTests().fit(x).edges()
    assert (edges.source[0], edges.target[0]) == (0, 1) and len(edges) <= 3


def test_duplicates_are_joined_and_named():
    x = pd.DataFrame(chain(200, 12), columns=list("abcdefghijkl")).assign(twin=lambda d: -3 * d.e)
    with pytest.warns(UserWarning, match="all but exactly: column 4 .'e'., column 12 .'twin'"):
        model = PartialCorrelationTests().fit(x)
    edges = model.edges().set_index(["source", "target"])
    assert model.report_.converged and np.isfinite(edges).all(axis=None)
    assert edges.partial_correlation["e", "twin"] < -0.99


def test_unfinished_regressions_are_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not PartialCorrelationTests(max_iter=1).fit(WIDE).report_.converged


def test_a_stop_leaves_no_untested_edge_and_a_checkpoint_resumes(tmp_path, monkeypatch):
    model, save = PartialCorrelationTests(checkpoint=tmp_path), Lassos.save
    with monkeypatch.context() as patch, pytest.warns(ConvergenceWarning, match="max_time"):

        def save_and_stop(lassos, *state):
            save(lassos, *state)
            lassos._run.stop_reason = "max_time"

        patch.setattr(Lassos, "save", save_and_stop)
        patch.setattr("ooc_precision.runtime.checkpoint._LEAST_INTERVAL", 1e9)
        assert model.fit(WIDE).report_.n_edges == 0
    expected = PartialCorrelationTests().fit(WIDE).edges()
    monkeypatch.setattr(Lassos, "solve", lambda *_: pytest.fail("The regressions were repeated."))
    pd.testing.assert_frame_equal(model.fit(WIDE).edges(), expected)


def test_a_saved_model_keeps_its_tests_and_draws_their_null(tmp_path):
    model = PartialCorrelationTests().fit(WIDE)
    model.save(tmp_path / "model.h5")
    restored = load(tmp_path / "model.h5")
    pd.testing.assert_frame_equal(restored.edges(), model.edges())
    assert restored.report_.z_spread == model.report_.z_spread
    (axes,) = (each for each in restored.plot().axes if "null" in each.get_title("left"))
    assert sum(bar.get_height() * bar.get_width() for bar in axes.patches) == pytest.approx(1, 0.02)


@pytest.mark.parametrize("fdr", [0, 1, 5, "0.05"])
def test_a_rate_outside_0_to_1_is_refused(fdr):
    with pytest.raises(InputError, match="fdr"):
        PartialCorrelationTests(fdr).fit(WIDE)
