"""Logistic regression and the linear SVM."""

import copy
import math
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ooc_precision.parameters.declaration import check_parameters, parameter, parameterized
from ooc_precision.parameters.scikit_learn import ClassifierMixin
from ooc_precision.regression.base import LinearModel
from ooc_precision.regression.labelled import Labelled, encode_labels
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.regression.convergence import Fit
from ooc_precision.solvers.regression.rows import Rows

if TYPE_CHECKING:
    from ooc_precision.solvers.regression.driver import Classifier


@parameterized
class _LinearClassifier(ClassifierMixin, LinearModel):
    _attributes: ClassVar = {"classes_ : ndarray": "The labels, sorted."}

    C: float = parameter(
        1.0, float, "The weight of the loss: smaller is a stronger penalty.", above=0, flag="-C"
    )

    def decision_function(self, X: Any) -> Array:
        """A score for each sample, positive for `classes_[1]`; with more classes, one for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def _objective(self) -> "Classifier":
        raise NotImplementedError

    def _solve(self, data: Labelled) -> tuple[str, list[Fit]]:
        classes, labels = encode_labels(data)
        solved = self._separate(data.rows, labels, len(classes))
        self.classes_ = classes
        return solved

    def _separate(self, rows: Rows, labels: Array, n_classes: int) -> tuple[str, list[Fit]]:
        from ooc_precision.solvers.regression.driver import fit_classes

        return fit_classes(rows, labels, n_classes, self._objective(), self._settings(rows.run))


@parameterized
class LogisticRegression(_LinearClassifier):
    """Minimise C Σ log(1 + exp(-y (x·w + b))) + r ‖w‖₁ + (1 - r) ‖w‖² / 2.

    r is `l1_ratio`, or follows from `penalty`. With `penalty=None` only the sum is left. With
    more than two classes, the loss is the multinomial one.

    Examples
    --------
    >>> import numpy as np
    >>> from ooc_precision.regression import LogisticRegression
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> model = LogisticRegression(C=0.5).fit(X, np.where(X[:, 2] > 0, "high", "low"))
    >>> model.predict([[0, 0, 2, 0], [0, 0, -2, 0]]).tolist()
    ['high', 'low']
    """

    _model = "logistic"

    penalty: str | None = parameter(
        "l2", object, "l2, l1, elasticnet or none. --l1-ratio, if given, sets the mix."
    )
    l1_ratio: float | None = parameter(
        None, float, "The l1 share of the penalty, from 0 to 1.", at_least=0
    )

    def predict_proba(self, X: Any) -> Array:
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        from scipy.special import log_softmax

        scores = self._scores(X)
        return log_softmax(scores * [0, 1] if scores.shape[1] == 1 else scores, axis=1)

    def _check_parameters(self) -> None:
        # C may be infinite, which is how scikit-learn now asks for no penalty.
        check_parameters(copy.copy(self).set_params(C=1.0) if math.inf == self.C else self)
        penalty, ratio = self.penalty, self.l1_ratio
        if penalty not in ("l2", "l1", "elasticnet", "none", None):
            raise InputError(f"penalty must be 'l2', 'l1', 'elasticnet' or None; got {penalty!r}.")
        if (ratio is None and penalty == "elasticnet") or (ratio is not None and ratio > 1):
            raise InputError(f"l1_ratio must be a number from 0 to 1; got {ratio!r}.")
        if penalty == "l1" and ratio not in (None, 1):
            raise InputError(f"penalty='l1' contradicts l1_ratio={ratio!r}. Give one of them.")

    def _objective(self) -> "Classifier":
        from ooc_precision.solvers.regression.driver import Classifier
        from ooc_precision.solvers.regression.losses import Logistic

        if self.penalty in (None, "none") or math.inf == self.C:
            return Classifier(Logistic(), 1.0, 0.0, 0.0)
        ratio = float(self.penalty == "l1" if self.l1_ratio is None else self.l1_ratio)
        return Classifier(Logistic(), float(self.C), ratio, 1 - ratio)

    def _separate(self, rows: Rows, labels: Array, n_classes: int) -> tuple[str, list[Fit]]:
        from ooc_precision.solvers.regression.driver import fit_multinomial

        if n_classes == 2:
            return super()._separate(rows, labels, n_classes)
        if self.solver != "auto":
            raise InputError(
                f"solver={self.solver!r} fits a logistic regression of two classes, and the target "
                f'has {n_classes}. Use solver="auto".'
            )
        settings = self._settings(rows.run)
        return "newton", [fit_multinomial(rows, labels, n_classes, self._objective(), settings)]


@parameterized
class LinearSVC(_LinearClassifier):
    """Minimise C Σ max(0, 1 - y (x·w + b)) + (‖w‖² + (b / intercept_scaling)²) / 2.

    With more than two classes, each is fitted against the rest. The default loss is the hinge,
    where scikit-learn's is its square.

    Examples
    --------
    >>> import numpy as np
    >>> from ooc_precision.regression import LinearSVC
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> model = LinearSVC(C=0.5).fit(X, np.where(X[:, 2] > 0, "high", "low"))
    >>> model.predict([[0, 0, 2, 0], [0, 0, -2, 0]]).tolist()
    ['high', 'low']
    """

    _model = "svm"

    loss: str = parameter("hinge", str, "The loss.", choices=("hinge", "squared_hinge"))
    intercept_scaling: float = parameter(
        1.0, float, "Larger weakens the penalty on the intercept.", above=0
    )

    def _objective(self) -> "Classifier":
        from ooc_precision.solvers.regression.driver import Classifier
        from ooc_precision.solvers.regression.losses import Hinge, SquaredHinge

        loss = Hinge() if self.loss == "hinge" else SquaredHinge()
        return Classifier(loss, float(self.C), 0.0, 1.0, float(self.intercept_scaling))
