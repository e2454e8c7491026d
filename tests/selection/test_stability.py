import numpy as np
import pandas as pd
import pytest
from network_cases import chain
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import GraphicalLasso, InputError, NeighborhoodSelection, load
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.runtime.errors import Stopped
from ooc_precision.selection.stability import Subsampling

X = chain(60, 20)


def shares_by_hand(model, x, subsamples, **fixed):
    alone, edges = clone(model).set_params(stability=None, **fixed), model.edges()
    graphs = [alone.fit(x[rows]).partial_correlation().toarray() != 0 for rows in subsamples]
    return np.mean(graphs, axis=0)[edges.source, edges.target]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cls", estimator_classes().values())
def test_stability_is_the_share_of_separate_fits_that_keep_an_edge(cls):
    x = np.c_[np.ones(60), np.arange(60) == 7, X]  # Constant in all samples, and in some.
    model = cls(stability=6, seed=3, threads=2).fit(x)
    fixed = {k: getattr(model, f"{k}_") for k in ("alpha", "min_gain") if hasattr(model, f"{k}_")}
    expected = shares_by_hand(model, x, Subsampling(60, 48, 3).draw(6), **fixed)
    assert model.report_.converged and expected.min() < expected.max() == 1
    np.testing.assert_array_equal(model.edges().stability, expected)
    pd.testing.assert_frame_equal(
        model.edges().filter(regex="^(?!.*stability)"), cls(threads=2).fit(x).edges()
    )


@pytest.mark.parametrize(("count", "refits"), [(3, 0), (4, 0), (6, 2)])
def test_the_subsamples_of_stars_are_not_fitted_again(count, refits, monkeypatch):
    x, calls, refit = chain(200, 20), [], NeighborhoodSelection._refit
    monkeypatch.setattr(NeighborhoodSelection, "_refit", lambda *a: calls.append(1) or refit(*a))
    path = {"select": "stars", "alphas": [0.6, 0.45, 0.05], "subsamples": 4}
    model = NeighborhoodSelection(stability=count, **path).fit(x)
    fixed = {"alpha": model.alpha_, "select": None, "alphas": None}
    expected = shares_by_hand(model, x, Subsampling(200, 141, 0).draw(count), **fixed)
    assert len(calls) == refits and expected.min() < 1
    np.testing.assert_array_equal(model.edges().stability, expected)


def test_stability_is_saved_and_a_plain_fit_forgets_it(tmp_path):
    model = GraphicalLasso(0.4, stability=3).fit(X)
    model.save(tmp_path / "model.h5")
    load(tmp_path / "model.h5").save(tmp_path / "edges.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "edges.csv").stability, model.edges().stability
    )
    assert "stability" not in model.set_params(stability=None).fit(X).edges()


@pytest.mark.parametrize("error", [Stopped("max_time"), InputError("No room.")])
def test_a_subsample_that_fails_costs_neither_the_fit_nor_the_others(error, tmp_path, monkeypatch):
    two, five = (GraphicalLasso(0.4, stability=count).fit(X).edges() for count in (2, 5))
    calls, refit = [], GraphicalLasso._refit

    def third_fails(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise error
        return refit(*arguments)

    monkeypatch.setattr(GraphicalLasso, "_refit", third_fails)
    model = GraphicalLasso(0.4, stability=5, checkpoint=tmp_path)
    with pytest.warns(ConvergenceWarning), pytest.warns(UserWarning, match="[23] of (the )?5"):
        pd.testing.assert_frame_equal(model.fit(X).edges(), two)
    assert not model.report_.converged
    pd.testing.assert_frame_equal(model.fit(X).edges(), five, atol=1e-3)
    assert model.report_.converged and len(calls) == 6


@pytest.mark.parametrize(
    ("parameters", "x", "message"),
    [
        ({"stability": 1}, X, "at least 2"),
        ({"stability": 5}, X[:3], "at least 4 samples"),
        ({"stability": 5, "precomputed": True, "n_samples": 60}, np.cov(X.T), "has no samples"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_cannot_be_subsampled_is_refused(parameters, x, message):
    with pytest.raises(InputError, match=message):
        GraphicalLasso(**parameters).fit(x)
