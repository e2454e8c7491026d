"""What both forms need to find principal components."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.team import Team


def principal_axes(
    times: Callable[[Array], Array], size: int, count: int, dtype: Any, team: Team
) -> tuple[Array, Array]:
    """The variances and axes of `count` components, or of fewer if the data has no more."""
    from ooc_precision.linalg.leading import leading_eigenpairs

    rounding = float(np.finfo(dtype).eps)
    try:
        variances, axes = leading_eigenpairs(times, size, count, rounding, team)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The first {count:,} components cannot be told from the next. Give another number of "
            "factors."
        ) from None
    real = variances > max(rounding, 1e-12) * variances[0]
    return variances[real], np.ascontiguousarray(axes[:, real])
