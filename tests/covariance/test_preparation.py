"""Each way from the input to S, against NumPy, pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reading_tools import whole
from scipy import stats

from ooc_precision import BudgetError, InputError
from ooc_precision.covariance.pairwise import PairwiseCovariance
from ooc_precision.covariance.precomputed import StreamedCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data import source as sources
from ooc_precision.parameters.reading import Learnt, Reading


def prepare(data, run, **parameters):
    reading = Reading(**parameters)
    return reading._prepare(reading._open(data, run), run)


def samples(n, p, gaps=0.0):
    rng = np.random.default_rng(0)
    x = (rng.standard_normal((n, p)) + rng.standard_normal((n, 1))) * rng.uniform(0.5, 2, p)
    return np.where(rng.random((n, p)) < gaps, np.nan, x + rng.standard_normal(p))


def dense(covariance, run):
    everything = np.arange(covariance.n_variables)
    return covariance.block(everything, everything, run)


def assert_is(covariance, expected, run):
    """Every question that a solver may ask has the answer that `expected` gives."""
    rng, p = np.random.default_rng(1), len(expected)
    close = {"rtol": 1e-10, "atol": 1e-11}
    rows, columns = rng.integers(p, size=(2, 40))
    rows[0] = columns[0]
    assert_allclose(covariance.diagonal, expected.diagonal(), **close)
    assert_allclose(covariance.entries(rows, columns, run), expected[rows, columns], **close)
    assert_allclose(covariance.block(rows, columns, run), expected[rows][:, columns], **close)
    weights = sp.random_array((9, p), density=0.2, format="csr", rng=rng)
    assert_allclose(covariance.product(weights, run), weights @ expected, **close)
    for matrix, screen in (
        (np.triu(expected, 1), covariance.screen),
        (weights @ expected, lambda *rest: covariance.screen_product(weights, *rest)),
    ):
        threshold = 0.9 * abs(matrix).max()
        found = screen(threshold, run).collect()
        held = sp.coo_array((found.values, (found.rows, found.columns)), matrix.shape)
        assert_allclose(held.toarray(), matrix * (abs(matrix) > threshold), **close)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("shape", [(30, 80), (9000, 150)], ids=["wide", "tall"])
def test_samples_give_numpys_covariance_without_constant_columns(shape, standardize, run):
    x = samples(*shape)
    with_constants = np.insert(x, [0, 7], [0.1, -3e9], axis=1)
    prepared = prepare(with_constants, run, standardize=standardize)
    assert np.flatnonzero(prepared.scale == 0).tolist() == [0, 8]
    assert_allclose(prepared.mean, with_constants.mean(axis=0))
    assert isinstance(prepared.covariance, DenseCovariance) == (shape[0] > shape[1])
    assert_is(prepared.covariance, np.corrcoef(x.T) if standardize else np.cov(x.T, ddof=0), run)


@pytest.mark.parametrize("order", "CF")
def test_a_file_larger_than_memory_is_streamed(order, tmp_path, tight_run, monkeypatch):
    monkeypatch.setattr(sources, "TILE_VALUES", 20_000)
    x = samples(300, 500)
    np.save(tmp_path / "x.npy", np.insert(x, 3, 1.0, axis=1).copy(order))
    covariance = prepare(tmp_path / "x.npy", tight_run).covariance
    assert not covariance.variables.resident
    assert_is(covariance, np.corrcoef(x.T), tight_run)


@pytest.mark.parametrize("shape", [(20, 30), (40_000, 30)], ids=["wide", "tall"])
def test_large_means_and_mixed_scales_cost_no_digits(shape, run):
    x = np.round(samples(*shape) * 1024) / 1024
    scales = 2.0 ** np.linspace(-40, 40, shape[1]).round()
    prepared = prepare(np.asfortranarray((x + 1e9) * scales), run)
    assert_allclose(prepared.scale, x.std(axis=0) * scales, rtol=1e-11)
    assert_allclose(dense(prepared.covariance, run), np.corrcoef(x.T), atol=1e-11)


@pytest.mark.parametrize("shape", [(8, 9), (30, 9)], ids=["wide", "tall"])
@pytest.mark.parametrize(
    ("value", "parameters", "cause"),
    [
        (np.nan, {}, "missing value .* at row 5, column 2.*--missing"),
        (np.nan, {"transpose": True}, "missing value .* at row 5, column 2"),
        (np.nan, {"data_transform": "nonparanormal"}, "missing value .* at row 5, column 2"),
        (np.inf, {}, "infinity at row 5, column 2"),
        (-np.inf, {"missing": "mean"}, "infinity at row 5, column 2"),
        (1e200, {}, "spread of column 2"),
    ],
)
def test_bad_values_are_refused_with_their_place(shape, value, parameters, cause, run):
    x = samples(*shape)
    x[5, 2] = value
    with pytest.raises(InputError, match=cause):
        prepare(x, run, **parameters)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "row 8999, column 2"), (1e-200, "spread")])
def test_the_last_block_of_tall_data_is_checked_too(value, cause, run):
    x = samples(9000, 150)
    x[:, 2], x[-1, 2] = 0, value
    with pytest.raises(InputError, match=cause):
        prepare(x, run)


def test_a_gap_in_a_text_file_is_placed_as_an_editor_shows_it(tmp_path, run):
    (tmp_path / "x.csv").write_text("Title\n\nid,a,b\nx,1,2\n\ny,3,\nz,5,7\n")
    with pytest.raises(InputError, match=r"row 6, column 3 \('b'\)"):
        prepare(tmp_path / "x.csv", run)


def test_one_sample_and_too_little_memory_are_refused(tight_run):
    with pytest.raises(InputError, match=r"1 sample of 5 variables.*--transpose"):
        prepare(np.ones((1, 5)), tight_run)
    with pytest.raises(BudgetError, match="at least"):
        prepare(np.ones((2, 50_000)), tight_run)


def test_missing_mean_fills_in_each_columns_mean(run):
    frame = pd.DataFrame(samples(40, 12, gaps=0.2))
    prepared = prepare(frame.assign(none=np.nan), run, missing="mean")
    assert prepared.scale[-1] == 0
    assert_is(prepared.covariance, frame.fillna(frame.mean()).corr().to_numpy(), run)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("shape", [(700, 12), (8, 12), (30, 260)])
def test_missing_pairwise_is_pandas(shape, standardize, tight_run):
    frame = pd.DataFrame(samples(*shape, gaps=0.3))
    covariance = prepare(frame, tight_run, missing="pairwise", standardize=standardize).covariance
    assert isinstance(covariance, PairwiseCovariance) == (shape[1] > 200)
    shared = frame.notna().to_numpy(float).T @ frame.notna().to_numpy(float)
    expected = frame.corr(min_periods=3) if standardize else frame.cov(3) * (1 - 1 / shared)
    assert_is(covariance, expected.fillna(0).to_numpy(), tight_run)


@pytest.mark.parametrize("tight", [False, True])
def test_nonparanormal_is_the_normal_scores_of_mean_ranks(tight, tmp_path, run, tight_run):
    x, run = np.round(np.exp(samples(200, 300, gaps=0.05)), 1), tight_run if tight else run
    np.save(tmp_path / "x.npy", x)
    scores = stats.norm.ppf(pd.DataFrame(x).rank() / (np.isfinite(x).sum(axis=0) + 1))
    reading = Reading(data_transform="nonparanormal", missing="mean")
    source = reading._open(tmp_path / "x.npy", run)
    prepared = reading._prepare(source, run)
    filled = np.where(np.isnan(scores), np.nanmean(scores, axis=0), scores)
    assert_allclose(dense(prepared.covariance, run), np.corrcoef(filled.T), atol=1e-12)
    again = whole(reading._held_out(source, Learnt.of(source, prepared), run))
    assert_allclose(again, filled, atol=1e-9)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("p", "order"), [(20, "C"), (350, "C"), (350, "F")])
def test_precomputed_is_held_or_streamed(p, order, standardize, tmp_path, tight_run):
    x = samples(40, p)
    matrix = np.cov(np.insert(x, 2, 0, axis=1).T)
    np.save(tmp_path / "s.npy", matrix.copy(order))
    options = {"precomputed": True, "n_samples": 40, "standardize": standardize}
    covariance = prepare(tmp_path / "s.npy", tight_run, **options).covariance
    assert isinstance(covariance, StreamedCovariance) == (p > 100)
    assert_is(covariance, np.corrcoef(x.T) if standardize else np.cov(x.T), tight_run)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0.5], [0.4, 1]], "0.5 at row 0, column 1.*not symmetric"),
        ([[1, 2], [2, 1]], "indefinite"),
        ([[1, 0], [0, -1]], "row 1, column 1.*variance"),
        ([[1, 0], [np.nan, 1]], "row 1, column 0.*not a finite number"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, cause, run):
    with pytest.raises(InputError, match=cause):
        prepare(matrix, run, precomputed=True, n_samples=10)


@pytest.mark.parametrize("order", "CF")
def test_one_asymmetric_entry_is_found_but_float32_rounding_passes(order, run):
    matrix = np.corrcoef(samples(40, 900).T, dtype=np.float32).copy(order)
    assert (matrix != matrix.T).any()
    assert prepare(matrix, run, precomputed=True, n_samples=40).covariance.n_variables == 900
    matrix[17, 803] += 1e-4
    with pytest.raises(InputError, match=r"row 17, column 803.*not symmetric"):
        prepare(matrix, run, precomputed=True, n_samples=40)


def test_an_indefinite_matrix_is_reported(run):
    reading = Reading(precomputed=True, n_samples=10)
    source = reading._open(1.9 * np.eye(3) - 0.9, run)
    reading._prepare(source, run)
    assert "eigenvalue of -0.8" in source.notes[0]


@pytest.mark.parametrize(
    "parameters",
    [
        {"precomputed": True},
        {"n_samples": 5},
        {"precomputed": True, "n_samples": 5, "missing": "mean"},
    ],
)
def test_flags_that_do_not_go_together(parameters, run):
    with pytest.raises(InputError, match="precomputed"):
        prepare(np.eye(3), run, **parameters)


def test_the_signature_tells_data_apart_but_not_budgets(run, tight_run):
    x = samples(300, 500)
    signature = prepare(x, run).signature(run)
    assert_allclose(prepare(x, tight_run).signature(tight_run), signature, atol=1e-10)
    x[[0, 1], 4] = x[[1, 0], 4]
    swapped = prepare(x, run).signature(run)
    assert_array_equal(np.isclose(swapped, signature, 1e-9, 1e-9).all(axis=1), [True, True, False])
