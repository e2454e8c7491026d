import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from network_cases import chain, glasso_violation, named_chain, on_correlation_scale
from scipy.io import mmwrite

from ooc_precision import Clime, GraphicalLasso, InputError, datasets
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.graph.tables import write_table

PENALIZED = [cls for cls in estimator_classes().values() if hasattr(cls, "alpha")]
WEIGHTED = [cls for cls in PENALIZED if cls._method != "joint"]
NAMES = ["007", "=1+1", "c", "d", "e", "f"]
FRAME = named_chain(NAMES)
LISTED = {(0, 1): np.inf, (5, 0): 0.0, (2, 3): 0.5, (3, 4): 1.5}
TABLE = pd.DataFrame(
    [(NAMES[i], NAMES[j], weight) for (i, j), weight in LISTED.items()],
    columns=["source", "target", "weight"],
)


def full_weights(default):
    weights = np.full((6, 6), default)
    for (i, j), weight in LISTED.items():
        weights[i, j] = weights[j, i] = weight
    return weights


@pytest.mark.parametrize("form", ["dict", "dense", "sparse", "table", "csv", "xlsx", "npz", "mtx"])
def test_every_form_of_weights_gives_the_weighted_optimum(form, tmp_path):

    sparse = sp.coo_array((list(LISTED.values()), np.array(list(LISTED)).T), (6, 6))
    held = {"dict": LISTED, "dense": full_weights(1.0), "sparse": sparse, "table": TABLE}
    writers = {
        "csv": lambda path: TABLE.to_csv(path, sep=";", decimal=",", index=False),
        "xlsx": lambda path: write_table(path, TABLE.columns, TABLE.astype(str).to_numpy()),
        "npz": lambda path: sp.save_npz(path, sparse),
        "mtx": lambda path: mmwrite(path, sparse),
    }
    if (weights := held.get(form)) is None:
        writers[form](weights := tmp_path / f"weights.{form}")
    theta = on_correlation_scale(GraphicalLasso(0.2, weights=weights).fit(FRAME))
    assert glasso_violation(FRAME, theta, 0.2 * full_weights(1.0)) <= 1e-4
    assert theta[0, 1] == 0 != theta[0, 5]


def test_listed_only_holds_all_other_pairs_at_zero():
    model = GraphicalLasso(0.2, weights=LISTED, listed_only=True).fit(FRAME)
    assert glasso_violation(FRAME, on_correlation_scale(model), 0.2 * full_weights(np.inf)) <= 1e-4
    assert model.report_.n_edges == 3
    assert model.set_params(alpha=None, n_edges=2).fit(FRAME).report_.n_edges == 2


@pytest.mark.parametrize("cls", WEIGHTED)
def test_weights_follow_their_variables_past_a_constant_one(cls):
    frame = FRAME.assign(flat=1.0)[["flat", *NAMES]]
    with pytest.warns(UserWarning, match="constant"):
        model = cls(0.3, weights={("c", "d"): np.inf, ("flat", "e"): 0}).fit(frame)
    assert model.precision_[3, 4] == model.precision_[0, 5] == 0 != model.precision_[2, 3]


def test_a_path_with_weights_still_starts_without_penalised_edges():
    model = GraphicalLasso(alphas=4, weights={(2, 3): 0.1}).fit(FRAME)
    assert model.path_[0].n_edges == 0


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({("c", "d"): -1}, "weight of 'c' and 'd' is -1"),
        ({("c", "d"): np.nan}, "is nan"),
        ({("c", "d"): 1, ("d", "c"): 2}, "two weights"),
        ({("c", "z"): 1}, "no variable 'z'"),
        (np.ones((3, 3)), "there are 6 variables"),
        ("absent.csv", "no file"),
        (3.5, "Give weights as"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(InputError, match=message):
        GraphicalLasso(0.2, weights=weights).fit(FRAME)


def test_a_refit_keeps_the_edges_and_matches_the_correlations_on_them():
    x = chain(40, 60)
    shrunk, refitted = (GraphicalLasso(0.4, refit=refit).fit(x) for refit in (False, True))
    support = shrunk.precision_.toarray() != 0
    theta = on_correlation_scale(refitted)
    np.testing.assert_array_equal(theta != 0, support)
    assert glasso_violation(x, theta, np.where(support, 0, np.inf)) <= 1e-4
    assert refitted.report_.converged


def test_a_refit_without_a_solution_keeps_the_penalised_estimate():
    x = chain(40, 5)
    x[:, 1] = x[:, 0]
    with pytest.warns(UserWarning, match="refit"):
        model = GraphicalLasso(0.3, refit=True).fit(x)
    assert glasso_violation(x, on_correlation_scale(model), 0.3) <= 1e-4
    assert not model.report_.converged


def test_adaptive_solves_again_with_less_penalty_on_strong_edges():
    x = chain(100, 20)
    strength = abs(
        GraphicalLasso(0.2, tol=1e-8).fit(x).partial_correlation().toarray() - np.eye(20)
    )
    penalties = 0.2 / (1 + strength / strength[strength > 0].mean())
    model = GraphicalLasso(0.2, tol=1e-8, adaptive=True).fit(x)
    assert glasso_violation(x, on_correlation_scale(model), penalties) <= 1e-6


@pytest.mark.parametrize(
    ("cls", "option"),
    [(cls, "refit") for cls in PENALIZED] + [(c, "adaptive") for c in WEIGHTED if c is not Clime],
)
def test_adaptive_and_refit_each_undo_some_shrinkage(cls, option):
    x, truth = chain(1000, 10), datasets.chain_precision(10)
    wanted = -truth.diagonal(1) / 1.25
    before, after = (
        abs(cls(0.2, **{option: on}).fit(x).partial_correlation().diagonal(1) - wanted).mean()
        for on in (False, True)
    )
    assert after < 0.8 * before


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:CLIME:UserWarning")
def test_adaptive_keeps_the_weight_of_an_edge_that_has_no_partial_correlation():
    indefinite = np.array([[1, 0.9, 0.9], [0.9, 1, 0.3], [0.9, 0.3, 1]])
    model = Clime(0.01, precomputed=True, n_samples=50, symmetrize=False)
    plain = model.fit(indefinite).precision_.toarray()
    assert plain.diagonal().max() < 0
    model.set_params(adaptive=True).fit(indefinite)
    assert model.report_.converged
    np.testing.assert_allclose(model.precision_.toarray(), plain)
