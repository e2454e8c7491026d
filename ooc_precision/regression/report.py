"""The record of a regression."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class RegressionReport:
    """What a fit did, and how near it came to the optimum."""

    #: `duality_gap` is within `tol`.
    converged: bool
    #: Never below the objective's excess over its minimum, as a share of that minimum.
    duality_gap: float
    #: scikit-learn's. For an SVM with more than two classes, the sum over them.
    objective: float
    n_iter: int
    #: How many times the data was gone through, from disk or in memory.
    passes: int
    seconds: float
    #: The process's largest resident size, in bytes.
    peak_memory: int
    model: str
    solver: str
    n_samples: int
    n_variables: int
    n_nonzero: int
    #: Why the fit ended before it converged.
    stop_reason: str | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values. JSON has no infinity, so that becomes None."""
        gap = self.duality_gap if math.isfinite(self.duality_gap) else None
        return dataclasses.asdict(self) | {"duality_gap": gap}
