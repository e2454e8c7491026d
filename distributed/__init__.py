"""The estimators under MPI. `fit` is the public interface; the submodules are private."""

import inspect
from typing import Any, TypeVar, cast

__all__ = ["fit"]

Model = TypeVar("Model")


def fit(model: Model, X: Any, y: Any = None, *, comm: Any, **options: Any) -> Model:
    """Fit an estimator on all ranks of an mpi4py communicator, and return it, fitted, on each.

    Every rank makes the same call. `X` is the same input everywhere, of which each rank reads its
    part; or each rank's own samples, with `sharded=True` or a path that contains {rank}.
    `options` are the keywords of the estimator's `fit`, such as `covariates`, and the parameters
    that exist only under MPI. `traffic_` has a row for each rank: the messages and the 8-byte words
    that it sent. An error on any rank is raised on all.
    """
    # Imported here, so that the command's entry point runs before the slow imports.
    from ooc_precision.parameters.declaration import parameters_of
    from ooc_precision.runtime.errors import InputError

    from .methods import PRECISION_METHODS, REGRESSION_MODELS
    from .session import connect

    with connect(comm) as ranks:
        known = {cls.serial: cls for cls in (PRECISION_METHODS | REGRESSION_MODELS).values()}
        if (cls := known.get(type(model))) is None:
            names = ", ".join(serial.__name__ for serial in known)
            raise InputError(f"model must be one of {names}; got {model!r}.")
        of_fit = inspect.signature(cast(Any, model).fit).parameters.values()
        keywords = [each.name for each in of_fit if each.kind == each.KEYWORD_ONLY]
        beside = {name: options.pop(name) for name in keywords if name in options}
        given = {name: getattr(model, name) for name, *_ in parameters_of(model)}
        own = [name for name, *_ in parameters_of(cls) if name not in given]
        if unknown := sorted(set(options) - set(own)):
            raise InputError(
                f"{unknown[0]} is not an MPI option of {type(model).__name__}. "
                f"Choose from {', '.join(own)}."
            )
        cls(**given, **options).fit_into(model, ranks, X, y, **beside)
    return model
