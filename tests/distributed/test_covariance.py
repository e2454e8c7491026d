import numpy as np
import pytest
import scipy.sparse as sp
from ooc_precision.distributed.prepare import prepare
from ooc_precision.distributed.run import RankRun
from ooc_precision.distributed.session import connect
from ooc_precision.distributed.shards import Shards, own_input

from ooc_precision import InputError
from ooc_precision.data.opening import open_source

THRESHOLD = 0.3


def data(n, p):
    rng = np.random.default_rng(n + p)
    x = rng.standard_normal((n, p))
    x[:, 1:] += 0.7 * x[:, :-1]
    x = x * rng.uniform(0.5, 2, p) + 1000
    x[:, 2::97] = 0.1
    return x


def questions(p):
    rng = np.random.default_rng(p)
    rows, columns = rng.integers(p, size=(2, 700))
    return rows, columns, sp.random_array((40, p), density=min(3 / p, 1), format="csr", rng=rng)


def answers(comm, path, standardize=True, free=None, sharded=False):
    with connect(comm) as ranks, RankRun(ranks) as run:
        if free:
            run.budget.free, run.budget._least_shared = lambda: free, 0
        source = open_source(own_input(path, ranks), run)
        prepared = prepare(Shards(source, ranks) if sharded else source, standardize, run)
        s = prepared.covariance
        rows, columns, weights = questions(s.n_variables)
        local = getattr(getattr(s, "variables", None), "local", None)
        return {
            "held": local and (local.n_variables, local.resident),
            "mean": prepared.mean,
            "scale": prepared.scale,
            "diagonal": s.diagonal,
            "entries": s.entries(rows, columns, run),
            "block": s.block(rows[:50], columns[:60], run),
            "product": s.product(weights, run),
            "screen": s.screen(THRESHOLD, run).collect(),
            "screen_product": s.screen_product(weights, THRESHOLD, run).collect(),
        }


def check(results, x, standardize=True):
    kept = np.ptp(x, axis=0) > 0
    s = np.atleast_2d(np.corrcoef(x[:, kept].T) if standardize else np.cov(x[:, kept].T, ddof=0))
    rows, columns, weights = questions(len(s))
    got = results[0]
    dense = {
        "mean": x.mean(axis=0),
        "scale": x.std(axis=0) * kept,
        "diagonal": s.diagonal(),
        "entries": s[rows, columns],
        "block": s[np.ix_(rows[:50], columns[:60])],
        "product": weights @ s,
    }
    for name, expected in dense.items():
        np.testing.assert_allclose(got[name], expected, atol=1e-9, err_msg=name)
    for name, full in (("screen", np.triu(s, 1)), ("screen_product", weights @ s)):
        i, j, values = got[name]
        assert sorted(zip(i, j, strict=True)) == list(
            map(tuple, np.argwhere(abs(full) > THRESHOLD))
        )
        np.testing.assert_allclose(values, full[i, j], atol=1e-9)
    for other in results[1:]:
        assert all(np.array_equal(other[name], got[name]) for name in got if name != "held")


def saved(tmp_path, x):
    np.save(tmp_path / "x.npy", x)
    return tmp_path / "x.npy"


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", [(80, 1303), (301, 17), (2, 3), (3, 1)], ids=str)
def test_every_rank_gets_numpys_answers(cluster, tmp_path, size, shape):
    x, standardize = data(*shape), size != 3
    check(cluster.run(size, answers, saved(tmp_path, x), standardize), x, standardize)


def test_a_rank_holds_only_its_share_and_streams_it_when_memory_is_short(cluster, tmp_path):
    x = data(200, 2100)
    results = cluster.run(3, answers, saved(tmp_path, x), free=1_000_000)
    check(results, x)
    for count, resident in (result["held"] for result in results):
        assert count < 0.36 * 2100
        assert not resident


@pytest.mark.parametrize("shape", [(60, 500), (400, 30)], ids=["wide", "tall"])
def test_uneven_shards_give_the_covariance_of_all_their_rows(cluster, tmp_path, shape):
    x = data(*shape)
    x[:40, 5] = 3.0
    for rank, shard in enumerate(np.split(x, [1, 1, 40])):
        np.save(tmp_path / f"part-{rank}.npy", shard)
    check(cluster.run(4, answers, tmp_path / "part-{rank}.npy", sharded=True), x)


def test_shards_of_different_widths_are_refused(cluster, tmp_path):
    for rank in range(2):
        np.save(tmp_path / f"part-{rank}.npy", data(9, 5 + rank))
    with pytest.raises(InputError, match=r"rank 1 .*part-1.npy.* has 6 variables"):
        cluster.run(2, answers, tmp_path / "part-{rank}.npy", sharded=True)


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=["wide", "tall"])
def test_a_missing_value_is_named_by_its_place_in_the_whole_file(cluster, tmp_path, shape):
    x = data(*shape)
    x[-2, -3] = np.nan
    for _, error in cluster.outcomes(3, answers, saved(tmp_path, x)):
        assert f"row {shape[0] - 2}, column {shape[1] - 3}" in str(error)
