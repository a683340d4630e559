"""A table gives the clean file's numbers however it was saved, or a message with the cause."""

import csv
import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbcli.errors import InputError
from rbcli.files.tables import read_table

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
CLEAN = {"k1": [0.5, 1234.5], "k2": [-1.0, 0.002]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "queries.csv"

    def read(content, required=("k1", "k2"), optional=(), notice=pytest.fail, **options):
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, required, optional, notice=notice, **options)

    return read


def numbers(table):
    return {name: values.tolist() for name, values in table.numbers.items()}


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("k1,k2\n0.5,-1\n1234.5,2e-3", [2, 3]),
        ("k2;k1\n-1;0,5\n2E-03;1.234,5\n", [2, 3]),
        ("k1;k2\n0,5;\u22121\n1\u00a0234,5;0,002\n", [2, 3]),
        ('k1,k2\n"0,5",-1\n"1234,5","0,002"\n', [2, 3]),
        ('"k1" , "k2" \n.5 , -1.\n "1,234.5" , 2D-3\n', [2, 3]),
        ("k1\tk2\n\uff10\uff0e\uff15\t'-1\n1'234.5\t+0.002\n", [2, 3]),
        ("sep=:\nk1:k2\n0.5:-1\n1234.5:0.002\n", [3, 4]),
        ('"Sweep; of k1, k2\n\n# k1,k2\n K 1 ,K_2\u00a0\n0.5,-1\n1234.5,0.002\n', [5, 6]),
        (",k1,k2,,\n,,,,\n,0.5,-1,,,,\n \n# more\n,1234.5,0.002\n\n", [3, 6]),
        ("# k1,k2\n0.5,-1\n1234.5,0.002\n", [2, 3]),
        ("# k1 k2\n  0.5   -1\n1234.5 0.002 \n", [2, 3]),
        ("```csv\nk1,k2\n0.5,-1\n1234.5,0.002\n```\n", [3, 4]),
    ],
)
def test_layouts_give_the_clean_result(read, text, rows):
    table = read(text)
    assert (numbers(table), table.extras, table.rows.tolist()) == (CLEAN, {}, rows)


@SEEDED
@given(
    records=st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.integers(-(10**6), 10**6),
            st.text("aä€#,;|\t\"'\n 1", max_size=8).map(str.strip),
        ),
        min_size=1,
        max_size=5,
    ),
    order=st.permutations(range(3)),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    codec=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Runs, May\n", "# a;b\n\n"]),
)
def test_any_dialect_gives_the_planted_table(
    read, records, order, delimiter, mark, codec, end, title
):
    cells = [("K1", " k2", "note")]
    cells += [(f"{a:.17e}".replace(".", mark), b, note) for a, b, note in records]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    lines = []
    for record in cells:
        lines.append((title + text.getvalue()).count("\n") + 1)
        writer.writerow(record[i] for i in order)
    table = read((title + text.getvalue()).encode(codec), notice=lambda message: None)
    k1, k2, notes = map(list, zip(*records, strict=True))
    assert numbers(table) == {"k1": k1, "k2": k2}
    assert table.extras == {"note": notes}
    assert table.rows.tolist() == lines[1:]


@SEEDED
@given(st.lists(st.sampled_from([*'12.,,;"e-_ #\t\n\n', "k1", "nan", "k1,k2\n"])).map("".join))
def test_any_text_gives_finite_numbers_or_an_input_error(read, text):
    for content, required in [(text, []), (text, ["k1"]), ("k1\n" + text, ["k1"])]:
        try:
            table = read(content, required, notice=lambda message: None)
        except InputError as error:
            assert "queries.csv" in error.cause and error.remedy
        else:
            assert all(np.isfinite(v).sum() == len(table) for v in table.numbers.values())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k1,k2\n1,2\n\n3,\n", "row 4, column k2: the value is missing"),
        ("k1,k2\n1\n", "row 2, column k2: the value is missing"),
        ("k1,k2\n#N/A,\n", "row 2, column k1: '#N/A' is not a number"),
        ("k1,k2\n1_0,2\n", "row 2, column k1: '1_0' is not a number"),
        ("k1,k2\n10²,2\n", "is not a number"),
        ("k1;k2\n1.2.2024;2\n", "is not a number"),
        ("k1,k2\n1,NaN\n", "row 2, column k2: 'NaN' is not a finite"),
        ("k1,k2\n1,1e999\n", "row 2, column k2: '1e999' is not a finite"),
        ("k1,k2\n0,5,1,5\n", "row 2, column 4: the row has 4 fields, but the header has 2"),
        ("k1;k2\n0,5;0.5\n", "column k1: '0,5' has a decimal comma, but row 2, column k2"),
        ("Runs\nk1;kk\n1;2\n", "row 2: there is no column k2; the headers are 'k1', 'kk'"),
        ("1,2\n3,4\n", "there is no column k1 or k2"),
        ("k1,k2,k1\n1,2,3\n", "columns 1 and 3 are both headed k1"),
        ('k1,k2,n\n1,2,a\n1,2,"b\n3,4,c\n', "row 3: a quoted cell"),
        ('k1,k2,n\n1,2,"b\n3,4,"c\n', "row 2: a quoted cell"),
        ("k1,k2\n,\n", "no records"),
        ("", "no records"),
        (b"PK\x03\x04\x14\x00", "Save the sheet as CSV"),
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (np.ones((0, 2)), "no records"),
        (np.array([[1, 2], [3, np.inf]]), "row 2, column k2: inf is not a finite"),
        (np.ones((1, 2), complex), "not single real numbers"),
        (np.array([1, None]), "pickled"),
        (b"\x93NUMPY\x01\x00", "truncated"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("k1;k2\n1,234;1\n", 1234, 1.234),
        ("k1;k2\n1.234;1\n", 1.234, 1234),
        ("k1\tk2\n1.234\t1\n", 1.234, 1234),
        ('k1,k2\n"1,234",1\n', 1234, 1.234),
    ],
)
def test_thousands_or_decimals_take_the_option(read, text, point, comma):
    with pytest.raises(InputError, match=r"(?s)row 2, column k1.*ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=".").numbers["k1"] == [point]
    assert read(text, decimal=",").numbers["k1"] == [comma]


def test_other_values_settle_decimals_but_never_thousands(read):
    assert read("k1,k2\n1.234,1\n").numbers["k1"] == [1.234]
    late = read("k1;k2\n" + "1,234;1\n" * 2000 + "0,5;1\n")
    assert late.numbers["k1"].tolist() == [1.234] * 2000 + [0.5]
    with pytest.raises(InputError, match="ambiguous"):
        read("k1;k2\n1.234;0,5\n")
    with pytest.raises(InputError, match="not a number with a decimal comma"):
        read("k1;k2\n0.5;1\n", decimal=",")


def test_rows_are_counted_across_batches(read):
    text = 'k1,k2,n\n1,2,"a\nb"\n' + "1,2,c\n" * 20_000
    assert read(text).rows.tolist() == [2, *range(4, 20_004)]
    with pytest.raises(InputError, match="row 20004, column k2"):
        read(text + "1,x,c\n")


def test_an_exact_header_wins(read):
    assert numbers(read("K,k\n1,2\n", ["k", "K"])) == {"k": [2], "K": [1]}
    assert read("K,k\n1,2\n", ["k"]).extras == {"K": ["1"]}
    with pytest.raises(InputError, match="no column k;"):
        read("K\n1\n", ["k"], ["K"])
    with pytest.raises(InputError, match="could be ab or AB"):
        read("Ab\n1\n", ["ab", "AB"])


def test_extra_columns_stay_text_under_unique_names(read):
    table = read("#,n,,k1,n,n_2,Q\n# 1,007,a,1,b,c,5\n", ["k1"], ["p", "q"])
    assert numbers(table) == {"k1": [1], "q": [5]}
    assert list(table.extras.items()) == [
        ("#", ["# 1"]),
        ("n", ["007"]),
        ("column_3", ["a"]),
        ("n_3", ["b"]),
        ("n_2", ["c"]),
    ]


def test_no_column_need_be_required(read):
    table = read("Runs\ncase;note\na;b\nc;d\n", [], ["q"])
    assert (table.numbers, table.extras) == ({}, {"case": ["a", "c"], "note": ["b", "d"]})


@pytest.mark.parametrize(
    ("text", "k1", "message"),
    [
        ("k1\n0,5\n", [0.5], "decimal comma"),
        ("k1,\n0,5\n", [0], "values but no header"),
        ("case,k1\na,1\nb,2\nTotal,3\n", [1, 2, 3], "row 4 is labelled 'Total'"),
    ],
)
def test_a_doubtful_reading_gets_a_notice(read, text, k1, message):
    notices = []
    assert numbers(read(text, ["k1"], notice=notices.append)) == {"k1": k1}
    assert len(notices) == 1 and message in notices[0]


def test_arrays(read):
    assert numbers(read(np.array([[0.5, -1], [1234.5, 0.002]]), optional=["q"])) == CLEAN
    assert numbers(read(np.array([1, 2, 3]), optional=["q"])) == {"k1": [1], "k2": [2], "q": [3]}
    assert numbers(read(np.array([1, 2]), ["k1"], ["q"])) == {"k1": [1, 2]}
    table = read(np.array([(2, b"a", 1)], [("K2", ">f4"), ("case", "S1"), ("k1", int)]))
    assert (numbers(table), table.extras) == ({"k1": [1], "k2": [2]}, {"case": ["a"]})
    assert table.numbers["k2"].dtype == np.float64 and table.rows.tolist() == [1]


def test_importing_the_readers_loads_no_heavy_library():
    script = (
        "import sys, rbcli.files.tables, rbcli.files.matrices;"
        "print([name for name in ('scipy', 'h5py', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
