import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reading_tools import read

from ooc_precision import InputError
from ooc_precision.data.tables import text

NAMES = ["a", "Zoë", "c", "d"]
VALUES = [[1.5, -2, 1234.5, 0], [-0.25, 4, 10, 7], [3, 0.5, 2000, 1]]
HEAD, BODY = "a,Zoë,c,d\n", "1.5,-2,1234.5,0\n-0.25,4,10,7\n3,0.5,2000,1\n"
CLEAN = HEAD + BODY


def each_line(table, before="", after=""):
    return "".join(
        f"{before.format(i)}{line}{after}\n" for i, line in enumerate(table.splitlines())
    )


@pytest.fixture
def parse(tmp_path):
    def parse(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return parse


SAME_TABLE = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "  ", ", ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n")},
    "no last line end": CLEAN.strip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "dressed numbers": CLEAN.replace("-2", "(2)").replace("-0.25", "−25%").replace("10", "$10"),
    "all quoted": each_line(CLEAN.replace(",", '","'), '"', '"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Study 7, wave 2\nExported,2024\n\n" + CLEAN,
    "group names": "left,,right,\n" + CLEAN,
    "units": HEAD + "kg,kg,m,s\n" + BODY,
    "no units": HEAD + "-,-,-,-\n" + BODY,
    "footer": CLEAN + "\nSource: the lab\n",
    "summary rows": "id," + HEAD + each_line(BODY, "s{},") + "Mean,1,1,1,1\nSD,2,2,2,2\n",
    "dates": "Date," + HEAD + each_line(BODY, "2024-01-1{},"),
    "serial dates": "Date," + HEAD + each_line(BODY, "4530{},"),
    "pandas index": "," + HEAD + each_line(BODY, "{},"),
    "R row names": (HEAD + each_line(BODY, '"{}",')).replace(",", " "),
    "numpy comments": ("# 1,2,3,4\n# " + CLEAN).replace(",", " "),
    "GEO series": "!Title,w,x,y,z\n!Age,31,42,50,31\n!begin\nID_REF,"
    + (HEAD + each_line(BODY, "{}_at,") + "!end\n"),
}


@pytest.mark.parametrize("way", SAME_TABLE)
def test_ways_to_write_one_table(way, parse):
    values, source = parse(SAME_TABLE[way])
    assert_array_equal(values, VALUES)
    assert source.names == NAMES


@pytest.mark.parametrize(
    "head", ["0,1,2,3", "2001,2002,2003,2004", "400.5,401,401.5,402", "007,8,9,1"]
)
def test_numbers_as_names_are_recognised_and_reported(head, parse):
    values, source = parse(f"{head}\n{BODY}")
    assert_array_equal(values, VALUES)
    assert source.names == head.split(",")
    assert "--header no" in source.notes[0]


def test_hints_overrule_the_guesses(parse):
    assert parse("0,1,2,3\n" + BODY, header="no")[0].shape == (4, 4)
    assert parse(BODY, header="yes")[1].names == ["1.5", "-2", "1234.5", "0"]
    assert parse("id,a\n1,2\n2,5\n", labels="none")[1].names == ["id", "a"]
    assert parse(CLEAN, labels="Zoë,4")[1].left_out == [1, 3]
    assert parse("a;b\n1.234;2\n3;4\n", decimal=",")[0][0, 0] == 1234
    assert parse("a;b\n1.234;2\n3;4\n", decimal=".")[0][0, 0] == 1.234


def test_a_first_row_of_data_is_kept(parse):
    values, source = parse("NA,,n/a,1\n" + BODY)
    assert_array_equal(values, [[np.nan, np.nan, np.nan, 1], *VALUES])
    assert source.names is None
    assert_array_equal(parse(each_line(BODY, "#{},"))[0], VALUES)


def test_an_unlabelled_row_of_sums_is_skipped_and_reported(parse):
    values, source = parse(CLEAN + BODY + "8.5,5,6489,16\n")
    assert_array_equal(values, VALUES * 2)
    assert "line 8" in source.notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("10", "ten"), "'ten' among numbers on line 3, column 'c'"),
        ("a,b\n" + "1,<0.01\n" * 9 + "2,0.5\n", "'<0.01' among numbers on line 2, column 'b'"),
        (CLEAN + "1,2", r"2 cell\(s\) on line 5"),
        (CLEAN + "1,2,3,4,5\n", r"5 cell\(s\) on line 5"),
        (CLEAN + '"1,2,3,4\n', "on line 5 that is never closed"),
        ("a;b\n1,234;2\n3;4\n", "'1,234' on line 2.*--decimal"),
        (HEAD, "no numbers"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(content, cause, parse):
    with pytest.raises(InputError, match=cause):
        parse(content)


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.6g}", "{:.25f}"])
def test_numbers_are_rounded_as_python_rounds_them(form, parse):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((500, 4)) * 10.0 ** rng.integers(-12, 12, (500, 4))
    numbers[-1] = 5e-324, 1.7e308, 1e-260, 2**53 + 2
    cells = [[form.format(x) for x in row] for row in numbers.tolist()]
    values, _ = parse(HEAD + "\n".join(map(",".join, cells)))
    assert_array_equal(values, [[float(cell) for cell in row] for row in cells])


@pytest.mark.parametrize("seed", range(12))
def test_chunks_and_threads_do_not_change_a_table(seed, parse, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 512)
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((600, 3) if seed % 2 else (20, 200))
    labels = [f"s{i}" + rng.choice(["", ', "x"', "\n1,2\n3"]) for i in range(len(values))]
    rows = [[label, *row] for label, row in zip(labels, values.tolist(), strict=True)]
    head = ["sample", *(f"v{j}" for j in range(values.shape[1]))]
    end = ["\n", "\r\n", "\n\n"][seed % 3]
    csv.writer(file := io.StringIO(), lineterminator=end).writerows([head, *rows])
    found, source = parse(file.getvalue(), transpose=True, threads=1 + seed // 3)
    assert_array_equal(found, values.T)
    assert source.names == labels
    last_line = file.getvalue().rpartition(f"s{len(rows) - 1}")[0].count("\n") + 1
    assert source.describe_place(0, len(rows) - 1) == f"row {last_line}, column 2 ('v0')"
