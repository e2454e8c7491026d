import numpy as np
import pytest

from ooc_precision import GraphicalLasso, datasets, distributed
from ooc_precision.regression import Lasso

VALUES = datasets.sample(datasets.chain_precision(12), 90, seed=1).astype(float)
CODED, GAPS = VALUES.copy(), [0, 40, 41, 42, 89]
CODED[GAPS, 3] = -99
COMPLETE = np.delete(VALUES, GAPS, axis=0)


def fitted(comm, model, cuts):
    data = np.split(CODED, cuts)[comm.Get_rank()] if cuts else CODED
    return distributed.fit(model, data, comm=comm, sharded=bool(cuts))


def regressed(comm, model, x, y):
    return distributed.fit(model, x, y, comm=comm)


@pytest.mark.parametrize("cuts", [None, [1, 50]])
def test_ranks_warn_of_a_code_and_drop_its_samples_as_one_process_does(cluster, cuts):
    for found in cluster.run(3, fitted, GraphicalLasso(0.3), cuts):
        assert any("--missing-values -99" in note for note in found.report_.notes)
    model = GraphicalLasso(0.3, missing_values=-99, missing="drop")
    found = cluster.run(3, fitted, model, cuts)[0]
    assert abs(found.precision_ - GraphicalLasso(0.3).fit(COMPLETE).precision_).max() < 1e-3
    assert sum("Left out" in note for note in found.report_.notes) == (3 if cuts else 1)


def test_shards_drop_their_part_of_one_target(cluster, tmp_path):
    np.save(tmp_path / "y.npy", CODED[:, 4])
    for rank, rows in enumerate(np.split(CODED[:, :4], [30, 50])):
        np.save(tmp_path / f"x-{rank}.npy", rows)
    model = Lasso(0.01, missing_values=-99, missing="drop")
    found = cluster.run(3, regressed, model, tmp_path / "x-{rank}.npy", tmp_path / "y.npy")[0]
    expected = Lasso(0.01).fit(COMPLETE[:, :4], COMPLETE[:, 4])
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-3)
