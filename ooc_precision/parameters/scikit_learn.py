"""What the estimators take from scikit-learn.

In Python these are scikit-learn's own classes. The command has no use for them, and their import
would be most of a small fit, so it gets the stand-ins below. So do type checkers: scikit-learn
ships no types, and a checker lets every argument pass to a class whose base is unknown.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

from ooc_precision.runtime.startup import in_command

__all__ = ["BaseEstimator", "ClassifierMixin", "ConvergenceWarning", "RegressorMixin"]

if not TYPE_CHECKING and not in_command():
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
else:

    class ConvergenceWarning(UserWarning):
        pass

    class BaseEstimator:
        def get_params(self: Any, deep: bool = True) -> dict[str, Any]:
            return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

        def set_params(self, **params: Any) -> Self:
            vars(self).update(params)
            return self

        if TYPE_CHECKING:

            def get_metadata_routing(self) -> Any: ...
            def __sklearn_tags__(self) -> Any: ...

    class ClassifierMixin:
        if TYPE_CHECKING:

            def score(self, X: Any, y: Any, sample_weight: Any = None) -> float: ...

    class RegressorMixin:
        if TYPE_CHECKING:

            def score(self, X: Any, y: Any, sample_weight: Any = None) -> float: ...
