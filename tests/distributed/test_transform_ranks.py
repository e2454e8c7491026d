import numpy as np
import pytest

from ooc_precision import GraphicalLasso, datasets, distributed

LEVELS = np.exp(datasets.sample(datasets.chain_precision(40), 30, seed=1).astype(float))


def fitted(comm, model, cuts):
    data = np.split(LEVELS, cuts)[comm.Get_rank()] if cuts else LEVELS
    return distributed.fit(model, data, comm=comm, sharded=bool(cuts))


@pytest.mark.parametrize("cuts", [None, [11, 20], [11, 11]])
@pytest.mark.parametrize("name", ["clr", "returns"])
def test_ranks_transform_as_one_process_does_also_across_shards(cluster, name, cuts):
    model = GraphicalLasso(0.4, data_transform=name)
    found = cluster.run(3, fitted, model, cuts)[0]
    model.fit(LEVELS)
    assert found.report_.n_samples == model.report_.n_samples
    assert abs(found.precision_ - model.precision_).max() < 1e-3
