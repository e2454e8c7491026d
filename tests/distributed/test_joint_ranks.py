import pandas as pd
import pytest
from sklearn.base import clone

from harness import groups
from ooc_precision import InputError, JointGraphicalLasso, distributed

X, LABELS, _ = groups.shared_chains(70, 2, 60)
LABELS = LABELS * (X[:, 0] > -1)  # One group is tall, and so is held in another form.
MODEL = JointGraphicalLasso(0.35, penalty="fused", tol=1e-7, stability=2)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def edges(comm, model, **options):
    return distributed.fit(model, X, comm=comm, groups=LABELS, **options).edges()


def refusal(comm):
    with pytest.raises(InputError) as caught:
        edges(comm, MODEL, sharded=True)
    return str(caught.value)


@pytest.mark.parametrize("model", [MODEL, JointGraphicalLasso(select="ebic", alphas=4, factors=1)])
@pytest.mark.parametrize("ranks", ["cluster", "unlike_cluster"])
def test_ranks_give_the_serial_graphs(ranks, model, request):
    expected = clone(model).fit(X, groups=LABELS).edges()
    assert len(expected) > 10
    for found in request.getfixturevalue(ranks).run(2, edges, model):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4)


def test_shards_are_refused(cluster):
    assert all("shards" in message for message in cluster.run(2, refusal))
