"""The estimators that run under MPI."""

from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.parameters.declaration import parameterized

from .clime.estimator import ClimeOverRanks
from .concord.estimator import ConcordOverRanks
from .estimator import OverRanks, PrecisionOverRanks
from .greedy.estimator import GreedyOverRanks
from .joint import JointOverRanks
from .regression.estimators import LassoOverRanks, LinearSVCOverRanks, LogisticOverRanks
from .significance import TestsOverRanks

#: Those with algorithms of their own for MPI. Any other shares its covariance and its run.
_SPECIAL = {
    cls.serial: cls
    for cls in (ClimeOverRanks, ConcordOverRanks, GreedyOverRanks, JointOverRanks, TestsOverRanks)
}


def _over_ranks(serial: type) -> type[PrecisionOverRanks]:
    if serial in _SPECIAL:
        return _SPECIAL[serial]
    bases = (PrecisionOverRanks, serial)
    return parameterized(type(f"{serial.__name__}OverRanks", bases, {"serial": serial}))


#: By the name that --method takes.
PRECISION_METHODS = {method: _over_ranks(cls) for method, cls in estimator_classes().items()}
#: By the name that --model takes.
REGRESSION_MODELS: dict[str, type[OverRanks]] = {
    cls._model: cls for cls in (LassoOverRanks, LogisticOverRanks, LinearSVCOverRanks)
}
