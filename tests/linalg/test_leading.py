import numpy as np
import pytest

from ooc_precision.linalg.leading import leading_eigenpairs
from ooc_precision.runtime.team import Team

SPECTRA = {
    "no gap": np.linspace(2, 1, 650),
    "steep": 0.7 ** np.arange(650) * 1e4,
    "low rank": np.r_[5, 4, 3, 2, 1, np.zeros(645)],
    "repeated": np.r_[9, 9, 9, 9, np.linspace(1, 0, 646)],
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_leading_eigenpairs_are_found(name, run):
    spectrum = SPECTRA[name]
    values, vectors = leading_eigenpairs(lambda x: spectrum[:, None] * x, 650, 4, 2e-16, Team(run))
    np.testing.assert_allclose(values, spectrum[:4], rtol=1e-8)
    np.testing.assert_allclose(vectors[:4].T @ vectors[:4], np.eye(4), atol=1e-5)
