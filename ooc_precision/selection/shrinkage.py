"""How far a penalty has shrunk the partial correlations, without the cost of a refit."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.selection.chance import effective_samples
from ooc_precision.selection.problem import Problem, edges_of

_SAMPLED_EDGES = 100
_MOST_NEIGHBOURS = 40
_LARGE = 2 / 3  # of the size without a penalty


def shrinkage_notes(problem: Problem, precision: sp.csr_array) -> list[str]:
    """Compare some edges with their partial correlations in S, given the neighbours of both ends.

    If the graph is right, the other variables add nothing to that condition.
    """
    covariance, edges = problem.covariance, edges_of(precision)
    degrees = np.bincount(np.r_[edges.source, edges.target], minlength=covariance.n_variables)
    most = min(_MOST_NEIGHBOURS, effective_samples(covariance) / 2)
    simple = degrees[edges.source] + degrees[edges.target] <= most
    usable = np.flatnonzero(simple & np.isfinite(edges.partial_correlation))
    if not len(usable):
        return []
    chosen = np.random.default_rng(0).choice(usable, min(len(usable), _SAMPLED_EDGES), False)
    groups = []
    for ends in zip(edges.source[chosen], edges.target[chosen], strict=True):
        near = [
            edges.target[np.isin(edges.source, ends)],
            edges.source[np.isin(edges.target, ends)],
        ]
        groups.append(np.r_[ends, np.setdiff1d(np.concatenate(near), ends)])
    rows = np.concatenate([np.repeat(group, len(group)) for group in groups])
    columns = np.concatenate([np.tile(group, len(group)) for group in groups])
    std = np.sqrt(covariance.diagonal)
    entries = covariance.entries(rows, columns, problem.run) / (std[rows] * std[columns])
    plain = []
    for block in np.split(entries, np.cumsum([len(group) ** 2 for group in groups])[:-1]):
        side = round(len(block) ** 0.5)
        # The ridge keeps an inverse for duplicated variables.
        inverse = np.linalg.pinv(block.reshape(side, side) + 1e-6 * np.eye(side), hermitian=True)
        plain.append(-inverse[0, 1] / np.sqrt(abs(inverse[0, 0] * inverse[1, 1])))
    shrunk = edges.partial_correlation[chosen]
    size, unshrunk = abs(shrunk).mean(), np.mean(np.sign(shrunk) * plain)
    if not size < _LARGE * unshrunk:
        return []
    return [
        f"The penalty shrinks the partial correlations, to about {size:.2g} where they would be "
        f"{unshrunk:.2g} without it. Add --refit (refit=True) for the same edges at full size."
    ]
