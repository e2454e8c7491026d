import numpy as np
import pytest
from glasso_oracle import judge
from scipy.ndimage import gaussian_filter

from harness.problems import factors_over_chain, smooth_voxels
from harness.targets.glasso import forced
from ooc_precision import GraphicalLasso
from ooc_precision.solvers.glasso.secant import cost, course, descent
from ooc_precision.solvers.glasso.sweeps import iterate

GRID = smooth_voxels(8)


def ran(model):
    return model.report_.solvers.keys() - {"isolated", "small"}


def certified(x, model):
    violation, objective = judge(x, model.fit(x))
    assert model.report_.converged
    assert violation <= model.report_.kkt_residual + 1e-9
    assert model.report_.objective == pytest.approx(objective, rel=1e-9)
    return model


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("few_more", [0, np.inf], ids=["looked at", "all taken"])
def test_the_candidates_reach_the_optimum_either_way(monkeypatch, few_more, tol):
    monkeypatch.setattr(cost, "FEW_MORE", few_more)
    assert ran(certified(GRID, forced("secant", 0.35, tol=tol))) == {"secant"}


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_end_certified_with_or_without_help(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(8, 80), rng.integers(70, 200)
    x = rng.standard_t(3, (n, p)) + rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    certified(x, forced("secant", rng.uniform(0.3, 0.7), penalize_diagonal=bool(seed % 2)))


def test_auto_gives_moderate_coupling_with_a_cheap_factor_to_the_steps():
    noise = np.random.default_rng(0).standard_normal((200, 55, 55))
    sheet = gaussian_filter(noise, (0, 2.5, 2.5)).reshape(200, -1)
    assert ran(certified(sheet, GraphicalLasso(0.5))) == {"secant"}


def test_steps_that_crawl_hand_their_iterate_to_the_sweeps(monkeypatch):
    starts, build = [], iterate.Iterate.__init__

    def record(self, job, *rest):
        starts.append(job.start)
        build(self, job, *rest)

    monkeypatch.setattr(iterate.Iterate, "__init__", record)
    monkeypatch.setattr(course, "_MOST_EARLY_FACTORS", 3)
    model = certified(factors_over_chain(400, 60), forced("secant", 0.4))
    assert ran(model) == {"secant", "sweeps"}
    assert np.count_nonzero(starts[0]) > 1000


def test_a_factor_that_outgrows_the_memory_gives_way(monkeypatch):
    monkeypatch.setattr(cost, "factor_bytes", lambda *_: np.inf)
    assert len(ran(certified(GRID, forced("secant", 0.35)))) == 2


@pytest.mark.parametrize("size", [1e-5, 1e-3, 1e-2])
def test_the_bound_on_how_far_w_moved_holds_and_is_of_use(monkeypatch, size):
    verdicts = []

    def probe(self, certify=course.Course.certify):
        bound, state = certify(self), self._descent
        pattern = state.problem.pattern
        seen = state.x + size * np.random.default_rng(0).uniform(-1, 1, len(state.x)) / 10
        old, new = (np.linalg.inv(pattern.dense(x)) for x in (seen, state.x))
        moved = abs(old - new).max()
        verdicts.extend(self._stays_within(seen, pattern.gather(old), k * moved) for k in (1, 50))
        return bound

    monkeypatch.setattr(course.Course, "certify", probe)
    certified(GRID, forced("secant", 0.45))
    assert verdicts == [False, True]


def test_rounding_that_spoils_w_does_not_pass_for_convergence(monkeypatch):
    def spoil(self, *state, select=descent.SparseCholesky.selected_inverse, **options):
        return select(self, *state, **options) * (1.001 if self.panels.itemsize == 4 else 1)

    monkeypatch.setattr(descent.SparseCholesky, "selected_inverse", spoil)
    assert len(ran(certified(GRID, forced("secant", 0.45)))) == 2
