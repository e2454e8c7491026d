import dataclasses
import re

import numpy as np
import pytest
from glasso_oracle import judge
from scipy.ndimage import gaussian_filter
from scipy.stats import beta
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning

from harness.problems import factors_over_chain, smooth_voxels
from harness.targets.glasso import SOLVERS, forced
from ooc_precision import BudgetError, GraphicalLasso, InputError, datasets
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import choice, forecast, limits
from ooc_precision.solvers.glasso.bigquic import steps
from ooc_precision.solvers.glasso.components import screen_level
from ooc_precision.solvers.glasso.job import GiveWay
from ooc_precision.solvers.glasso.newton import steps as newton
from ooc_precision.solvers.glasso.sweeps import convergence, iterate


def chain(p, n=100, seed=0):
    return datasets.sample(datasets.chain_precision(p), n, seed=seed)


def around_a_factor(p, n=100):
    return chain(p, n) + 1.2 * np.random.default_rng(1).standard_normal((n, 1))


def assert_certified(x, model):
    residual, objective = judge(x, model)
    assert model.report_.converged
    assert residual <= model.report_.kkt_residual + 1e-7
    assert model.report_.objective == pytest.approx(objective, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_matches_scikit_learn_on_the_covariance_scale(solver):
    x = chain(40, 200) * np.linspace(0.5, 2, 40)
    expected = graphical_lasso(np.cov(x.T, bias=True), 0.3, tol=1e-9, enet_tol=1e-11)[1]
    model = forced(solver, 0.3, standardize=False, tol=1e-6).fit(x)
    np.testing.assert_allclose(model.precision_.toarray(), expected, atol=3e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalize_diagonal", [False, True])
@pytest.mark.parametrize("kind", ["chain", "hubs", "grid"])
def test_every_solver_is_optimal_and_reports_a_true_bound(solver, penalize_diagonal, kind):
    x, alpha = {
        "chain": lambda: (chain(300), 0.3),
        "hubs": lambda: (factors_over_chain(90, 40), 0.4),
        "grid": lambda: (smooth_voxels(5), 0.5),
    }[kind]()
    assert_certified(x, forced(solver, alpha, penalize_diagonal=penalize_diagonal).fit(x))


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(5, 60), rng.integers(2, 130)
    x = rng.standard_t(3, (n, p)) + rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    model = GraphicalLasso(rng.uniform(0.1, 0.8), penalize_diagonal=bool(seed % 2))
    assert_certified(x, model.fit(x))


@pytest.mark.parametrize(
    ("x", "alpha", "expected"),
    [(chain(1200), 0.36, "local"), (factors_over_chain(1200), 0.45, "sweeps")],
    ids=["weak", "hubs"],
)
def test_auto_gives_weak_coupling_to_local_solves_and_hubs_to_the_sweeps(x, alpha, expected):
    model = GraphicalLasso(alpha).fit(x)
    assert model.report_.solvers[expected] > 500
    assert not model.report_.solvers.keys() & {"dense", "sparse", "bigquic"}
    assert_certified(x, model)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_a_forced_solver_is_the_one_that_runs(solver):
    started = {"sweeps"} if solver in ("dense", "sparse") else set()
    ran = forced(solver, 0.35).fit(chain(300)).report_.solvers.keys() - {"isolated", "small"}
    assert ran == {solver} | started


def test_a_solver_that_gives_way_hands_on_its_iterate_and_is_named(monkeypatch):
    x, starts, solve = around_a_factor(200), [], newton.solve

    def give_way(self, goal):
        if self.count >= 6:
            raise GiveWay

    monkeypatch.setattr(convergence.Sweeps, "_judge_progress", give_way)
    monkeypatch.delitem(choice.SOLVERS, "secant")
    monkeypatch.setattr(newton, "solve", lambda *a: starts.append(a[::2]) or solve(*a))
    model = GraphicalLasso(0.3).fit(x)
    ran = model.report_.solvers
    assert ran["sweeps"] == ran.get("dense", ran.get("sparse")) > 190
    problem, start = starts[0]
    assert np.count_nonzero(start[problem.size :]) == pytest.approx(model.report_.n_edges, rel=0.1)
    assert_certified(x, model)


def test_bigquic_in_many_blocks_from_a_divided_start(monkeypatch):
    monkeypatch.setattr(steps, "block_size", lambda graph, run: 60)
    monkeypatch.setattr(steps, "_WORTH_DIVIDING", 100)
    x = chain(400)
    model = GraphicalLasso(0.3, solver="bigquic").fit(x)
    assert model.report_.solvers["bigquic"] == 400
    assert_certified(x, model)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_edge_that_the_screen_did_not_keep_is_found(solver):
    """Two independent causes of a common effect are uncorrelated, yet neighbours."""
    causes = np.random.default_rng(0).standard_normal((2000, 80))
    x = np.hstack([causes, causes[:, 1:] + causes[:, :-1] + 0.5 * chain(79, 2000, seed=1)])
    model = forced(solver, 0.15).fit(x)
    assert abs(np.corrcoef(x.T)[0, 1]) < 0.1
    assert model.precision_[0, 1] != 0
    assert_certified(x, model)


@pytest.mark.parametrize("solver", SOLVERS)
def test_too_few_iterations_give_a_definite_result_and_a_true_bound(solver):
    x = factors_over_chain(120, 40) if solver != "local" else chain(120)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = forced(solver, 0.3, max_iter=1, tol=1e-8).fit(x)
    assert not model.report_.converged
    assert judge(x, model)[0] <= model.report_.kkt_residual + 1e-7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stop_at_any_point_leaves_a_definite_result_that_resumes(solver, monkeypatch, tmp_path):
    x, polls, limit = chain(650), [0], [np.inf]

    def stopping(run):
        polls[0] += 1
        run.stop_reason = "max_time" if polls[0] > limit[0] else None
        return polls[0] > limit[0]

    monkeypatch.setattr(Run, "stopping", stopping)
    expected, total = forced(solver, 0.33, threads=1).fit(x), polls[0]
    for share in (0.5, 0.9):
        model = forced(solver, 0.33, threads=1, checkpoint=tmp_path / str(share))
        polls[0], limit[0] = 0, max(share * total, 5)
        model.fit(x)
        assert judge(x, model)[0] <= model.report_.kkt_residual + 1e-7
        limit[0] = np.inf
        assert model.fit(x).report_.converged
        assert abs(model.precision_ - expected.precision_).max() < 3e-4


def hard(kind):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((30, 12))
    return {
        "copies": (np.hstack([x, x[:, :4], x[:, :4] + 1e-7 * x[:, 4:8]]), 0.05),
        "wide": (rng.standard_normal((10, 120)), 0.01),
        "two samples": (x[:2], 0.2),
        "three samples": (x[:3], 0.2),
        "one variable": (x[:, :1], 0.2),
        "scales": (x * np.logspace(-12, 12, 12), 0.1),
        "offset": (x + 1e9, 0.1),
        "no edges": (x, 1.5),
        "no penalty": (x, 0.0),
    }[kind]


@pytest.mark.parametrize("solver", ["auto", "bigquic", "dense"])
@pytest.mark.parametrize(
    "kind",
    [
        *["copies", "wide", "two samples", "three samples", "one variable"],
        *["scales", "offset", "no edges", "no penalty"],
    ],
)
def test_hard_numerics(solver, kind):
    x, alpha = hard(kind)
    model = GraphicalLasso(alpha, solver=solver).fit(x)
    assert model.report_.converged
    assert judge(x, model)[0] <= 1.01e-4


def test_no_penalty_is_refused_where_there_is_no_inverse():
    with pytest.raises(InputError, match="positive alpha"):
        GraphicalLasso(0).fit(hard("copies")[0])


def test_threads_do_not_change_the_result():
    x = chain(1200)
    one, two, again = (GraphicalLasso(0.35, threads=t).fit(x).precision_ for t in (1, 2, 2))
    assert abs(one - two).max() <= 1e-4
    assert (two != again).nnz == 0


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_a_bridge_that_was_dropped_by_mistake_comes_back(solver, monkeypatch):
    """Without it the halves of a chain are independent, so no solver computes their W."""
    x, solve, dropped = chain(160, 2000), choice.Choice.solve, []

    def without_bridge(self, job):
        if not dropped:
            problem, start = job.fixed_pattern
            across = (problem.pattern.rows < 80) & (problem.pattern.columns >= 80)
            dropped.append(across.sum())
            problem, start = problem.restricted(~across, start)
            job = dataclasses.replace(job, problem=problem, start=start, advanced=True)
            self.used.append(solver)
        return solve(self, job)

    monkeypatch.setattr(choice.Choice, "solve", without_bridge)
    monkeypatch.setattr(iterate.Iterate, "admit_candidates", lambda self, near: (0.0, True))
    monkeypatch.setattr(iterate.Iterate, "_accept", lambda self, proposal: True)
    model = forced(solver, 0.36).fit(x)
    assert dropped == [1]
    assert model.report_.solvers == {solver: 160}
    assert model.precision_[79, 80] != 0
    assert_certified(x, model)


@pytest.mark.parametrize(("p", "solver"), [(60, "small"), (130, "sweeps")])
def test_nearly_collinear_variables_do_not_stall(p, solver):
    rng = np.random.default_rng(3)
    x = rng.standard_normal((150, 4)) @ rng.standard_normal((4, p))
    x += 1e-4 * rng.standard_normal(x.shape)
    model = GraphicalLasso(0.004).fit(x)
    assert model.report_.solvers == {solver: p}
    assert_certified(x, model)


def test_a_smooth_band_around_the_globe_does_not_stall():
    rng = np.random.default_rng(1)

    def field(width):
        noise, modes = rng.standard_normal((163, 20, 96)), ("nearest", "nearest", "wrap")
        smooth = gaussian_filter(noise, (0, width, 1.5 * width), mode=modes)
        return smooth / smooth.std()

    x = (field(3) + field(8) + 0.03 * rng.standard_normal((163, 20, 96))).reshape(163, -1)
    model = GraphicalLasso(0.3, max_iter=20).fit(x)
    assert model.report_.solvers.keys() == {"sweeps"}
    assert_certified(x, model)


def test_smooth_spectra_at_a_small_alpha_do_not_stall():
    rng, places = np.random.default_rng(5), np.linspace(0, 1, 160)
    peaks = np.exp(-((places - rng.random((6, 1))) ** 2) / 0.01)
    x = rng.lognormal(0, 0.5, (70, 6)) @ peaks + 1e-3 * rng.standard_normal((70, 160))
    model = GraphicalLasso(0.05).fit(x)
    assert model.report_.solvers == {"sweeps": 160}
    assert_certified(x, model)


def test_a_rare_tail_that_cannot_fit_is_refused_before_the_screen(monkeypatch):
    """One pair in 20,000 passes, so a single block of the sample would hold about a dozen."""
    x = np.random.default_rng(0).standard_normal((20, 20_000))
    monkeypatch.setattr(limits, "_PAIR_BYTES", 1e9)
    monkeypatch.setattr(limits, "_QUICK_SCREEN", 0)
    monkeypatch.setattr(SampleCovariance, "screen", None)
    with pytest.raises(BudgetError, match=r"about [\d,]+ candidate pairs") as refusal:
        GraphicalLasso(0.79).fit(x)
    expected = 2e8 * beta.sf(screen_level(0.79) ** 2, 0.5, 9)
    named = float(str(refusal.value).split("about ")[1].split()[0].replace(",", ""))
    assert expected < named < 1.3 * expected


def test_a_long_fit_says_so_early_and_names_an_alpha_that_is_quick(monkeypatch, capsys):
    x = around_a_factor(1100)
    monkeypatch.setattr(forecast, "_slowness", lambda: 1e4)
    GraphicalLasso(0.45, progress=True).fit(x)
    said = re.search(r"needs about \d+ min more. At alpha ([\d.]+),", capsys.readouterr().err)
    assert 0.45 < float(said[1]) < 0.9
    GraphicalLasso(float(said[1]), progress=True).fit(x)
    assert "needs about" not in capsys.readouterr().err
