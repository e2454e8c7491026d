"""Each survey at a size that takes minutes. As commands, they take other sizes, seeds and data."""

import subprocess
import sys
from pathlib import Path

import pytest
from network_cases import ESTIMATORS

from ooc_precision import datasets


def survey(name, *arguments):
    command = [sys.executable, "-m", f"tests.stress.{name}", *map(str, arguments)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def long_chain(tmp_path_factory):
    path = tmp_path_factory.mktemp("stress") / "chain.npy"
    datasets.write_samples(path, datasets.chain_precision(100_000), 100)
    return path


@pytest.mark.parametrize("name", ESTIMATORS)
def test_hard_problems_get_an_optimum_or_a_true_refusal(name):
    survey("hard_cases", name, "--count", 100)


def test_mutated_files_are_read_or_refused():
    survey("mutations", "--copies", 50)


def test_every_method_converges_on_unlike_ranks():
    survey("unlike_ranks")


def test_a_fit_that_is_killed_at_random_ends_with_the_same_result(long_chain):
    survey("endurance", "kill", long_chain, "--alpha", 0.48, "--count", 5)


def test_a_signal_is_answered_with_a_result(long_chain):
    survey("endurance", "stop", long_chain, "--alpha", 0.48, "--count", 4, "--within", 2)


def test_the_least_budget_that_is_accepted_is_kept(long_chain):
    survey("endurance", "memory", long_chain, "--alpha", 0.48)
