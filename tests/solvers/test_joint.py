import numpy as np
import pytest
from network_cases import chain

from harness import groups
from ooc_precision import BudgetError, GraphicalLasso, InputError, JointGraphicalLasso
from ooc_precision.runtime.memory import Budget
from ooc_precision.solvers.joint import components, driver, penalty, squares

X, LABELS, _ = groups.shared_chains(24, 3, 40)
X = (X + 0.6 * np.random.default_rng(0).standard_normal((120, 1))) * np.geomspace(0.5, 2, 24)
X, LABELS = X[15:], LABELS[15:]
each_penalty = pytest.mark.parametrize("kind", ["group", "fused"])
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


def covariances(x, labels, standardize=True):
    parts = [x[labels == label].T for label in np.unique(labels)]
    return np.array([np.corrcoef(z) if standardize else np.cov(z, bias=True) for z in parts])


def admm(s, alpha, beta, kind):
    """The dense method of Danaher, Wang and Witten (2014)."""
    z, dual = np.zeros((2, *s.shape))
    for _ in range(400):
        values, vectors = np.linalg.eigh(z - dual - s)
        roots = (values + np.sqrt(values**2 + 4)) / 2
        theta = vectors * roots[:, None] @ vectors.transpose(0, 2, 1)
        z, before = groups.proximal_step(theta + dual, alpha, beta, kind), z
        dual += theta - z
        if max(abs(theta - z).max(), abs(z - before).max()) < 1e-8:
            return z
    raise AssertionError("The oracle did not converge.")


def objective(s, theta, alpha, beta, kind):
    off = theta * ~np.eye(s.shape[1], dtype=bool)
    ties = abs(np.diff(off, axis=0)) if kind == "fused" else np.linalg.norm(off, axis=0)
    smooth = (s * theta).sum() - np.linalg.slogdet(theta)[1].sum()
    return smooth + alpha * abs(off).sum() + beta * ties.sum()


@each_penalty
@pytest.mark.parametrize(("alpha", "beta"), [(0.25, 0.1), (0.02, 0.2), (0.55, 0.03)])
def test_the_estimate_is_that_of_dense_admm(kind, alpha, beta):
    x = X[:, :12]
    model = JointGraphicalLasso(alpha, beta=beta, penalty=kind, tol=1e-7).fit(x, groups=LABELS)
    expected = admm(s := covariances(x, LABELS), alpha, beta, kind)
    assert model.report_.converged
    np.testing.assert_allclose(groups.standardised(model), expected, atol=1e-5)
    assert model.report_.objective == pytest.approx(objective(s, expected, alpha, beta, kind))
    assert model.report_.n_edges == np.triu(expected.any(axis=0), 1).sum() == len(model.edges())


@each_penalty
def test_without_beta_the_groups_are_fitted_alone(kind):
    model = JointGraphicalLasso(0.3, beta=0, penalty=kind, tol=1e-7).fit(X, groups=LABELS)
    for label, precision in zip(model.groups_, model.precisions_, strict=True):
        alone = GraphicalLasso(0.3, tol=1e-7).fit(X[label == LABELS]).precision_
        np.testing.assert_allclose(precision.toarray(), alone.toarray(), atol=1e-5)


@pytest.fixture(params=["batches", "large", "large without a factor", "local"])
def solver(request, monkeypatch):
    """Sends small data down each of the ways."""
    if request.param.endswith("factor"):
        monkeypatch.setattr(squares, "plan_elimination", lambda *_: None)
    if request.param.startswith("large"):
        monkeypatch.setattr(driver, "_MEDIUM", 0)
        monkeypatch.setattr(components, "_WORTH_SPLITTING", 3)
        monkeypatch.setattr(squares, "_FETCHED_BY_PAIRS", 3)
        monkeypatch.setattr(squares, "_DENSE_FACTOR", 3)
    if request.param == "local":
        for name, value in {"_LEAST_POOLED": 2, "WEAK": np.inf, "VALUE_SECONDS": 1}.items():
            monkeypatch.setattr(driver, name, value)
    return "local" if request.param == "local" else "sweeps"


@each_penalty
@pytest.mark.parametrize("standardize", [True, False])
def test_every_solver_reports_no_less_than_the_true_residual(solver, kind, standardize):
    for alpha, beta in ((0.5, 0.04), (0.2, 0.25)):
        options = {"beta": beta, "penalty": kind, "standardize": standardize}
        model = JointGraphicalLasso(alpha, **options).fit(X, groups=LABELS)
        theta = np.array([precision.toarray() for precision in model.precisions_])
        theta = groups.standardised(model) if standardize else theta
        s, report = covariances(X, LABELS, standardize), model.report_
        assert report.converged and set(report.solvers) - {"isolated"} == {solver}
        bound = report.kkt_residual * (1 if standardize else 4) + 1e-9
        assert groups.residual(s, theta, alpha, beta, kind) <= bound
        assert report.objective == pytest.approx(objective(s, theta, alpha, beta, kind), rel=1e-5)


def test_an_edge_that_the_screen_missed_is_found(solver):
    """The ends of a chain of three are uncorrelated, but not once the middle is given."""
    s = np.array([[1, 0.65, 0], [0.65, 1, 0.65], [0, 0.65, 1]])
    options = {"precomputed": True, "n_samples": 50, "beta": 0.02}
    model = JointGraphicalLasso(0.1, **options).fit([s, s])
    assert model.report_.converged and model.report_.n_edges == 3
    assert groups.residual(np.array([s, s]), groups.standardised(model), 0.1, 0.02, "group") < 1e-4


@each_penalty
def test_a_variable_has_no_edge_where_it_is_constant(solver, kind):
    x = X.copy()
    x[LABELS == 1, 3] = 5
    model = JointGraphicalLasso(0.15, beta=0.3, penalty=kind).fit(x, groups=LABELS)
    assert model.report_.converged and not model.report_.constant_variables
    np.testing.assert_array_equal(model.precisions_[1].toarray()[3], np.eye(24)[3])
    assert np.count_nonzero(model.precisions_[0].toarray()[3]) > 1
    assert any("In group 1: Constant here" in note for note in model.report_.notes)


@pytest.mark.parametrize("fused", [False, True])
def test_the_step_on_one_pair_is_the_minimum(fused):
    rng = np.random.default_rng(0)
    for count in rng.integers(1, 7, 200).tolist():
        terms = penalty.JointPenalty(*(rng.uniform(0, 0.6, 2) * (rng.random(2) < 0.9)), fused)
        pull = np.where(rng.random(count) < 0.15, np.nan, rng.normal(0.2, 0.6, count))
        pair, curvature = penalty.pair_space(count), rng.uniform(0.2, 3, count)
        pair[:2, :count] = pull, curvature
        penalty.minimise(pair, count, terms)
        best, free = pair[penalty.BEST, :count], ~np.isnan(pull)
        assert not best[~free].any() and terms.moves(pull[None])[0] == best.any()
        u = best + np.vstack([0 * best, 1e-4 * rng.integers(-1, 2, (300, count)) * free])
        ties = abs(np.diff(u)).sum(axis=1) if fused else np.linalg.norm(u, axis=1)
        cost = (curvature * u * u / 2 - np.nan_to_num(pull) * u + terms.alpha * abs(u)).sum(axis=1)
        assert (cost + terms.beta * ties).argmin() == 0 or np.ptp(u, axis=0).max() == 0


@each_penalty
def test_hard_data_converges_or_is_refused(kind):
    x = np.c_[X[:, :8], X[:, :2], -X[:, :1]]
    labels = np.r_[0, 0, np.ones(len(x) - 2)]  # Two samples have correlations of 1 and -1.
    model = JointGraphicalLasso(0.1, beta=0.05, penalty=kind).fit(x, groups=labels)
    assert (
        groups.residual(covariances(x, labels), groups.standardised(model), 0.1, 0.05, kind) < 1e-4
    )
    with pytest.raises(InputError, match="no solution"):
        JointGraphicalLasso(0, beta=0, penalty=kind).fit(x, groups=labels)


def test_a_coupled_component_without_room_is_refused(monkeypatch):
    x = chain(80, 400) + 3 * np.random.default_rng(0).standard_normal((80, 1))
    screened = components.Screened.__init__

    def then_no_room(*arguments):
        screened(*arguments)
        monkeypatch.setattr(Budget, "free", lambda self: 2_000_000)
        monkeypatch.setattr(Budget, "_least_shared", 0)

    monkeypatch.setattr(components.Screened, "__init__", then_no_room)
    with pytest.raises(BudgetError, match=r"strongly coupled.*Raise it to at least"):
        JointGraphicalLasso(0.3).fit(x, groups=np.arange(80) % 2)
