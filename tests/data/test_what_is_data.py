"""Which rows and columns of a table are data, in files shaped as real tools write them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading_tools import read

from ooc_precision import InputError
from ooc_precision.data.source import Caution
from ooc_precision.data.tables import text

RNG = np.random.default_rng(0)
N = 40
NAMES = [f"s{k}" for k in range(6)]
LEVELS = pd.DataFrame(RNG.normal(8, 1, (N, 6)).round(3), columns=NAMES)
COUNTS = pd.DataFrame(RNG.poisson(RNG.uniform(5, 300, (N, 1)), (N, 6)), columns=NAMES)
RATINGS = pd.DataFrame(RNG.integers(1, 6, (N, 6)), columns=NAMES)
GENES = [f"G{k}" for k in range(N)]
SCATTERED = RNG.choice(np.arange(10**5, 10**7), N, replace=False)


@pytest.fixture
def parse(tmp_path):
    def parse(content, **options):
        (tmp_path / "table.txt").write_text(content)
        return read(tmp_path / "table.txt", **options)

    return parse


@pytest.fixture(params=["csv", "xlsx", "parquet", "frame"])
def saved(request, tmp_path):
    def saved(frame, **options):
        path = tmp_path / f"table.{request.param}"
        if request.param != "frame":
            getattr(frame, "to_" + request.param.replace("xlsx", "excel"))(path, index=False)
        return read(frame if request.param == "frame" else path, **options)

    return saved


def cautions(source):
    return [note for note in source.notes if isinstance(note, Caution)]


def beside(frame, place=0, **columns):
    parts = frame.iloc[:, :place], pd.DataFrame(columns), frame.iloc[:, place:]
    return pd.concat(parts, axis=1)


IDENTIFIERS = {
    "counter": (0, np.arange(1, N + 1)),
    "counter at the end": (6, np.arange(N)),
    "counter with gaps": (0, np.delete(np.arange(101, 105 + N), [3, 9, 20, 21])),
    "shuffled counter": (0, RNG.permutation(N) + 1),
    "groups": (0, np.repeat(np.arange(101, 121), 2)),
    "seconds": (0, np.arange(N) * 0.72),
    "months": (0, 199001 + np.arange(N) // 12 * 100 + np.arange(N) % 12),
    "serial numbers": (0, 7_800_000 + np.cumsum(RNG.integers(1, 900, N))),
}


@pytest.mark.parametrize("kind", IDENTIFIERS)
def test_identifiers_are_known_by_their_values_in_every_format(kind, saved):
    place, values = IDENTIFIERS[kind]
    found, source = saved(beside(RATINGS, place, wer=values))
    assert_array_equal(found, RATINGS)
    assert "'wer' as labels" in source.notes[0]
    assert saved(beside(RATINGS, place, wer=values), labels="none")[0].shape == (N, 7)


def test_a_large_whole_variable_is_kept_and_only_doubted_in_front(saved):
    found, source = saved(beside(RATINGS, 6, income=SCATTERED))
    assert (found.shape, source.notes) == ((N, 7), [])
    found, source = saved(beside(RATINGS, income=SCATTERED))
    assert found.shape == (N, 7)
    assert "'income'" in cautions(source)[0] and "--labels 1." in cautions(source)[0]


@pytest.mark.parametrize(
    "frame",
    [
        LEVELS.rank().astype(int),
        COUNTS.cumsum(),
        beside(RATINGS, age=np.sort(RNG.integers(18, 70, N))),
        beside(LEVELS, case=RNG.integers(0, 2, N), NO=RNG.integers(5, 30, N)),
        beside(LEVELS, Length=RNG.integers(50, 90, N), Start=RNG.integers(0, 9, N)),
    ],
)
def test_real_variables_that_are_whole_stay(frame, parse):
    found, source = parse(frame.to_csv(index=False))
    assert_array_equal(found, frame)
    assert not source.notes


@pytest.mark.parametrize("samples", [LEVELS, COUNTS], ids=["levels", "counts"])
def test_numbered_genes_name_the_variables(samples, saved):
    found, source = saved(beside(samples, Kennung=SCATTERED), transpose=True)
    assert_array_equal(found, samples.T)
    assert source.names == list(map(str, SCATTERED))


def test_lengths_under_any_heading_are_told_from_counts(saved):
    table = beside(COUNTS, gene=GENES, Basen=SCATTERED // 3000 + 100)
    assert_array_equal(saved(table, transpose=True)[0], COUNTS.T)
    found, source = saved(table.rename(columns={"Basen": "s9"}), transpose=True)
    assert len(found) == 7 and "--labels 1,2." in cautions(source)[0]


def test_a_pandas_index_without_names_is_no_data(parse):
    two_levels = LEVELS.set_axis(pd.MultiIndex.from_product([range(8), range(5)]))
    assert_array_equal(parse(two_levels.to_csv())[0], LEVELS)
    found, source = parse(beside(LEVELS[["s0"]], gene=GENES).set_axis(SCATTERED).to_csv())
    assert (found.shape, source.names) == ((N, 1), ["s0"])


def test_a_deep_or_a_shallow_sample_is_still_a_sample(parse):
    counts = (COUNTS * [500, 1, 1, 1, 1, 1] // [1, 1, 1, 1, 1, 50]).rename(columns={"s0": "pool"})
    assert_array_equal(parse(counts.set_axis(GENES).to_csv(), transpose=True)[0], counts.T)


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("exons", [[1] * N, [30] * N, [1, 1, 1, 40] * 10, range(1, N + 1)])
@pytest.mark.parametrize("transpose", [True, False])
def test_feature_counts_with_any_exons(exons, separator, transpose, parse):
    def listed(cell):
        return [";".join(str(cell(g, e)) for e in range(count)) for g, count in enumerate(exons)]

    frame = beside(
        COUNTS,
        Geneid=GENES,
        Chr=listed(lambda gene, exon: gene // 2 + 1 if gene < 38 else "X"),
        Start=listed(lambda gene, exon: 9000 * gene + 200 * exon),
        End=listed(lambda gene, exon: 9000 * gene + 200 * exon + 99),
        Strand=listed(lambda gene, exon: "+-"[gene % 2]),
        Length=100 * np.array(exons),
    )
    head = '# Program:featureCounts v2.0.1; Command:"featureCounts" "-T" "4" "-a" "g.gtf"\n'
    found, source = parse(head + frame.to_csv(sep=separator, index=False), transpose=transpose)
    assert_array_equal(found, COUNTS.T if transpose else COUNTS)
    assert source.names == (GENES if transpose else NAMES)


@pytest.mark.parametrize("transpose", [True, False])
def test_tallies_of_htseq_and_star_are_no_genes(transpose, saved):
    tallies = ["N_unmapped", "N_noFeature", "__no_feature", "__alignment_not_unique"]
    extra = pd.DataFrame(10**6 + COUNTS[:4].to_numpy(), tallies, NAMES)
    frame = pd.concat([extra[:2], COUNTS.set_axis(GENES), extra[2:]]).reset_index(names="gene")
    found, source = saved(frame, transpose=transpose)
    assert_array_equal(found, COUNTS.T if transpose else COUNTS)
    assert "'N_unmapped'" in source.notes[-1]
    assert read(frame.set_index("gene").T)[1].names == GENES


@pytest.mark.parametrize("samples", [LEVELS, COUNTS], ids=["levels", "counts"])
@pytest.mark.parametrize(("corner", "quote"), [('"",', '"'), ("", '"'), (",", ""), ("", "")])
def test_r_and_pandas_tables_whose_names_are_all_numbers(samples, corner, quote, parse):
    people = ["310", "27", "4", "1055", "96", "512"]
    lines = [corner + ",".join(quote + name + quote for name in people)]
    lines += [
        f"{quote}{key}{quote},{row}" for key, row in zip(SCATTERED, rows_of(samples), strict=True)
    ]
    found, source = parse("\n".join(lines))
    assert_array_equal(found, samples)
    assert source.names == people
    assert parse("\n".join(lines), transpose=True)[1].names == list(map(str, SCATTERED))


def rows_of(frame):
    return frame.to_csv(index=False, header=False).splitlines()


def test_a_geo_series_with_more_comments_than_a_chunk_holds(parse, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1024)
    comments = (
        '!Series_summary\t"One, 2; three"\n' * 90 + "\n" + ("!Sample_age" + "\t41" * 6 + "\n") * 90
    )
    frame = beside(LEVELS, ID_REF=SCATTERED)
    frame.loc[5, NAMES] = np.nan
    table = frame.to_csv(sep="\t", index=False, na_rep="null")
    found, source = parse(f"{comments}!begin\n{table}!series_matrix_table_end\n", transpose=True)
    assert_array_equal(found, LEVELS.drop(5).T)
    assert source.describe_place(0, 0) == "row 184, column 2 ('s0')"
    assert f"without any value: '{SCATTERED[5]}'" in source.notes[-1]


def test_a_qiime_table_with_numbered_otus_and_taxonomy(parse):
    frame = beside(COUNTS.astype(float), **{"#OTU ID": SCATTERED})
    frame["taxonomy"], frame["Confidence"] = "k__Bacteria; p__Firmicutes; c__", LEVELS.s0 / 12
    table = "# Constructed from biom file\n" + frame.to_csv(sep="\t", index=False)
    found, source = parse(table, transpose=True)
    assert_array_equal(found, COUNTS.T)
    assert source.names == list(map(str, SCATTERED))


def test_a_qualtrics_export_is_named_by_its_first_row(parse):
    frame = beside(
        RATINGS,
        StartDate=["2024-05-01 10:00:00"] * N,
        Progress=[100] * N,
        **{"Duration (in seconds)": RNG.integers(60, 900, N)},
        ResponseId=[f"R_{k}" for k in range(N)],
    )
    questions = ",".join(f'"Question {k}, on a scale"' for k in range(10))
    codes = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(10))
    found, source = parse("\n".join([",".join(frame), questions, codes, *rows_of(frame)]))
    assert_array_equal(found, RATINGS)
    assert source.names == NAMES


@pytest.mark.parametrize("lower", [["A", "B", "C"], [10107, 14593, 93436]])
@pytest.mark.parametrize("index_name", ["Date", None])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_stacked_headings_are_joined(lower, index_name, suffix, tmp_path):
    columns = pd.MultiIndex.from_product([["Close", "Open"], lower], names=["Price", "Ticker"])
    frame = pd.DataFrame(
        LEVELS.to_numpy(), pd.date_range("2024", periods=N, name=index_name), columns
    )
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path := tmp_path / f"prices.{suffix}")
    found, source = read(path)
    assert_array_equal(found, LEVELS)
    assert source.names == read(frame)[1].names


def test_one_tickers_headings_need_no_joining(parse):
    lines = ["Price," + ",".join(NAMES), "Ticker" + ",T" * 6, "Date" + "," * 6]
    found, source = parse("\n".join(lines + [f"2024-01-02,{row}" for row in rows_of(LEVELS)]))
    assert_array_equal(found, LEVELS)
    assert source.names == NAMES


FIRST = LEVELS.set_axis(range(1950, 1950 + N)).to_csv()
BELOW = {
    "titled": "\n Annual returns\n" + FIRST,
    "after a blank": "\n" + FIRST,
    "after a title": "Annual\n" + FIRST,
    "padded": ",,,,,,\nAnnual,,,,,,\n" + FIRST,
    "narrower": "\nFirms\n,a,b\n1950,1,2\n",
    "wider": "\nFirms\n" + pd.concat([LEVELS] * 3, axis=1)[:9].to_csv(),
    "numbered": "\nDeciles\n,1,2,3,4,5,6\n1950,1,2,3,4,5,7\n",
}


@pytest.mark.parametrize("kind", BELOW)
@pytest.mark.parametrize("chunk", [2**20, len(FIRST) + 75])
def test_only_the_first_of_several_tables_is_read(kind, chunk, parse, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    found, source = parse(
        "Made from the 2024 database, with -99.99 for gaps.\n\n" + FIRST + BELOW[kind]
    )
    assert_array_equal(found, LEVELS)
    assert any("only the first table" in note for note in source.notes)


def test_a_title_at_the_end_of_a_chunk_waits_for_its_table(parse, monkeypatch):
    for size in range(len(FIRST) - 4, len(FIRST) + 24, 3):
        monkeypatch.setattr(text, "CHUNK_BYTES", size)
        assert_array_equal(parse(FIRST + BELOW["titled"])[0], LEVELS)


def test_blank_lines_and_repeated_headings_do_not_end_a_table(parse):
    table = LEVELS.to_csv(index=False)
    assert len(parse(table + "\n" + table.partition("\n")[2])[0]) == 2 * N
    found, source = parse(table + table)
    assert_array_equal(found, np.vstack([LEVELS, LEVELS]))
    assert "repeats the heading" in source.notes[0]


def test_the_advice_for_a_heading_among_the_rows_is_a_blank_line(parse):
    first, second = LEVELS.to_csv(index=False), COUNTS.add_prefix("n").to_csv(index=False)
    with pytest.raises(InputError, match=r"line 42.*put a blank line above it"):
        parse(first + second)
    assert_array_equal(parse(first + "\n" + second)[0], LEVELS)


def test_settings_above_a_table_are_no_table(parse):
    settings = "Setting,Value\nGain,3\nRate,250\nDepth,16\n\n"
    assert_array_equal(parse(settings + LEVELS.to_csv(index=False))[0], LEVELS)


def test_the_separator_can_be_named(parse):
    table = LEVELS.to_csv(index=False, sep=":")
    with pytest.raises(InputError, match="--separator"):
        parse(table)
    assert_array_equal(parse(table, separator=":")[0], LEVELS)


def test_the_advice_for_a_stray_word_keeps_the_other_guesses(parse):
    frame = beside(LEVELS, Kennung=SCATTERED, Arm=[*[1] * (N - 1), "p"])
    with pytest.raises(InputError, match="--missing-values 'p'") as refusal:
        parse(frame.to_csv(index=False), transpose=True)
    labels = shlex.split(re.search(r"--labels [\d,]+", str(refusal.value))[0])[1]
    found, source = parse(frame.to_csv(index=False), transpose=True, labels=labels)
    assert_array_equal(found, LEVELS.T)
    assert source.names == list(map(str, SCATTERED))


@pytest.mark.parametrize("stocks", [list("ABCDEF"), [10107, 14593, 93436, 11850, 22111, 55976]])
def test_a_long_table_is_pointed_out(stocks, saved):
    days = pd.date_range("2024", periods=N).astype(str)
    long = pd.DataFrame(LEVELS.to_numpy(), days, stocks).stack().rename_axis(["day", "firm"])
    assert "each 'day' and 'firm'" in cautions(saved(long.reset_index(name="r"))[1])[0]
    assert "each 'day' and 'firm'" in cautions(read(long.to_frame("r"))[1])[0]


def test_repeated_measurements_are_no_long_table(parse):
    frame = beside(RATINGS, subject=np.repeat(list("abcdefgh"), 5), visit=np.tile(range(5), 8))
    assert not cautions(parse(frame.to_csv(index=False))[1])
