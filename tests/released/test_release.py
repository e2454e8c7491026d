"""Programs and files made for release 0.1.0 keep working. `write.py` made the records."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from released.surface import breaks, surface

import ooc_precision
from ooc_precision.data.opening import open_source
from ooc_precision.regression import Lasso

HERE = Path(__file__).parent
CALLS = json.loads(zipfile.Path(HERE / "0.1.0.zip", "calls.json").read_text())
NAMES = [f"gène {k}" for k in range(70)]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    with zipfile.ZipFile(HERE / "0.1.0.zip") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("released"))
    return folder


@pytest.fixture(scope="module")
def expected(files):
    with np.load(files / "expected.npz") as arrays:
        return dict(arrays)


def test_no_public_name_argument_default_or_flag_is_lost(expected):
    x = expected["data"][:, :5]
    model = ooc_precision.NeighborhoodSelection(alphas=[0.5]).fit(x)
    plan = ooc_precision.NeighborhoodSelection(0.5).plan(x)
    now = surface([model.report_, model.path_[0], Lasso().fit(x, x[:, 0]).report_, plan])
    assert list(breaks(json.loads((HERE / "0.1.0.json").read_text()), now)) == []


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"positional": ["a", "b", "c"], "defaults": {"b": "1", "c": "2"}}, False),
        ({"required": []}, False),
        ({"positional": ["b", "a"]}, True),
        ({"positional": []}, True),
        ({"defaults": {"b": "2"}}, True),
        ({"defaults": {}}, True),
        ({"required": ["a", "c"]}, True),
    ],
)
def test_only_additions_pass_the_pin(change, is_break):
    old = {"positional": ["a", "b"], "defaults": {"b": "1"}, "required": ["a"]}
    assert any(breaks({"f": old}, {"f": old | change, "g": {}})) == is_break
    assert any(breaks({"f": old}, {}))


def test_a_store_opens_whole(files, expected, run):
    source = open_source(files / "store.h5", run)
    assert list(source.names) == NAMES
    np.testing.assert_array_equal(source.read(slice(0, 60), slice(0, 70)), expected["data"])


@pytest.mark.parametrize("name", CALLS)
def test_a_model_opens_whole(name, files, expected):
    model, (cls, parameters) = ooc_precision.load(files / f"{name}.h5"), CALLS[name]
    assert type(model).__name__ == cls and parameters.items() <= model.get_params().items()
    np.testing.assert_array_equal(model.precision_.toarray(), expected[name])
    assert list(model.feature_names_in_) == NAMES and len(model.edges()) == model.report_.n_edges
    assert model.score(expected["data"]) == pytest.approx(expected[f"{name}-score"])
    assert [point.alpha for point in getattr(model, "path_", [])] == parameters.get("alphas", [])


@pytest.mark.parametrize("state", ["stopped", "ended"])
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_resumes_to_the_same_result(name, state, files, expected):
    cls, parameters = CALLS[name]
    model = getattr(ooc_precision, cls)(checkpoint=files / f"{name}-{state}", **parameters)
    if state == "ended" and "alphas" in parameters:
        model._solve = lambda *_: pytest.fail("A saved point was solved again.")
    assert model.fit(files / "store.h5").report_.converged
    np.testing.assert_allclose(model.precision_.toarray(), expected[name], atol=2e-3)


def test_a_regressions_checkpoint_resumes(files, expected):
    x, model = expected["data"], Lasso(0.1, solver="consensus", checkpoint=files / "lasso-ended")
    np.testing.assert_allclose(model.fit(x[:, 1:9], x[:, 0]).coef_, expected["lasso"], atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "estimators.glasso GraphicalLasso",
        "estimators.report Report",
        "selection.path PathPoint",
        "regression Lasso",
        "estimators.linear_report RegressionReport",
    ],
)
def test_pickles_find_their_classes(name):
    module, cls = name.split()
    assert pickle.loads(f"cooc_precision.{module}\n{cls}\n.".encode()).__name__ == cls
