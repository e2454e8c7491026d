"""The certificate notices every kind of fault, wherever it lies."""

import numpy as np
import pytest
import scipy.sparse as sp
from clime_oracle import correlated, covariance_of, optimum

from ooc_precision.covariance.pairs import join
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.solvers.clime import products
from ooc_precision.solvers.clime.certificate import Search, certify
from ooc_precision.solvers.clime.problem import pose
from ooc_precision.solvers.clime.restricted import as_candidates, solve_on_sets
from ooc_precision.solvers.clime.survey import Survey
from ooc_precision.solvers.solution import Penalty, Stopping
from ooc_precision.solvers.strongest import Strongest

P, ALPHA = 20, 0.2
S = covariance_of(correlated(100, P))


@pytest.fixture
def problem():
    return pose(DenseCovariance(S, 100), Penalty(ALPHA), Stopping(1e-4, 100))


def exact(problem, alpha, run):
    everything = as_candidates(sp.csr_array(np.ones((P, P))))
    solved = solve_on_sets(problem, everything, np.arange(P), np.full(P, alpha), S, run)
    return solved._replace(alpha=np.full(P, ALPHA), working=sp.csr_array((P, 2 * P)))


@pytest.fixture(params=[False, True], ids=["screened", "whole"])
def verdict(request):
    def judge(problem, solved, run):
        search = Search(np.full(P, P), np.full(P, request.param), None, Survey.take(problem, run))
        return certify(problem, solved, search, run)

    return judge


def test_the_optimum_passes(verdict, problem, run):
    result = verdict(problem, exact(problem, ALPHA, run), run)
    assert result.residual.max() < 1e-8
    assert not result.violated.any()


def test_infeasibility_is_measured_and_its_rows_are_named(verdict, problem, run):
    loose = exact(problem, ALPHA + 0.05, run)
    result = verdict(problem, loose, run)
    assert (result.residual >= 0.05).all()
    violated = (abs(loose.theta @ S) > ALPHA + 1e-8) & ~np.eye(P, dtype=bool)
    assert result.entrants.toarray()[:, :P][violated].all()
    np.testing.assert_array_equal(result.violated, violated.any(axis=1))


def test_a_zero_column_fails_its_own_constraint(verdict, problem, run):
    assert (verdict(problem, exact(problem, 1.0, run), run).residual >= 1 - ALPHA).all()


@pytest.mark.parametrize("forged", [False, True])
def test_a_feasible_point_is_charged_its_excess_even_with_a_forged_dual(
    forged, verdict, problem, run
):
    tight = exact(problem, ALPHA / 2, run)
    objective = abs(tight.theta).sum(axis=1)
    if forged:  # Closes the gap, at the price of dual feasibility.
        tight = tight._replace(dual=sp.diags_array(objective / (1 - ALPHA), format="csr"))
    excess = 1 - np.array([optimum(S, j, ALPHA) for j in range(P)]) / objective
    assert excess.min() > 0.01
    assert (verdict(problem, tight, run).residual >= excess - 1e-9).all()


def test_the_envelope_misses_no_large_product(run, monkeypatch):
    monkeypatch.setattr(products, "SCREENED_PER_ENTRY", 1)
    s = covariance_of(correlated(100, 200))
    covariance = DenseCovariance(s, 100)
    envelope = products.Envelope.of(covariance, covariance.screen(0.3, run), 0.3)
    weights = sp.csr_array(1.6 * sp.random_array((300, 200), density=0.015, rng=0))
    weights.data[::2] *= -1
    assert 30 < np.count_nonzero(0.3 * abs(weights).sum(axis=1) >= 1) < 270
    rows, columns, values = join(products.large_products(covariance, envelope, weights, 1.0, run))
    found, expected = sp.coo_array((values, (rows, columns)), (300, 200)).toarray(), weights @ s
    np.testing.assert_allclose(found * (abs(found) > 1), expected * (abs(expected) > 1))


def test_the_strongest_scores_are_kept_in_any_order():
    rng = np.random.default_rng(0)
    scores, quotas = rng.integers(-3, 6, (5, 30)).astype(float), np.array([0, 1, 4, 9, 30])
    ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1)
    strongest = Strongest(quotas, 30)
    for some in np.array_split(rng.permutation(150), 4):
        strongest.offer(*np.divmod(some, 30), scores.ravel()[some])
    expected = (ranks < quotas[:, None]) & (scores > 0)
    np.testing.assert_array_equal(strongest.pattern().toarray(), expected)
