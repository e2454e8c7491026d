"""Warnings about the data, their remedies, and the data that needs none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose

from ooc_precision import GraphicalLasso, InputError
from ooc_precision.data.cautions.examine import graph_cautions
from ooc_precision.data.opening import open_source
from ooc_precision.runtime.errors import NoteWarning
from ooc_precision.runtime.run import Run


def examine(values, transform=None):
    with Run() as run:
        std = None if sp.issparse(values) else np.nanstd(values, axis=0)
        return graph_cautions(open_source(values, run), transform, "", std, run)


def normal(n, p, seed=0, factor=0.0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, p)) + factor * rng.standard_normal((n, 1))


def ratings(x, top=5):
    return np.clip(np.rint((top + 1) / 2 + x * top / 5), 1, top)


def counts(n, p, depth, level=4.0, seed=0):
    rng = np.random.default_rng(seed)
    logs = level + rng.normal(0, 1, p) + 0.4 * normal(n, p, seed + 1) + rng.normal(0, depth, (n, 1))
    return rng.poisson(np.exp(logs))


def autoregressive(x, memory):
    return scipy.signal.lfilter([1], [1, -memory], x, axis=0)


CLEAN = {
    "few samples": lambda s: normal(6, 300, s),
    "one factor": lambda s: normal(12, 100, s, factor=2),
    "heavy tails": lambda s: np.random.default_rng(s).standard_t(3, (200, 40)),
    "skewed": lambda s: np.exp(normal(60, 200, s)),
    "ratings": lambda s: ratings(normal(200, 20, s, factor=1)),
    "nine points": lambda s: ratings(normal(200, 20, s, factor=1), 9),
    "sliders": lambda s: ratings(normal(200, 20, s, factor=1), 100),
    "reaction times": lambda s: np.rint(500 * np.exp(0.15 * normal(100, 12, s, factor=1))),
    "rare symptoms": lambda s: normal(300, 30, s, factor=0.7) > 2,
    "genotypes": lambda s: np.random.default_rng(s).binomial(
        2, np.linspace(0.01, 0.5, 500), (80, 500)
    ),
    "counts": lambda s: counts(50, 300, 0, seed=s),
    "sparse counts": lambda s: counts(200, 500, 0, -2, s),
    "slow but stationary": lambda s: autoregressive(normal(400, 30, s), 0.85),
    "sorted groups": lambda s: normal(150, 8, s) + np.repeat([0, 5, 10], 50)[:, None],
    "square": lambda s: normal(20, 20, s),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_data_gets_no_warning(kind):
    assert [examine(CLEAN[kind](seed)) for seed in range(5)] == [[]] * 5


@pytest.mark.parametrize(
    ("n", "p", "rows", "shift"),
    [
        (7, 30, [0], 300),
        (100, 40, [17], 9),
        (30, 3000, [3, 4, 5], 1e4),
        (300_000, 4, [40_000], 1e3),
    ],
)
def test_the_samples_that_make_the_graph_are_named(n, p, rows, shift):
    values = normal(n, p)
    values[rows] += shift
    (caution,) = examine(values)
    assert re.findall(r"row (\d+)", caution) == list(map(str, rows))
    assert not examine(values, "nonparanormal")


def test_the_advice_for_a_column_that_is_no_sample_gives_the_right_graph(tmp_path):
    frame = pd.DataFrame(normal(60, 12) + 8, [f"g{k}" for k in range(60)]).add_prefix("s")
    frame.assign(Gewicht=np.linspace(900, 2000, 60) ** 1.1).to_csv(path := tmp_path / "genes.csv")
    with pytest.warns(NoteWarning, match=r"One sample.*'Gewicht'.*--labels 1,14\."):
        GraphicalLasso(0.8, transpose=True).fit(path)
    model = GraphicalLasso(0.8, transpose=True, labels="1,14").fit(path)
    assert_allclose(
        model.precision_.toarray(), GraphicalLasso(0.8).fit(frame.T).precision_.toarray()
    )


@pytest.mark.parametrize(
    ("values", "codes", "advice"),
    [
        (ratings(normal(200, 6)), [-99] * 4, "-99"),
        (ratings(normal(200, 6)), [9] * 4, "9"),
        (ratings(normal(200, 6)), [999], "999"),
        (ratings(normal(200, 6)), [98] * 3 + [99] * 3, "98,99"),
        (normal(200, 6) > 0, [-9] * 3, "-9"),
        (8 * normal(200, 6).astype("f4"), [-99.99] * 9, "-99.99"),
        (normal(200, 6) + 25, [0] * 20, "0"),
        (normal(200, 6), [1e20] * 3, "1e+20"),
        (normal(50, 9000), [-999] * 3, "-999"),
    ],
)
def test_a_far_code_is_named_with_its_remedy(values, codes, advice):
    values = values.astype(np.result_type(values, "f4"))
    column = values.shape[1] // 15 + 1
    values[: len(codes), column] = codes
    (caution,) = examine(values)
    assert f"column {column}." in caution
    assert f"--missing-values {advice}." in caution


@pytest.mark.parametrize(
    "values",
    [counts(6, 2000, 0.4), counts(100, 20, 0.7), sp.csr_array(counts(300, 3000, 0.5, -2.5))],
)
def test_counts_of_different_depths_are_pointed_out(values):
    assert "--transform clr" in examine(values)[-1]
    assert "--transform clr" in examine(values, "nonparanormal")[-1]


@pytest.mark.parametrize("n", [60, 750, 200_000])
def test_random_walks_are_pointed_out_and_their_steps_are_not(n):
    walks = np.cumsum(normal(n, 8), axis=0)
    walks[: n // 3, :3] = np.nan
    assert "--transform returns" in examine(walks)[0]
    assert not examine(np.diff(walks, axis=0))


def test_a_slow_trend_under_noise_is_drift():
    assert "drift" in examine(normal(300, 20) + np.linspace(0, 8, 300)[:, None])[0]


@pytest.mark.parametrize(
    ("values", "transform"),
    [(counts(150, 20, 0.8), "clr"), (np.exp(0.01 * np.cumsum(normal(400, 10), axis=0)), "returns")],
)
def test_a_fit_and_a_plan_warn_until_the_remedy_is_taken(values, transform):
    with pytest.warns(NoteWarning, match=f"--transform {transform}") as caught:
        model = GraphicalLasso(0.3).fit(values)
    assert model.report_.notes == [str(caught[0].message)]
    assert model.report_.notes[0] in model.plan(values).notes
    with warnings.catch_warnings(action="error"):
        assert GraphicalLasso(0.4, data_transform=transform).fit(values).report_.n_edges == 0


S = pd.DataFrame(normal(90, 7, factor=0.8), columns=list("abcdefg")).corr().round(3)
LOWER = S.where(np.tri(7, dtype=bool))
STRICT = S.where(np.tri(7, k=-1, dtype=bool))


def ragged(table):
    return re.sub(",+\n", "\n", table)


TRIANGLES = {
    "lower": LOWER.to_csv(),
    "upper": LOWER.T.to_csv(),
    "no diagonal": STRICT.to_csv(),
    "upper, no diagonal": STRICT.T.to_csv(na_rep=""),
    "dashes": STRICT.to_csv(na_rep="-"),
    "zeros": LOWER.fillna(0).to_csv(),
    "ragged": ragged(LOWER.to_csv()),
    "ragged, no corner": ragged(LOWER.to_csv(index_label=False)).replace(",", " "),
    "ragged, no names": ragged(LOWER.to_csv(header=False, index=False)).replace(",", " "),
    "no names": LOWER.to_csv(header=False, index=False),
    "numbered": LOWER.set_axis(range(1, 8)).set_axis(range(1, 8), axis=1).to_csv(),
}


@pytest.mark.parametrize("kind", TRIANGLES)
def test_a_triangle_gives_the_graph_of_the_whole_matrix(kind, tmp_path):
    (path := tmp_path / "s.txt").write_text(TRIANGLES[kind])
    model = GraphicalLasso(0.2, precomputed=True, n_samples=90)
    whole = model.fit(S).precision_.toarray()
    assert_allclose(model.fit(path).precision_.toarray(), whole)
    assert "triangle" in model.report_.notes[-1]


def test_s_given_as_samples_is_sent_to_precomputed():
    with pytest.warns(NoteWarning, match="--precomputed"):
        GraphicalLasso(0.2).fit(S)
    with pytest.raises(InputError, match=r"triangle.*--precomputed"):
        GraphicalLasso(0.2).fit(LOWER)


def test_a_transposed_long_table_is_not_told_to_transpose():
    long = pd.DataFrame(normal(20, 5), columns=list("abcde")).add_prefix("s", axis=0).stack()
    with pytest.raises(InputError, match=r"1 sample.*long table"):
        GraphicalLasso(transpose=True).fit(long.to_frame("count"))
