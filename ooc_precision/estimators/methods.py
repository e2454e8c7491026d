"""The list of estimators.

To import one here exports it from the package, and offers it to --method, `load` and MPI.
"""

from typing import Any

from ooc_precision.estimators import base
from ooc_precision.estimators.clime import Clime as Clime
from ooc_precision.estimators.concord import Concord as Concord
from ooc_precision.estimators.glasso import GraphicalLasso as GraphicalLasso
from ooc_precision.estimators.greedy import GreedyPrecision as GreedyPrecision
from ooc_precision.estimators.joint import JointGraphicalLasso as JointGraphicalLasso
from ooc_precision.estimators.latent import LatentGraphicalLasso as LatentGraphicalLasso
from ooc_precision.estimators.neighborhood import NeighborhoodSelection as NeighborhoodSelection
from ooc_precision.estimators.significance import PartialCorrelationTests as PartialCorrelationTests
from ooc_precision.graph.model_files import read_model
from ooc_precision.runtime.files import PathLike


def estimator_classes() -> dict[str, type[base.PrecisionEstimator]]:
    """By the name of their method, the default first."""
    classes = [value for value in globals().values() if isinstance(value, type)]
    listed = [cls for cls in classes if issubclass(cls, base.PrecisionEstimator)]
    listed.sort(key=lambda cls: cls is not GraphicalLasso)
    return {cls._method: cls for cls in listed}


def load(path: PathLike, *, memory: str | float | None = None) -> Any:
    """The fitted estimator that `save` or `-o model.h5` wrote. Nothing in the file is run.

    `memory` caps the loading, and becomes the estimator's own.
    """
    restorers = {method: cls._restore for method, cls in estimator_classes().items()}
    model = read_model(path, restorers, memory)
    return model if memory is None else model.set_params(memory=memory)
