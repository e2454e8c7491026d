import numpy as np
import pytest
from network_cases import chain
from scipy.stats import multivariate_normal

from ooc_precision import GraphicalLasso, InputError, NeighborhoodSelection, datasets
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.metrics import edge_scores

PENALIZED = [cls for cls in estimator_classes().values() if hasattr(cls, "alpha")]
NOISE = np.random.default_rng(0).standard_normal((100, 30))
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


def notes(model):
    return " ".join(model.report_.notes)


def test_the_default_alpha_lets_one_variable_in_ten_have_a_chance_neighbour():
    x = np.random.default_rng(0).standard_normal((50, 1500))
    alpha = NeighborhoodSelection().fit(x).alpha_
    exceeding = (abs(np.corrcoef(x.T) - np.eye(1500)) > alpha).any(axis=0)
    assert exceeding.mean() == pytest.approx(0.1, abs=0.03)
    scaled = NeighborhoodSelection(standardize=False).fit(10 * x)
    assert scaled.alpha_ == pytest.approx(100 * alpha, rel=0.05)


@pytest.mark.parametrize("cls", PENALIZED)
@pytest.mark.parametrize("wanted", [1, 40, 200])
def test_the_wanted_edges_are_found_and_the_alpha_can_be_given_again(cls, wanted):
    x = chain(60, 80) + NOISE[:60, :1]
    model = cls(n_edges=wanted).fit(x)
    assert model.report_.converged
    assert abs(model.report_.n_edges - wanted) <= 0.05 * wanted
    assert abs(cls(model.alpha_).fit(x).report_.n_edges - model.report_.n_edges) <= wanted / 50


def test_an_edge_count_out_of_reach_is_reported():
    with pytest.raises(InputError, match="have 10 pairs"):
        GraphicalLasso(n_edges=11).fit(chain(50, 5))
    model = GraphicalLasso(n_edges=10, weights={(0, 1): np.inf}).fit(chain(50, 5))
    assert model.report_.n_edges == 9
    assert "No alpha was found" in notes(model)


def test_ebic_is_that_of_the_maximum_likelihood_on_each_graph():
    """On a forest, the likelihood has a closed form in the edges' correlations."""
    x, gamma = chain(400, 12), 0.3
    model = GraphicalLasso(select="ebic", alphas=[0.9, 0.5, 0.42], gamma=gamma).fit(x)
    for point in model.path_:
        r = 0.999 * np.corrcoef(x.T)[np.triu(point.precision.toarray(), 1) != 0]
        cost = np.log(400) + 4 * gamma * np.log(12)
        expected = 400 * (12 + np.log(1 - r**2).sum()) + cost * len(r)
        assert point.score == pytest.approx(expected, abs=0.1)
    assert model.alpha_ == 0.42
    assert "dense end of the path" in notes(model)


@pytest.mark.parametrize("cls", PENALIZED)
def test_ebic_comes_near_the_best_graph_of_the_path(cls):
    model, truth = cls(select="ebic").fit(chain(150, 100)), datasets.chain_precision(100)
    best = max(edge_scores(point.precision, truth).f1 for point in model.path_)
    assert edge_scores(model.precision_, truth).f1 >= best - 0.05 > 0.9
    assert f"Chose alpha {model.alpha_:g} for the lowest EBIC" in notes(model)


def test_on_noise_ebic_chooses_the_empty_graph_and_says_so():
    with pytest.warns(UserWarning, match="empty graph"):
        model = GraphicalLasso(select="ebic", gamma=1).fit(NOISE)
    assert model.report_.n_edges == 0
    assert "empty graph" in notes(model)


def test_leave_one_out_loss_is_the_held_out_likelihood_of_separate_fits():
    x, options = chain(8, 4) * [1, 2, 1, 0.5], {"standardize": False, "tol": 1e-8}
    model = GraphicalLasso(select="cv", folds=8, alphas=[0.4, 0.1], **options).fit(x)
    for point in model.path_:
        fits = [GraphicalLasso(point.alpha, **options).fit(np.delete(x, k, 0)) for k in range(8)]
        densities = [
            multivariate_normal(fit.location_, np.linalg.inv(fit.precision_.toarray())).logpdf(row)
            for fit, row in zip(fits, x, strict=True)
        ]
        assert point.score == pytest.approx(-np.mean(densities) / 4, rel=1e-5)
    assert model.alpha_ == min(model.path_, key=lambda point: point.score).alpha


@pytest.mark.parametrize("cls", [cls for cls in PENALIZED if cls._method != "joint"])
def test_cross_validation_keeps_the_true_edges_and_follows_its_seed(cls):
    x, options = chain(120, 15), {"select": "cv", "folds": 3, "alphas": 6}
    first, again, other = (cls(**options, seed=seed).fit(x) for seed in (1, 1, 2))
    assert edge_scores(first.precision_, datasets.chain_precision(15)).recall == 1
    assert first.alpha_ > first.path_[-1].alpha
    assert first.path_[2].score == again.path_[2].score != other.path_[2].score


def test_stars_takes_the_last_alpha_before_subsamples_disagree():
    model = GraphicalLasso(select="stars", subsamples=6, instability=0.03).fit(chain(400, 25))
    *stable, unstable = model.path_
    assert max(point.score for point in stable) <= 0.03 < unstable.score
    assert model.alpha_ == stable[-1].alpha
    assert edge_scores(model.precision_, datasets.chain_precision(25)).f1 > 0.9


@pytest.mark.parametrize(("select", "message"), [("cv", "too few for 5"), ("stars", "at least 4")])
def test_resampling_refuses_too_few_samples(select, message):
    with pytest.raises(InputError, match=message):
        GraphicalLasso(select=select).fit(chain(3, 4))


@pytest.mark.parametrize("select", ["ebic", "cv", "stars"])
@pytest.mark.filterwarnings("ignore:.*constant variable")
def test_selection_survives_gaps_duplicates_constants_and_a_single_variable(select):
    x = chain(60, 8)
    x[:, 1], x[:, 4], x[1:, 6], x[3, 0] = x[:, 2], 1, 0, np.nan
    options = {"select": select, "alphas": 5, "subsamples": 3, "folds": 3}
    model = GraphicalLasso(**options, missing="mean", data_transform="nonparanormal").fit(x)
    assert model.report_.converged
    assert not any(point.error for point in model.path_[:2])
    assert GraphicalLasso(**options).fit(x[:, 2:3]).report_.n_edges == 0
