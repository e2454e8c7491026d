"""Whether a few common causes make up much of S, so that most edges only repeat them."""

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import effective_samples

_LEAST_VARIABLES, _SAMPLED_VARIABLES = 30, 160
_MOST_COMPONENTS = 5
# A component counts if it is well beyond chance, and beyond what neighbours in a sparse graph give.
_BEYOND_CHANCE, _LEAST_EIGENVALUE, _LEAST_SHARE = 1.5, 6, 0.05
_DOMINANT = 0.2


def dominance_notes(covariance: Covariance, run: Run) -> list[str]:
    """Judged from some random variables, among which a component has about its share of all."""
    p, size = covariance.n_variables, min(covariance.n_variables, _SAMPLED_VARIABLES)
    if p < _LEAST_VARIABLES:
        return []
    chosen = np.sort(np.random.default_rng(0).choice(p, size, replace=False))
    std = np.sqrt(covariance.diagonal[chosen])
    correlation = covariance.block(chosen, chosen, run) / std / std[:, None]
    # The largest eigenvalue of independent variables, by the Marchenko-Pastur law.
    chance = (1 + np.sqrt(size / max(effective_samples(covariance) - 1, 1))) ** 2
    least = max(_BEYOND_CHANCE * chance, _LEAST_EIGENVALUE, _LEAST_SHARE * size)
    # The sum of the eigenvalues' fourth powers rules most data out, for a tenth of their cost.
    if np.square(correlation @ correlation).sum() < least**3 * _DOMINANT * size:
        return []
    largest = np.linalg.eigvalsh(correlation)[-_MOST_COMPONENTS:]
    strong = largest[largest > least]
    if (share := strong.sum() / size) < _DOMINANT:
        return []
    count = len(strong)
    return [
        f"{count} component{'s carry' if count > 1 else ' carries'} about "
        f"{5 * round(20 * share)}% of the variance, so many edges may only repeat a common cause, "
        f"such as a batch. Take it out with --covariates if it is known, or else --factors {count} "
        "or --method latent."
    ]
