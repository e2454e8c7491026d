"""What all precision estimators share: read, solve, and keep the result in the data's units."""

import contextlib
import copy
import dataclasses
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.adjustment import describe_adjustment, digest_of
from ooc_precision.data.source import Source, cautions_of
from ooc_precision.data.views import SampleSubset
from ooc_precision.estimators.dense import DenseResults
from ooc_precision.estimators.report import NoteWarning, Report
from ooc_precision.graph.network import count_edges
from ooc_precision.parameters.declaration import (
    check_parameters,
    parameter,
    parameterized,
    parameters_of,
)
from ooc_precision.parameters.scikit_learn import BaseEstimator, ConvergenceWarning
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import InputError, NoSolutionError, Stopped
from ooc_precision.runtime.memory import peak_memory
from ooc_precision.runtime.run import Run
from ooc_precision.selection.dominance import dominance_notes
from ooc_precision.selection.stability import (
    COLUMN,
    LEAST_SAMPLES,
    Findings,
    Subsampling,
    edge_keys,
    with_shares,
)
from ooc_precision.solvers.solution import Solution, Stopping

_GAPS_TO_BLAME = (
    "The gaps leave no solution: with --missing pairwise each pair of variables has its own "
    "samples, and their correlations contradict each other, so that S is indefinite. Use --missing "
    "drop or --missing mean, or leave out the variables with the most gaps. In a method with an "
    "alpha, a larger one may do."
)


@parameterized
class PrecisionEstimator(DenseResults, BaseEstimator):
    """A subclass names its `_method`, and implements `_estimate`."""

    #: What --method and model files call it.
    _method: ClassVar[str]
    _examines = True  # Not in the trial fits of a plan, which are timed.
    _attributes: ClassVar = {
        "precision_ : scipy.sparse.csr_array": "The estimate, in the data's units. A constant "
        "variable has a 1 on the diagonal and no edge.",
        "report_ : Report": "`converged`, `kkt_residual`, `n_edges`, `seconds`, `peak_memory` and"
        " `notes`, among others.",
        "location_, scale_ : ndarray": "Each variable's mean, and its standard deviation after any "
        "covariates and factors.",
        "n_features_in_, n_iter_ : int": "The numbers of variables and of outer iterations.",
        "feature_names_in_ : ndarray": "The variables' names, if the input had any.",
        "geometry_ : dict": "If the input was an image: its `format` and `shape`, and the flat "
        "`indices` of the variables in it.",
        "adjustment_ : dict": "After covariates or `factors`: the covariates' `levels`, "
        "`covariate_mean` and `slopes`, and the principal `components` with their "
        "`component_scale`.",
        "edge_values_ : dict": "If edges have further columns, such as `stability`: for each, a "
        "sparse matrix with the values above its diagonal.",
        "quantiles_ : ndarray": "After the nonparanormal transform: what new samples are ranked "
        "against.",
    }

    tol: float = parameter(
        1e-4, float, "Largest violation of the optimality conditions, over all pairs.", above=0
    )
    max_iter: int = parameter(
        1000, int, "Most outer iterations of a solver.", at_least=1, defines_problem=False
    )
    stability: int | None = parameter(
        None,
        int,
        "Refit on this many subsamples, and give each edge the share of them that keep it.",
        at_least=2,
        defines_problem=False,
    )
    seed: int = parameter(0, int, "For the random folds and subsamples.", at_least=0)

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Learn from an array, a data frame, a sparse matrix or a path, with a row for each sample.

        `covariates` are regressed out of every variable. They are an array, a frame or the path of
        a table with a row for each sample, or names of columns of X. Text is taken as categories.

        After Ctrl-C, the best result so far is kept before KeyboardInterrupt is raised.
        """
        check_parameters(self)
        self._check_combination()
        with self._new_run() as run:
            try:
                source = self._open(X, run, covariates)
                prepared = self._prepare(source, run)
            except Stopped:
                raise InputError(
                    f"Stopped ({run.stop_reason}) before the data was read, so there is no "
                    "result. Allow more time."
                ) from None
            with contextlib.suppress(Stopped):  # The data is read, so a stop still has a result.
                if self._examines:
                    source.notes += self._examine(source, prepared.input_scale, run)
                    source.notes += self._common_causes(source, prepared, run)
            self._forget()
            for caution in cautions_of(source):
                warnings.warn(caution, NoteWarning, stacklevel=2)
            solution = self._fit_prepared(source, prepared, run)
            solution = solution.annotated(cautions=self._cautions(solution, source, prepared))
            self._keep(solution, source, prepared, run)
            for caution in solution.cautions:
                warnings.warn(caution, NoteWarning, stacklevel=2)
            self._warn(source)
        return self

    def _check_combination(self) -> None:
        """Refuse parameters that are valid alone, but not together."""
        if self.stability and self.precomputed:
            raise InputError(
                "stability resamples the data, and a precomputed S has no samples. Leave it out."
            )

    def _common_causes(self, source: Source, prepared: Prepared, run: Run) -> list[str]:
        """Notes on those that were taken out, and on those that seem to be left."""
        notes, covariance = [], prepared.covariance
        if prepared.adjustment is not None:
            gone = np.flatnonzero((prepared.scale == 0) & (prepared.input_scale > 0))
            notes = describe_adjustment(source, prepared.adjustment, covariance.degrees_used, gone)
        if self.precomputed or self.factors:
            return notes
        return notes + self._dominance(covariance, run)

    def _dominance(self, covariance: Covariance, run: Run) -> list[str]:
        return dominance_notes(covariance, run)

    def _fit_prepared(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        try:
            if run.checkpoint.enabled:
                problem = self._problem_parameters() | {"covariates": digest_of(source, run)}
                run.checkpoint.claim(problem, prepared.signature(run))
            if self.stability and source.n_samples < LEAST_SAMPLES:
                raise InputError(
                    f"stability needs at least {LEAST_SAMPLES} samples, and there are "
                    f"{source.n_samples}. Leave it out."
                )
            solution = self._estimate_from(source, prepared, run)
            return self._with_stability(solution, source, prepared, run)
        except Stopped:
            diagonal = sp.diags_array(1 / prepared.covariance.diagonal, format="csr")
            return Solution(diagonal, math.inf, math.inf, 0, {})
        except NoSolutionError as error:
            if prepared.covariance.shared_fractions is None:
                raise
            raise NoSolutionError(" ".join([_GAPS_TO_BLAME, *cautions_of(source)])) from error

    def _estimate(self, covariance: Covariance, run: Run) -> Solution:
        """Solve on the scale of S. Raise `Stopped` only if there is no iterate to return."""
        raise NotImplementedError

    def _estimate_from(self, source: Source, prepared: Prepared, run: Run) -> Solution:
        """For a method that needs more than S."""
        return self._estimate(prepared.covariance, run)

    def _subsample_fitter(
        self, solution: Solution, source: Source, prepared: Prepared, run: Run
    ) -> Callable[[Array], tuple[Findings, bool]]:
        def refit(rows: Array) -> tuple[Findings, bool]:
            part = self._prepare(subset := SampleSubset(source, rows), run)
            alike = np.array_equal(part.scale != 0, prepared.scale != 0)
            fit = self._refit(subset, part, solution.precision if alike else None, run)
            return self._findings(fit, part), bool(fit.residual <= self.tol)

        return refit

    def _with_stability(
        self, solution: Solution, source: Source, prepared: Prepared, run: Run
    ) -> Solution:
        if not self.stability:
            return solution
        refit = self._subsample_fitter(solution, source, prepared, run)
        findings, subsampling = self._findings(solution, prepared), self._subsampling(source)
        return with_shares(
            solution, findings, prepared.scale, subsampling, int(self.stability), refit, run
        )

    def _subsampling(self, source: Source) -> Subsampling:
        return Subsampling.usual(source.n_samples, int(self.seed))

    def _refit(
        self, source: Source, prepared: Prepared, start: sp.csr_array | None, run: Run
    ) -> Solution:
        """Fit a subsample with the settings of the whole fit, whose estimate `start` is."""
        return copy.copy(self)._estimate_from(source, prepared, run)

    def _findings(self, solution: Solution, prepared: Prepared) -> Findings:
        """What stability counts. Each further entry becomes a column of its own."""
        return {COLUMN: edge_keys(solution.precision, prepared.scale)}

    def _cautions(self, solution: Solution, source: Source, prepared: Prepared) -> list[str]:
        """What to warn of in a solution, with the variables' names."""
        return []

    @property
    def _stopping(self) -> Stopping:
        return Stopping(float(self.tol), int(self.max_iter))

    def _problem_parameters(self) -> dict[str, Any]:
        names = [name for name, _, spec in parameters_of(self) if spec.defines_problem]
        return {"method": self._method} | {name: getattr(self, name) for name in names}

    def _keep(self, solution: Solution, source: Source, prepared: Prepared, run: Run) -> None:
        self.precision_ = in_data_units(solution.precision, prepared.scale, self.standardize)
        self.location_, self.scale_ = prepared.mean, prepared.scale
        self.n_features_in_ = len(prepared.scale)
        self.n_iter_ = solution.n_iter
        if solution.edge_values:
            values = solution.edge_values.items()
            self.edge_values_ = {k: _among_all(matrix, prepared.scale) for k, matrix in values}
        if prepared.quantiles is not None:
            self.quantiles_ = prepared.quantiles
        self._keep_adjustment(source, prepared)
        if source.names is not None:
            self.feature_names_in_ = np.asarray(source.names, dtype=object)
        if source.geometry is not None and len(source.geometry.indices) == self.n_features_in_:
            self.geometry_ = dict(vars(source.geometry))
        converged = bool(solution.residual <= self.tol) and not solution.unfinished
        reason = "max_iter" if solution.n_iter >= self.max_iter else "stalled"
        self.report_ = Report(
            converged=converged,
            kkt_residual=float(solution.residual),
            objective=float(solution.objective),
            n_iter=int(solution.n_iter),
            seconds=0.0,
            peak_memory=0,
            method=self._method,
            alpha=getattr(self, "alpha_", None),
            n_samples=prepared.covariance.n_samples,
            n_variables=self.n_features_in_,
            n_edges=count_edges(self.precision_),
            solvers=solution.solvers,
            screen_kernel=run.screen_kernel,
            stop_reason=None if converged else run.stop_reason or solution.unfinished or reason,
            constant_variables=np.flatnonzero(prepared.scale == 0).tolist(),
            notes=[*map(str, source.notes), *solution.notes, *solution.cautions],
        )
        self.report_ = dataclasses.replace(
            self.report_, seconds=time.monotonic() - run.started, peak_memory=peak_memory()
        )

    def _warn(self, source: Source) -> None:
        report = self.report_
        if constant := report.constant_variables:
            listed = ", ".join(source.describe_variable(index) for index in constant[:5])
            warnings.warn(
                f"{len(constant):,} constant variable{'s' * (len(constant) > 1)} left without "
                f"edges, at precision 1: {listed}{', ...' * (len(constant) > 5)}.",
                stacklevel=3,
            )
        if not report.converged:
            warnings.warn(_shortfall(report, self.tol), ConvergenceWarning, stacklevel=3)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "report_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _shortfall(report: Report, tol: float) -> str:
    gap = (
        f"the optimality conditions are off by up to {report.kkt_residual:.3g}, against tol={tol:g}"
        if math.isfinite(report.kkt_residual)
        else "the optimality conditions were not checked over all pairs, so the gap is unknown"
    )
    if report.kkt_residual <= tol:
        gap = "the result is optimal at its alpha, but a search or a refit did not end"
    remedy = {
        "max_iter": "Raise max_iter.",
        "refit": "Raise alpha, or leave out refit.",
        "stability": "The notes say what the subsamples met.",
        "stalled": "Raise tol or alpha; without standardize, bring the variables near unit scale.",
    }.get(str(report.stop_reason), "Allow more time; with a checkpoint, the same call resumes.")
    return f"Stopped short ({report.stop_reason}): {gap}. {remedy}"


def in_data_units(estimate: sp.csr_array, scale: Array, standardize: bool) -> sp.csr_array:
    """Undo the standardisation, and put constant variables back with a precision of 1."""
    estimate, std = sp.csr_array(estimate), scale[scale != 0]
    values = estimate.data.astype(np.float64)
    if standardize:
        values /= np.repeat(std, np.diff(estimate.indptr)) * std[estimate.indices]
    out = sp.csr_array((values, estimate.indices, estimate.indptr), estimate.shape)
    if len(std) < len(scale):
        out = sp.csr_array(_among_all(out, scale) + sp.diags_array((scale == 0) * 1.0))
    out.sort_indices()
    return out


def _among_all(matrix: sp.csr_array, scale: Array) -> sp.csr_array:
    """With an empty row and column for each constant variable."""
    if len(kept := np.flatnonzero(scale)) == len(scale):
        return matrix
    counts = np.zeros(len(scale), np.int64)
    counts[kept] = np.diff(matrix.indptr)
    return sp.csr_array((matrix.data, kept[matrix.indices], offsets(counts)), (len(scale),) * 2)
