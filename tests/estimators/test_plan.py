import json

import numpy as np
import pytest
from click.testing import CliRunner
from network_cases import chain

from ooc_precision import Clime, GraphicalLasso, InputError, NeighborhoodSelection
from ooc_precision.cli.main import main
from ooc_precision.planning import subsample, trials


def pairs_above(x, level):
    return np.count_nonzero(np.triu(abs(np.corrcoef(x.T)) > level, 1))


@pytest.mark.parametrize(("model", "level"), [(GraphicalLasso(0.3), 0.3), (Clime(0.25), 1 / 3)])
def test_a_small_problem_is_counted_exactly(model, level):
    plan = model.plan(x := chain(60, 90))
    assert not hasattr(model, "precision_")
    assert (plan.n_samples, plan.n_variables, plan.trial_variables) == (60, 90, 90)
    assert plan.n_pairs == pairs_above(x, level)
    assert plan.n_edges == model.fit(x).report_.n_edges
    assert plan.fits


@pytest.mark.parametrize("precomputed", [False, True])
def test_edges_are_extrapolated_from_a_third_of_the_variables(precomputed, monkeypatch):
    monkeypatch.setattr(subsample, "_SCREEN_WORK", 80 * 600**2)
    monkeypatch.setattr(subsample, "_MOST_PRECOMPUTED", 600)
    monkeypatch.setattr(trials, "_LAST_TRIAL_SECONDS", np.inf)
    x = chain(80, 1800)
    options = {"precomputed": True, "n_samples": 80} if precomputed else {}
    model, data = NeighborhoodSelection(**options), np.cov(x.T) if precomputed else x
    plan = model.plan(data)
    assert plan.trial_variables == 600
    assert plan.alpha == pytest.approx(model.fit(data).alpha_)
    assert plan.n_pairs == pytest.approx(pairs_above(x, plan.alpha), rel=0.25)
    assert plan.n_edges == pytest.approx(model.report_.n_edges, rel=0.25)


def test_tall_data_is_planned_from_some_of_its_samples(monkeypatch):
    heights, original = [], subsample._read
    monkeypatch.setattr(subsample, "_read", lambda *a: heights.append(len(a[1])) or original(*a))
    plan = NeighborhoodSelection(0.35).plan(chain(20_000, 10))
    assert (plan.n_samples, plan.n_edges) == (20_000, 9)
    assert heights[0] < 4000


def test_pairs_beyond_the_cap_do_not_fit(monkeypatch):
    monkeypatch.setattr(trials, "_LEAST_PAIR_BYTES", 10**12)
    assert not NeighborhoodSelection(0.3).plan(chain(60, 20)).fits


def test_a_plan_refuses_a_search_and_names_the_place_of_a_gap():
    x = chain(30, 20)
    with pytest.raises(InputError, match="Leave out select"):
        GraphicalLasso(select="ebic").plan(x)
    x[7, 13] = np.nan
    with pytest.raises(InputError, match=r"row 7.*column 13"):
        GraphicalLasso(0.5).plan(x)
    assert GraphicalLasso(0.5, missing="mean").plan(x).n_edges > 0


def test_the_command_prints_the_forecast(tmp_path):
    np.save(path := tmp_path / "data.npy", chain(300, 30).T)
    line = ["plan", str(path), "--alpha", "0.33", "--transpose", "--method", "neighborhood"]
    text, as_json = (CliRunner().invoke(main, line + more).stdout for more in ([], ["--json"]))
    assert json.loads(as_json)["n_edges"] == 29
    assert "300 samples of 30 variables" in text
    assert "about 29 edges" in text
