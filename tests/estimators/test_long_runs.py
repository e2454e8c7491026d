"""Kills, signals, time limits and full disks, for every estimator.

Moments are counted in the times that a fit asks whether to stop, so nothing depends on a clock.
"""

import itertools
import multiprocessing
import os
import signal

import numpy as np
import pytest
from network_cases import ESTIMATORS, SOLVERS, chain, estimator
from reading_tools import room_for
from sklearn.exceptions import ConvergenceWarning

from ooc_precision import InputError
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.memory import MB, resident_memory
from ooc_precision.runtime.run import Run

X = chain(60, 130) + 0.7 * np.random.default_rng(1).standard_normal((60, 1))
AGREEMENT = 2e-3  # between two results that each meet tol
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


@pytest.fixture
def moments(monkeypatch):
    """Counts the moments of a fit, and calls `moments.at[k]` with the run at the k-th."""
    original = Run.stopping

    def stopping(run):
        stopping.count += 1
        stopping.at.pop(stopping.count, lambda run: None)(run)
        return original(run)

    stopping.count, stopping.at = 0, {}
    monkeypatch.setattr(Run, "stopping", stopping)
    monkeypatch.setattr(Checkpoint, "due", lambda self: self.enabled)
    return stopping


def distance(one, other):
    return abs(one.precision_ - other.precision_).max()


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fit_that_is_killed_again_and_again_ends_with_the_same_result(name, moments, tmp_path):
    whole = estimator(name, checkpoint=tmp_path / "whole").fit(X)
    total, model = moments.count, estimator(name, checkpoint=(folder := tmp_path / "killed"))

    def killed_at(moment):
        moments.count, moments.at = 0, {moment: die}
        model.fit(X)

    def killed_while_writing():
        syncs, sync = itertools.count(), os.fsync
        os.fsync = lambda descriptor: die() if next(syncs) else sync(descriptor)
        model.fit(X)

    kills = [(killed_while_writing,), (killed_at, total // 10 + 1), (killed_at, 2 * total // 3)]
    for target, *arguments in kills:
        child = multiprocessing.get_context("fork").Process(target=target, args=arguments)
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    moments.count = 0
    assert model.fit(X).report_.converged
    assert moments.count < total
    assert distance(model, whole) <= AGREEMENT
    assert not list(folder.glob(".partial*"))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_stop_keeps_a_valid_result_and_resumes(name, moments, interruptible, tmp_path):
    x = X if name in ESTIMATORS else X[:, :20]
    whole = estimator(name, checkpoint=tmp_path / "whole").fit(x)
    total = moments.count
    for reason, share in (("SIGINT", 0.2), ("SIGTERM", 0.5), ("max_time", 0.7)):

        def stop(run, reason=reason):
            if reason == "max_time":
                run._deadline = 0
            else:
                signal.raise_signal(signal.Signals[reason])

        model = estimator(name, checkpoint=tmp_path / reason)
        moments.count, moments.at = 0, {int(share * total) + 1: stop}
        with pytest.warns(ConvergenceWarning, match=reason):
            if reason == "max_time":
                model.fit(x)
            else:
                with pytest.raises(KeyboardInterrupt):
                    model.fit(x)
        assert (model.report_.converged, model.report_.stop_reason) == (False, reason)
        theta = model.precision_.toarray()
        assert np.isfinite(theta).all() and theta.diagonal().min() > 0
        if name.startswith(("glasso", "greedy")):
            assert np.linalg.eigvalsh(theta)[0] > 0
        assert model.set_params(threads=2).fit(x).report_.converged
        assert distance(model, whole) <= AGREEMENT


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_checkpoint_of_another_problem_is_refused_by_name(name, tmp_path):
    model = estimator(name, checkpoint=tmp_path).fit(x := X[:, :8])
    changed = x.copy()
    changed[[3, 4], 5] = changed[[4, 3], 5]
    with pytest.raises(InputError, match=f"{tmp_path} was made from other data"):
        model.fit(changed)
    with pytest.raises(InputError, match=r"made with standardize=True \(now False\)"):
        model.set_params(standardize=False).fit(x)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_full_disk_is_named_and_leaves_the_checkpoint_whole(name, moments, tmp_path, monkeypatch):
    whole, save, saves = estimator(name).fit(X), Checkpoint.save, itertools.count()

    def save_on_a_full_disk(*arguments, **state):
        with room_for(100 if next(saves) else 10**9):
            save(*arguments, **state)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_on_a_full_disk)
        with pytest.raises(InputError, match=f"Cannot write {tmp_path}.* has room"):
            estimator(name, checkpoint=tmp_path).fit(X)
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.npz"]
    assert distance(estimator(name, checkpoint=tmp_path).fit(X), whole) <= AGREEMENT


@pytest.mark.parametrize("name", ESTIMATORS)
def test_many_threads_do_not_make_a_small_budget_too_small(name):
    model = estimator(name, threads=64, memory=resident_memory() + 250 * MB)
    assert model.fit(X).report_.converged
