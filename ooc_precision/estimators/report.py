"""The record of a fit."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ooc_precision.runtime.errors import NoteWarning as NoteWarning


def json_values(record: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so that becomes None."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in record.items()
    }


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a fit did, and how near it came to the optimum."""

    #: The optimality conditions were checked over all pairs, and hold within `tol`.
    converged: bool
    #: Never below their largest violation; infinite if the run stopped before they were checked.
    kkt_residual: float
    #: On the scale of S, over the variables that are not constant.
    objective: float
    n_iter: int
    seconds: float
    #: The process's largest resident size, in bytes.
    peak_memory: int
    method: str
    alpha: float | None
    n_samples: int
    n_variables: int
    n_edges: int
    #: How many variables each solver took.
    solvers: dict[str, int]
    #: The kernel that screened the pairs, or None if S was held whole.
    screen_kernel: str | None
    #: Why the fit ended before it converged.
    stop_reason: str | None = None
    constant_variables: list[int] = field(default_factory=list)
    #: After tests: the spread of z over a sample of pairs. It is 1 if their assumptions hold.
    z_spread: float | None = None
    #: With hidden factors: their penalty, and their number.
    mu: float | None = None
    rank: int | None = None
    #: What a user should know about the input and the choices made.
    notes: list[str] = field(default_factory=list)

    def given_factors(self) -> str:
        """The end of a sentence about the graph."""
        if self.rank is None or self.mu is None:
            return ""
        penalty = f" at mu {self.mu:.10g}" * math.isfinite(self.mu)
        return f", given {self.rank or 'no'} hidden factor{'s' * (self.rank != 1)}{penalty}"

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values, with None for infinity."""
        return json_values(dataclasses.asdict(self))
