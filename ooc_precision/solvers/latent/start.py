"""The first guess of the factors: principal components, each shortened by μ."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.deflated import Deflated
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.latent.choosing_mu import RankSearch
from ooc_precision.solvers.latent.modes import Aim, Modes, find_modes

_ACCURACY = 3e-3


class FirstGuess(Deflated):
    """S less the factors that a multiple of I implies as Θ, which leaves it semidefinite.

    It does not depend on alpha, and its large entries foretell the edges as those of S cannot.
    """

    def __init__(self, whole: Covariance, modes: Modes) -> None:
        super().__init__(whole, modes.of_covariance())
        self.modes = modes


def first_guess(covariance: Covariance, mu: float | None, rank: int, run: Run) -> FirstGuess:
    """Without a `mu`, it takes one that gives the `rank`."""
    variance = float(np.mean(covariance.diagonal))
    theta = sp.eye_array(covariance.n_variables, format="csr") / variance
    aim = Aim(RankSearch(rank, variance).proposal if mu is None else lambda _: mu, rank, _ACCURACY)
    with run.phase("Finding factors"):
        return FirstGuess(covariance, find_modes(covariance, theta, aim, None, run))
