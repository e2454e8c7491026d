"""Codes for gaps, samples without values, and `missing="drop"`."""

import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from network_cases import chain
from numpy.testing import assert_allclose, assert_array_equal

import ooc_precision
from ooc_precision import GraphicalLasso, InputError
from ooc_precision.cli.main import main
from ooc_precision.regression import Lasso, LogisticRegression
from ooc_precision.runtime.errors import NoteWarning

WHOLE = pd.DataFrame(chain(60, 5).round(4), columns=list("abcde"))
GAPS = WHOLE.copy()
GAPS.iloc[[3, 20, 59], 1] = GAPS.iloc[[20, 31], 4] = np.nan
COMPLETE = GAPS.dropna()


def precision(data, **options):
    return GraphicalLasso(0.2, **options).fit(data).precision_.toarray()


@pytest.mark.parametrize(
    ("code", "given"), [(-99, -99), (-99.99, "7777,-99.99"), (9e9, [1e9, 9e9]), ("n.d.", "N.D.")]
)
@pytest.mark.parametrize("missing", ["drop", "mean", "pairwise"])
def test_a_code_is_a_gap_in_text_and_in_frames(code, given, missing, tmp_path):
    GAPS.to_csv(path := tmp_path / "coded.csv", na_rep=str(code), index=False)
    expected = precision(COMPLETE) if missing == "drop" else precision(GAPS, missing=missing)
    for data in (path, pd.read_csv(path)):
        assert_allclose(precision(data, missing_values=given, missing=missing), expected)


@pytest.mark.parametrize(("dtype", "code"), [("f4", -99.99), ("i2", -999), ("u1", 255)])
def test_a_code_is_found_in_any_type(dtype, code):
    values = (100 + 10 * GAPS).fillna(code).to_numpy().astype(dtype)
    found = precision(values, missing_values=code, missing="drop")
    assert_allclose(found, precision(values[COMPLETE.index]), atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"missing_values": {"a": 1}}, {"separator": "ab"}, {"separator": "."}]
)
def test_unusable_codes_and_separators_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        precision(WHOLE, **options)


@pytest.mark.parametrize("missing", [None, "mean", "drop"])
def test_a_sample_without_any_value_is_none(missing, tmp_path):
    censored = WHOLE.copy()
    censored.iloc[::10] = np.nan
    censored.to_csv(path := tmp_path / "parcels.tsv", sep="\t", na_rep="n/a", index=False)
    for data in (path, censored, censored.to_numpy()):
        model = GraphicalLasso(0.2, missing=missing).fit(data)
        assert_allclose(model.precision_.toarray(), precision(censored.dropna()))
        assert "6 of 60 samples" in model.report_.notes[0]
        assert len(model.mahalanobis(data)) == 60


def test_a_holiday_without_prices_costs_no_return():
    prices = np.exp(0.01 * WHOLE.cumsum())
    holiday = prices.reindex([*range(30), -1, *range(30, 60)])
    assert_allclose(*(precision(p, data_transform="returns") for p in (holiday, prices)))


def test_dropped_samples_keep_their_place_among_the_distances(tmp_path):
    GraphicalLasso(0.2, missing="drop", missing_values=[-99]).fit(GAPS).save(tmp_path / "m.h5")
    model = ooc_precision.load(tmp_path / "m.h5")
    distances = model.mahalanobis(GAPS.fillna(-99))
    assert_array_equal(np.isnan(distances), GAPS.isna().any(axis=1))
    assert_allclose(distances[COMPLETE.index], model.mahalanobis(COMPLETE))
    assert model.score(GAPS) == pytest.approx(model.score(COMPLETE))


def test_dropping_most_samples_names_the_variable_to_blame():
    with pytest.warns(NoteWarning, match="leaves 20 of 60.*'c'"):
        precision(WHOLE.assign(c=WHOLE.c[:20]), missing="drop")
    with pytest.raises(InputError, match=r"leaves 1 of 60.*'c'"):
        precision(WHOLE.assign(c=WHOLE.c[:1]), missing="drop")


def test_a_refusal_blames_the_gaps_that_made_s_indefinite():
    x, gap = chain(30, 1)[:, 0], np.full(30, np.nan)
    values = np.block([[x, x, gap], [x, gap, x], [gap, x, -x]]).T
    with pytest.raises(InputError, match=r"^The gaps.*--missing mean"):
        GraphicalLasso(0.05, missing="pairwise").fit(values)


def test_new_samples_are_read_with_the_columns_of_the_fit():
    numbered = WHOLE.assign(wer=np.arange(60))[["wer", *WHOLE]]
    model = GraphicalLasso(0.2).fit(numbered)
    assert_allclose(model.mahalanobis(numbered.iloc[[7, 2]]), model.mahalanobis(WHOLE)[[7, 2]])
    shuffled = numbered.assign(wer=numbered.wer % 7)
    assert len(GraphicalLasso(0.2).fit(shuffled).mahalanobis(shuffled[:7])) == 7


def test_a_regression_drops_the_target_with_its_sample(tmp_path):
    expected = Lasso(0.1).fit(COMPLETE[list("abcd")], COMPLETE.e).coef_
    GAPS.to_csv(path := tmp_path / "coded.csv", na_rep="-99", index=False)
    model = Lasso(0.1, missing="drop", missing_values=-99)
    assert_allclose(model.fit(path, "e").coef_, expected)
    assert_allclose(model.fit(GAPS[list("abcd")], GAPS.e.fillna(-99)).coef_, expected)
    with pytest.warns(NoteWarning, match="--missing-values -99 --missing drop"):
        Lasso(0.1).fit(path, "e")
    classes = GAPS.assign(e=GAPS.e.map(lambda e: "up" if e > 0 else "down", na_action="ignore"))
    classes.to_csv(path, index=False)
    for data in (path, classes):
        model = LogisticRegression(missing="drop").fit(data, "e")
        assert (model.report_.n_samples, list(model.classes_)) == (len(COMPLETE), ["down", "up"])


def test_convert_takes_the_separator_and_the_codes(tmp_path):
    GAPS.to_csv(path := tmp_path / "coded.txt", sep=":", na_rep="-99", index=False)
    flags = ["--separator", ":", "--missing-values", "-99", "--missing", "drop"]
    result = CliRunner().invoke(main, ["convert", str(path), str(tmp_path / "s.h5"), *flags])
    assert result.exit_code == 0, result.output
    with h5py.File(tmp_path / "s.h5") as store:
        assert_array_equal(store["data"], COMPLETE)
