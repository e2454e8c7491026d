"""Estimators with a penalty: its weights, and the ways to choose it."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import numbers
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source
from ooc_precision.estimators.base import PrecisionEstimator, in_data_units
from ooc_precision.graph.picture import Curve
from ooc_precision.parameters.declaration import described, parameter, parameterized
from ooc_precision.parameters.reading import Learnt
from ooc_precision.planning.plan import Plan, make_plan
from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.planning.trials import forecast_by_trials
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import CHANCE_NEIGHBOURS, chance_correlation, effective_samples
from ooc_precision.selection.criteria import ExtendedBic
from ooc_precision.selection.edge_count import duplicate_notes, find_edge_count
from ooc_precision.selection.grid import default_grid, read_alphas
from ooc_precision.selection.likelihood import gaussian_fit
from ooc_precision.selection.path import Choice, Criterion, follow_path
from ooc_precision.selection.problem import Method, Problem, Solver, typical_variance
from ooc_precision.selection.scrambling import chance_cautions
from ooc_precision.selection.shrinkage import shrinkage_notes
from ooc_precision.selection.stability import Subsampling
from ooc_precision.selection.weights import read_weights
from ooc_precision.solvers.solution import Penalty, Solution

_PATH_POINTS = 20
_SCORES = {"ebic": "EBIC", "cv": "cross-validated loss", "stars": "instability"}


def default_alpha(covariance: Covariance) -> float:
    """The correlation that, by chance alone, one variable in ten exceeds with some other."""
    probability = CHANCE_NEIGHBOURS / max(covariance.n_variables - 1, 1)
    return chance_correlation(effective_samples(covariance), probability) * typical_variance(
        covariance
    )


@dataclass
class _Input:
    source: Source
    prepared: Prepared
    weights: Pairs
    #: The subsamples that choosing alpha has fitted.
    subsampling: Subsampling | None = None


@parameterized
class PenalizedEstimator(PrecisionEstimator):
    """A subclass implements `_solve`, which selection calls many times."""

    #: Whether `_solve` takes a penalty with exceptions.
    _pair_penalties: ClassVar[bool] = True
    #: What `_solve` returns.
    _solution_type: ClassVar[type[Solution]] = Solution
    #: In a plan, how many variables those of the data stand for.
    _planned_variables = 0
    _attributes: ClassVar = {
        "alpha_ : float": "The penalty that was used.",
        "path_ : list of PathPoint": "After `alphas`, `select` or `n_edges`: each point's "
        "`alpha`, `n_edges`, `converged`, `score` and `precision`.",
    }

    alpha: float | None = field(
        default=None,
        kw_only=False,
        metadata=described(
            float,
            "The penalty: larger gives fewer edges. By default it follows from the numbers of "
            "samples and variables.",
            at_least=0,
        ),
    )
    n_edges: int | None = parameter(
        None,
        int,
        "Find the alpha that gives this many edges, within 5%.",
        at_least=1,
        flag="--edges",
    )
    select: str | None = parameter(
        None,
        str,
        "Choose alpha along a path, by extended BIC, cross-validation or stability.",
        choices=("ebic", "cv", "stars"),
    )
    alphas: Any = parameter(
        None,
        object,
        "The path: a number of points (20 with --select), or penalties such as 0.6,0.5,0.4. "
        "Without --select, the result is its last point.",
    )
    gamma: float = parameter(
        0.5, float, "For ebic: larger gives fewer edges; 0 is BIC.", at_least=0
    )
    folds: int = parameter(5, int, "For cv: the number of folds.", at_least=2)
    subsamples: int = parameter(20, int, "For stars: the number of subsamples.", at_least=2)
    instability: float = parameter(0.05, float, "For stars: the most that is accepted.", above=0)
    weights: Any = parameter(
        None,
        object,
        "Multiples of alpha for chosen pairs: a table of source,target,weight, or a sparse matrix. "
        "0 is no penalty, inf is a known zero, and other pairs have 1.",
    )
    listed_only: bool = parameter(False, bool, "Hold at zero the pairs that --weights leaves out.")
    adaptive: bool = parameter(False, bool, "Fit again, with less penalty on the stronger edges.")
    refit: bool = parameter(False, bool, "Estimate the chosen edges again without a penalty.")

    def plan(self, X: Any, *, covariates: Any = None) -> Plan:
        """Predict in seconds the edges, memory and time of `fit`, from a sample of the data."""
        return make_plan(self, X, covariates)

    def _forecast(self, survey: Survey) -> Forecast:
        return forecast_by_trials(self, survey)

    def _solve(
        self, covariance: Covariance, penalty: Penalty, start: sp.csr_array | None, run: Run
    ) -> Solution:
        """Solve at one penalty. `start` is the `precision` of a solution to a nearby problem."""
        raise NotImplementedError

    def _view(self, covariance: Covariance, run: Run) -> Covariance:
        """What `_solve` is given in place of S, if other entries foretell the edges better."""
        return covariance

    def _default_alpha(self, covariance: Covariance) -> float:
        return default_alpha(covariance)

    def _entry_alpha(self, magnitude: float, variance: float) -> float:
        """The alpha below which a lone pair with this |S_ij| is an edge."""
        return magnitude

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.alphas is not None:
            read_alphas(self.alphas)
        given = [name for name in ("alpha", "n_edges", "select") if getattr(self, name) is not None]
        given += ["alphas"] * (self.alphas is not None and self.select is None)
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} each set the penalty. Give only one.")
        if self.select in ("cv", "stars") and self.precomputed:
            raise InputError(
                f"select={self.select!r} resamples the data, and a precomputed S has no samples. "
                "Use --select ebic or --edges."
            )
        if self.listed_only and self.weights is None:
            raise InputError("listed_only needs the list of pairs. Give --weights.")
        if not self._pair_penalties and (self.weights is not None or self.adaptive):
            raise InputError(
                f"{self._method} has no penalty for each pair, so weights and adaptive do not "
                "apply. Leave them out, or use another method."
            )

    def _examine(self, source: Source, std: Array | None, run: Run) -> list[str]:
        """The default alpha is doubted only if nothing else is, and S is that of these values."""
        found = super()._examine(source, std, run)
        chosen = any(v is not None for v in (self.alpha, self.n_edges, self.select, self.alphas))
        adjusted = self._takes_ranks or self.factors or source.covariates is not None
        return (
            found
            if found or chosen or adjusted or self.precomputed
            else chance_cautions(source, run)
        )

    def _fit_prepared(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        weights = read_weights(self.weights, source.names, source.n_variables)
        self._input = _Input(source, prepared, weights)
        # If the run stops before there is a choice, the result is the empty graph.
        self.alpha_ = math.inf if self.alpha is None else float(self.alpha)
        try:
            return super()._fit_prepared(source, prepared, run)
        finally:
            del self._input

    def _problem_parameters(self) -> dict[str, Any]:
        described = super()._problem_parameters()
        if self.alphas is not None:
            described["alphas"] = read_alphas(self.alphas)
        if self.weights is not None:
            digest = hashlib.sha256(b"".join(part.tobytes() for part in self._input.weights))
            described["weights"] = f"{self._input.weights.size} pairs, {digest.hexdigest()[:16]}"
        return described

    def _estimate(self, covariance: Covariance, run: Run) -> Solution:
        many_fits = any(value is not None for value in (self.select, self.alphas, self.n_edges))
        prepared = dataclasses.replace(self._input.prepared, covariance=covariance)
        problem = Problem(self._as_method(), prepared, run, many_fits)
        if self.n_edges is not None:
            self.alpha_, solution, self.path_ = find_edge_count(problem, int(self.n_edges))
        elif many_fits:
            self.alpha_, solution, self.path_ = self._follow_path(problem)
        else:
            alpha = self._default_alpha(problem.covariance) if self.alpha is None else self.alpha
            self.alpha_ = float(alpha)
            solution = problem.solve(self.alpha_)
        return problem.finish(self._with_advice(problem, solution))

    def _with_advice(self, problem: Problem, solution: Solution) -> Solution:
        precision, source = solution.precision, self._input.source
        with contextlib.suppress(Stopped):
            if self.n_edges is not None:
                return solution.annotated(cautions=duplicate_notes(problem, precision, source))
            # EBIC judges each graph by its refit, so it does not mind how shrunken the weights are.
            if self.select == "ebic" and not self.refit:
                return solution.annotated(shrinkage_notes(problem, precision))
        return solution

    def _subsampling(self, source: Source) -> Subsampling:
        return self._input.subsampling or super()._subsampling(source)

    def _refit(
        self, source: Source, prepared: Prepared, start: sp.csr_array | None, run: Run
    ) -> Solution:
        return Problem(self._as_method(), prepared, run, many_fits=False).solve(self.alpha_, start)

    def _as_method(self) -> Method:
        return Method(
            solve=self._solve,
            entry_alpha=self._entry_alpha,
            tol=float(self.tol),
            gaussian=self._maximises_likelihood,
            weights=self._input.weights,
            listed_only=bool(self.listed_only),
            adaptive=bool(self.adaptive),
            refit=self._refit_solver() if self.refit else None,
            solution_type=self._solution_type,
            view=self._view,
        )

    def _refit_solver(self) -> Solver:
        gaussian = self._maximises_likelihood
        if self._pair_penalties and not gaussian:
            return self._solve
        fit = functools.partial(gaussian_fit, stopping=self._stopping)
        return lambda covariance, penalty, start, run: fit(
            covariance, penalty, start if gaussian else None, run
        )

    def _follow_path(self, problem: Problem) -> Choice:
        given = _PATH_POINTS if self.alphas is None else read_alphas(self.alphas)
        alphas = given if isinstance(given, list) else default_grid(problem, given)
        criterion = self._criterion(problem, alphas[-1])
        choice = follow_path(problem, alphas, criterion, isinstance(given, numbers.Integral))
        self._input.subsampling = criterion.subsampling(choice.alpha)
        return choice

    def _criterion(self, problem: Problem, last: float) -> Criterion:
        if self.select is None:
            return Criterion()
        if self.select == "ebic":
            return ExtendedBic(problem, float(self.gamma))
        from ooc_precision.selection.resampling import CrossValidation, Data, Stability

        data = Data(
            self._input.source,
            lambda subset: self._prepare(subset, problem.run),
            lambda subset, train: self._held_out(subset, Learnt.of(subset, train), problem.run),
            bool(self.standardize),
        )
        if self.select == "cv":
            return CrossValidation(problem, data, self.folds, self.seed, last)
        return Stability(problem, data, self.subsamples, self.instability, self.seed, last)

    def _curve(self) -> Curve | None:
        if not (points := getattr(self, "path_", None)):
            return None
        alphas = np.array([point.alpha for point in points])
        values = np.array([p.score if self.select else p.n_edges for p in points], float)
        return Curve(alphas, values, self.alpha_, _SCORES.get(self.select or "", "edges"))

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        for number, point in enumerate(getattr(self, "path_", ())):
            if point.precision is not None:
                matrix = in_data_units(point.precision, prepared.scale, self.standardize)
                self.path_[number] = dataclasses.replace(point, precision=matrix)
        super()._keep(solution, source, prepared, run)
