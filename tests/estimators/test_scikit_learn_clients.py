import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from network_cases import chain
from sklearn import covariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from ooc_precision import BudgetError, Concord, GraphicalLasso, InputError, load

X = chain(80, 8) * np.linspace(0.7, 1.5, 8) + 0.5


def ours_and_theirs(**options):
    theirs = covariance.GraphicalLasso(0.15, tol=1e-9, enet_tol=1e-11, max_iter=1000, **options)
    return GraphicalLasso(0.15, standardize=False, tol=1e-8, **options), theirs


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("x", [X, X[:7]], ids=["tall", "wide"])
def test_the_dense_results_are_scikit_learns(x, centred):
    ours, theirs = (model.fit(x) for model in ours_and_theirs(assume_centered=centred))
    np.testing.assert_allclose(ours.covariance_, theirs.covariance_, atol=1e-6)
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-5)
    np.testing.assert_allclose(ours.location_, theirs.location_)
    assert ours.score(X) == pytest.approx(theirs.score(X), rel=1e-5)
    for options in ({}, {"norm": "spectral"}, {"scaling": False, "squared": False}):
        expected = theirs.error_norm(np.eye(8), **options)
        assert ours.error_norm(np.eye(8), **options) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["correlation", "partial correlation", "tangent"])
def test_nilearn_gets_what_it_gets_from_scikit_learn(kind):
    from nilearn.connectome import ConnectivityMeasure

    subjects = [X[:40], X[40:]]
    ours, theirs = (
        ConnectivityMeasure(cov_estimator=model, kind=kind).fit_transform(subjects)
        for model in ours_and_theirs()
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_discriminant_analysis_takes_it_as_its_covariance():
    ours, theirs = (
        LinearDiscriminantAnalysis("lsqr", covariance_estimator=model).fit(X, X[:, 0] > 0.5)
        for model in ours_and_theirs()
    )
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


def test_the_covariance_follows_each_fit_and_is_not_stored(tmp_path):
    model = GraphicalLasso(0.2)
    assert not hasattr(model, "covariance_")
    size = len(pickle.dumps(model.fit(X)))
    first = model.covariance_
    assert model.covariance_ is first and len(pickle.dumps(model)) == size
    np.testing.assert_allclose(model.fit(2 * X).covariance_, 4 * first, atol=1e-3)
    model.save(tmp_path / "model.h5")
    np.testing.assert_array_equal(load(tmp_path / "model.h5").covariance_, model.covariance_)


def test_a_covariance_that_does_not_fit_or_exist_is_refused():
    model = Concord(0.2).fit(X)
    model.precision_[0, 1] = model.precision_[1, 0] = 99
    with pytest.raises(InputError, match="not positive definite"):
        _ = model.covariance_
    model = GraphicalLasso(0.2).fit(X)
    model.precision_ = sp.eye_array(10**6, format="csr")
    with pytest.raises(BudgetError, match="covariance_columns"):
        _ = model.covariance_
