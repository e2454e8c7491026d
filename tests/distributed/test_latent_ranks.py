import numpy as np
import pytest
from sklearn.base import clone

from ooc_precision import LatentGraphicalLasso, datasets, distributed

RNG = np.random.default_rng(0)
WIDE = datasets.sample(datasets.chain_precision(150), 80, seed=1)
WIDE = WIDE + 0.6 * RNG.standard_normal((80, 2)) @ RNG.standard_normal((2, 150))


def fitted(comm, model, x, sharded=False):
    own = np.array_split(x, comm.size)[comm.rank] if sharded else x
    return distributed.fit(model, own, comm=comm, sharded=sharded)


def assert_same(found, expected):
    assert found.report_.converged and found.mu_ == expected.mu_
    np.testing.assert_allclose(found.precision_.toarray(), expected.precision_.toarray(), atol=1e-4)
    np.testing.assert_allclose(found.loadings_, expected.loadings_, atol=1e-4)


@pytest.mark.parametrize(("x", "sharded"), [(WIDE, False), (WIDE, True), (WIDE[:, :30], True)])
def test_ranks_give_the_serial_graph_and_loadings(cluster, tmp_path, x, sharded):
    model = LatentGraphicalLasso(0.3, rank=2, tol=1e-6)
    expected = clone(model).fit(x)
    for found in cluster.run(3, fitted, model.set_params(checkpoint=tmp_path), x, sharded):
        assert_same(found, expected)


def test_unlike_ranks_give_them_too(unlike_cluster):
    model = LatentGraphicalLasso(0.3, tol=1e-6)
    for found in unlike_cluster.run(2, fitted, model, WIDE):
        assert_same(found, clone(model).fit(WIDE))
