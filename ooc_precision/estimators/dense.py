"""The dense matrices that scikit-learn's clients, such as nilearn, expect of an estimator."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from ooc_precision.estimators.results import NOT_DEFINITE, Results
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError


@parameterized
class DenseResults(Results):
    _attributes: ClassVar = {
        "covariance_ : ndarray": "The dense inverse of `precision_`. It is worked out when first "
        "read, if it fits `memory`."
    }

    @property
    def covariance_(self) -> Array:
        """The dense inverse of `precision_`. Where that is too large, use `covariance_columns`."""
        distribution = self._gaussian()
        inverted, covariance = getattr(self, "_inverse", (None, None))
        if covariance is None or inverted is not self.precision_:
            with self._plain_run() as run:
                try:
                    covariance = distribution.dense_covariance(run)
                except np.linalg.LinAlgError as error:
                    raise InputError(NOT_DEFINITE) from error
            self._inverse = self.precision_, covariance
        return covariance

    def get_precision(self) -> Array:
        """`precision_` as a dense array, as scikit-learn's estimators return it."""
        p = self._network().n_variables
        remedy = "use precision_, which is sparse"
        self._plain_run().budget.require(8 * p * p, f"a dense matrix of {p:,} variables", remedy)
        return self.precision_.toarray()

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """The "frobenius" or "spectral" norm of `comp_cov` less `covariance_`.

        As in scikit-learn, its square is divided by the number of variables if `scaling`.
        """
        if norm not in ("frobenius", "spectral"):
            raise InputError(f"norm must be 'frobenius' or 'spectral'; got {norm!r}.")
        own = self.covariance_
        if np.shape(comp_cov) != own.shape:
            raise InputError(f"comp_cov has shape {np.shape(comp_cov)}. Give one of {own.shape}.")
        self._plain_run().budget.require(2 * own.nbytes, "comparing two dense covariances")
        error = (comp_cov.toarray() if sp.issparse(comp_cov) else np.asarray(comp_cov)) - own
        size = float(np.linalg.norm(error, 2 if norm == "spectral" else None))
        square = size**2 / (len(own) if scaling else 1)
        return square if squared else square**0.5

    def _forget(self) -> None:
        super()._forget()
        vars(self).pop("_inverse", None)

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_inverse"}
