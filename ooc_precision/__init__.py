"""Sparse Gaussian graphical models from data too large for memory.

The public interface is the names here and the modules `datasets`, `metrics`, `regression` and
`distributed`. Every other module is private and may change.
"""

from typing import TYPE_CHECKING

from ooc_precision._version import __version__ as __version__
from ooc_precision.runtime.errors import BudgetError as BudgetError
from ooc_precision.runtime.errors import InputError as InputError

if TYPE_CHECKING:
    from ooc_precision.estimators.methods import *  # noqa: F403
else:
    # Estimators are imported on first use, because scikit-learn takes over a second to load.
    def __getattr__(name: str) -> object:
        if name[:1].isupper() or name in ("load", "__all__"):
            from ooc_precision.estimators import methods

            found = {cls.__name__: cls for cls in methods.estimator_classes().values()}
            found["load"] = methods.load
            found["__all__"] = sorted([*found, "BudgetError", "InputError", "__version__"])
            if name in found:
                return found[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __getattr__("__all__")
