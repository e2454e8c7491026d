"""Three chains that share nine edges in ten: the cost and F1 of joint and of separate fits."""

import functools
from typing import Any

from harness import cases, groups
from ooc_precision import JointGraphicalLasso

from .common import TimedSuite, converged, sizes, unit

_chains = functools.cache(groups.shared_chains)


class Chains(TimedSuite):
    param_names = ("variables", "fit")
    params = (sizes(60, [2000], [20_000], [100_000]), ["joint", "separate"])

    def fit(self, *case: Any) -> Any:
        """At 100,000 variables the joint penalties are 0.3 and 0.25. They follow chance."""
        p, kind = case
        level, (x, labels, _) = cases.usual_alpha("glasso", p), _chains(p)
        alpha, beta = (0.625 * level, 0.52 * level) if kind == "joint" else (0.96 * level, 0)
        model = JointGraphicalLasso(alpha, beta=beta, progress=False)
        return converged(model.fit(x, groups=labels))

    def measure(self, *case: Any) -> dict[str, float]:
        model = self.fit(*case)
        scores = groups.f1_scores(model.precisions_, _chains(case[0])[2], model.differences())
        return scores | {"peak_memory": model.report_.peak_memory}

    @unit("F1")
    def track_f1_of_edges(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["edges"]

    @unit("F1")
    def track_f1_of_differences(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["differences"]
