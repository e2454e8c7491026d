"""The chain and random graphs of the BigQUIC paper, and Gaussian samples of any size from them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.formats.store import write_store
from ooc_precision.linalg.spectrum import eigenvalue_bounds
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path, check_writable

__all__ = ["chain_precision", "random_precision", "sample", "write_samples"]

_CLUSTERS = 500
_LEAST_CLUSTER = 20
_WITHIN_CLUSTER = 0.9
_BLOCK_VALUES = 2**21
_ACCURACY = 1e-7  # That of the float32 samples.
_MOST_STEPS = 10_000


def chain_precision(n_variables: int) -> sp.csr_array:
    """1.25 on the diagonal, and -0.5 beside it."""
    _check_count("n_variables", n_variables)
    beside = sp.eye_array(n_variables, k=1)
    return sp.csr_array(1.25 * sp.eye_array(n_variables) - 0.5 * (beside + beside.T))


def random_precision(n_variables: int, *, seed: int = 0) -> sp.csr_array:
    """UᵀU + I/2 for a random U of signs: about ten neighbours each, nine in ten within a cluster.

    There are 500 clusters, or fewer where they would have under 20 variables.
    """
    _check_count("n_variables", n_variables)
    rng, p = np.random.default_rng(seed), n_variables
    size = max(math.ceil(p / _CLUSTERS), _LEAST_CLUSTER)
    # A row of U joins all its entries: rows of three and four give a mean degree near ten.
    rows = np.repeat(np.arange(p), rng.choice([3, 4], p, p=[1 / 3, 2 / 3]))
    first = rows - rows % size
    inside = first + rng.integers(np.minimum(size, p - first))
    stays = rng.random(len(rows)) < math.sqrt(_WITHIN_CLUSTER)
    columns = np.where(stays, inside, rng.integers(p, size=len(rows)))
    signs = sp.csr_array((rng.choice([-1.0, 1.0], len(rows)), (rows, columns)), shape=(p, p))
    precision = sp.csr_array(signs.T @ signs + 0.5 * sp.eye_array(p))
    precision.eliminate_zeros()
    return precision


def sample(precision: Any, n_samples: int, *, seed: int = 0) -> Array:
    """A float32 (samples, variables) array, Gaussian with mean zero and this precision matrix."""
    return np.concatenate([block for _, block in _sample_blocks(precision, n_samples, seed)])


def write_samples(path: PathLike, precision: Any, n_samples: int, *, seed: int = 0) -> None:
    """Write what `sample` returns to a .h5 or .npy file, a few rows at a time."""
    suffix, shape = Path(path).suffix.lower(), (n_samples, precision.shape[0])
    if suffix not in (".h5", ".hdf5", ".npy"):
        raise InputError(f"Cannot tell the format of {path}. End it in .h5 or .npy.")
    _check_count("n_samples", n_samples)
    check_writable(path)
    blocks = _sample_blocks(precision, n_samples, seed)
    if suffix == ".npy":
        with atomic_path(path) as partial, partial.open("wb") as file:
            header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, block in blocks:
                file.write(block.data)
    else:
        with write_store(path, shape, np.float32) as store:
            for samples, block in blocks:
                store.write(samples, slice(0, shape[1]), block)


def _check_count(name: str, value: int) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {value!r}.")


def _sample_blocks(precision: Any, n_samples: int, seed: int) -> Iterator[tuple[slice, Array]]:
    """Samples as Θ^(-1/2) z, by a polynomial in Θ, which needs no factor."""
    _check_count("n_samples", n_samples)
    matrix = sp.csr_array(precision, dtype=np.float64)
    p, diagonal = matrix.shape[0], matrix.diagonal()
    if matrix.shape != (p, p) or abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError("The precision matrix must be square and symmetric.")
    if not (diagonal > 0).all():
        raise InputError("The precision matrix is not positive definite. Raise its diagonal.")
    unit = sp.diags_array(diagonal**-0.5)
    scaled = sp.csr_array(unit @ matrix @ unit)
    low, high = _spectrum(scaled)
    degree = math.ceil(math.sqrt(high / low) * math.log(2 / _ACCURACY) / 2)
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, [low, high]).coef
    twice = (scaled - (high + low) / 2 * sp.eye_array(p)) * (4 / (high - low))
    rng = np.random.default_rng(seed)
    for samples in spans(n_samples, max(_BLOCK_VALUES // p, 8)):
        noise = np.ascontiguousarray(rng.standard_normal((samples.stop - samples.start, p)).T)
        # Clenshaw's recurrence.
        newer, older = series[-1] * noise, np.zeros_like(noise)
        for coefficient in series[-2:0:-1]:
            np.subtract(twice @ newer, older, out=older)
            older += coefficient * noise
            newer, older = older, newer
        block = unit @ (series[0] * noise + twice @ newer / 2 - older)
        yield samples, np.ascontiguousarray(block.T, np.float32)


def _spectrum(matrix: sp.csr_array) -> tuple[float, float]:
    low, high = eigenvalue_bounds(matrix.dot, matrix.shape[0], _MOST_STEPS)
    if low <= 0:
        raise InputError(
            "The precision matrix is not positive definite, or nearly singular. Raise its diagonal."
        )
    return low, 1.01 * high
