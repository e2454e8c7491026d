"""The tests of all pairs, with dense matrices and scikit-learn's lasso."""

import numpy as np
from scipy import stats
from sklearn.linear_model import lasso_path


def scaled_lassos(x, penalty):
    """Row j has the slopes of variable j. The penalty follows the residual until it settles."""
    (n, p), x = x.shape, stats.zscore(x)
    s, slopes = x.T @ x / n, np.zeros((p, p))
    for j in range(p):
        gram, cross, spread, previous = n * s, n * s[j], 1.0, np.inf
        gram[j], gram[:, j], cross[j] = 0, 0, 0
        given = {"precompute": gram, "Xy": cross, "tol": 1e-12, "check_input": False}
        while abs(spread - previous) > 1e-8:
            path = lasso_path(
                x, x[:, j].copy(), alphas=[penalty * spread], coef_init=slopes[j], **given
            )
            slopes[j] = path[1][:, 0]
            previous, spread = spread, np.std(x[:, j] - x @ slopes[j])
    return slopes


def dense_tests(x, degrees_used=0):
    """The rows, columns, z and q-values of all pairs."""
    n, p = len(x) - degrees_used, x.shape[1]
    b = scaled_lassos(x, np.sqrt(2 * np.log(p / np.sqrt(n)) / n))
    r = np.cov((np.eye(p) - b) @ stats.zscore(x).T, ddof=0)
    i, j = np.triu_indices(p, 1)
    z = (r[i, j] + r[i, i] * b[j, i] + r[j, j] * b[i, j]) / np.sqrt(r[i, i] * r[j, j] / n)
    return i, j, z, stats.false_discovery_control(2 * stats.norm.sf(abs(z)))
