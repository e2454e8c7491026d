"""The extended BIC and the subsamples of data in groups."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ooc_precision.covariance.grouped import GroupedCovariance
from ooc_precision.graph.network import Edges
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.selection.chance import effective_samples
from ooc_precision.selection.criteria import LowestScore, refuse_dense
from ooc_precision.selection.likelihood import least_deviance
from ooc_precision.selection.problem import Problem, edges_of
from ooc_precision.selection.stability import Subsampling
from ooc_precision.solvers.solution import Solution


class JointBic(LowestScore):
    """Σ_k (-2 log L_k + edges_k × log n_k) + pairs × 4 gamma log p.

    The last term pays for finding a pair among all, which groups that share it do once.
    """

    def __init__(self, problem: Problem, gamma: float) -> None:
        self.description = f"EBIC (gamma {gamma:g})"
        self._covariance, self._run = cast(GroupedCovariance, problem.covariance), problem.run
        self._pair_cost = 4 * gamma * math.log(self._covariance.numbering.n_variables)

    def score(self, alpha: float, solution: Solution) -> float:
        covariance, edges = self._covariance, edges_of(solution.precision)
        groups, alone = covariance.numbering.groups, 1 + np.log(covariance.diagonal)
        total = self._pair_cost * (solution.n_edges or 0)
        for k, n in enumerate(covariance.sizes.tolist()):
            own = Edges(*(column[groups[edges.source] == k] for column in edges))
            refuse_dense(own, n)
            with self._run.checkpoint.scope(f"group-{k}"):
                mean = least_deviance(covariance, own, self._run) / effective_samples(covariance)
            total += n * (mean - alone[groups != k].sum()) + len(own.source) * math.log(n)
        return float(total)


@dataclass(frozen=True)
class WithinGroups(Subsampling):
    """Each group, whose samples lie together, gives the usual share of its own."""

    sizes: tuple[int, ...] = ()

    @staticmethod
    def of(sizes: list[int], seed: int) -> "WithinGroups":
        size = sum(Subsampling.usual(n, seed).size for n in sizes)
        return WithinGroups(sum(sizes), size, seed, sizes=tuple(sizes))

    def draw(self, count: int) -> Iterator[Array]:
        each = [Subsampling.usual(n, self.seed + k).draw(count) for k, n in enumerate(self.sizes)]
        firsts = offsets(np.array(self.sizes))
        for parts in zip(*each, strict=True):
            yield np.concatenate([rows + first for rows, first in zip(parts, firsts, strict=False)])
