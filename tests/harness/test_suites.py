import itertools
import os
import subprocess
import sys

import pytest

from harness.cases import ROOT


@pytest.fixture
def benchmarks(monkeypatch, tmp_path):
    """The smoke tier, as asv finds it."""
    from asv_runner.discovery import disc_benchmarks

    monkeypatch.setenv("BENCH_TIER", "smoke")
    monkeypatch.setenv("BENCH_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    folder = ROOT / "harness" / "suites"
    monkeypatch.syspath_prepend(folder.parent)
    return {benchmark.name: benchmark for benchmark in disc_benchmarks(str(folder))}


def test_every_benchmark_gives_a_figure_at_the_smallest_size(benchmarks):
    suites = {name.rpartition(".")[0] for name in benchmarks}
    assert suites == {
        "joint.Chains",
        "precision.Coupled",
        "precision.Precision",
        "regression.Regression",
        "scaling.Threads",
        "scaling.Ranks",
        "trust.Tests",
        "trust.Stability",
    }
    for name, benchmark in benchmarks.items():
        if benchmark.type == "track":  # These make the fits that the others time.
            folder = benchmark.do_setup_cache()
            for case in itertools.product(*benchmark._params):
                figure = benchmark.func(folder, *case)
                assert 0 <= figure < float("inf"), (name, case)
                assert figure > 0.8 or not ("f1" in name and "chain" in case), case


def test_a_fit_that_misses_its_tolerance_has_no_time(benchmarks, monkeypatch):
    from harness import cases

    estimator = cases.estimator
    monkeypatch.setattr(cases, "estimator", lambda *given: estimator(*given, max_iter=1))
    with pytest.warns(match="Stopped short"), pytest.raises(RuntimeError, match="tolerance"):
        benchmarks["precision.Precision.time_fit"].func(".", 60, "concord:cov", "chain")


def test_asv_runs_from_its_configuration(tmp_path):
    settings = {"BENCH_TIER": "smoke", "BENCH_DATA": str(tmp_path), "HOME": str(tmp_path)}

    def asv(*arguments):
        command = [sys.executable, "-m", "asv", *arguments]
        done = subprocess.run(command, cwd=ROOT, env=os.environ | settings, capture_output=True)
        assert done.returncode == 0, done.stdout.decode()
        return done.stdout.decode()

    asv("machine", "--yes")
    shown = asv("run", "--python=same", "--quick", "--bench", r"time_fit\(60, 'concord', 'chain'")
    assert "±0" in shown
