"""The selection as of its last whole round: what is saved, resumed and returned."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.groups import Groups
from ooc_precision.solvers.greedy.model import Model
from ooc_precision.solvers.greedy.solution import GreedySolution

_NAME = "greedy"


@dataclass
class State:
    """The model is the maximum of the likelihood on its graph, or near it if `rough`."""

    model: Model
    #: No edge may be added between two such variables, as one left the likelihood unbounded.
    closed: Array
    objective: float
    rounds: int = 0
    rough: bool = False
    #: While clusters are being filled, the least gain of their edges. Otherwise 0.
    level: float = 0.0
    residual: float = math.inf
    duplicates: Pairs = NO_PAIRS

    @staticmethod
    def restore(size: int, run: Run) -> "State":
        if (saved := run.checkpoint.load(_NAME)) is None:
            return State(Model.empty(size), np.zeros(size, bool), float(size))
        model = Model(Pattern(size, *saved["ends"]), saved["s"], saved["t"])
        rounds, rough = int(saved["rounds"]), bool(saved.get("rough", False))
        level = float(saved.get("level", 0.0))
        return State(model, saved["closed"], float(saved["objective"]), rounds, rough, level)

    def save(self, run: Run) -> None:
        model = self.model
        run.checkpoint.save(
            _NAME,
            ends=np.array([model.pattern.rows, model.pattern.columns]),
            s=model.s,
            t=model.t,
            closed=self.closed,
            objective=self.objective,
            rounds=self.rounds,
            rough=self.rough,
            level=self.level,
        )

    def solution(self, groups: Groups, variances: Array) -> GreedySolution:
        """On the scale of S, with the variables that are in no group."""
        p, order, pattern = len(variances), groups.order, self.model.pattern
        diagonal = np.ones(p)
        diagonal[order] = self.model.t[: pattern.size]
        ends, std = (order[pattern.rows], order[pattern.columns]), np.sqrt(variances)
        values = self.model.t[pattern.size :] / (std[ends[0]] * std[ends[1]])
        half = sp.csr_array((values, ends), (p, p))
        return GreedySolution(
            sp.csr_array(half + half.T + sp.diags_array(diagonal / variances)),
            self.residual,
            self.objective + p - groups.size + float(np.log(variances).sum()),
            self.rounds,
            {"greedy": p},
            duplicates=order[np.ravel(self.duplicates[:2])],
            closed=order[self.closed],
        )
