"""A few of the problems of `tests.stress.hard_cases`, for every estimator and solver."""

import numpy as np
import pytest
from network_cases import ESTIMATORS, SOLVERS

from tests.stress import hard_cases
from tests.stress.hard_cases import KINDS, Case, hard_problem, outcome

each_solver = pytest.mark.parametrize("name", SOLVERS)
each_method = pytest.mark.parametrize("name", ESTIMATORS)


@each_solver
def test_each_kind_of_hard_data_gets_an_optimum_or_a_true_refusal(name):
    # The papers' first-order solvers take seconds on the other kinds.
    seeds = range(len(KINDS)) if name in ESTIMATORS else (2, 3, 4, 8, 9)
    found = {seed: outcome(name, hard_problem(seed)) for seed in seeds}
    assert {seed: text for seed, text in found.items() if text.startswith("FAILED")} == {}


@each_method
def test_10_samples_of_120_variables_at_a_tiny_alpha(name):
    assert outcome(name, hard_problem(99)) == "optimal"


@each_method
def test_alpha_0_is_solved_where_s_has_an_inverse_and_else_refused(name):
    x = np.random.default_rng(0).standard_normal((40, 6))
    assert outcome(name, Case("tall", x, 0.0)) == "optimal"
    if not name.startswith(("greedy", "tests")):  # They have no alpha.
        for singular in (x[:4], np.column_stack([x, x[:, 0] + x[:, 1]])):
            result = outcome(name, Case("singular", singular, 0.0))
            assert result.startswith("refused") and "alpha" in result


@each_method
def test_the_check_rejects_a_result_that_is_slightly_off(name, monkeypatch):
    fit = hard_cases._fit

    def spoiled(*arguments):
        model = fit(*arguments)
        model.precision_ *= 1.01
        return model

    monkeypatch.setattr(hard_cases, "_fit", spoiled)
    x = np.random.default_rng(0).standard_normal((40, 6))
    assert outcome(name, Case("plain", x, 0.1)) == "FAILED: not optimal"
