import json
import math
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from click.testing import CliRunner
from latent_oracle import admm, judge, on_scale_of_s, violation
from network_cases import HOSTILE_NAMES, chain
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import GraphicalLasso, InputError, LatentGraphicalLasso, datasets, load, metrics
from ooc_precision.cli.main import main
from ooc_precision.covariance.deflated import Deflated
from ooc_precision.covariance.pairs import join
from ooc_precision.covariance.prepare import prepare_variables
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.source import ArraySource
from ooc_precision.linalg.low_rank import largest_change
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import driver as glasso


def confounded(n, p, k, seed=0, strength=0.6):
    rng = np.random.default_rng(seed + 100)
    return chain(n, p, seed) + strength * rng.standard_normal((n, k)) @ rng.standard_normal((k, p))


SMALL, WIDE = confounded(300, 24, 2), confounded(80, 220, 3)


def assert_optimal(x, model):
    worst, objective = judge(x, model)
    assert model.report_.converged
    assert worst <= model.report_.kkt_residual + 1e-11
    assert objective == pytest.approx(model.report_.objective, abs=100 * model.tol)


@pytest.mark.parametrize(("alpha", "mu"), [(0.15, 1.5), (0.05, 0.2), (0.3, 0.05), (0.05, 20)])
def test_the_result_is_that_of_dense_admm(alpha, mu):
    model = LatentGraphicalLasso(alpha, mu=mu, tol=1e-7).fit(SMALL)
    s, theta, f = on_scale_of_s(SMALL, model)
    expected, low_rank = admm(s, alpha, mu)
    assert_optimal(SMALL, model)
    np.testing.assert_allclose(theta, expected, atol=1e-4)
    np.testing.assert_allclose(f @ f.T, low_rank, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.25, "mu": 7.0},
        {"alpha": 0.3, "rank": 0},
        {"alpha": 0.3, "rank": 5, "tol": 1e-8},
        {"alpha": 0.7, "rank": 2, "standardize": False},
    ],
    ids=str,
)
def test_wide_data_gets_an_optimum_of_the_wanted_rank(options):
    model = LatentGraphicalLasso(**options).fit(WIDE.astype(np.float32))
    assert_optimal(WIDE.astype(np.float32), model)
    assert model.loadings_.shape == (220, model.report_.rank)
    assert model.report_.rank == options.get("rank", 3) or "mu" in options


def test_a_rank_is_found_where_the_edges_take_over_the_first_guess():
    model = LatentGraphicalLasso(0.06, rank=4).fit(SMALL)
    assert_optimal(SMALL, model)
    assert model.report_.rank == 4
    assert LatentGraphicalLasso(0.06, mu=model.mu_).fit(SMALL).report_.rank == 4


def test_a_rank_that_no_mu_gives_is_warned_of():
    twins = scipy.linalg.block_diag(*[0.5 + 0.5 * np.eye(8)] * 2)
    with pytest.warns(UserWarning, match="No mu was found that gives rank 1"):
        model = LatentGraphicalLasso(0.4, rank=1, precomputed=True, n_samples=50).fit(twins)
    assert model.report_.converged


def test_a_weak_factor_is_found_behind_stronger_cliques():
    """Edges explain the first twelve components of S, and no step's vectors reach beyond them."""
    s = scipy.linalg.block_diag(*[0.9 + 0.1 * np.eye(6)] * 12, 0.03 + 0.97 * np.eye(130))
    model = LatentGraphicalLasso(0.1, mu=3, precomputed=True, n_samples=10**4).fit(s)
    assert model.report_.converged and model.report_.rank == 1
    penalty = 0.1 * (1 - np.eye(len(s)))
    assert violation(s, model.precision_.toarray(), model.loadings_, penalty, 3) <= 1e-4


@pytest.mark.parametrize("shape", [(10, 5), (30, 300), (400, 150), (3000, 20)])
def test_by_default_there_is_no_factor_in_noise_or_in_a_sparse_graph(shape):
    rng = np.random.default_rng(0)
    for x in (rng.standard_normal(shape), rng.standard_t(3, shape), chain(*shape)):
        model = LatentGraphicalLasso().fit(x)
        assert model.report_.converged and model.report_.rank == 0
    expected = GraphicalLasso(model.alpha_).fit(x).precision_
    np.testing.assert_allclose(model.precision_.toarray(), expected.toarray(), atol=1e-2)


@pytest.mark.parametrize("choice", [{}, {"select": "ebic", "alphas": 6}, {"n_edges": 149}], ids=str)
def test_the_graph_is_found_under_factors_that_hide_it_from_the_plain_fit(choice):
    x, truth = confounded(400, 150, 2), datasets.chain_precision(150)
    plain, model = GraphicalLasso(n_edges=149).fit(x), LatentGraphicalLasso(**choice).fit(x)
    assert_optimal(x, model)
    assert model.report_.rank == 2
    found, hidden = (metrics.edge_scores(each.precision_, truth).f1 for each in (model, plain))
    assert found > 0.7 and hidden < 0.3


@pytest.mark.filterwarnings("ignore:The choice is")
def test_cross_validation_scores_the_folds_with_their_factors():
    model = LatentGraphicalLasso(select="cv", alphas=[0.3], folds=2, mu=2, tol=1e-6).fit(SMALL)
    total = 0.0
    for fold in np.array_split(np.random.default_rng(0).permutation(300), 2):
        part = LatentGraphicalLasso(0.3, mu=2, tol=1e-6).fit(np.delete(SMALL, fold, axis=0))
        total -= (part.score(SMALL[fold]) + np.log(part.scale_).sum()) / 2 / 24
    assert model.path_[0].score == pytest.approx(total, rel=1e-5)


def test_a_refit_has_factors_of_its_own_and_no_penalty_on_its_edges():
    model = LatentGraphicalLasso(0.3, mu=0.8, refit=True).fit(SMALL)
    s, theta, f = on_scale_of_s(SMALL, model)
    assert model.report_.converged and f.size
    assert violation(s, theta, f, np.where(theta == 0, np.inf, 0), 0.8) <= 1e-4


def test_the_distribution_is_that_of_theta_less_l(tmp_path):
    x = np.column_stack([SMALL * np.geomspace(0.1, 10, 24) + 3, np.ones(300)])
    with pytest.warns(UserWarning, match="constant"):
        LatentGraphicalLasso(0.2, rank=2).fit(x).save(tmp_path / "model.h5")
    model = load(tmp_path / "model.h5")
    precision = model.precision_.toarray() - model.loadings_ @ model.loadings_.T
    covariance, centred = np.linalg.inv(precision), x - x.mean(axis=0)
    np.testing.assert_allclose(model.get_precision(), precision, atol=1e-12)
    np.testing.assert_allclose(model.covariance_, covariance, atol=1e-8)
    np.testing.assert_allclose(model.covariance_columns([3, 1]), covariance[:, [3, 1]], atol=1e-7)
    np.testing.assert_allclose(model.mahalanobis(x), (centred @ precision * centred).sum(axis=1))
    assert model.score(x) == pytest.approx(
        multivariate_normal(cov=covariance).logpdf(centred).mean()
    )
    assert not model.loadings_[-1].any()


def test_the_command_writes_the_loadings_with_their_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [*HOSTILE_NAMES, *(f"v{k}" for k in range(16))]
    pd.DataFrame(SMALL, columns=names).to_csv("x.csv", index=False)
    line = "fit x.csv --method latent --alpha 0.2 --rank 2 --json -o m.h5 -o m.npz -o loadings.xlsx"
    result, model = CliRunner().invoke(main, line.split()), load("m.h5")
    assert result.exit_code == 0
    assert f"given 2 hidden factors at mu {json.loads(result.stdout)['mu']}" in result.stderr
    pd.testing.assert_frame_equal(pd.read_excel("loadings.xlsx"), model.loadings())
    assert model.loadings().variable.tolist() == names == np.load("m.npz")["names"].tolist()
    np.testing.assert_array_equal(np.load("m.npz")["loadings"], model.loadings_)
    assert (sp.load_npz("m.npz") != model.precision_).nnz == 0
    assert "Loadings of the hidden factors" in model.plot().axes[3].get_title(loc="left")


def test_a_stop_leaves_a_distribution_and_the_same_call_resumes(tmp_path):
    fits, solve = [], glasso.solve

    def counted(*arguments):
        if len(fits) == 5:
            arguments[-1].check = mock.Mock(side_effect=Stopped)
        fits.append(solve(*arguments))
        return fits[-1]

    model = LatentGraphicalLasso(0.25, rank=3, tol=1e-8, checkpoint=tmp_path)
    with mock.patch.object(glasso, "solve", counted), pytest.warns(ConvergenceWarning):
        model.fit(WIDE)
    assert model.report_.n_edges > 100 and model.report_.rank == 3
    assert model.report_.kkt_residual == math.inf and math.isfinite(model.score(WIDE))
    assert_optimal(WIDE, model.fit(WIDE))
    assert model.n_iter_ <= LatentGraphicalLasso(0.25, rank=3, tol=1e-8).fit(WIDE).n_iter_ - 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["latent.npz", "manifest.npz"]


def test_max_iter_gives_a_true_bound():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = LatentGraphicalLasso(0.25, max_iter=3).fit(WIDE)
    assert model.tol < judge(WIDE, model)[0] <= model.report_.kkt_residual < 1


def test_a_plan_counts_the_pairs_that_the_factors_leave():
    model = LatentGraphicalLasso(0.3)
    plan, edges = model.plan(WIDE), model.fit(WIDE).report_.n_edges
    assert plan.n_pairs < 2 * edges < GraphicalLasso(0.3).plan(WIDE).n_pairs / 10
    assert plan.n_edges == pytest.approx(edges, rel=0.2)
    assert "about 3 hidden factors" in plan.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": 1, "rank": 1}, "Give only one"),
        ({"mu": 0}, "mu must be a finite number above 0"),
        ({"rank": 24}, "below the 24 variables"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        LatentGraphicalLasso(**options).fit(SMALL)


@pytest.mark.parametrize("form", ["samples", "streamed", "dense"])
def test_s_less_its_factors_answers_as_the_dense_matrix_does(form):
    rng, s, everyone = np.random.default_rng(0), np.corrcoef(WIDE.T), np.arange(220)
    with Run(threads=2) as run:
        if form == "streamed":
            run.budget.free, run.budget._least_shared = lambda: 200_000, 0
        whole = prepare_variables(ArraySource(WIDE), True, run).covariance
        left = Deflated(DenseCovariance(s, 80) if form == "dense" else whole, np.zeros((220, 0)))
        u = 0.15 * rng.standard_normal((220, 3))
        np.testing.assert_allclose(left.whole.times(u, run), s @ u, atol=1e-12)
        for step in (0, 1e-3, 0.05):  # The second lies within the first screen's slack.
            u = u + step * rng.standard_normal(u.shape)
            left, expected = left.moved_to(u), s - u @ u.T
            rows, columns, values = join(left.screen(0.4, run).chunks())
            found = sp.coo_array((values, (rows, columns)), s.shape).toarray()
            np.testing.assert_allclose(found, np.triu(expected * (abs(expected) > 0.4), 1))
        np.testing.assert_allclose(left.entries(rows, columns, run), values)
        np.testing.assert_allclose(left.block(everyone, everyone, run), expected, atol=1e-12)
        std = np.sqrt(expected.diagonal())
        rough = left.rough_correlations(everyone, everyone, run)
        assert abs(rough - expected / std / std[:, None]).max() <= left.rough_error < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_on_a_change_of_factors_holds_and_is_close(seed):
    rng = np.random.default_rng(seed)
    old = rng.standard_t(3, (400, seed % 4)) * 10.0 ** -np.arange(seed % 4)
    new = np.pad(old, ((0, 0), (0, seed % 2))) + 10.0 ** -(seed % 5) * rng.standard_normal((400, 1))
    largest = abs(new @ new.T - old @ old.T).max()
    assert largest * (1 - 1e-9) <= largest_change(old, new) <= 3 * largest
