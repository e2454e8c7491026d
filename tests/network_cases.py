"""Small data with a known graph, and a dense check of the graphical lasso's optimality."""

import numpy as np
import pandas as pd

from ooc_precision import datasets
from ooc_precision.estimators.methods import estimator_classes
from tests.stress.hard_cases import solvers

HOSTILE_NAMES = ["=1+1", "<b>&", "007", "SEPT2", 'a,"b"\tc', "$x^$", "@β", "'-1"]
SOLVERS = [name for name in solvers() if name != "concord:proximal"]  # That is cov or obs.
ESTIMATORS = [name for name in SOLVERS if name.endswith(":auto")]


def estimator(name, **options):
    """A METHOD:SOLVER on one thread, with a penalty that suits 60 samples of a chain."""
    method, _, solver = name.partition(":")
    level = {"greedy": 0.2, "clime": 0.28}.get(method, 0.35)
    options = {"threads": 1} | options | ({} if solver == "auto" else {"solver": solver})
    return estimator_classes()[method](level, **options)


def chain(n_samples, n_variables, seed=0):
    truth = datasets.chain_precision(n_variables)
    return datasets.sample(truth, n_samples, seed=seed).astype(np.float64)


def named_chain(names=HOSTILE_NAMES, n_samples=300):
    """In mixed units, and with every other sign flipped so that edges have both signs."""
    units = np.geomspace(0.1, 10, len(names)) * np.resize([1, 1, -1], len(names))
    return pd.DataFrame(chain(n_samples, len(names)) * units + 5, columns=names)


def on_correlation_scale(model, precision=None):
    precision = model.precision_ if precision is None else precision
    return precision.toarray() * np.outer(model.scale_, model.scale_)


def glasso_violation(x, theta, penalties):
    """The largest violation of the optimality conditions, for a penalty or a matrix of them."""
    gradient = np.corrcoef(x, rowvar=False) - np.linalg.inv(theta)
    penalties = np.broadcast_to(penalties, theta.shape).copy()
    np.fill_diagonal(penalties, 0)
    active = abs(gradient + np.copysign(penalties, theta))
    return np.where(theta == 0, abs(gradient) - penalties, active).max()
