"""The Concord estimator, against dense oracles."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from concord_oracle import covariance_of, minimiser, objective, samples, standardised, violation
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import BudgetError, Concord, InputError
from ooc_precision.runtime.memory import Budget
from ooc_precision.runtime.run import Run

SOLVERS = ["auto", "cov", "obs"]
WIDE, TALL = samples(25, 40), samples(80, 9)
ROUNDING = 1e-10


def assert_optimal(model, x, ridge=0.0):
    s, omega, report = covariance_of(x), standardised(model), model.report_
    assert report.converged
    assert violation(s, omega, model.alpha_, ridge) <= report.kkt_residual + ROUNDING
    assert report.objective == pytest.approx(objective(s, omega, model.alpha_, ridge))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("x", "ridge"), [(TALL, 0.0), (WIDE[:10, :14], 0.3)])
def test_the_minimum_is_that_of_a_general_optimiser(solver, x, ridge):
    model = Concord(0.15, solver=solver, ridge=ridge, tol=1e-8).fit(x)
    assert model.report_.solvers == {solver: x.shape[1]}
    assert_optimal(model, x, ridge)
    expected = minimiser(covariance_of(x), 0.15, ridge)
    np.testing.assert_allclose(standardised(model), expected, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_standardising_s_is_the_covariance(solver):
    x = WIDE * np.geomspace(0.1, 30, WIDE.shape[1])
    model = Concord(0.4, solver=solver, standardize=False).fit(x)
    assert violation(covariance_of(x, False), model.precision_.toarray(), 0.4) <= 1e-4


def test_the_default_alpha_gives_a_like_graph_in_any_unit():
    one, other = (Concord(standardize=False, tol=1e-8).fit(WIDE * unit) for unit in (1, 100))
    assert one.report_.n_edges > 0
    np.testing.assert_allclose(
        100 * other.precision_.toarray(), one.precision_.toarray(), atol=1e-6
    )


@pytest.mark.parametrize(("n", "p", "variant"), [(20, 300, "obs"), (150, 160, "cov")])
def test_proximal_takes_cov_only_where_the_samples_are_many(n, p, variant):
    model = Concord(0.7, solver="proximal", tol=1e-2, threads=1).fit(samples(n, p))
    assert model.report_.solvers == {variant: p}


@pytest.mark.parametrize("solver", ["cov", "obs"])
def test_auto_finishes_what_proximal_gradient_is_slow_on(solver):
    x = samples(6, 40)
    model = Concord(0.01, solver=solver).fit(x)
    assert_optimal(model, x)
    assert model.report_.solvers == {"auto": 40}
    assert any(f"{solver} was slow" in note for note in model.report_.notes)


def hard_cases():
    rng = np.random.default_rng(0)
    twins = np.column_stack([TALL, TALL[:, 0], -2 * TALL[:, 1], TALL[:, 2] + 1e-7 * TALL[:, 3]])
    return {
        "duplicates": (twins, 0.001),
        "far fewer samples than variables": (samples(6, 40), 0.01),
        "two samples": (WIDE[:2], 0.1),
        "three samples": (WIDE[:3], 0.05),
        "one variable": (TALL[:, :1], 0.1),
        "scales": (TALL * np.geomspace(1e-12, 1e12, 9), 0.1),
        "heavy tails": (rng.standard_cauchy((30, 40)), 0.1),
        "counts": (rng.poisson(0.05, (30, 30)) + np.eye(30), 0.05),
        "alpha above all": (WIDE, 1.5),
        "alpha zero": (samples(21, 20), 0.0),
    }


@pytest.mark.parametrize("name", hard_cases())
def test_hard_data_is_solved(name):
    x, alpha = hard_cases()[name]
    assert_optimal(Concord(alpha).fit(x), x)


def test_a_huge_mean_changes_nothing():
    assert violation(covariance_of(WIDE), standardised(Concord(0.2).fit(WIDE + 1e9)), 0.2) < 1.1e-4


@pytest.mark.parametrize("x", [WIDE, np.column_stack([TALL, TALL[:, 0] - TALL[:, 1]])])
def test_alpha_zero_on_a_singular_s_needs_a_ridge(x):
    with pytest.raises(InputError, match=r"no minimum.*singular.*ridge"):
        Concord(0).fit(x)
    assert_optimal(Concord(0, ridge=0.1).fit(x), x, 0.1)


@pytest.mark.parametrize("solver", ["auto", "cov"])
def test_an_indefinite_s_is_named(solver):
    s = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    with pytest.raises(InputError, match="not positive semidefinite"):
        Concord(0.01, solver=solver, precomputed=True, n_samples=50).fit(s)


def test_obs_refuses_a_precomputed_s():
    with pytest.raises(InputError, match="auto or cov"):
        Concord(0.1, solver="obs", precomputed=True, n_samples=50).fit(np.eye(3))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_refit_keeps_the_edges_and_has_no_penalty(solver):
    chosen = Concord(0.2, solver=solver).fit(TALL).precision_.toarray() != 0
    omega = standardised(Concord(0.2, solver=solver, refit=True).fit(TALL))
    assert violation(covariance_of(TALL), omega, np.where(chosen, 0, np.inf)) <= 1e-4


def test_a_path_is_optimal_at_its_end():
    assert_optimal(Concord(alphas=[0.6, 0.4, 0.2]).fit(WIDE), WIDE)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore:Stopped short")
def test_a_fit_that_is_stopped_at_any_moment_is_valid_and_resumes(solver, tmp_path, monkeypatch):
    whole = Concord(0.4, solver=solver, threads=1).fit(WIDE)
    stops = 0
    for patience in (6 + 3 * k for k in range(100)):

        def stopping(run, answers=iter(range(patience))):  # noqa: B008
            run.stop_reason = "max_time" if next(answers, None) is None else None
            return run.stop_reason is not None

        monkeypatch.setattr(Run, "stopping", stopping)
        model = Concord(0.4, solver=solver, threads=1, checkpoint=tmp_path)
        report = model.fit(WIDE).report_
        actual = violation(covariance_of(WIDE), standardised(model), 0.4)
        assert actual <= report.kkt_residual + ROUNDING
        if report.converged:
            break
        stops += 1
    assert report.converged
    assert stops >= 2
    assert abs(standardised(model) - standardised(whole)).max() < 2e-3


@pytest.mark.parametrize("solver", ["auto", "obs"])
def test_max_iter_counts_across_a_checkpoint(solver, tmp_path):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        first = Concord(0.2, solver=solver, checkpoint=tmp_path, max_iter=2).fit(WIDE)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        again = Concord(0.2, solver=solver, checkpoint=tmp_path, max_iter=1).fit(WIDE)
    assert again.n_iter_ == 2
    assert (again.precision_ != first.precision_).nnz == 0


def test_a_refusal_names_an_alpha_that_fits(monkeypatch):
    x = samples(30, 400)
    monkeypatch.setattr(Budget, "require", require_only_solver(Budget.require))
    monkeypatch.setattr(Budget, "free", lambda budget: 1_500_000)
    monkeypatch.setattr(Budget, "_least_shared", 0)
    with pytest.raises(BudgetError, match="should do for the whole fit") as refusal:
        Concord(0.02).fit(x)
    assert_optimal(Concord(float(re.search(r"alpha=([\d.]+),", str(refusal.value))[1])).fit(x), x)
    with pytest.raises(BudgetError, match='use solver="obs"'):
        Concord(0.6, solver="cov").fit(x)


def require_only_solver(require):
    return lambda budget, size, purpose, *rest: (
        purpose == "starting" or require(budget, size, purpose, *rest)
    )


def test_the_same_call_gives_the_same_bits():
    one, other = (Concord(0.2, threads=2).fit(WIDE).precision_ for _ in range(2))
    assert isinstance(one, sp.csr_array)
    assert one.data.tobytes() == other.data.tobytes()
