import numpy as np
import pytest
import scipy.sparse as sp

from ooc_precision import datasets
from ooc_precision.linalg import factor_solves, tree_tasks
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.supernodes import subtree_totals
from ooc_precision.linalg.symbolic import WIDEST, plan_elimination
from ooc_precision.runtime.run import Run


def _gram(size, density):
    rng = np.random.default_rng(0)
    shape = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    return shape @ shape.T + np.eye(size)


def _clique_with_tails():
    """Small subtrees hang from every part of one wide supernode."""
    matrix = sp.block_diag([_gram(600, 1) / 600, datasets.chain_precision(900)]).toarray()
    ends, tails = np.arange(0, 600, 20), np.arange(600, 1500, 30)
    matrix[tails[1:], tails[1:] - 1] = matrix[tails[1:] - 1, tails[1:]] = 0
    matrix[ends, tails] = matrix[tails, ends] = 0.3
    return matrix + np.eye(1500)


MATRICES = {
    "one": lambda: np.array([[2.0]]),
    "diagonal": lambda: np.diag(np.arange(1.0, 100)),
    "chain": lambda: datasets.chain_precision(200),
    "random": lambda: datasets.random_precision(330),
    "full": lambda: _gram(70, 1),
    "wide": lambda: _gram(700, 0.02),
    "tails": _clique_with_tails,
    "forest": lambda: sp.block_diag([_gram(600, 0.005), datasets.chain_precision(90), _gram(9, 1)]),
}


@pytest.fixture(params=MATRICES)
def matrix(request):
    return sp.csr_array(MATRICES[request.param]())


@pytest.fixture(params=[1, 3])
def run(request, monkeypatch):
    """With tasks so small that these matrices have a top, and take several waves."""
    monkeypatch.setattr(tree_tasks, "_WORTH_SHARING", 1e5)
    monkeypatch.setattr(tree_tasks, "_TASK_FLOPS", 4e6)
    with Run(threads=request.param) as run:
        yield run


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_factor_gives_the_log_determinant_the_inverse_and_solves(matrix, dtype, error, run):
    (pattern, x), inverse = Pattern.of(matrix), np.linalg.inv(matrix.toarray())
    factor = SparseCholesky(pattern, plan_elimination(pattern), dtype)
    log_det = np.linalg.slogdet(matrix.toarray())[1]
    assert factor.factor(x, run) == pytest.approx(log_det, abs=error * pattern.size)
    expected = pattern.gather(inverse)
    np.testing.assert_allclose(factor.selected_inverse(run, keep=True), expected, atol=error)
    rhs = np.random.default_rng(1).standard_normal((pattern.size, 5))
    np.testing.assert_allclose(factor_solves.solve(factor, rhs, run), inverse @ rhs, atol=error)
    np.testing.assert_allclose(factor.selected_inverse(run), expected, atol=error)


@pytest.mark.parametrize("negligible", [-1.0, 0.0])
def test_the_blocks_of_the_inverse_hold_every_pair(matrix, negligible, run):
    (pattern, x), expected = Pattern.of(matrix), np.linalg.inv(matrix.toarray())
    factor = SparseCholesky(pattern, plan_elimination(pattern))
    factor.factor(x)
    found = np.full(expected.shape, np.nan if negligible < 0 else 0.0)
    blocks = factor_solves.inverse_blocks(factor, negligible, 37, lambda *block: block, run)
    for rows, columns, block in blocks:
        found[np.ix_(rows, columns)], found[np.ix_(columns, rows)] = block, block.T
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_wide_supernode_is_cut_and_shared(run):
    pattern, x = Pattern.of(matrix := MATRICES["wide"]())
    factor = SparseCholesky(pattern, plan := plan_elimination(pattern))
    assert np.diff(plan.first).max() > 2 * WIDEST >= 2 * np.diff(factor.nodes.first).max()
    assert len(factor.panels) <= plan.entries
    tasks = tree_tasks.TreeTasks(factor.nodes, run.threads)
    assert any(tasks.strips(nodes) for nodes in tasks.top)
    x[: pattern.size] -= np.linalg.eigvalsh(matrix)[0] + 1e-6
    assert factor.factor(x, run) is None


def test_every_subtree_is_a_run_of_supernodes(matrix):
    pattern = Pattern.of(matrix)[0]
    nodes = SparseCholesky(pattern, plan_elimination(pattern)).nodes
    sizes = subtree_totals(nodes, np.ones(len(nodes.first) - 1))
    children = np.flatnonzero(np.diff(nodes.below_start))
    parents = nodes.owner[nodes.below[nodes.below_start[children]]]
    assert (children - sizes[children] >= parents - sizes[parents]).all()
