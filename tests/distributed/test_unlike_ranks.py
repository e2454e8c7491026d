"""Ranks whose BLAS rounds differently. Smooth data is full of near ties, which rounding tips."""

import os
import signal
from unittest import mock

import numpy as np
import pytest
from network_cases import chain, glasso_violation, on_correlation_scale
from ooc_precision.distributed import leader
from ooc_precision.distributed.leader import Leader
from ooc_precision.distributed.methods import PRECISION_METHODS
from ooc_precision.distributed.prepare import prepare_dealt
from ooc_precision.distributed.run import RankRun
from ooc_precision.distributed.session import connect
from scipy.ndimage import gaussian_filter
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from harness.targets.regression import class_problem, lasso_problem
from ooc_precision import (
    BudgetError,
    Clime,
    Concord,
    GraphicalLasso,
    GreedyPrecision,
    NeighborhoodSelection,
    distributed,
)
from ooc_precision.data.opening import open_source
from ooc_precision.regression import Lasso, LinearSVC, LogisticRegression


def smooth_grid(n_samples, side):
    noise = np.random.default_rng(side).standard_normal((n_samples, side, side))
    return gaussian_filter(noise, (0, 0.8, 0.8)).reshape(n_samples, -1)


WIDE, TALL, CHAIN = smooth_grid(60, 9), smooth_grid(150, 6), chain(40, 50)
GAPS = np.where(np.random.default_rng(0).random(CHAIN.shape) < 0.02, np.nan, CHAIN)
FITS = [
    (GraphicalLasso(factors=2), WIDE),
    (GraphicalLasso(0.4, solver="bigquic"), TALL),
    (GraphicalLasso(select="cv", alphas=[0.6, 0.4], folds=2), CHAIN),
    (GraphicalLasso(n_edges=40, refit=True), CHAIN),
    (GraphicalLasso(0.45, missing="pairwise"), GAPS),
    (Concord(0.4), WIDE),
    (Concord(0.4, solver="obs"), WIDE),
    (Concord(0.4, solver="cov"), TALL),
    (Clime(0.35), WIDE),
    (Clime(0.35, factors=3), TALL),
    (Clime(0.35, solver="admm"), CHAIN),
    (Clime(select="stars", alphas=[0.7, 0.5, 0.3], subsamples=2), CHAIN),
    (GreedyPrecision(max_edges=150), WIDE),
    (GreedyPrecision(), TALL),
    (NeighborhoodSelection(0.4), WIDE),
]
REGRESSIONS = [
    (Lasso(0.1), lasso_problem(301, 12, shards=2)),
    (Lasso(0.3), lasso_problem(23, 90)),
    (LogisticRegression(C=0.1, penalty="l1"), class_problem(301, 6, shards=2)),
    (LogisticRegression(solver="consensus"), class_problem(301, 6, shards=2)),
    (LinearSVC(), class_problem(601, 6, shards=2)),
    (LinearSVC(solver="transpose"), class_problem(301, 6, shards=2)),
]


def fitted(comm, model, *data):
    return distributed.fit(model, *data, comm=comm)


def fitted_with_own_solutions(comm, model, x):
    """Also the result of each solve in which this rank took part, before any was handed on."""
    cls, own = PRECISION_METHODS[model._method], []
    solve = getattr(cls, "_solve", None)

    def recorded(*arguments):
        solution = solve(*arguments)
        own.append(solution.precision.toarray().tobytes())
        return solution

    with mock.patch.object(cls, "_solve", recorded, create=True):
        return fitted(comm, model, x), own


@pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")
@pytest.mark.parametrize(("model", "x"), FITS, ids=[repr(model) for model, _ in FITS])
def test_unlike_ranks_agree_with_each_other_and_with_the_serial_fit(unlike_cluster, model, x):
    (one, own), (other, others) = unlike_cluster.run(2, fitted_with_own_solutions, model, x)
    assert one.report_.converged and other.report_.converged
    assert (one.precision_ != other.precision_).nnz == 0
    assert own == others
    assert bool(own) != any("rank 0 solved alone" in note for note in other.report_.notes)
    serial = clone(model).fit(x)
    assert other.report_.alpha == pytest.approx(serial.report_.alpha)
    assert other.report_.objective == pytest.approx(serial.report_.objective, rel=1e-3)


@pytest.mark.parametrize(("model", "data"), REGRESSIONS, ids=[repr(m) for m, _ in REGRESSIONS])
def test_unlike_ranks_agree_on_a_regression(unlike_cluster, model, data):
    one, other = unlike_cluster.run(2, fitted, model, *data)
    assert one.report_.converged and other.report_.converged
    np.testing.assert_array_equal(one.coef_, other.coef_)
    assert one.report_.objective == pytest.approx(clone(model).fit(*data).report_.objective, 1e-3)


def test_ranks_that_round_alike_all_solve(cluster):
    notes = cluster.run(2, fitted, GraphicalLasso(0.5), WIDE)[0].report_.notes
    assert notes == GraphicalLasso(0.5).fit(WIDE).report_.notes


def as_if_unlike(comm):
    return mock.patch.object(leader, "_arithmetic", lambda _: comm.rank)


def stopped_and_resumed(comm, folder):
    """A signal reaches the last rank alone, during the second order that it gets."""
    model, obey, orders = GraphicalLasso(alphas=[0.6, 0.5], checkpoint=folder), Leader._obey, []

    def signalled(self, *order):
        orders.append(order)
        if len(orders) == 2 and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGINT)
        return obey(self, *order)

    with as_if_unlike(comm), mock.patch.object(Leader, "_obey", signalled):
        with pytest.warns(ConvergenceWarning), pytest.raises(KeyboardInterrupt):
            fitted(comm, model, WIDE)
        return model.report_.stop_reason, fitted(comm, model, WIDE)


def test_a_led_fit_stops_on_every_rank_and_resumes(cluster, tmp_path):
    for reason, model in cluster.run(3, stopped_and_resumed, tmp_path):
        assert reason == "SIGINT" and model.report_.converged
        assert glasso_violation(WIDE, on_correlation_scale(model), 0.5) <= 1e-4
    assert len(list(tmp_path.iterdir())) > 2


def refused_on_first_rank(comm):
    with as_if_unlike(comm), mock.patch.object(GraphicalLasso, "_solve", side_effect=BudgetError):
        fitted(comm, GraphicalLasso(0.5), WIDE)


def test_an_error_of_the_leader_reaches_every_rank(cluster):
    assert [type(error) for _, error in cluster.outcomes(3, refused_on_first_rank)] == [
        BudgetError
    ] * 3


def lone_task(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:
        Leader(run, {})
        return run.distribute(lambda _: ranks.rank, [None])


def test_unlike_ranks_do_not_each_work_out_a_lone_task(cluster):
    assert cluster.run(2, lone_task) == [[0], [0]]


def covariances_held(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:

        def another(_):
            return first.share(prepare_dealt(open_source(WIDE, run), True, run).covariance)

        def work():
            for _ in range(4):
                first.order("another", whole)
            return first.order("count", whole)

        first = Leader(run, {"another": another, "count": lambda _: ranks.max(len(first._shared))})
        whole = another(None)
        return first.decide(work)


def test_all_ranks_let_go_of_a_covariance_when_the_leader_does(cluster):
    assert cluster.run(2, covariances_held) == [1, 1]
