"""Linear models for data too large for memory, with scikit-learn's objectives.

`fit` streams an array or a file within `memory`, and ends when the duality gap is within `tol`.
"""

from ooc_precision.regression.classifiers import LinearSVC, LogisticRegression
from ooc_precision.regression.lasso import Lasso

__all__ = ["Lasso", "LinearSVC", "LogisticRegression"]
