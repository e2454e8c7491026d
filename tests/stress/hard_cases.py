"""Seeded hard problems for every estimator and solver: python -m tests.stress.hard_cases.

Each must end in a result that dense NumPy finds optimal, or in an error that is true of the data.
"""

import argparse
import collections
import signal
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from harness.groups import residual
from ooc_precision import InputError
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.parameters.declaration import parameters_of
from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.neighborhood import driver as neighborhood
from ooc_precision.solvers.significance import driver as significance
from tests.latent_oracle import violation

TOL = 1.01e-4
HANG_SECONDS = 120  # of processor time, which may include compiling
SINGULAR = 1e-7  # An S with an eigenvalue below this may be refused at alpha 0.
KINDS = (
    *("duplicates", "collinear", "2 or 3 samples", "one variable", "scales", "mean 1e9"),
    *("heavy tails", "counts", "alpha above all", "alpha 0", "two at once"),
)
WIDE = "10 × 120"


class Case(NamedTuple):
    kind: str
    x: Array
    alpha: float


def solvers() -> list[str]:
    """Every METHOD:SOLVER that the estimators offer."""
    names = []
    for method, cls in estimator_classes().items():
        choices = {name: spec.choices for name, _, spec in parameters_of(cls)}
        names += [f"{method}:{solver}" for solver in choices.get("solver", ["auto"])]
    return names


def _harden(kind: str, x: Array, alpha: float, rng: np.random.Generator) -> tuple[Array, float]:
    n, p = x.shape
    match kind:
        case "duplicates":
            x = np.column_stack([x, x[:, 0], -3 * x[:, -1]])
        case "collinear":
            mix = x[:, 0] + rng.integers(2) * x[:, -1]
            x = np.column_stack([x, mix + 10 ** rng.uniform(-9, -2) * rng.standard_normal(n)])
        case "2 or 3 samples":
            x = x[: rng.integers(2, 4)]
        case "one variable":
            x = x[:, :1]
        case "scales":
            x = x * 10.0 ** rng.permutation(np.linspace(-12, 12, p))
        case "mean 1e9":
            x = x + 1e9
        case "heavy tails":
            x = x / abs(rng.standard_normal((n, rng.choice([1, p]))))
        case "counts":
            x = rng.poisson(0.08, (n, p)).astype(float)
        case "alpha above all":
            alpha = 1.01
        case "alpha 0":
            alpha = 0.0
        case "two at once":
            for other in rng.choice(KINDS[:-1], 2, replace=False):
                x, alpha = _harden(other, x, alpha, rng)
    return x, alpha


def hard_problem(seed: int) -> Case:
    """The kinds take turns. One in 100 is the wide case, and one in 10 has 65 to 99 columns."""
    rng = np.random.default_rng(seed)
    if seed % 100 == 99:
        return Case(WIDE, rng.standard_normal((10, 120)), 0.01)
    n = int(rng.integers(5, 60))
    p = int(rng.integers(65, 100) if seed % 10 == 9 else rng.integers(3, 30))
    x = rng.standard_normal((n, p)) @ (np.eye(p) + rng.standard_normal((p, p)) / np.sqrt(p))
    kind = KINDS[seed % len(KINDS)]
    return Case(kind, *_harden(kind, x, 10 ** rng.uniform(-2, -0.2), rng))


def _subgradient(gradient: Array, values: Array, alpha: float) -> Array:
    """The magnitudes of the smallest subgradient, with no penalty on the diagonal."""
    penalty = alpha * (1 - np.eye(len(values)))
    at_zero = np.maximum(abs(gradient) - penalty, 0)
    return np.where(values == 0, at_zero, abs(gradient + penalty * np.sign(values)))


def _glasso_holds(s: Array, theta: Array, model: Any) -> bool:
    definite = np.linalg.eigvalsh(theta)[0] > 0
    return definite and _subgradient(s - np.linalg.inv(theta), theta, model.alpha_).max() <= TOL


def _joint_holds(s: Array, theta: Array, model: Any) -> bool:
    """With one group, the two penalties add up."""
    return residual(s[None], theta[None], model.alpha_, model.beta_, "group") <= TOL


def _latent_holds(s: Array, theta: Array, model: Any) -> bool:
    f = (model.loadings_ * model.scale_[:, None])[model.scale_ > 0]
    penalty = model.alpha_ * (1 - np.eye(len(s)))
    return bool(violation(s, (theta + theta.T) / 2, f, penalty, model.mu_) <= TOL)


def _concord_holds(s: Array, omega: Array, model: Any) -> bool:
    slope = (omega @ s + s @ omega) / 2 - np.diag(1 / omega.diagonal())
    return omega.diagonal().min() > 0 and _subgradient(slope, omega, model.alpha_).max() <= TOL


def _clime_holds(s: Array, theta: Array, model: Any) -> bool:
    """All columns are feasible, and the smallest and the median one are as good as SciPy's."""
    alpha, slack = model.column_alpha_[model.scale_ > 0], abs(s @ theta - np.eye(len(s)))
    norms = abs(theta).sum(axis=0)
    for j in np.argsort(norms)[[0, len(s) // 2]]:
        radius, target = max(alpha[j], slack[:, j].max()), np.eye(len(s))[j]
        bounds = np.r_[radius + target, radius - target]
        best = linprog(np.ones(2 * len(s)), np.block([[s, -s], [-s, s]]), bounds)
        if not best.success or norms[j] > best.fun + TOL * max(best.fun, 1):
            return False
    return bool((slack <= alpha + TOL).all())


def _greedy_holds(s: Array, theta: Array, model: Any) -> bool:
    """The maximum on its graph, and no pair gains enough, unless a warning has named some."""
    w = np.linalg.inv(theta)
    if np.linalg.eigvalsh(theta)[0] <= 0 or abs(s - w)[theta != 0].max() > TOL:
        return False
    w /= np.sqrt(np.outer(w.diagonal(), w.diagonal()))
    free = (theta == 0) & (1 - s * s > 1.01e-6)
    s, w = s[free], w[free]
    gains = 2 * w * (w - s) / (1 - w * w) + np.log((1 - w * w) / (1 - s * s))
    barred = any("More edges" in note for note in model.report_.notes)
    return barred or gains.max(initial=0) <= model.min_gain_ + TOL


def _neighborhood_holds(s: Array, theta: Array, model: Any) -> bool:
    """Every lasso is optimal, and the result is what their slopes imply."""
    slopes = model.slopes if model.alpha_ else np.eye(len(s)) - theta / theta.diagonal()[:, None]
    violations = _subgradient(slopes @ s - s, slopes, model.alpha_)
    np.fill_diagonal(violations, 0)
    diagonal = 1 / (1 - (slopes * s).sum(axis=1))
    directed = -diagonal[:, None] * slopes * (slopes.T != 0)
    implied = (directed + directed.T) / 2 + np.diag(diagonal)
    return violations.max() <= TOL and np.allclose(theta, implied, 1e-4, 1e-8)


def _tests_hold(s: Array, theta: Array, model: Any) -> bool:
    """Every scaled lasso is optimal, and the diagonal is that of least squares on the graph."""
    n, slopes = model.report_.n_samples, model.slopes
    residuals = np.eye(len(s)) - slopes
    variances = ((residuals @ s) * residuals).sum(axis=1).clip(significance.LEAST_SPREAD**2)
    gradients = -residuals @ s / np.sqrt(variances)[:, None]
    violations = _subgradient(gradients, slopes, significance.penalty_level(n, len(s)))
    np.fill_diagonal(violations, 0)
    for j, row in enumerate(theta):
        near = np.setdiff1d(np.flatnonzero(row), j)
        left = 1 - s[j, near] @ np.linalg.pinv(s[np.ix_(near, near)], 1e-9) @ s[j, near]
        plain = left > 0.01 and len(near) <= n // 2
        if plain and abs(row[j] * left - 1 + len(near) / n) > 1e-3:
            return False
    return bool(violations.max() <= TOL)


CHECKS: dict[str, Callable[[Array, Array, Any], bool]] = {
    "glasso": _glasso_holds,
    "joint": _joint_holds,
    "latent": _latent_holds,
    "concord": _concord_holds,
    "clime": _clime_holds,
    "greedy": _greedy_holds,
    "neighborhood": _neighborhood_holds,
    "tests": _tests_hold,
}


def _fit(method: str, solver: str, case: Case) -> Any:
    # Greedy selection takes alpha as its min_gain, and its default in place of 0.
    level = case.alpha or None if method == "greedy" else case.alpha
    cls: Any = estimator_classes()[method]
    model = cls(0.05 if method == "tests" else level, threads=1, progress=False)
    wanted = {"solver": solver, "symmetrize": False}
    model.set_params(**{name: wanted[name] for name in wanted.keys() & model.get_params()})
    # No result keeps the slopes of its lassos, so they must be caught on the way.
    owner, step = (significance, "Statistic") if method == "tests" else (neighborhood, "_precision")
    with mock.patch.object(owner, step, wraps=getattr(owner, step)) as spy:
        model.fit(case.x)
    if spy.called:
        model.slopes = spy.call_args.args[0].matrix().toarray()
    return model


def outcome(name: str, case: Case) -> str:
    """For a METHOD:SOLVER: "optimal", "refused: ..." or "FAILED: ..."."""
    method, _, solver = name.partition(":")
    kept = np.ptp(case.x, axis=0) > 0
    s = np.atleast_2d(np.corrcoef((case.x - case.x[0])[:, kept].T)) if kept.any() else np.eye(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            model = _fit(method, solver, case)
    except InputError as error:
        unsolvable = case.alpha == 0 and np.linalg.eigvalsh(s).min(initial=1) < SINGULAR
        return f"{'refused' if unsolvable else 'FAILED: refused'}: {error}"
    except Exception as error:
        return f"FAILED: {error!r}"
    if not np.isfinite(model.precision_.data).all():
        return "FAILED: not finite"
    if not model.report_.converged:
        return f"FAILED: {model.report_.stop_reason}"
    theta = (model.precision_.toarray() * np.outer(model.scale_, model.scale_))[kept][:, kept]
    return "optimal" if not kept.any() or CHECKS[method](s, theta, model) else "FAILED: not optimal"


def _hang(*_: object) -> None:
    raise TimeoutError(f"no end after {HANG_SECONDS} s")


def survey(name: str, seeds: list[int]) -> int:
    """Print a row of the table, and return the number of failures."""
    counts, slowest, began = collections.Counter[str](), (0.0, 0), time.process_time()
    for seed in seeds:
        case, before = hard_problem(seed), time.process_time()
        signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
        result = outcome(name, case)
        signal.setitimer(signal.ITIMER_PROF, 0)
        slowest = max(slowest, (time.process_time() - before, seed))
        counts[result.partition(":")[0]] += 1
        if result.startswith("FAILED"):
            where = f"{name}, seed {seed} ({case.kind}, {case.x.shape}, alpha {case.alpha:.3g})"
            print(f"{where}: {result:.120}", file=sys.stderr, flush=True)
    cells = " | ".join(str(counts[kind]) for kind in ("optimal", "refused", "FAILED"))
    seconds = f"{time.process_time() - began:.0f} | {slowest[0]:.1f} (seed {slowest[1]})"
    print(f"| {name} | {cells} | {seconds} |", flush=True)
    return counts["FAILED"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", help=f"by default all: {' '.join(solvers())}")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", help="only these problems")
    args = parser.parse_args()
    if unknown := set(args.solvers) - set(solvers()):
        parser.error(f"unknown solver {unknown.pop()}")
    signal.signal(signal.SIGPROF, _hang)
    print("| Solver | Optimal | Refused | Failed | CPU s | Slowest s |\n" + "|---" * 6 + "|")
    with threadpool_limits(1):
        seeds = args.seeds or list(range(args.count))
        return int(sum(survey(name, seeds) for name in args.solvers or solvers()) > 0)


if __name__ == "__main__":
    sys.exit(main())
