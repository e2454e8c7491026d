import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from ooc_precision import GraphicalLasso, PartialCorrelationTests, datasets, distributed

WIDE = datasets.sample(datasets.chain_precision(150), 100, seed=1)
SKEWED = np.exp(WIDE / 3)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def edges(comm, model, x, sharded=False):
    own = np.array_split(x, comm.size)[comm.rank] if sharded else x
    return distributed.fit(model, own, comm=comm, sharded=sharded).edges()


@pytest.mark.parametrize(
    ("model", "x", "sharded"),
    [
        (PartialCorrelationTests(tol=1e-8, stability=2, standardize=False), WIDE, False),
        (PartialCorrelationTests(tol=1e-8, factors=1), SKEWED, True),
        (PartialCorrelationTests(tol=1e-8), SKEWED[:, :30], False),
        (GraphicalLasso(0.45, tol=1e-7, stability=3), WIDE, False),
    ],
)
def test_ranks_give_the_serial_tests_and_stability(cluster, model, x, sharded):
    expected = clone(model).fit(x).edges()
    assert len(expected) > 10
    for found in cluster.run(3, edges, model, x, sharded):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)


def test_unlike_ranks_give_them_too(unlike_cluster):
    model = PartialCorrelationTests(tol=1e-8, stability=2)
    for found in unlike_cluster.run(2, edges, model, SKEWED):
        pd.testing.assert_frame_equal(found, clone(model).fit(SKEWED).edges(), rtol=1e-3)
