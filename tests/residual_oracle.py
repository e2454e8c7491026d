"""A chain under known and hidden common causes, and its residuals by dense least squares."""

import numpy as np
import pandas as pd
from network_cases import chain


def design_of(table):
    return np.column_stack([np.ones(len(table)), pd.get_dummies(table).to_numpy(float)])


def confounded(n_samples, n_variables):
    """The data, and the known causes. One more is hidden."""
    rng = np.random.default_rng(n_samples)
    batch = rng.permutation(np.resize(["north", "east", "south"], n_samples))
    table = pd.DataFrame({"batch": batch, "age": rng.normal(40, 1, n_samples).round(3)})
    causes = np.column_stack(
        [design_of(table.assign(age=table.age - 40)), rng.normal(size=n_samples)]
    )
    effects = rng.normal(size=(causes.shape[1], n_variables)) * np.c_[[0, 1, 2, 2, 2, 1]]
    return 7 + chain(n_samples, n_variables) + causes @ effects, table


def residuals(x, table, factors):
    x = np.asarray(x, float)
    design = np.ones((len(x), 1)) if table is None else design_of(table)
    left = x - design @ np.linalg.lstsq(design, x)[0]
    scores = np.linalg.svd(left / left.std(axis=0), full_matrices=False)[0][:, :factors]
    return left - scores @ (scores.T @ left)
