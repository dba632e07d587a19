import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import quietly
from pandas.testing import assert_frame_equal

import glmmsae as gs

CLEAN = "area,name,x,k\n01,Zürich,1.5,3\n02,Genève,-0.25,\nNA,Bern,1200.125,7\n10,Sion,,4\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "area": ["01", "02", "NA", "10"],
        "name": ["Zürich", "Genève", "Bern", "Sion"],
        "x": [1.5, -0.25, 1200.125, np.nan],
        "k": [3, np.nan, 7, 4],
    }
)


def read(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return gs.read_table(tmp_path / name, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        "sep=;\n" + SEMICOLONS,
        "Survey of cantons\n\n" + CLEAN,
        "Survey of cantons,,,\n,,,\n" + CLEAN,
        "Survey, first wave, 2024\n" + CLEAN,
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",,", ",NA,").replace(",\n", ",.\n"),
        CLEAN.replace("1200.125", '"1,200.125"').replace("-", "\u2212"),
        CLEAN + "\nSource: the office\n",
    ],
    ids=range(21),
)
@pytest.mark.parametrize("labels", [None, ["area"]])
def test_files_as_people_save_them(tmp_path, content, labels):
    with quietly():
        assert_frame_equal(read(tmp_path, content, labels=labels), EXPECTED)


def test_na_is_missing_in_text_that_names_no_area(tmp_path):
    frame = read(tmp_path, "area,sex\nNA,f\nwest,NA\n", labels=["area"])
    assert frame["area"].tolist() == ["NA", "west"] and frame["sex"].isna().tolist() == [False, True]


def test_a_stray_word_is_named_and_never_becomes_a_factor(tmp_path):
    with pytest.warns(gs.DataWarning, match="'x'.*'unknown'.*row 3"):
        frame = read(tmp_path, "y;x\n1;0,5\n2;1,25\n4;unknown\n3;2,5\n")
    with pytest.raises(gs.InputError, match="'x' holds numbers, except for 'unknown'"):
        gs.fit("y ~ x", frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;x\n2.500;y\n", "'1.234' could have a decimal mark"),
        ('a,b\n"1,234",x\n"2,500",y\n', "'1,234' could have a decimal mark"),
        ("a,b\n1,2\n1,5,2\n3,4\n", "Line 3.*3 fields"),
        ("a,a\n1,2\n", "'a' more than once"),
        ("1,2\n3,4\n", "no header"),
        ('a,b,c\n1,"x,2\n3,y,4\n', "quotation mark"),
        ("", "empty"),
        ("a,b\n1,Zürich\n".encode() + b"2,Gen\xe8ve\n", "except for a byte in line 3"),
        ("a,b\n1,Москва\n".encode("cp1251"), "encoding"),
        (b"\0\0\1\2\0\0", "not a text table"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(gs.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    assert read(tmp_path, "a;b\n1.234;x\n", decimal=",")["a"].tolist() == [1234]
    assert read(tmp_path, "a,b\n1,Москва\n".encode("cp1251"), encoding="cp1251")["b"].tolist() == ["Москва"]


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1)),
        ("parquet", lambda frame, path: frame.to_parquet(path)),
        ("dta", lambda frame, path: frame.to_stata(path, write_index=False, version=118)),
        ("sav", lambda frame, path: pyreadstat.write_sav(frame, str(path))),
        ("xpt", lambda frame, path: pyreadstat.write_xport(frame, str(path))),
    ],
)
def test_other_formats(tmp_path, suffix, write):
    write(EXPECTED, tmp_path / f"t.{suffix}")
    with quietly():
        assert_frame_equal(gs.read_table(tmp_path / f"t.{suffix}", labels=["area"]), EXPECTED, check_dtype=False)
    with pytest.raises(gs.InputError, match="cannot be read"):
        read(tmp_path, b"damaged", f"bad.{suffix}")


def test_value_labels_make_a_factor_only_when_complete(tmp_path):
    labels = {"sex": {1: "m", 2: "f"}, "income": {99: "refused"}}
    pyreadstat.write_sav(
        pd.DataFrame({"sex": [2, 1], "income": [99, 5]}), str(tmp_path / "t.sav"), variable_value_labels=labels
    )
    with pytest.warns(gs.DataWarning, match="hold 99, labelled 'refused'"):
        frame = gs.read_table(tmp_path / "t.sav")
    assert frame["sex"].cat.categories.tolist() == ["m", "f"] and frame["income"].tolist() == [99, 5]


def test_two_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="one", index=False)
        EXPECTED[:2].to_excel(book, sheet_name="two", index=False)
    with pytest.raises(gs.InputError, match="'one', 'two'"):
        gs.read_table(tmp_path / "t.xlsx")
    assert len(gs.read_table(tmp_path / "t.xlsx", sheet="two")) == 2


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("python_calamine", "t.xlsx", "excel"), ("pyreadstat", "t.dta", "stats"), ("rdata", "t.rds", "stats")],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(gs.InputError, match=rf"pip install .*\[{extra}\]"):
        read(tmp_path, b"", name)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_labels_stay_text(tmp_path, suffix):
    table, path = (
        pd.DataFrame({"area": ["=1+1", "@x", "007", "NA"], "estimate": [-1.5, 0.1, np.inf, np.nan]}),
        tmp_path / f"t.{suffix}",
    )
    gs.write_table(table, path)
    assert_frame_equal(gs.read_table(path, labels=["area"]), table)
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).active["A2"].data_type == "s"
    if suffix == "csv":
        assert path.read_text().splitlines()[1] == "'=1+1,-1.5"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **_):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "t.parquet").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_parquet", fail)
    with pytest.raises(gs.InputError, match="No space"):
        gs.write_table(EXPECTED, tmp_path / "t.parquet")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.parquet", "old")]
