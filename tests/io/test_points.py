import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

from fktorch.errors import InputError
from fktorch.io.inputs import read_inputs
from fktorch.storage.points.file import write_table

POINTS = [[0.5, -1.25], [1234.5, 3.0]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("points") / "p.csv"

    def read(data, dim=2, time=False):
        if isinstance(data, np.ndarray):
            np.save(buffer := io.BytesIO(), data)
            data = buffer.getvalue()
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_inputs(path, dim, time, {}, {}).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25\n1234.5,3",
        "\ufeffX, Y\r\n0.5, -1.25\r\n\r\n,\r\n1234.5, 3\r\n",
        "y;x\n-1,25;0,5\n3;1.234,5\n",
        "0,5 -1,25\n1234,5 3\n",
        "0,5\t−1,25\n1234,5   3\n",
        "x\t\ty\n0.5\t\t-1.25\n1234.5\t3\n",
        "  x (m)   y (m)\n  -----   -----\n  .5  -1.25\n 1.2345D+03  +3.\n",
        'id,"X [mm]",note,Y [mm]\n#1,"0.5","a, b\nc",-1.25\n#2,"1,234.5",,3\n',
        'x,y\n"0,5","-1,25"\n"1\u202f234,5",3\n',
        "# made by a script\n# y x\n-1.25 0.5\n# 9 9\n3 1234.5  # the last\n",
        "# y x\n-1.25,0.5\n3,1234.5\n",
        "# x and y of the probes\n0.5 -1.25\n1234.5 3\n",
        "Probe x and y\nRun 3 of 5\n\nx y\n0.5 -1.25\n1234.5 3\n",
        "Probes,\nExported,2024-01-02\n,\nx,y\nm,m\n0.5,-1.25\nx,y\n1234.5,3\n",
        "Probes of run 3\n0.5,-1.25\n1234.5,3\n",
        "sep=;\nx1;x2;\n0,5;-1,25;\n1234,5;3;\n",
        ",x,y\n0,0.5,-1.25\n1,1234.5,3\n",
        ",0,1\n0,0.5,-1.25\n1,1234.5,3\n",
        "#,x,y\n0,0.5,-1.25\n1,1234.5,3\n",
        "x,y,z,t,note\n0.5,-1.25,0,7\n1234.5,3,0.0,8,b\n",
        "| x | y |\n|---|---|\n| 0.5 | -1.25 |\n| 1234.5 | 3 |\n",
    ],
)
def test_tables_as_people_save_them(read, text):
    assert read(text) == POINTS


def test_time_one_dimension_and_many(read):
    assert read("T,t,x\n300,2,1\n", 1, True) == read("TIME (s);X\n2;1", 1, True) == [[1, 2]]
    assert read("x\n0,5\n1,234\n", 1) == read("Depths\n0.5\n1.234\n", 1) == [[0.5], [1.234]]
    order = [10, 2, 1, 3, 4, 5, 6, 7, 9, 8]
    text = " ".join(f"X{i}" for i in order) + "\n" + " ".join(map(str, order))
    assert read(text, 10) == [list(range(1, 11))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no points"),
        ("x,y\n", "no points"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "line 3: 'Total'"),
        ("id,x,y\na,-,-\nb,1,2\n", "line 2: '-'"),
        ("id,x,y\n#1,1,2\n#2,1,?\n", "line 3"),
        ("x,y\n1,2\n\n3,abc\n", "line 4: 'abc'"),
        ("x,y\n1,nan\n", "line 2: 'nan'"),
        ("x,y\n1,1e999\n", "line 2: '1e999'"),
        ("x,y\n1,10²\n", "line 2: '10²'"),
        ("x,y\n1,1_0\n", "line 2: '1_0'"),
        ("x,y\n1,\n", "line 2: a needed cell is empty"),
        ("x,y\n1,2\n#N/A,3\n", "line 3: '#N/A'"),
        ("x,y\n0,5,1,5\n", "line 2.*semicolons"),
        ("x y u\n1 2 3\n1 3\n", "line 3.*2 columns, not 3"),
        ("x\ty\n1\t2\n1,234\t5\n", "line 3: '1,234' could be a decimal or 1234"),
        ("x;y\n0,5;1.234\n", "line 2: '1.234' could be"),
        ("x;y\n5;1.234\n", "line 2: '1.234' could be"),
        ("1,2,3\n", "line 1.*3 columns.*add a header"),
        ("1,2o\n3,4\n", "line 1"),
        ("l,2\n3,4\n", "line 1"),
        ("1\n3,4\n", "line 1"),
        ("1,2\nx,y\n3,4\n", "line 1.*above the header"),
        ("lat,lon\n1,2\n", "line 1.*no column x"),
        ("latitude longitude\n1 2\n", "line 1.*no column x"),
        ("x,u\n1,2\n", "no column y"),
        ("# x0 x1\n1 2\n", "no column y"),
        ("# y x in metres\n1 2\n", "another order"),
        ("x,x1,y\n1,2,3\n", "'x' and 'x1'"),
        ("x,y,z\n1,2,0\n1,2,3\n", "line 3: 'z' is 3"),
        ("x (m),y (mm)\n1,2\n", "different units"),
        ('x,y,note\n1,2,"\n3,4,"\n5,6,a\n', "line 2: a quote"),
    ],
)
def test_doubtful_tables_are_refused_with_the_line(read, text, message):
    with pytest.raises(InputError, match=f"p.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("text", ['x\n""\n1', "NaN\n1", "#N/A\n1", "about 5\n1", "(5)\n1", "0,5"])
def test_a_bad_row_in_a_single_column_is_not_taken_for_a_title(read, text):
    with pytest.raises(InputError, match=r"line [12]"):
        read(text, 1)


def test_lines_and_decimal_marks_carry_across_chunks(read):
    rows = 200_000
    assert read("1,234\t2\n" * rows + "0,5\t1\n") == [[1.234, 2]] * rows + [[0.5, 1]]
    with pytest.raises(InputError, match=f"line {rows + 1}: '1,234'"):
        read("0.5\t1\n" * rows + "1,234\t2\n")


def test_arrays(read):
    assert read(np.array(POINTS, ">f4", order="F")) == POINTS
    assert read(np.array([1, 2])) == [[1, 2]]
    assert read(np.array([1, 2]), 1) == [[1], [2]]
    assert read(np.array([(2, 1)], [("Y", "f8"), ("x", "i4")])) == [[1, 2]]
    for array, message in [
        (np.array([{}]), "Python objects"),
        (np.zeros((2, 3)), r"shape \(2, 3\)"),
        (np.zeros((2, 2), complex), "complex"),
        (np.array([[0, 0], [0, np.nan]]), "row 1"),
        (b"\x93NUMPY\x01", "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            read(array)


def test_standard_input_a_missing_file_and_the_size_limit(read, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("1;2,5".encode("utf-16"))))
    assert read_inputs("-", 2, False, {}, {}).tolist() == [[1, 2.5]]
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv"):
        read_inputs(tmp_path / "absent.csv", 2, False, {}, {})
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(3 * 10**9)
    with pytest.raises(InputError, match="over the limit"):
        read_inputs(tmp_path / "huge.csv", 2, False, {}, {})


def test_written_table():
    write_table(stream := io.StringIO(), ["x1", "u"], torch.tensor([[0.5, math.nan]]))
    assert stream.getvalue() == "x1,u\n0.5,nan\n"


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1))
def test_written_tables_read_back_exactly(read, rows):
    write_table(stream := io.StringIO(), ["x1", "x2", "t"], torch.tensor(rows, dtype=torch.float64))
    assert read(stream.getvalue(), 2, True) == [list(row) for row in rows]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text('xy12.,;\t \n\n"#-e', max_size=25))
def test_any_text_gives_points_or_a_message(read, text):
    try:
        assert all(len(row) == 2 and all(map(math.isfinite, row)) for row in read(text))
    except InputError as error:
        assert "p.csv" in str(error)


def test_blocks_are_written_side_by_side_across_chunks():
    table = torch.arange(90_000, dtype=torch.float64).view(-1, 3)
    write_table(stream := io.StringIO(), ["x1", "x2", "u"], table[:, :2], table[:, 2])
    stream.seek(0)
    np.testing.assert_array_equal(np.loadtxt(stream, delimiter=",", skiprows=1), table)
