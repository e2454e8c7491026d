import json

import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from click.testing import CliRunner
from network_cases import HOSTILE_NAMES
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from harness import groups
from ooc_precision import GraphicalLasso, InputError, JointGraphicalLasso, load
from ooc_precision.cli.main import main
from ooc_precision.runtime.run import Run
from ooc_precision.selection.grouped import WithinGroups

X, CODES, TRUTHS = groups.shared_chains(30, 3, 80)
ORDER = np.random.default_rng(0).permutation(240)[:220]
X, CODES = X[ORDER].astype(float) * np.geomspace(0.1, 10, 30) + 3, CODES[ORDER]
LABELS = np.array(["B", "NK", "T"])[CODES]
FRAME = pd.DataFrame(X, index=[f"s{k}" for k in range(220)]).add_prefix("g")
pytestmark = pytest.mark.filterwarnings("ignore::ooc_precision.estimators.report.NoteWarning")


def joint(**options):
    return JointGraphicalLasso(**{"alpha": 0.25, "beta": 0.1, "threads": 1} | options)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def model():
    return joint().fit(FRAME, groups=LABELS)


def assert_same(found, expected, atol=1e-9):
    for one, other in zip(found.precisions_, expected.precisions_, strict=True):
        np.testing.assert_allclose(one.toarray(), other.toarray(), atol=atol, rtol=1e-3)


def command(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def test_every_way_to_give_the_groups_agrees(model):
    table = pd.DataFrame({"type": LABELS, "sample": FRAME.index}).iloc[::-1]
    table.to_csv("labels.csv", index=False)
    table[["sample", "type"]].to_csv("ids_first.csv", index=False)
    FRAME.assign(type=LABELS).to_csv("labelled.csv")
    for label in ("B", "NK", "T"):
        FRAME[label == LABELS].iloc[:, :: 1 if label == "B" else -1].to_csv(f"{label}.csv")
    for data, given in [
        (X, list(LABELS)),
        (FRAME, pd.Series(LABELS, FRAME.index).iloc[::-1]),
        (FRAME, "labels.csv"),
        (FRAME, "ids_first.csv"),
        (FRAME, "ids_first.csv:/type"),
        (FRAME.assign(type=LABELS), "type"),
        ("labelled.csv", "type"),
        (["B.csv", "NK.csv", "T.csv"], None),
        ({label: X[label == LABELS] for label in ("B", "NK", "T")}, None),
        ([sp.csr_array(X[k == CODES]) for k in range(3)], ["B", "NK", "T"]),
    ]:
        found = joint().fit(data, groups=given)
        assert found.groups_.tolist() == ["B", "NK", "T"]
        assert_same(found, model)
    FRAME.assign(code=CODES).to_csv("coded.csv")
    assert_same(joint().fit("coded.csv", groups="code"), model)


def test_labels_are_sorted_unless_they_have_an_order():
    numbers = np.array([10, 9, 100])[CODES]
    assert joint().fit(X, groups=pd.Categorical(numbers)).groups_.tolist() == [9, 10, 100]
    ordered = pd.Categorical(LABELS, ["NK", "unused", "B", "T"], ordered=True)
    fused = joint(penalty="fused").fit(FRAME.assign(stage=ordered), groups="stage")
    assert fused.groups_.tolist() == ["NK", "B", "T"]
    assert_same(fused, joint(penalty="fused").fit(X, groups=numbers))


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (X, ["lone", *LABELS[1:]], "group 'lone' has 1"),
        (FRAME, [*LABELS[:7], None, *LABELS[8:]], r"missing at row 7 \('s7'\)"),
        (X, np.where(np.arange(220) == 3, np.nan, CODES), "missing at row 3"),
        (X, LABELS[1:], "219 rows in the groups, and 220 samples"),
        (FRAME, "type", "'type' are neither a file nor a column"),
        (X, 3, "a label for each sample"),
        ([FRAME, FRAME.rename(columns={"g4": "h"})], None, "'g4' of group 0 is not in group 1"),
        ([X, X[:, 1:]], None, "29 variables in group 1, and 30"),
        ([X, X], LABELS, "needs a label of its own"),
        ([X, np.where(X > 25, np.nan, X)], ["a", "b"], "In group 'b': "),
    ],
)
def test_bad_groups_are_refused_by_name(data, given, message):
    with pytest.raises(InputError, match=message):
        joint().fit(data, groups=given)


def test_no_groups_are_one_with_a_warning():
    with pytest.warns(UserWarning, match="No groups were given"):
        assert len(joint().fit(X).precisions_) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"data_transform": "nonparanormal"},
        {"data_transform": "difference"},
        {"factors": 1},
        {"missing": "pairwise"},
        {"missing": "drop"},
        {"refit": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("adjusted", [False, True])
def test_each_group_is_prepared_and_scored_as_it_would_be_alone(options, adjusted):
    x, age = X[:, :12].copy(), np.sin(np.arange(220.0))
    if "missing" in options:
        x[::17, 2] = np.nan
    beside = {"covariates": age if adjusted else None}
    together = joint(beta=0, tol=1e-7, **options).fit(x, groups=LABELS, **beside)
    together.save("model.h5")
    distances = load("model.h5").mahalanobis(x, groups=LABELS, **beside)
    for label, precision in zip(together.groups_, together.precisions_, strict=True):
        rows = label == LABELS
        own = {"covariates": age[rows] if adjusted else None}
        alone = GraphicalLasso(0.25, tol=1e-7, **options).fit(x[rows], **own)
        np.testing.assert_allclose(precision.toarray(), alone.precision_.toarray(), 1e-4, 1e-5)
        expected = alone.mahalanobis(x[rows], **own)
        found = distances[rows[-len(distances) :]][-len(expected) :]
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_covariates_of_several_inputs_are_columns_or_one_table():
    age, order = np.sin(np.arange(220.0)), np.argsort(CODES, kind="stable")
    expected = joint().fit(FRAME.assign(age=age, type=LABELS), groups="type", covariates="age")
    parts = [FRAME.assign(age=age)[k == CODES] for k in range(3)]
    assert_same(joint().fit(parts, covariates="age"), expected)
    assert_same(joint().fit([X[k == CODES] for k in range(3)], covariates=age[order]), expected)


def test_the_score_is_the_likelihood_under_each_samples_group(model):
    densities = [
        multivariate_normal(mean, np.linalg.inv(precision.toarray())).logpdf(X[k == CODES])
        for k, (mean, precision) in enumerate(zip(model.locations_, model.precisions_, strict=True))
    ]
    assert model.score(FRAME, groups=LABELS) == pytest.approx(np.concatenate(densities).mean())
    assert model.score({"T": X[CODES == 2]}) == pytest.approx(densities[2].mean())
    with pytest.raises(InputError, match="groups too"):
        model.score(X)
    with pytest.raises(InputError, match="no group 0"):
        model.score(X, groups=CODES)


def test_edges_and_their_files_have_each_groups_partial_correlation():
    labels = np.array(["=1+1", "<b>&", "$x^$"])[CODES]
    model = joint().fit(pd.DataFrame(X[:, :8], columns=HOSTILE_NAMES), groups=labels)
    edges = model.edges()
    i, j = (edges[end].map(HOSTILE_NAMES.index) for end in ("source", "target"))
    for label, precision in zip(model.groups_, model.precisions_, strict=True):
        root = np.sqrt(precision.diagonal())
        expected = -(precision.toarray() / root / root[:, None])[i, j]
        np.testing.assert_allclose(edges[f"partial_correlation_{label}"], expected, atol=1e-12)
    for name in ("e.xlsx", "e.graphml", "t.npz", "t.mtx", "m.h5"):
        model.save(name)
    pd.testing.assert_frame_equal(pd.read_excel("e.xlsx").iloc[:, 2:], edges.iloc[:, 2:], False)
    assert set(edges.columns[2:]) < set(
        next(iter(networkx.read_graphml("e.graphml").edges.values()))
    )
    for read in (sp.load_npz("t.npz"), scipy.io.mmread("t.mtx")):
        np.testing.assert_array_equal(read.toarray(), sp.vstack(model.precisions_).toarray())
    pd.testing.assert_frame_equal(load("m.h5").differences(), model.differences())
    figure = model.plot("picture.svg")
    points = [axes.collections[-1].get_offsets() for axes in figure.axes if not axes.axison]
    assert len(points) == 3 and all(np.array_equal(own, points[0]) for own in points)


def test_an_edge_with_opposite_signs_is_not_lost():
    x = X[:, :2]
    differences = joint().fit([x, x * [1, -1]]).differences()
    assert differences.difference.tolist() == [2 * differences.partial_correlation_0[0]]


@pytest.mark.parametrize("penalty", ["group", "fused"])
def test_the_true_differences_come_first(penalty):
    x, labels, truths = groups.shared_chains(60, 2, 600)
    differences = JointGraphicalLasso(0.25, penalty=penalty).fit(x, groups=labels).differences()
    true = groups.in_some_only(truths)
    top = differences.head(true.nnz // 2)
    assert differences.difference.is_monotonic_decreasing and true[top.source, top.target].all()
    assert all(
        truths[k][i, j] for i, j, k in zip(top.source, top.target, top.strongest, strict=True)
    )
    assert len(differences) < 2 * len(top)


def test_fused_groups_have_no_difference():
    model = joint(beta=5, penalty="fused").fit(X, groups=LABELS)
    assert model.differences().empty and model.report_.n_edges > 20
    assert "No edge differs" in [axes.get_title("left") for axes in model.plot().axes]


@pytest.mark.parametrize("penalty", ["group", "fused"])
def test_alpha_is_chosen_by_edges_by_ebic_or_by_default(penalty):
    model = JointGraphicalLasso(n_edges=40, penalty=penalty).fit(X, groups=LABELS)
    assert abs(len(model.edges()) - 40) <= 2 and model.beta_ == model.alpha_ / 2
    for options in ({}, {"select": "ebic"}):
        model = JointGraphicalLasso(penalty=penalty, **options).fit(X, groups=LABELS)
        assert groups.f1_scores(model.precisions_, TRUTHS)["edges"] > 0.85
    assert model.path_[0].n_edges == 0
    noise = np.random.default_rng(0).standard_normal((220, 100))
    assert JointGraphicalLasso(penalty=penalty).fit(noise, groups=LABELS).report_.n_edges < 12


def test_ebic_pays_for_a_shared_pair_once():
    """On forests, the likelihood has a closed form in the edges' correlations."""
    model = joint(alpha=None, select="ebic", alphas=[0.45], gamma=0.3).fit(X[:, :10], groups=LABELS)
    expected = 4 * 0.3 * np.log(10) * model.report_.n_edges
    for k, precision in enumerate(model.precisions_):
        n, r = (
            np.sum(k == CODES),
            np.corrcoef(X[k == CODES, :10].T)[sp.triu(precision, 1).nonzero()],
        )
        expected += n * (10 + np.log1p(-((0.999 * r) ** 2)).sum()) + len(r) * np.log(n)
    assert model.path_[0].score == pytest.approx(expected)


@pytest.mark.parametrize("penalty", ["group", "fused"])
def test_stability_gives_each_edge_and_each_difference_its_share(penalty):
    parts = [X[k == CODES] for k in range(3)]
    model = joint(stability=5, seed=2, penalty=penalty, tol=1e-7).fit(parts)
    x, labels, sizes = np.vstack(parts), np.sort(CODES), list(map(len, parts))
    alone, draws = clone(model).set_params(stability=None), WithinGroups.of(sizes, 2).draw(5)
    fits = [clone(alone).fit(x[rows], groups=labels[rows]) for rows in draws]
    for table, column in (("edges", "stability"), ("differences", "difference_stability")):
        found, *others = (
            getattr(m, table)().set_index(["source", "target"]) for m in [model, *fits]
        )
        expected = np.mean([found.index.isin(other.index) for other in others], axis=0)
        np.testing.assert_allclose(found[column], expected)
        assert expected.min() < expected.max() == 1


def test_a_stop_keeps_definite_estimates_and_resumes(model, monkeypatch):
    calls, stopping = [], Run.stopping

    def counted(run):
        calls.append(1)
        run._deadline = 0 if len(calls) == stop else run._deadline
        return stopping(run)

    monkeypatch.setattr(Run, "stopping", counted)
    stop = 0
    joint(checkpoint="whole").fit(X, groups=LABELS)
    stop, calls[:] = len(calls) - 5, []
    with pytest.warns(ConvergenceWarning, match="max_time"):
        stopped = joint(checkpoint="run").fit(X, groups=LABELS)
    assert np.linalg.eigvalsh(groups.standardised(stopped)).min() > 0 < stopped.report_.n_edges
    stop = 0
    assert_same(joint(checkpoint="run").fit(X, groups=LABELS), model, atol=1e-2)
    for options, labels in (({"beta": 0.2}, LABELS), ({}, np.roll(LABELS, 1))):
        with pytest.raises(InputError, match="checkpoint"):
            joint(checkpoint="run", **options).fit(X, groups=labels)


def test_the_commands(model):
    FRAME.assign(type=LABELS).to_csv("data.csv")
    for label in ("B", "NK", "T"):
        FRAME[label == LABELS].to_csv(f"{label}.csv")
    flags = "--method joint --alpha 0.25 --beta 0.1"
    assert command(f"fit B.csv NK.csv T.csv {flags} -o model.h5").exit_code == 0
    assert_same(load("model.h5"), model)
    assert command("differences model.h5 -o differences.csv").exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("differences.csv"), model.differences())
    scored = json.loads(command("score model.h5 data.csv --groups type").stdout)
    assert scored["log_likelihood"] == pytest.approx(model.score(X, groups=LABELS))
    plan = json.loads(command(f"plan data.csv --groups type {flags} --json").stdout)
    assert (plan["n_edges"], plan["n_samples"], plan["fits"]) == (model.report_.n_edges, 220, True)
    path = "--method joint --alphas 0.4,0.25 --beta 0.1"
    assert command(f"fit data.csv --groups type {path} -o path.h5").exit_code == 0
    assert command("export path.h5 --alpha 0.4 -o point.npz").exit_code == 0
    assert sp.load_npz("point.npz").shape == (90, 30)
    for line, message in {
        "fit data.csv --method joint": "needs groups",
        "fit data.csv --groups type": "goes with --method joint",
        "fit B.csv T.csv": "goes with --method joint",
        f"fit B.csv T.csv {flags} -o T.csv": "is an input",
        "fit B.csv T.csv --method joint --select cv": "--select ebic",
    }.items():
        result = command(line)
        assert result.exit_code == 2 and message in result.stderr
