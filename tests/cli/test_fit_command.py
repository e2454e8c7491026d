import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from network_cases import glasso_violation, named_chain, on_correlation_scale

from ooc_precision import GraphicalLasso, load
from ooc_precision.cli import fit as fit_module
from ooc_precision.cli.main import main
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.graph import tables
from ooc_precision.parameters.declaration import parameters_of

FRAME = named_chain(["007", "SEPT2", "<b>&", "d", "e", "f"])


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    dates = pd.date_range("2020-01-01", periods=len(FRAME), name="date")
    FRAME.set_index(dates).to_csv("data.csv")


def command(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def test_a_fit_writes_every_output_the_summary_and_the_report():
    result = command("fit data.csv --alpha 0.2 -o edges.csv -o theta.npz -o model.h5 --json")
    assert result.exit_code == 0
    report, model = json.loads(result.stdout), load("model.h5")
    assert report == model.report_.to_dict()
    assert (report["converged"], report["alpha"]) == (True, 0.2)
    assert glasso_violation(FRAME, on_correlation_scale(model), 0.2) <= 1e-4
    assert (sp.load_npz("theta.npz") != model.precision_).nnz == 0
    edges = pd.read_csv("edges.csv", dtype={"source": str})
    pd.testing.assert_frame_equal(edges, model.edges(), check_dtype=False)
    for expected in ("300 samples of 6 variables", "'date'", f"{len(edges)} edges", "theta.npz"):
        assert expected in result.stderr


def test_a_selection_reports_its_path_and_its_reason():
    result = command("fit data.csv --select ebic --alphas 0.9,0.3,0.01 --json")
    report = json.loads(result.stdout)
    assert [point["alpha"] for point in report["path"]] == [0.9, 0.3, 0.01]
    assert report["alpha"] == 0.3
    assert "Chose alpha 0.3 for the lowest EBIC" in result.stderr


@pytest.mark.parametrize(("method", "cls"), estimator_classes().items())
def test_without_flags_each_method_has_the_defaults_of_its_class(method, cls):
    data = "data.csv ./data.csv" if method == "joint" else "data.csv"
    assert command(f"fit {data} --method {method} -o model.h5").exit_code == 0
    assert load("model.h5").get_params() == cls().get_params()
    assert {name for name, *_ in parameters_of(cls)} <= {p.name for p in fit_module.fit.params}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--alpha -1", "alpha must be"),
        ("--alpha x", "not a valid float"),
        ("--alpha 0.2 --edges 3", "Give only one"),
        ("--rule or", "--rule does not apply to glasso"),
        ("--solver admm", "solver must be one of"),
        ("--gamma 1", "--gamma goes with --select ebic"),
        ("--select ebic --folds 3", "--folds goes with --select cv"),
        ("--memory 10MB", "Raise it to at least"),
        ("-o out.txt", "Cannot tell the format"),
        ("-o absent/edges.csv", "Cannot write absent/edges.csv"),
        ("-o data.csv", "is an input"),
        ("-o ~/data.csv", "is an input"),
        pytest.param(f"-o {'x' * 300}.csv", "too long", id="long name"),
    ],
)
def test_bad_usage_has_status_2_before_any_work(flags, message, monkeypatch):
    monkeypatch.setattr(GraphicalLasso, "_open", lambda *_: pytest.fail("The data was opened."))
    result = command(f"fit data.csv {flags}")
    assert result.exit_code == 2
    assert message in result.stderr
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


def test_a_fit_that_stops_short_has_status_3_and_a_definite_result():
    result = command("fit data.csv --alpha 0.01 --tol 1e-12 --max-iter 1 -o theta.npz --json")
    assert result.exit_code == 3
    assert json.loads(result.stdout)["stop_reason"] == "max_iter"
    assert "NOT converged" in result.stderr
    assert np.linalg.eigvalsh(sp.load_npz("theta.npz").toarray()).min() > 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_writes_the_best_result_so_far(number, monkeypatch, interruptible):
    original = GraphicalLasso._solve

    def solve(self, covariance, penalty, start, run):
        if penalty.alpha < 0.2:
            signal.raise_signal(number)
        return original(self, covariance, penalty, start, run)

    monkeypatch.setattr(GraphicalLasso, "_solve", solve)
    result = command("fit data.csv --alphas 0.3,0.1,0.05 -o model.h5")
    model = load("model.h5")
    assert (result.exit_code, model.report_.stop_reason) == (3, number.name)
    assert not model.report_.converged
    assert glasso_violation(FRAME, on_correlation_scale(model), model.alpha_) <= 1e-4


def test_an_output_that_fails_does_not_cost_the_others(monkeypatch):
    original = GraphicalLasso._solve
    Path("gone").mkdir()
    monkeypatch.setattr(GraphicalLasso, "_solve", lambda *a: Path("gone").rmdir() or original(*a))
    result = command("fit data.csv -o gone/edges.csv -o theta.npz")
    assert result.exit_code == 2
    assert "Cannot write gone/edges.csv" in result.stderr
    assert sp.load_npz("theta.npz").shape == (6, 6)


def test_a_graph_too_large_for_a_sheet_is_kept_as_a_model(monkeypatch):
    monkeypatch.setattr(tables, "SHEET_ROWS", 3)
    result = command("fit data.csv --alpha 0.2 -o edges.xlsx")
    [kept] = Path().glob("rescued-*.h5")
    assert result.exit_code == 2
    assert "Write a .csv" in result.stderr and f"kept in {kept.resolve()}" in result.stderr
    assert glasso_violation(FRAME, on_correlation_scale(load(kept)), 0.2) <= 1e-4


def test_a_schedulers_signal_does_not_interrupt_the_writing(monkeypatch):
    save = GraphicalLasso.save
    monkeypatch.setattr(
        GraphicalLasso, "save", lambda *a: signal.raise_signal(signal.SIGTERM) or save(*a)
    )
    assert command("fit data.csv -o model.h5").exit_code == 0
    assert load("model.h5").report_.converged


@pytest.mark.parametrize("line", ["fit {}.csv", "export {}.h5 -o edges.csv", "convert {} x.h5"])
def test_too_long_a_name_for_an_input_is_one_line(line):
    result = command(line.format("x" * 300))
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)


def test_the_module_runs_as_a_program():
    line = [sys.executable, "-m", "ooc_precision", "fit", "absent.csv"]
    result = subprocess.run(line, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("Error:")
    assert result.stderr.count("\n") == 1
