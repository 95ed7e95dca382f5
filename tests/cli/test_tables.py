import csv
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from jgp.cli.tables import files, read_table, write_table
from jgp.runtime.errors import InputError

CLEAN = "température,load,y\n0.5,1200,-1.25\n0.125,3,0.001\n2.75,40,7\n"
NAMES = ["température", "load", "y"]
VALUES = [[0.5, 1200, -1.25], [0.125, 3, 0.001], [2.75, 40, 7]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(stream)
    return stream.getvalue()


SAME = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "aligned": "Results of runs\n" + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "fortran": CLEAN.replace("0.001", "1.0D-03"),
    "typography": CLEAN.replace("-", "−").replace("1200", "1\u202f200").replace("0.5", "０．５"),
    "percent": CLEAN.replace("0.125", "12.5%"),
    "thousands": EUROPEAN.replace("1200", "1.200,0"),
    "titles": 'Study, May\nRuns,3\n# a 5" pipe, b, c\n\n' + CLEAN + "End of report\n",
    "padded titles": "Study,,\nRuns,3,\n,,\n" + CLEAN + ",,\nChecked,,\n",
    "savetxt": "# Made by the solver\n# " + CLEAN.replace(",", " "),
    "units": f"{HEADER}\n[°C],(N),\n{BODY}",
    "bare units": f"{HEADER}\n°C,kN,m/s\n{BODY}",
    "joined": CLEAN.replace("\n2.75", f"\n\n{HEADER}\n2.75"),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "letter case": f"{HEADER.upper()}\n{BODY}",
    "workbook": workbook(about=[["A study"]], runs=[["Title"], [], NAMES, *VALUES]),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_clean_result(read, form):
    table = read(SAME[form])
    assert [name.lower() for name in table.names] == NAMES
    assert table.numbers(NAMES).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("x y\n1 0.1234-105\n", {}, [0.1234e-105]),
        ("x;y\n1;1,234\n", {"decimal": "comma"}, [1.234]),
        ("x;y\n1;1,234\n", {"decimal": "point"}, [1234]),
        ("x;y\n1,5;1.5\n2,5;2.125\n", {}, [1.5, 2.125]),
        ("x,y,remark\n1,2\n3,4,good; slow\n5,6\n", {}, [2, 4, 6]),
        ('x,remark,y\n1,"two\n# lines",2\n', {}, [2]),
        ("y,2020,2021\n1,2,3\n", {}, [1]),
        ("Y,y\n1,2\n", {}, [2]),
        ("x~y\n1~2\n", {"delimiter": "~"}, [2]),
        ("温度,y\n1,2\n".encode("gbk"), {"encoding": "gbk"}, [2]),
        (workbook(a=[["y"], [1]], b=[["y"], [1.234]]), {"sheet": "B", "decimal": ","}, [1.234]),
    ],
    ids=range(12),
)
def test_particular_tables(read, content, options, values):
    assert read(content, **options).numbers("y")[:, 0].tolist() == values


@pytest.mark.parametrize(
    "cell", ["", "NaN", "failed", "-inf", "#N/A", "#DIV/0!", "****", "1e999", "2 kg", "1_0", "10²"]
)
@pytest.mark.parametrize("line", [3, 4, 5])
def test_a_bad_cell_is_named_and_never_drops_its_row_or_column(read, cell, line):
    lines = ["Title", "x,z,y", "0.1,0.2,0.3", "0.4,0.5,0.6", "0.7,0.8,0.9"]
    lines[line - 1] = f"{cell},1,2"
    with pytest.raises(InputError, match=rf"runs.csv, line {line}, column 'x': [^\n]+$"):
        read("\n".join(lines)).choose_inputs("y")


REFUSED = [
    ("", "no rows of numbers"),
    ("x,y\n", "no rows of numbers"),
    ("1,2\n3,4\n", "two columns, or one with decimal commas"),
    ("y,y\n1,2\n", "2 columns are named 'y'"),
    ("x,z\n1,2\n", "no column 'y'. It has 'x', 'z'"),
    ("x,y\nfailed,failed\n1,2\n", "line 2, column 'y'"),
    ("x,y\n1,2\n3,4\nfailed\n", "line 4: this row has 1 cell"),
    ("x,y\n1,2\n3,4,5\n6,7\n", "line 3: this row has 3 cells"),
    ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: this row has 4 cells"),
    ("x y z\n1 2 3\n4 6\n7 8 9\n", "line 3: this row has 2 cells"),
    ('x,y,remark\n1,2,"open\n3,4,b\n', "line 2: a quotation mark"),
    ("x;y\n1;1,234\n", "line 2.*--decimal"),
    ("x;y\n1;1.234\n", "line 2.*--decimal"),
    ("x;y\n1,5;2,5\n1;1.125\n", "line 3.*--decimal"),
    ("x;y\n1,5;2,5\n1;1.5\n", "line 3.*decimal mark"),
    (b"x,y\n1,2\n\x81,3\n", "line 3.*--encoding"),
    (b"\x89PNG\0\0\x81\x01 more", "not a text table"),
    (b"\xd0\xcf\x11\xe0", r"\.xls"),
    (SAME["workbook"][:900], "damaged"),
    (workbook(a=[["y"], [1]], b=[["y"], [2]]), "'a' and 'b'. Give --sheet"),
    (workbook(a=[["x", "y"], [1, 2], [], [3, "=A2"]]), "line 4, column 'y': the value is missing"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content).numbers("y")


@pytest.mark.parametrize("option", ["encoding", "delimiter", "decimal"])
def test_bad_options(read, option):
    with pytest.raises(InputError, match=f"--{option}"):
        read(CLEAN, **{option: "other"})


def test_oversized_and_absent_files(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    monkeypatch.setattr(files, "MOST_CELLS", 1000)
    monkeypatch.setattr(files, "MOST_LINES", 1000)
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**21))
    for content, cause in [
        (b"1" * 2**21, "is over 1 MB"),
        (bomb.getvalue(), "unpacks to over 1 MB"),
        (CLEAN + "\n" * 1000, "over 1,000 lines"),
        (CLEAN + BODY * 200, "over 1,000 cells"),
        (workbook(a=[["y"], [1], {"XFD": 1}]), "over 1,000 cells"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content)


def test_guesses_are_noted(read):
    assert read(CLEAN).notes == ()
    assert "--encoding" in read(SAME["cp1252"]).notes[0]
    table = read("Title\nx,y\n1,2\n#3,4\n\n5,6\n")
    assert table.lines == (3, 6)
    assert "skipped lines 1, 4" in table.notes[0]


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("Run No.", "7 3 12 5", "numbers the runs"),
        ("id", "1 2 2b 3", "numbers the runs"),
        ("Versuch", "1 2 3 5", "counts up"),
        ("", "0.5 0.7 0.1 0.2", "no name"),
        ("solver", "a b NA c2", "text"),
        ("day", "2024-01-02 2024-01-03 - -", "text"),
        ("day", "2.1.2024 3.1.2024 - -", "dates"),
        ("date", "45293 45300 45310 45400", "dates"),
        ("spare", "NA NA NA NA", "no values"),
    ],
)
def test_columns_left_out_are_reported(read, name, cells, reason):
    rows = [f"{cell},0.{i},{i * i}" for i, cell in enumerate(cells.split())]
    inputs, (note,) = read("\n".join([f"{name},x,y", *rows])).choose_inputs("Y")
    assert inputs == ["x"]
    assert reason in note


def test_whole_numbers_that_are_inputs(read):
    table = read("a,b,index,y\n1,2,1.3,0\n2,3,1.5,1\n3,1,1.4,0\n")
    inputs, notes = table.choose_inputs("y")
    assert inputs == ["a", "b", "index"]
    assert ["could be a run number" in note for note in notes] == [True, True]
    assert table.choose_inputs("y", ignore=["A", "b"]) == (["index"], [])
    assert table.choose_inputs(["y"], inputs=[" B", "a"]) == (["b", "a"], [])
    with pytest.raises(InputError, match="named twice"):
        table.choose_inputs("y", inputs=["a", "Y"])
    with pytest.raises(InputError, match=r"no input columns.*--inputs"):
        read("x,y\n1,0\n2,1\n3,0\n").choose_inputs("y")


def test_filters(read):
    table = read("set,x,y\nTrain,1.0,2\ntest,2,failed\ntrain,3,4\n")
    assert table.where("SET = train").numbers("y").tolist() == [[2], [4]]
    assert table.where("y!=failed").lines == (2, 4)
    assert table.where("x=1").lines == (2,)
    for condition, cause in ("set=other", "holds 'Train', 'test'"), ("set", "NAME=VALUE"):
        with pytest.raises(InputError, match=cause):
            table.where(condition)


def test_written_tables_read_back_and_hold_no_formula(read):
    rng = np.random.default_rng(0)
    odd = ["#x", "=1+1", "+a", "-b", "@c", "'=d", "'e", "2020", 'f,"g"', "h;i", "j\nk", "m"]
    columns = {name: rng.normal(size=12) * 10.0 ** rng.integers(-300, 300, 12) for name in odd}
    write_table({**columns, "label": odd}, stream := io.StringIO())
    table = read(stream.getvalue())
    assert table.names == (*odd, "label")
    assert table.cells("label") == odd
    np.testing.assert_array_equal(table.numbers(odd), np.column_stack(list(columns.values())))
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert not any(text[0] in "=+-@" for text in header + [row[-1] for row in rows])
    with pytest.raises(InputError, match="one length"):
        write_table({"a": [1], "b": []}, stream)


def test_standard_input_without_jax():
    code = "import sys, jgp.cli.tables as t; print(t.read_table('-').lines, 'jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], input=SAME["utf-16"], capture_output=True)
    assert done.stdout.strip() == b"(2, 3, 4) False"


def test_damaged_text_is_read_or_refused_in_one_line(read):
    rng = np.random.default_rng(0)
    samples = [content for content in SAME.values() if isinstance(content, str)]
    messages = []
    for _ in range(500):
        text = list(samples[rng.integers(len(samples))])
        for place in rng.integers(len(text), size=4):
            text[place] = rng.choice(["", *",;\t \n\r\"'#.-e%1x"])
        try:
            table = read("".join(text))
            values = table.numbers(table.choose_inputs(table.names[-1])[0])
        except InputError as error:
            messages.append(str(error))
        else:
            assert np.isfinite(values).all()
    assert 0 < len(messages) < 500
    assert not any("\n" in message for message in messages)
