import numpy as np
import pytest
import scipy.sparse as sp

from ooc_precision import datasets
from ooc_precision.linalg import cg
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.logdet import log_determinant, schur_log_determinant
from ooc_precision.linalg.ordering import clusters
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import dense_sandwich, sparse_sandwich
from ooc_precision.linalg.spectrum import eigenvalue_bounds, is_definite
from ooc_precision.linalg.symbolic import plan_elimination


@pytest.fixture(params=["one", "diagonal", "chain", "random", "full"])
def matrix(request):
    factor = np.random.default_rng(0).standard_normal((70, 90))
    return sp.csr_array(
        {
            "one": np.array([[2.0]]),
            "diagonal": np.diag(np.arange(1.0, 100)),
            "chain": datasets.chain_precision(200),
            "random": datasets.random_precision(330),
            "full": factor @ factor.T,
        }[request.param]
    )


def test_log_determinants_and_solves_without_a_factor(matrix, run):
    expected = np.linalg.slogdet(matrix.toarray())[1]
    assert schur_log_determinant(*Pattern.of(matrix), 1e-7, run) == pytest.approx(expected)
    assert log_determinant(matrix, run) == pytest.approx(expected)
    rhs = np.random.default_rng(1).standard_normal((matrix.shape[0], 19))
    np.testing.assert_allclose(matrix @ cg.solve(matrix, rhs, run), rhs, atol=1e-6)


@pytest.mark.parametrize("lowest", [-0.05, 0.05])
def test_every_test_of_definiteness_agrees_with_the_eigenvalues(lowest, run):
    matrix = datasets.random_precision(300)
    shift = lowest - np.linalg.eigvalsh(matrix.toarray())[0]
    pattern, x = Pattern.of(matrix + shift * sp.eye_array(300))
    assert (SparseCholesky(pattern, plan_elimination(pattern)).factor(x) is None) == (lowest < 0)
    assert (schur_log_determinant(pattern, x, 1e-6, run) is None) == (lowest < 0)
    assert is_definite(pattern, x) == (lowest > 0)


def test_eigenvalue_bounds_hold_the_spectrum(matrix):
    values = np.linalg.eigvalsh(matrix.toarray())
    low, high = eigenvalue_bounds(matrix.dot, matrix.shape[0], 2000)
    assert 0 < low <= values[0] * (1 + 1e-9)
    assert values[-1] * (1 - 1e-9) <= high < 2 * values[-1]


def test_sandwiches_match_dense_products(matrix, run):
    pattern, a = Pattern.of(matrix)
    b, dense = np.random.default_rng(2).standard_normal(len(a)), matrix.toarray()
    expected = pattern.gather(dense @ pattern.matrix(b).toarray() @ dense)
    np.testing.assert_allclose(sparse_sandwich(pattern, a, b, run), expected, 1e-9, 1e-9)
    np.testing.assert_allclose(dense_sandwich(pattern, dense, b, run), expected, 1e-9, 1e-9)


def test_clusters_cover_each_variable_once_within_the_size(matrix):
    pattern, x = Pattern.of(matrix)
    parts = clusters(pattern, abs(x[pattern.size :]), 25)
    assert sorted(np.concatenate(parts)) == list(range(pattern.size))
    assert all(0 < len(part) <= 25 for part in parts)
