from unittest import mock

from glasso_oracle import judge

from harness.problems import smooth_voxels
from ooc_precision import GraphicalLasso, distributed
from ooc_precision.solvers.glasso import choice, driver

X = smooth_voxels(8)


def fitted(comm):
    with (
        mock.patch.object(driver, "_MEDIUM", 100),
        mock.patch.object(choice, "cheapest", lambda job, solvers: (choice.SECANT, 0)),
    ):
        return distributed.fit(GraphicalLasso(0.3), X, comm=comm)


def test_ranks_that_repeat_the_steps_agree_on_a_certified_estimate(cluster):
    model, other = cluster.run(2, fitted)
    assert model.report_.converged and model.report_.solvers["secant"] == 512
    assert judge(X, model)[0] <= model.report_.kkt_residual + 1e-9
    assert (other.precision_ != model.precision_).nnz == 0
