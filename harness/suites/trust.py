"""The tests' false share and power, and what stability costs."""

from typing import Any

from harness import cases
from ooc_precision import PartialCorrelationTests
from ooc_precision.metrics import edge_scores

from .common import Suite, TimedSuite, converged, sizes, unit

_N_SAMPLES = 400
_SUBSAMPLES = 20


class Tests(TimedSuite):
    param_names = ("variables", "graph")
    params = (sizes(60, [2000], [20_000], [100_000]), list(cases.GRAPHS))

    def fit(self, *case: Any) -> Any:
        p, graph = case
        model = PartialCorrelationTests(progress=False)
        return converged(model.fit(cases.data_file(graph, p, _N_SAMPLES)))

    def measure(self, *case: Any) -> dict[str, float]:
        (p, graph), model = case, self.fit(*case)
        scores = edge_scores(model.precision_, cases.GRAPHS[graph](p))
        shares = {"false": 1 - scores.precision, "found": scores.recall}
        return shares | {"peak_memory": model.report_.peak_memory}

    @unit("share")
    def track_false_share(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["false"]

    @unit("share")
    def track_share_found(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["found"]


class Stability(Suite):
    param_names = ("variables", "method")
    params = (sizes(60, [2000], [20_000], []), ["glasso", "neighborhood"])

    def measure(self, *case: Any) -> dict[str, float]:
        p, method = case
        data, alpha = cases.data_file("chain", p), cases.usual_alpha(method, p)
        *plain, stable = (
            converged(cases.estimator(method, alpha, stability=count).fit(data)).report_.seconds
            for count in (None, None, None, _SUBSAMPLES)
        )
        return {"fits": stable / min(plain)}

    @unit("fits")
    def track_cost(self, folder: str, *case: Any) -> float:
        return self.figures(folder, *case)["fits"]
