import numpy as np
import pytest
from residual_oracle import confounded

from ooc_precision import NeighborhoodSelection, distributed


def fitted(comm, data, covariates, own_rows=False, **options):
    if own_rows:
        data, covariates = data[comm.rank :: comm.size], covariates[comm.rank :: comm.size]
    model = NeighborhoodSelection(factors=1, **options)
    return distributed.fit(model, data, comm=comm, covariates=covariates, sharded=own_rows)


@pytest.mark.parametrize("shape", [(40, 60), (90, 12)], ids=["wide", "tall"])
@pytest.mark.parametrize("split", ["one input", "own rows", "one table", "own columns"])
def test_ranks_fit_the_same_residuals(shape, split, cluster, tmp_path):
    x, table = confounded(*shape)
    serial = NeighborhoodSelection(factors=1).fit(x, covariates=table)
    data, given = x, table
    if split in ("one table", "own columns"):
        frame = table.assign(**{f"v{k}": column for k, column in enumerate(x.T)}).add_prefix(
            "s", axis=0
        )
        frame[list(table)][::-1].to_csv(tmp_path / "table.csv")
        frame = frame if split == "own columns" else frame.drop(columns=list(table))
        for rank, part in enumerate((frame[:7], frame[7:])):
            part.to_csv(tmp_path / f"part-{rank}.csv")
        data = tmp_path / "part-{rank}.csv"
        given = "batch,age" if split == "own columns" else tmp_path / "table.csv"
    for model in cluster.run(2, fitted, data, given, split == "own rows"):
        assert model.alpha_ == serial.alpha_ and serial.report_.n_edges > 0
        assert abs(model.precision_ - serial.precision_).max() < 1e-4
        expected = serial.mahalanobis(x, covariates=table)
        np.testing.assert_allclose(model.mahalanobis(x, covariates=table), expected, 1e-4)


@pytest.mark.filterwarnings("ignore:.*dense end of the path")
def test_ranks_cross_validate_as_one_process_does(cluster):
    (x, table), options = confounded(40, 45), {"select": "cv", "folds": 2, "alphas": [0.5]}
    serial = NeighborhoodSelection(factors=1, **options).fit(x, covariates=table)
    for model in cluster.run(2, fitted, x, table, **options):
        assert model.path_[0].score == pytest.approx(serial.path_[0].score, rel=1e-4)
