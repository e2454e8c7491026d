"""The result is that of the residuals, which the oracle here works out densely."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from network_cases import ESTIMATORS, chain, estimator
from residual_oracle import confounded, design_of, residuals

from ooc_precision import GraphicalLasso, InputError, NeighborhoodSelection, datasets, load
from ooc_precision.cli.main import main
from ooc_precision.covariance.residuals import of_variables
from ooc_precision.data.source import ArraySource
from ooc_precision.linalg import leading
from ooc_precision.metrics import edge_scores
from ooc_precision.selection.chance import chance_correlation

X, KNOWN = confounded(60, 70)
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


def notes(model):
    return " ".join(model.report_.notes)


def assert_same(model, expected, tolerance=1e-6):
    assert model.report_.converged and expected.report_.n_edges > 0
    assert abs(model.precision_ - expected.precision_).max() <= tolerance


def s_of(model, data, run, covariates=None):
    covariance = model._prepare(model._open(data, run, covariates), run).covariance
    return covariance.block(*[np.arange(covariance.n_variables)] * 2, run)


# The tests differ, as they count the degrees of freedom.
@pytest.mark.parametrize("name", sorted({*ESTIMATORS, "concord:obs"} - {"tests:auto"}))
def test_every_method_fits_the_residuals(name):
    x = X[:, :12] if name == "concord:obs" else X
    model = estimator(name, factors=1).fit(x, covariates=KNOWN)
    assert_same(model, estimator(name).fit(residuals(x, KNOWN, 1)), 2e-3)
    assert "'batch' (3 categories), 'age' (a number) and then 1 principal comp" in notes(model)


@pytest.mark.parametrize("shape", [(50, 80), (200, 15)], ids=["wide", "tall"])
@pytest.mark.parametrize(("known", "factors"), [(True, 0), (False, 3), (True, 2)])
@pytest.mark.parametrize("form", ["float64", "float32", "sparse", "iterated"])
def test_s_is_that_of_the_residuals(shape, known, factors, form, run, monkeypatch):
    x, table = confounded(*shape)
    x = (x * np.geomspace(1e-3, 1e3, shape[1])).astype("f4" if form == "float32" else "f8")
    if form == "iterated":
        monkeypatch.setattr(of_variables, "_CHEAP_GRAM", 0)
        monkeypatch.setattr(leading, "_WHOLE_BELOW", 0)
    model, table = GraphicalLasso(factors=factors, standardize=False), table if known else None
    found = s_of(model, sp.csr_array(x) if form == "sparse" else x, run, table)
    expected = np.cov(residuals(x, table, factors).T, bias=True)
    std = np.sqrt(expected.diagonal())
    assert abs((found - expected) / std / std[:, None]).max() < (
        2e-5 if form != "float64" else 1e-9
    )


def test_sparse_data_beyond_the_budget_is_adjusted_as_it_streams(tight_run):
    x, table = confounded(200, 1000)
    x[x < 7] = 0
    model = GraphicalLasso(factors=2)
    covariance = model._prepare(
        model._open(sp.csc_array(x), tight_run, table), tight_run
    ).covariance
    assert not covariance.variables.resident and (x.std(axis=0) > 0).all()
    some = np.arange(0, 1000, 25)
    expected = np.corrcoef(residuals(x, table, 2)[:, some].T)
    np.testing.assert_allclose(covariance.block(some, some, tight_run), expected, atol=1e-6)


def test_tall_data_is_still_read_once(run):
    x, table = confounded(5000, 10)
    source, read = ArraySource(x), []
    source.read = lambda samples, variables: read.append(samples) or x[samples, variables]
    s_of(GraphicalLasso(), source, run)
    plain, read[:] = len(read), []
    s_of(GraphicalLasso(factors=2), source, run, table)
    assert len(read) == plain


def test_common_causes_are_named_and_taking_them_out_brings_back_the_graph():
    x, table = confounded(300, 100)
    plain, truth = NeighborhoodSelection().fit(x), datasets.chain_precision(100)
    assert "--covariates if it is known, or else --factors 4" in notes(plain)
    assert edge_scores(plain.precision_, truth).f1 < 0.5
    for model in (
        NeighborhoodSelection(factors=4).fit(x),
        NeighborhoodSelection(factors=1).fit(x, covariates=table),
    ):
        assert edge_scores(model.precision_, truth).f1 > 0.9
        assert "common cause" not in notes(model)
    for clean in (chain(300, 100), chain(20, 200), chain(1000, 30)):
        assert "common cause" not in notes(NeighborhoodSelection(0.9).fit(clean))


def test_the_default_alpha_and_ebic_count_the_degrees_of_freedom_that_are_left():
    model = NeighborhoodSelection(factors=2).fit(X, covariates=KNOWN)
    assert model.alpha_ == pytest.approx(chance_correlation(60 - 5, 0.1 / 69))
    assert model.report_.n_samples == 60 and "54 of 59 degrees of freedom" in notes(model)
    model = GraphicalLasso(select="ebic", alphas=[1.0], factors=2).fit(X, covariates=KNOWN)
    assert model.path_[0].score == pytest.approx(55 * 70)


@pytest.mark.parametrize("shape", [(30, 40), (60, 8)], ids=["wide", "tall"])
def test_cross_validation_adjusts_inside_each_fold(shape):
    (x, table), (n, p) = confounded(*shape), shape
    options = {"standardize": False, "factors": 1, "tol": 1e-7}
    model = GraphicalLasso(select="cv", folds=2, alphas=[0.5], **options).fit(x, covariates=table)
    first, second = np.split(np.random.default_rng(0).permutation(n), 2)
    scores = [
        GraphicalLasso(0.5, **options)
        .fit(x[train], covariates=table.iloc[train])
        .score(x[test], covariates=table.iloc[test])
        for train, test in ((first, second), (second, first))
    ]
    assert model.path_[0].score == pytest.approx(-np.mean(scores) / p, rel=1e-5)


@pytest.mark.parametrize("shape", [(60, 70), (90, 10)], ids=["wide", "tall"])
def test_a_saved_model_adjusts_new_samples_as_it_learnt_to(shape, tmp_path):
    x, table = confounded(*shape)
    old, new = slice(0, 50), slice(50, None)
    GraphicalLasso(0.4, factors=2).fit(x[old], covariates=table[old]).save(tmp_path / "model.h5")
    model, design = load(tmp_path / "model.h5"), design_of(table)
    left = x - design @ np.linalg.lstsq(design[old], x[old])[0]
    std = left[old].std(axis=0)
    axes = np.linalg.svd(left[old] / std, full_matrices=False)[2][:2]
    left = (left - (left / std) @ axes.T @ axes * std)[new]
    expected = np.einsum("ij,ij->i", left, left @ model.precision_)
    np.testing.assert_allclose(model.mahalanobis(x[new], covariates=table[new]), expected, 1e-6)
    one = model.mahalanobis(x[-1:], covariates=table[-1:][["age", "batch"]])
    assert one == pytest.approx(expected[-1:])
    with pytest.raises(InputError, match="Give those of the new samples"):
        model.score(x[new])
    with pytest.raises(InputError, match="category 'other'"):
        model.score(x[new], covariates=table[new].assign(batch="other"))
    with pytest.raises(InputError, match="no column 'age'"):
        model.score(x[new], covariates=table[new][["batch"]])


@pytest.mark.parametrize("p", [70, 12], ids=["wide", "tall"])
def test_collinear_covariates_take_nothing_more_and_an_explained_variable_is_constant(p):
    x = X[:, :p].copy()
    x[:, 3] = 2 * KNOWN.age + 1
    more = KNOWN.assign(months=12 * KNOWN.age, site=KNOWN.batch, one=1.0)
    with pytest.warns(UserWarning, match="constant variable"):
        model, expected = (GraphicalLasso().fit(x, covariates=table) for table in (more, KNOWN))
    assert_same(model, expected, 1e-4)
    assert model.report_.constant_variables == [3] and "Nothing is left of column 3" in notes(model)


def test_gaps_and_transforms_come_first(run):
    x = X.copy()
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    filled = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    found = s_of(GraphicalLasso(missing="mean", factors=1), x, run, KNOWN)
    np.testing.assert_allclose(found, np.corrcoef(residuals(filled, KNOWN, 1).T), atol=1e-9)
    left = np.full(x.shape, np.nan)
    for column, present in enumerate(~np.isnan(x.T)):
        left[present, column] = residuals(x[present, column, None], KNOWN[present], 0)[:, 0]
    found = s_of(GraphicalLasso(missing="pairwise"), x, run, KNOWN)
    np.testing.assert_allclose(found, pd.DataFrame(left).corr(), atol=1e-9)
    found = s_of(GraphicalLasso(data_transform="difference"), X, run, KNOWN)
    expected = np.corrcoef(residuals(np.diff(X, axis=0), KNOWN[1:], 0).T)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_factors_are_taken_out_of_data_with_pairwise_gaps():
    x = confounded(300, 60)[0]
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    model = NeighborhoodSelection(missing="pairwise", factors=4).fit(x)
    assert edge_scores(model.precision_, datasets.chain_precision(60)).f1 > 0.8


def test_a_checkpoint_belongs_to_its_covariates(tmp_path):
    model = NeighborhoodSelection(0.4, factors=1, checkpoint=tmp_path).fit(X, covariates=KNOWN)
    assert model.set_params(threads=1).fit(X, covariates=KNOWN).report_.converged
    for other in (None, KNOWN[::-1]):
        with pytest.raises(InputError, match="was made with covariates="):
            model.fit(X, covariates=other)
    with pytest.raises(InputError, match="other data"):
        model.fit(X + np.eye(*X.shape) * 1e-3, covariates=KNOWN)


def test_a_plan_is_that_of_the_residuals():
    model = NeighborhoodSelection(factors=1)
    plan = model.plan(X, covariates=KNOWN)
    assert model.get_params() == NeighborhoodSelection(factors=1).get_params()
    model.fit(X, covariates=KNOWN)
    assert (plan.alpha, plan.n_edges) == (pytest.approx(model.alpha_), model.report_.n_edges)


@pytest.mark.parametrize(
    ("options", "covariates", "message"),
    [
        ({"factors": 70}, None, "leave nothing of 70 variables"),
        ({"factors": 55}, KNOWN, "too few of 60 samples"),
        ({"factors": 1, "precomputed": True, "n_samples": 9}, None, "--factors needs the samples"),
        ({"assume_centered": True}, KNOWN, "leave out --assume-centered"),
    ],
)
def test_what_cannot_be_taken_out_is_refused(options, covariates, message):
    with pytest.raises(InputError, match=message):
        GraphicalLasso(**options).fit(X, covariates=covariates)


def test_the_commands_fit_plan_and_score(tmp_path, monkeypatch):
    def command(line):
        return CliRunner().invoke(main, line.split())

    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    KNOWN.to_csv("known.csv", index=False)
    flags = "x.npy --covariates known.csv --factors 1 --alpha 0.4 --json"
    expected = GraphicalLasso(0.4).fit(left := residuals(X, KNOWN, 1))
    for line in (f"fit {flags} -o model.h5", f"plan {flags}"):
        edges = json.loads(command(line).stdout)["n_edges"]
        assert edges == pytest.approx(expected.report_.n_edges, rel=0.1)
    scored = json.loads(command("score model.h5 x.npy --covariates known.csv").stdout)
    assert scored["log_likelihood"] == pytest.approx(expected.score(left), abs=1e-2)
    assert "would be lost" in command(f"fit {flags} -o known.csv").stderr
