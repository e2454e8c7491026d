import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from reading_tools import whole
from sklearn.base import clone

from ooc_precision import GraphicalLasso, InputError, datasets, load
from ooc_precision.cli.main import main
from ooc_precision.data import source as sources
from ooc_precision.data.opening import open_source
from ooc_precision.data.transforms import transformed

RNG = np.random.default_rng(0)
LATENT = datasets.sample(datasets.chain_precision(12), 90, seed=0).astype(float)
COUNTS = RNG.poisson(np.exp(1.5 + LATENT) * RNG.uniform(0.5, 4, (90, 1)))
PRICES = 50 * np.exp(np.cumsum(LATENT / 100, axis=0))


def clr(counts):
    logs = np.log([np.where(row == 0, row[row > 0].min() / 2, row) for row in counts])
    return logs - np.nanmean(logs, axis=1, keepdims=True)


#: The raw data, and the transform as a textbook writes it.
ORACLES = {
    "clr": (COUNTS, clr),
    "log-counts": (COUNTS, lambda x: np.log1p(1e4 * x / np.nansum(x, axis=1, keepdims=True))),
    "returns": (PRICES, lambda x: np.log(x[1:] / x[:-1])),
    "difference": (PRICES, lambda x: x[1:] - x[:-1]),
}


def view(data, name, run):
    return transformed(open_source(data, run), name, run)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("name", ORACLES)
def test_any_block_is_that_of_the_formula_and_gaps_stay(name, form, run, monkeypatch):
    monkeypatch.setattr(sources, "TILE_VALUES", 50)
    raw, formula = ORACLES[name]
    raw = np.where(np.eye(90, 12, -5), np.nan, raw)
    source, expected = view(form(raw), name, run), formula(raw)
    assert_allclose(whole(source), expected, atol=1e-12)
    assert_allclose(source.read(slice(7, 31), slice(2, 9)), expected[7:31, 2:9], atol=1e-12)
    assert_array_equal(source.input_rows(), np.arange(90)[-len(expected) :])


def test_unsigned_levels_may_fall(run):
    assert_array_equal(whole(view(np.array([[5], [3]], "u1"), "difference", run)), [[-2]])


def test_counts_and_their_shares_have_the_same_log_ratios(run):
    source = view(COUNTS / COUNTS.sum(axis=1, keepdims=True), "clr", run)
    assert_allclose(whole(source), clr(COUNTS), atol=1e-12)
    assert f"{np.count_nonzero(COUNTS == 0)} zero(s)" in source.notes[0]


@pytest.mark.parametrize("name", ORACLES)
def test_a_saved_model_fits_and_scores_as_on_transformed_data(name, tmp_path):
    raw, formula = ORACLES[name]
    plain = GraphicalLasso(0.2).fit(formula(raw[:60]))
    GraphicalLasso(0.2, data_transform=name).fit(raw[:60]).save(tmp_path / "model.h5")
    model = load(tmp_path / "model.h5")
    assert model.report_.n_edges == plain.report_.n_edges > 0
    assert model.score(raw[60:]) == pytest.approx(plain.score(formula(raw[60:])))


@pytest.mark.filterwarnings("ignore:The choice is the dense end")
def test_folds_and_plans_are_cut_from_the_returns_not_the_prices():
    returns = ORACLES["returns"][1](PRICES)
    plain = GraphicalLasso(select="cv", alphas=[0.4, 0.2], folds=2)
    model = clone(plain).set_params(data_transform="returns").fit(PRICES)
    assert_allclose([p.score for p in model.path_], [p.score for p in plain.fit(returns).path_])
    plan = GraphicalLasso(0.2, data_transform="returns").plan(PRICES)
    assert (plan.n_samples, plan.n_edges) == (89, GraphicalLasso(0.2).fit(returns).report_.n_edges)


def test_a_checkpoint_belongs_to_its_transform(tmp_path):
    model = GraphicalLasso(0.2, data_transform="clr", checkpoint=tmp_path)
    assert model.fit(COUNTS).fit(COUNTS).report_.converged
    with pytest.raises(InputError, match="data_transform='clr'"):
        model.set_params(data_transform="log-counts").fit(COUNTS)


def test_convert_stores_the_transformed_values(tmp_path):
    np.save(raw := tmp_path / "x.npy", COUNTS)
    CliRunner().invoke(main, ["convert", str(raw), str(tmp_path / "x.h5"), "--transform", "clr"])
    with h5py.File(tmp_path / "x.h5") as file:
        assert_allclose(file["data"], clr(COUNTS), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("clr", -1, "not negative, .* has -1"),
        ("log-counts", -1, "not negative, .* has -1"),
        ("returns", 0, "above 0, .* has 0"),
        *((name, np.inf, "infinity") for name in ORACLES),
        *((name, np.nan, r"\(NaN\)") for name in ORACLES),
    ],
)
def test_a_value_outside_the_domain_is_refused_at_its_own_place(name, value, cause):
    raw = PRICES.copy()
    raw[40, 3] = value
    with pytest.raises(InputError, match=f"{cause} at row 40, column 3"):
        GraphicalLasso(0.2, data_transform=name).fit(raw)


@pytest.mark.parametrize("name", ["clr", "log-counts"])
def test_a_sample_without_counts_is_named(name, run):
    source = view(COUNTS * (np.arange(90) != 4)[:, None], name, run)
    assert not whole(source)[4].any()
    assert "without any count" in source.notes[0] and "row 4" in source.notes[0]


def test_clr_warns_of_variables_that_are_nearly_always_zero(run):
    notes = view(np.hstack([COUNTS, np.eye(90, 3)]), "clr", run).notes
    assert "3 variables are zero in over 90% of the samples: column 12" in notes[-1]
    assert view(COUNTS + 1, "clr", run).notes == []
