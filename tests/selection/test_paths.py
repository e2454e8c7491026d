import numpy as np
import pytest
from network_cases import chain, glasso_violation, on_correlation_scale
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import BudgetError, Clime, GraphicalLasso, InputError, NeighborhoodSelection
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.solvers.glasso.sweeps.sweep import Sweep

ALPHAS = [0.6, 0.5, 0.4, 0.3]
WIDE = chain(50, 80)
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


@pytest.fixture
def solves(monkeypatch):
    """Records each solve's alpha and start, and first calls `before[alpha]` with the run."""
    original = GraphicalLasso._solve

    def solve(self, covariance, penalty, start, run):
        solve.before.pop(penalty.alpha, lambda run: None)(run)
        solve.calls.append((penalty.alpha, start))
        return original(self, covariance, penalty, start, run)

    solve.calls, solve.before = [], {}
    monkeypatch.setattr(GraphicalLasso, "_solve", solve)
    return solve


def stop(run):
    run.stop_reason = "max_time"
    run.check()


def test_the_default_path_falls_from_the_empty_graph_and_every_point_is_optimal():
    model = GraphicalLasso(alphas=6).fit(x := WIDE * np.arange(1, 81))
    alphas = [point.alpha for point in model.path_]
    assert len(alphas) == 6
    assert alphas == sorted(alphas, reverse=True)
    assert model.path_[0].n_edges == 0 < model.path_[1].n_edges
    assert (model.alpha_, model.report_.n_edges) == (alphas[-1], model.path_[-1].n_edges)
    for point in model.path_:
        theta = on_correlation_scale(model, point.precision)
        assert glasso_violation(x, theta, point.alpha) <= 1e-4
        assert np.count_nonzero(np.triu(theta, 1)) == point.n_edges


@pytest.mark.parametrize("cls", [Clime, NeighborhoodSelection])
def test_points_of_other_methods_equal_separate_fits(cls):
    for point in cls(alphas="0.25,0.35", tol=1e-8).fit(WIDE).path_:
        alone = cls(point.alpha, tol=1e-8).fit(WIDE)
        assert point.n_edges > 10
        assert abs(point.precision - alone.precision_).max() < 1e-5


def test_a_path_screens_once_and_starts_each_point_warm(solves, monkeypatch):
    screens, screen = [], SampleCovariance.screen
    monkeypatch.setattr(SampleCovariance, "screen", lambda *a: screens.append(a) or screen(*a))
    GraphicalLasso(alphas=ALPHAS[::-1]).fit(WIDE)
    assert len(screens) == 1
    assert [alpha for alpha, _ in solves.calls] == ALPHAS
    assert [start is not None for _, start in solves.calls] == [False, True, True, True]


@pytest.mark.parametrize(
    ("error", "good"), [(InputError, [0.6, 0.5, 0.3]), (BudgetError, [0.6, 0.5])]
)
def test_a_failed_point_does_not_lose_the_rest(solves, error, good):
    def fail(run):
        raise error("It cannot be done.")

    solves.before[0.4] = fail
    model = GraphicalLasso(alphas=ALPHAS).fit(WIDE)
    assert [point.alpha for point in model.path_ if point.converged] == good
    assert model.alpha_ == good[-1]
    assert model.path_[2].error == "It cannot be done."
    assert "first at alpha 0.4: It cannot be done." in model.report_.notes[-1]


def test_a_path_without_any_result_raises_its_first_error():
    with pytest.raises(InputError, match="Raise alpha"):
        NeighborhoodSelection(alphas=[0.0]).fit(WIDE)


@pytest.mark.parametrize("select", [None, "ebic", "stars"])
def test_a_stopped_path_keeps_its_best_point_and_resumes(solves, tmp_path, select):
    options = {"alphas": ALPHAS, "select": select, "subsamples": 2, "instability": 0.5}
    whole = GraphicalLasso(**options).fit(WIDE)
    solves.before[0.4] = stop
    model = GraphicalLasso(**options, checkpoint=tmp_path)
    with pytest.warns(ConvergenceWarning, match="did not end"):
        model.fit(WIDE)
    assert not model.report_.converged
    assert model.alpha_ in ALPHAS[:2]
    solves.calls.clear()
    model.fit(WIDE)
    assert {alpha for alpha, _ in solves.calls} == {0.4, 0.3}
    assert model.report_.converged
    assert model.alpha_ == whole.alpha_
    assert abs(model.precision_ - whole.precision_).max() < 1e-3
    with pytest.raises(InputError, match="made with alphas"):
        model.set_params(alphas=[0.5]).fit(WIDE)


@pytest.mark.parametrize("options", [{"alphas": ALPHAS}, {"select": "ebic"}, {"n_edges": 20}])
def test_a_stop_before_any_point_gives_the_empty_graph(options, monkeypatch):
    monkeypatch.setattr(SampleCovariance, "screen", lambda self, threshold, run: stop(run))
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = Clime(**options).fit(WIDE)
    np.testing.assert_allclose(model.precision_.toarray(), np.diag(1 / WIDE.var(axis=0)))
    assert model.alpha_ == np.inf


def test_around_a_common_factor_a_warm_point_needs_fewer_sweeps(monkeypatch):
    x = chain(200, 150) + np.random.default_rng(0).standard_normal((200, 1))
    counted, apply = [], Sweep.apply
    monkeypatch.setattr(Sweep, "apply", lambda *a: counted.append(0) or apply(*a))

    def cost(**options):
        counted.clear()
        model = GraphicalLasso(**options).fit(x)
        assert glasso_violation(x, on_correlation_scale(model), model.alpha_) <= 1e-4
        return len(counted)

    assert cost(alphas=[0.105, 0.1]) - cost(alpha=0.105) < 0.8 * cost(alpha=0.1)
