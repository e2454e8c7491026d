import numpy as np
import pandas as pd
import pytest
from clime_oracle import HARD_KINDS, assert_solves, correlated, covariance_of, hard_data

from ooc_precision import Clime, load
from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.clime import active_set


def standardized(model):
    return model.precision_.toarray() * np.outer(model.scale_, model.scale_)


@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_raw_columns_are_returned_in_the_units_of_the_data(solver):
    x = correlated(60, 12) * np.geomspace(1e-6, 1e6, 12)
    model = Clime(0.2, solver=solver, symmetrize=False).fit(x)
    assert_solves(covariance_of(x), standardized(model), 0.2, tol=1e-4)
    assert model.report_.converged
    np.testing.assert_array_equal(model.column_alpha_, np.full(12, 0.2))


def test_symmetrize_keeps_the_entry_of_smaller_magnitude():
    x = correlated(60, 30)
    raw = Clime(0.15, symmetrize=False).fit(x).precision_.toarray()
    kept = Clime(0.15).fit(x).precision_
    assert abs(raw - raw.T).max() > 0.01
    np.testing.assert_allclose(kept.toarray(), np.where(abs(raw) <= abs(raw.T), raw, raw.T))
    assert (kept != kept.T).nnz == 0
    assert kept.data.all()


def test_raised_columns_are_named_and_saved_past_a_constant_one(tmp_path):
    frame = pd.DataFrame(correlated(200, 5), columns=["flat", "a", "b", "twin", "c"])
    frame["flat"], frame["twin"] = 1.0, -2 * frame["a"]
    with pytest.warns(UserWarning) as caught:
        model = Clime(0.3).fit(frame)
    assert any("column 1 ('a'), column 3 ('twin')]" in str(w.message) for w in caught)
    assert any("'twin'" in note for note in model.report_.notes)
    assert model.report_.converged
    assert (model.precision_.diagonal() > 0).all()
    model.save(tmp_path / "model.h5")
    np.testing.assert_array_equal(
        load(tmp_path / "model.h5").column_alpha_, [0.3, 0.5, 0.3, 0.5, 0.3]
    )


@pytest.mark.parametrize("standardize", [True, False])
def test_the_default_alpha_admits_few_chance_edges_at_any_scale(standardize):
    x = 1000 * np.random.default_rng(0).standard_normal((400, 300))
    model = Clime(standardize=standardize).fit(x)
    assert 5 <= model.report_.n_edges <= 30  # One variable in ten has a chance neighbour.


def test_alpha_zero_is_the_inverse_where_there_is_one():
    x = correlated(50, 8)
    np.testing.assert_allclose(standardized(Clime(0).fit(x)), np.linalg.inv(covariance_of(x)))
    for singular in (x[:6], np.column_stack([x, x[:, 0] - x[:, 1]])):
        with pytest.raises(InputError, match="singular"):
            Clime(0).fit(singular)


def test_a_large_alpha_gives_the_shrunk_diagonal_and_then_zero():
    x = correlated(50, 8)
    np.testing.assert_allclose(standardized(Clime(0.6).fit(x)), 0.4 * np.eye(8))
    with pytest.warns(UserWarning, match="diagonal is not positive"):
        assert Clime(1.5).fit(x).precision_.nnz == 0


def test_scales_beyond_double_precision_are_refused_without_standardize():
    with pytest.raises(InputError, match="standardize=True"):
        Clime(0.3, standardize=False).fit(correlated(50, 2) * [1e-12, 1e12])


def test_listed_only_is_refused():
    weights = pd.DataFrame({"source": [0], "target": [1], "weight": [1.0]})
    with pytest.raises(InputError, match="listed_only does not apply"):
        Clime(0.3, weights=weights, listed_only=True).fit(correlated(50, 4))


def test_the_same_bits_come_from_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_UNSCREENED", 0)
    x = correlated(50, 300)
    one, two = (Clime(0.33, threads=threads).fit(x).precision_ for threads in (1, 2))
    assert (one != two).nnz == 0


@pytest.mark.filterwarnings("ignore:CLIME")
@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.parametrize("most_unscreened", [0, 1000])
def test_hard_data_gets_a_certified_optimum(kind, most_unscreened, monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_UNSCREENED", most_unscreened)
    cases = [(2, 5, 0.3), (3, 1, 0.3), (3, 2, 0.01), (10, 120, 0.01), (40, 12, 0.05), (30, 40, 0.4)]
    for seed, (n, p, alpha) in enumerate(cases):
        x = hard_data(kind, n, p, seed)
        model = Clime(alpha, symmetrize=False).fit(x)
        theta = standardized(model)
        # The LP solver cannot judge a column whose entries dwarf its tolerance.
        judged = [j for j in (0, p // 3) if abs(theta[:, j]).max() < 1e5][: 1 + (p < 100)]
        assert model.report_.converged
        assert_solves(covariance_of(x), theta, model.column_alpha_, tol=1e-4, columns=judged)
