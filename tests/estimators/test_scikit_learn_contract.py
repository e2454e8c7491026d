import numpy as np
import pytest
from network_cases import chain
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from ooc_precision.estimators.methods import estimator_classes

each_estimator = pytest.mark.parametrize(
    "cls", estimator_classes().values(), ids=list(estimator_classes())
)


@each_estimator
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator_passes(cls):
    results = check_estimator(cls(), on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 30


@each_estimator
def test_a_grid_search_prefers_the_chain_to_the_empty_graph(cls):
    grids = {"alpha": [0.9, 0.1], "max_edges": [1, 9], "fdr": [1e-200, 0.05]}
    name, values = next(grid for grid in grids.items() if hasattr(cls, grid[0]))
    search = GridSearchCV(cls(), {name: values}, cv=3, error_score="raise").fit(chain(300, 10))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {name: values[1]}
