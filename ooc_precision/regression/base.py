"""What the linear models share: reading, the report, and prediction in blocks."""

import math
import time
import warnings
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ooc_precision.data.missing import complete_samples
from ooc_precision.data.source import Source, cautions_of
from ooc_precision.parameters.declaration import (
    check_parameters,
    parameter,
    parameterized,
    parameters_of,
)
from ooc_precision.parameters.reading import Opening
from ooc_precision.parameters.resources import Resources
from ooc_precision.parameters.scikit_learn import BaseEstimator, ConvergenceWarning
from ooc_precision.regression.labelled import Labelled
from ooc_precision.regression.report import RegressionReport
from ooc_precision.regression.targets import (
    Values,
    WithoutColumn,
    absent_values,
    split_target,
    values_at,
    with_gaps,
)
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, NoteWarning, Stopped
from ooc_precision.runtime.memory import peak_memory
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.regression.convergence import Fit
from ooc_precision.solvers.regression.rows import Rows
from ooc_precision.solvers.solution import Stopping

if TYPE_CHECKING:
    from ooc_precision.solvers.regression.driver import Settings


@parameterized
class LinearModel(Opening, Resources, BaseEstimator):
    """A subclass names its `_model`, and implements `_solve`."""

    _model: ClassVar[str]
    _attributes: ClassVar = {
        "coef_ : ndarray": "One for each variable. A classifier has a row of them for each class, "
        "or one row for two classes.",
        "intercept_ : float or ndarray": "One for each row of `coef_`.",
        "report_ : RegressionReport": "`converged`, `duality_gap`, `passes`, `seconds`, "
        "`peak_memory` and `notes`, among others.",
        "n_features_in_, n_iter_ : int": "The numbers of variables and of iterations.",
        "feature_names_in_ : ndarray": "The variables' names, if the input had any.",
        "target_name_ : str or None": "The text that was given as `y`. Predictions leave out "
        "a column of that name.",
    }

    fit_intercept: bool = parameter(True, bool, "Fit an intercept.")
    tol: float = parameter(
        1e-4,
        float,
        "Largest duality gap, relative to the objective.",
        above=0,
        defines_problem=False,
    )
    max_iter: int = parameter(1000, int, "Most iterations.", at_least=1, defines_problem=False)
    solver: str = parameter(
        "auto",
        str,
        "auto is the fastest form of transpose reduction for the model and the shape.",
        choices=("auto", "transpose", "consensus"),
    )
    shards: int | None = parameter(
        None,
        int,
        "Parts of the samples that consensus fits separately. By default 4, or one for each rank.",
        at_least=1,
        defines_problem=False,
    )

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from an array, a data frame, a sparse matrix or a path, with a row for each sample.

        `y` is an array, a path, or the name of a column of X. After Ctrl-C, the best result so far
        is kept before KeyboardInterrupt is raised.
        """
        self._check_parameters()
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        with self._new_run() as run:
            try:
                data = self._open_labelled(X, y, run)
                _check_shape(data.rows)
                for caution in cautions_of(data.rows.source):
                    warnings.warn(caution, NoteWarning, stacklevel=2)
                solver, fits = self._solve(data)
            except Stopped:
                raise InputError(
                    f"Stopped ({run.stop_reason}) before the data was read, so there is no "
                    "result. Allow more time."
                ) from None
            self._keep(np.vstack([fit.coefficients for fit in fits]))
            self.target_name_ = y if isinstance(y, str) else None
            self._describe(data.rows, solver, fits)
        return self

    def _check_parameters(self) -> None:
        check_parameters(self)

    def _solve(self, data: Labelled) -> tuple[str, list[Fit]]:
        """The solver's name, and the fits that make up the rows of `coef_`."""
        raise NotImplementedError

    def _open_labelled(self, X: Any, y: Any, run: Run) -> Labelled:
        source, values = split_target(X, self._open_beside(X, y, run), y, self._hints, run)
        source, values = self._usable(source, values, run)
        return Labelled(Rows(source, slice(0, source.n_samples), Team(run)), values)

    def _open_beside(self, X: Any, y: Any, run: Run) -> Source:
        return self._open_input(X, run, target=y if isinstance(y, str) else None)

    def _usable(self, source: Source, values: Values, run: Run) -> tuple[Source, Values]:
        """Leave out samples for their gaps, and the target of those samples."""
        values = with_gaps(values, self._hints.gaps)
        if self.missing == "drop":
            kept = complete_samples(source, run, absent_values(values, source.n_samples))
        else:
            kept = self._without_empty(source, run)
        kept.notes += self._look_for_codes(kept, run)
        if kept is source:
            return source, values
        return kept, values_at(values, np.searchsorted(source.input_rows(), kept.input_rows()))

    def _settings(self, run: Run) -> "Settings":
        from ooc_precision.solvers.regression.driver import Settings

        names = [name for name, _, spec in parameters_of(self) if spec.defines_problem]
        problem = {"model": self._model} | {name: getattr(self, name) for name in names}
        return Settings(
            self.solver,
            self.shards,
            bool(self.fit_intercept),
            Stopping(float(self.tol), int(self.max_iter)),
            lambda signature: run.checkpoint.claim(problem, signature),
        )

    def _keep(self, coefficients: Array) -> None:
        self.coef_: Array = coefficients[:, :-1].copy()
        self.intercept_: Any = coefficients[:, -1].copy()

    def _describe(self, rows: Rows, solver: str, fits: list[Fit]) -> None:
        self.n_features_in_, self.n_iter_ = rows.width, max(fit.n_iter for fit in fits)
        self.__dict__.pop("feature_names_in_", None)
        if rows.source.names is not None:
            self.feature_names_in_ = np.asarray(rows.source.names, dtype=object)
        gap = float(max(fit.gap for fit in fits))
        reason = None if gap <= self.tol else rows.run.stop_reason or "max_iter"
        self.report_ = RegressionReport(
            converged=reason is None,
            duality_gap=gap,
            objective=float(sum(fit.objective for fit in fits)),
            n_iter=self.n_iter_,
            passes=rows.passes,
            seconds=time.monotonic() - rows.run.started,
            peak_memory=peak_memory(),
            model=self._model,
            solver=solver,
            n_samples=rows.n_total,
            n_variables=rows.width,
            n_nonzero=int(np.count_nonzero(self.coef_)),
            stop_reason=reason,
            notes=list(map(str, rows.source.notes)),
        )
        if reason is not None:
            remedy = (
                "Raise max_iter, strengthen the penalty, or centre and scale the variables."
                if reason == "max_iter"
                else "Allow more time; with a checkpoint, the same call resumes."
            )
            warnings.warn(
                f"Stopped short ({reason}): the duality gap is {gap:.3g}, against "
                f"tol={self.tol:g}. {remedy}",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _scores(self, X: Any) -> Array:
        """X @ coef_.T + intercept_, a block at a time, in this process alone."""
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        with Run(self.memory, self.threads, progress=self.progress) as run:
            fitted = frozenset(getattr(self, "feature_names_in_", ()))
            source = self._open_input(X, run, fitted_names=fitted, target=self.target_name_)
            if self.target_name_ in (names := [*(source.names or ())]):
                source = WithoutColumn(source, names.index(self.target_name_))
            self._check_variables(source)
            rows = Rows(source, slice(0, source.n_samples), Team(run))
            shape = (rows.n_local, *self.coef_.shape[:-1])
            run.budget.require(16 * math.prod(shape), "the predictions", "predict in parts")
            scores = np.full(shape, self.intercept_)

            def add(part: slice, block: Array) -> None:
                rows.check_finite(part, block)
                scores[part] += block @ self.coef_.T

            rows.visit(add)
        return scores

    def _check_variables(self, source: Source) -> None:
        if source.n_variables != self.n_features_in_:
            raise InputError(
                f"X has {source.n_variables} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Give the variables of the fit."
            )
        fitted = getattr(self, "feature_names_in_", None)
        if fitted is not None and source.names is not None and list(fitted) != list(source.names):
            raise InputError(
                "The feature names should match those that were passed during fit. Give the same "
                "variables in the same order."
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _check_shape(rows: Rows) -> None:
    if not rows.width or not rows.n_total:
        raise InputError(
            f"{rows.source.label} has 0 {'sample' if rows.width else 'feature'}(s) "
            f"(shape=({rows.n_total}, {rows.width})) while a minimum of 1 is required. Give a row "
            "for each sample and a column for each variable."
        )
