"""Data on which the plain rules for alpha would mislead."""

import re

import numpy as np
import pytest
from network_cases import chain
from scipy.signal import lfilter

from ooc_precision import (
    Concord,
    GraphicalLasso,
    GreedyPrecision,
    InputError,
    NeighborhoodSelection,
)

pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


def notes(model):
    return " ".join(model.report_.notes)


def noise(n, p, seed=0):
    return np.random.default_rng(seed).standard_normal((n, p))


def test_large_shrinkage_is_noted_with_the_size_that_a_refit_gives():
    x, options = chain(800, 12), {"select": "ebic", "alphas": [0.42, 0.4]}
    shrunk, refitted = (GraphicalLasso(**options, refit=refit).fit(x) for refit in (False, True))
    said = re.search(r"about (\S+) where they would be (\S+) .* --refit", notes(shrunk)).groups()
    sizes = [abs(model.edges().partial_correlation).mean() for model in (shrunk, refitted)]
    assert list(map(float, said)) == pytest.approx(sizes, abs=0.02)
    assert "shrinks" not in notes(refitted)
    assert "shrinks" not in notes(GraphicalLasso(select="ebic", alphas=[0.04]).fit(x))


def test_a_path_that_jumps_from_no_edge_to_too_many_is_refined():
    x = 2.5 * noise(30, 1, seed=1) + noise(30, 90)
    model = GraphicalLasso(select="ebic", alphas=6).fit(x)
    assert model.report_.n_edges > 20 and "empty graph" not in notes(model)
    assert [point.alpha for point in model.path_] == sorted(p.alpha for p in model.path_)[::-1]
    ends = [model.path_[0].alpha, next(p.alpha for p in model.path_ if p.n_edges > 1000)]
    listed = GraphicalLasso(select="ebic", alphas=ends).fit(x)
    assert len(listed.path_) == 2 and listed.report_.n_edges == 0
    assert "jumps from it" in notes(listed) and "supports no edge" not in notes(listed)


def test_stars_is_refined_and_stays_within_its_limit():
    x = 2.5 * noise(60, 1, seed=1) + noise(60, 30)
    model = NeighborhoodSelection(select="stars", alphas=2, subsamples=4).fit(x)
    assert model.report_.n_edges > 0
    assert all(point.score <= 0.05 for point in model.path_ if point.alpha >= model.alpha_)


@pytest.mark.parametrize(
    "model", [GraphicalLasso(), GraphicalLasso(select="ebic", alphas=8), GreedyPrecision()]
)
@pytest.mark.parametrize("late", [False, True])
def test_pairs_that_share_few_samples_do_not_become_edges_by_chance(model, late):
    x = noise(400, 30)
    if late:
        x[:280, :12] = np.nan
    else:
        x[noise(400, 30, seed=1) > 0] = np.nan
    assert model.set_params(missing="pairwise").fit(x).report_.n_edges <= 4
    assert model.report_.n_samples == 400


def test_the_default_alpha_is_that_of_the_shared_samples():
    x = np.vstack([noise(70, 10), np.full((130, 10), np.nan)])
    x[70:80, 0] = 1.0
    expected = NeighborhoodSelection().fit(x[:70]).alpha_
    assert NeighborhoodSelection(missing="pairwise").fit(x).alpha_ == pytest.approx(expected)


def test_a_nearly_empty_variable_is_named_and_does_not_empty_the_graph():
    x = chain(300, 10)
    x[40:, 9] = np.nan
    model = NeighborhoodSelection(missing="pairwise").fit(x)
    assert (
        model.alpha_ < 0.2
        and "Far fewer values than the other variables have: column 9" in notes(model)
    )


@pytest.mark.parametrize("cls", [GraphicalLasso, Concord, NeighborhoodSelection])
def test_duplicates_are_named_and_get_no_weightless_edges(cls):
    copies = np.repeat(noise(25, 2, seed=1), 8, axis=1) * np.arange(1, 17) / 7
    x = np.column_stack([noise(25, 10), copies])
    model = cls(n_edges=10).fit(x)
    assert abs(model.edges().partial_correlation).min() > 1e-10
    assert re.search(r"only join duplicated variables: column 1\d = column 1\d", notes(model))
    assert cls(1.0).fit(x).report_.n_edges == 0


def test_an_indefinite_pairwise_s_is_blamed_on_the_gaps():
    x = chain(300, 10)
    x[6:, 9] = np.nan
    with pytest.raises(InputError, match="The gaps leave no solution"):
        NeighborhoodSelection(missing="pairwise").fit(x)


UNRELATED = {
    "rare values": (noise(200, 100) > 2) * 1.0,
    "heavy tails": noise(400, 100) / np.sqrt(np.random.default_rng(1).chisquare(5, (400, 1))),
    "time series": lfilter([1], [1, -0.6], noise(200, 100), axis=0),
    "resemble their neighbours": np.repeat(noise(100, 100), 2, axis=0),
}


@pytest.mark.filterwarnings("ignore:.*constant variables")
@pytest.mark.parametrize("cause", UNRELATED)
def test_a_default_alpha_that_lets_chance_through_is_doubted(cause):
    model = GraphicalLasso().fit(UNRELATED[cause])
    times = re.search(rf"due to chance.*{cause}.* about (\d+) times", notes(model))[1]
    assert 0.5 < int(times) * 0.05 * 100 / model.report_.n_edges < 2
    assert "chance" not in notes(GraphicalLasso(0.5).fit(UNRELATED[cause]))


@pytest.mark.parametrize("x", [noise(30, 300), chain(200, 50), noise(60, 40) + 2 * noise(60, 1, 1)])
def test_true_correlations_are_not_taken_for_chance(x):
    assert "chance" not in notes(GraphicalLasso().fit(x))
