"""Covariates in each form that users have them, and how their rows find the samples."""

import h5py
import numpy as np
import pandas as pd
import pytest

from ooc_precision import GraphicalLasso, InputError
from ooc_precision.data.adjustment import design_matrix, levels_of

IDS = [f"s{k:02}" for k in range(24)]
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(24, 4)).round(4), IDS, list("abcd"))
KNOWN = pd.DataFrame(
    {"drug": np.resize(["none", "x y"], 24), "age": RNG.normal(40, 9, 24).round(1)}, IDS
)
DESIGN = np.column_stack([KNOWN.drug == "none", KNOWN.drug != "none", KNOWN.age])
SHUFFLED = KNOWN.sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def design(run):
    def read(data, covariates, **options):
        source = GraphicalLasso(**options)._open(data, run, covariates)
        assert source.n_variables == 4
        return design_matrix(source, levels_of(source.covariates), run)

    return read


WRITERS = {
    "plain.csv": lambda name: KNOWN.to_csv(name, index=False),
    "bare.csv": lambda name: KNOWN.to_csv(name, index=False, header=False),
    "labelled.tsv": lambda name: SHUFFLED.to_csv(name, sep="\t", index_label="sample"),
    "german.csv": lambda name: SHUFFLED.to_csv(name, sep=";", decimal=","),
    "from-r.txt": lambda name: SHUFFLED.to_csv(name, sep=" ", index_label=False),
    "last.csv": lambda name: SHUFFLED.assign(tube=SHUFFLED.index).to_csv(name, index=False),
    "book.xlsx": SHUFFLED.to_excel,
    "table.parquet": SHUFFLED.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_matched_by_label_if_it_has_any(name, design):
    WRITERS[name](name)
    DATA.to_csv("data.csv")
    DATA.T.to_csv("genes.csv")
    for data, options in ((DATA, {}), ("data.csv", {}), ("genes.csv", {"transpose": True})):
        np.testing.assert_array_equal(design(data, name, **options), DESIGN)


@pytest.mark.parametrize(
    "given", [SHUFFLED, KNOWN.to_numpy(), KNOWN.to_numpy().tolist(), KNOWN.to_dict("list")]
)
def test_a_table_in_memory_is_read(given, design):
    np.testing.assert_array_equal(design(DATA, given), DESIGN)


def test_one_column_is_read_and_only_text_or_a_categorical_is_categories(design):
    codes = np.resize([1, 2], 24)
    for given in (KNOWN.drug, list(KNOWN.drug), codes.astype(str), pd.Categorical(codes)):
        np.testing.assert_array_equal(design(DATA, given), DESIGN[:, :2])
    np.save("codes.npy", codes)
    np.savetxt("motion.par", np.c_[codes, KNOWN.age], "%8.2f")
    np.testing.assert_array_equal(design(DATA, "codes.npy"), codes[:, None])
    np.testing.assert_array_equal(design(DATA, "motion.par"), np.c_[codes, KNOWN.age])


def test_data_without_labels_is_matched_by_order(design):
    KNOWN.to_csv("known.csv")
    for given in (KNOWN, "known.csv"):
        np.testing.assert_array_equal(design(DATA.to_numpy(), given), DESIGN)


def test_numbers_as_labels_are_matched_and_are_no_covariate(design):
    numbers = dict(zip(IDS, range(1000, 1240, 10), strict=True))
    DATA.rename(numbers).to_csv("data.csv", index_label="id")
    SHUFFLED.rename(numbers).to_csv("known.csv", index_label="tube")
    np.testing.assert_array_equal(design("data.csv", "known.csv"), DESIGN)


def test_some_columns_of_a_file_can_be_picked(design):
    SHUFFLED.assign(weight=np.nan).to_csv("known.csv")
    np.testing.assert_array_equal(design(DATA, "known.csv:/drug,age"), DESIGN)
    with pytest.raises(InputError, match="no column 'sex'"):
        design(DATA, "known.csv:/sex")


def test_the_datas_own_columns_are_taken_out_of_it(design):
    whole = DATA.join(KNOWN)[["a", "age", "b", "c", "drug", "d"]]
    whole.to_csv("data.csv")
    whole.to_parquet("data.parquet")
    whole.drop(columns="drug").T.to_csv("genes.csv")
    for data in (whole, "data.csv", "data.parquet"):
        for names in ("drug,age", ["drug", "age"]):
            np.testing.assert_array_equal(design(data, names), DESIGN)
    np.testing.assert_array_equal(design("genes.csv", "age", transpose=True), DESIGN[:, 2:])
    model = GraphicalLasso(0.2).fit("data.csv", covariates="drug,age")
    assert list(model.feature_names_in_) == list("abcd")
    assert model.score(whole) == pytest.approx(model.score(DATA, covariates=KNOWN))


def test_a_gap_is_dropped_with_its_sample_if_that_is_asked_for(design):
    gappy = KNOWN.assign(age=KNOWN.age.mask(KNOWN.index == "s03", -99))
    found = design(DATA, gappy, missing="drop", missing_values=-99)
    np.testing.assert_array_equal(found, np.delete(DESIGN, 3, 0))


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (KNOWN[1:].reset_index(drop=True), "23 rows .* and 24 samples"),
        (KNOWN[1:], "label 's00' of .* has no row"),
        (KNOWN.rename({"s05": "S5"}), "'s05' of .* has no row.* 'S5' in .* is no sample"),
        (KNOWN.assign(age=KNOWN.age.mask(KNOWN.index == "s03")), "'age' has a gap .* row 3"),
        (KNOWN.assign(drug=KNOWN.drug.mask(KNOWN.index == "s03")), "'drug' has a gap .* row 3"),
        (KNOWN.assign(age=[*KNOWN.age[:-2], "old", "old"]), "'age' has 'old' among numbers"),
        (KNOWN[[]], "no column"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_by_name(table, message, in_file, design):
    table.to_csv("known.csv", index=table.index.dtype.kind != "i")
    with pytest.raises(InputError, match=message):
        design(DATA, "known.csv" if in_file else table)


@pytest.mark.parametrize("given", ["nothing.csv", "a,nothing", ["a", "nothing"]])
def test_an_unknown_name_is_refused(given, design):
    with pytest.raises(InputError, match=r"'nothing(.csv)?' is neither a file nor a column"):
        design(DATA, given)


def test_covariates_may_be_columns_of_an_h5ad_files_obs():
    batch, count = np.resize([0, 1, 2], 24), np.arange(24) ** 2
    with h5py.File("x.h5ad", "w") as file:
        file["X"], file["var/_index"], file["obs/_index"] = DATA.to_numpy(), list("abcd"), IDS
        file["obs/age"], file["obs/drug"] = KNOWN.age.to_numpy(), KNOWN.drug.tolist()
        file["obs/batch/codes"], file["obs/batch/categories"] = batch, [10, 20, 70]
        file["obs/count/values"], file["obs/count/mask"] = count, count == 9
    model = GraphicalLasso(0.1).fit("x.h5ad", covariates="drug,age,batch")
    expected = GraphicalLasso(0.1).fit(DATA, covariates=KNOWN.assign(batch=batch.astype(str)))
    np.testing.assert_allclose(model.precision_.toarray(), expected.precision_.toarray())
    assert np.isfinite(model.score("x.h5ad"))
    assert (
        model.set_params(missing="drop").fit("x.h5ad", covariates=["count"]).report_.n_samples == 23
    )
    with pytest.raises(InputError, match="'sex' is neither"):
        model.fit("x.h5ad", covariates="age,sex")
