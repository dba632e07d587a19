"""A census gives the same estimates however it was saved, and labels mean the same everywhere."""

import bz2
import gzip
import pickle
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import POINTS, quietly, values, world
from numpy.testing import assert_allclose

import glmmsae as gs

SAMPLE, CENSUS = (
    frame[["id", "area", "x", "f", "normal"]].round(4).eval("area = area + 1")
    for frame in world(sizes=(0, 5, 9) * 4, units=210)
)
CENSUS = CENSUS.drop(columns="normal").assign(remark="ok")
FORMULA = "normal ~ x + f + (1|area)"


def estimates(census, sample=SAMPLE, formula=FORMULA, **options):
    return gs.small_area(gs.fit(formula, sample), gs.Census(census, id="id", **options), **POINTS)


def saved(tmp_path, content, name="census.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def csv(frame=CENSUS, **options):
    return frame.to_csv(index=False, **options)


def named(frame, word="São "):
    return frame.assign(area=word + frame["area"].astype(str))


FORMS = {
    "ids as 1.0": csv(CENSUS.astype({"id": float})),
    "areas as 1,0": csv(CENSUS.astype({"area": float}), sep=";", decimal=","),
    "6, then 6.0": csv(CENSUS[:1100]) + csv(CENSUS[1100:].astype({"area": float}), header=False),
    "codes with zeros": csv(CENSUS.assign(area=CENSUS["area"].map("{:02}".format))),
    "a note": csv() + "\nSource: national statistics office\n",
    "joined files": csv(CENSUS[:1500]) + "\ufeff" + csv(CENSUS[1500:]),
    "trailing commas": csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "a short row": csv(CENSUS[:1500]) + csv(CENSUS[1500:], header=False).replace(",ok", "", 1),
    "a break in the header": csv().replace("remark", '"remark\n(text)"'),
    "a break in the title": '"Census\nfinal"\n' + csv(),
    "breaks in values": csv(CENSUS.assign(remark=np.where(CENSUS["id"] % 97, "ok", "moved,\nsee a, b, c, d, e"))),
    "spaces before quotes": csv(quoting=2).replace(",", ", "),
    "quotes": csv(quoting=1),
    "empty rows": csv().replace("ok\n1500,", "ok\n,,,,\n\n1500,"),
    "Ctrl-Z": csv() + "\x1a",
    "old Mac": csv().replace("\n", "\r"),
    "Windows": csv().replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(csv().encode()),
    "bzip2": bz2.compress(csv().encode()),
    "bad bytes in an unused column": csv().encode().replace(b"ok\n2000,", b"\x81\xff\xfe\xfd\n2000,"),
    "a long unused field": csv().replace("ok\n2000,", "r" * 200_000 + "\n2000,"),
    "a repeated unused name": csv(pd.concat([CENSUS, CENSUS["remark"]], axis=1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_census_gives_the_same_estimates(tmp_path, form):
    with quietly():
        assert_allclose(values(estimates(saved(tmp_path, FORMS[form]))), values(estimates(CENSUS)))


@pytest.mark.parametrize("marks", [{900: '"moved away'}, {900: '"', 1800: '"'}, {900: '"', 901: '"'}, {2519: '"moved'}])
def test_a_stray_quote_is_an_error_that_names_its_line(tmp_path, marks):
    lines = csv().splitlines()
    for row, mark in marks.items():
        lines[row] = lines[row].replace("ok", mark)
    path = saved(tmp_path, "\n".join(lines) + "\n")
    for read in (gs.read_table, estimates):
        with pytest.raises(gs.InputError, match=f"Line {min(marks) + 1} .* quotation mark"):
            read(path)


def test_a_late_fault_names_its_place(tmp_path):
    with pytest.raises(gs.InputError, match=r"'x' .* 'refused' \(first in data row 2001\)"):
        estimates(
            saved(tmp_path, csv(CENSUS.assign(x=CENSUS["x"].astype(object).mask(CENSUS["id"] == 2000, "refused"))))
        )
    with pytest.raises(gs.InputError, match="Line 2001 .* has 6 fields"):
        estimates(saved(tmp_path, csv().replace("ok\n2000,", "ok,no\n2000,")))


def test_encodings_and_reading_options(tmp_path):
    def accent(frame):
        return frame.assign(area=frame["area"].map(lambda code: f"Zone {code}" if code < 12 else "Zürich"))

    expected = values(estimates(CENSUS))
    with pytest.warns(gs.DataWarning, match="Windows-1252: line 2312"):
        assert_allclose(
            values(estimates(saved(tmp_path, csv(accent(CENSUS)).encode("cp1252")), accent(SAMPLE))), expected
        )
    path, sample = saved(tmp_path, csv(named(CENSUS, "Область ")).encode("cp1251")), named(SAMPLE, "Область ")
    with pytest.raises(gs.InputError, match="name its encoding"):
        estimates(path, sample)
    assert_allclose(values(estimates(path, sample, encoding="cp1251")), expected)
    with pytest.raises(gs.InputError, match="sheet= is for a census that is given as a file"):
        gs.Census(CENSUS, sheet="a")


def test_unicode_forms_and_padding_are_one_label_and_near_twins_are_named(tmp_path):
    census, sample, expected = named(CENSUS), named(SAMPLE), values(estimates(CENSUS))
    first = census["id"] % 2 == 0
    for change in (lambda text: unicodedata.normalize("NFD", text), lambda text: f" {text}\xa0"):
        mixed = census.assign(area=census["area"].mask(first, census["area"].map(change)))
        for source in (mixed, saved(tmp_path, csv(mixed))):
            result = estimates(source, sample)
            assert_allclose(values(result), expected)
            assert result.table["area"].tolist() == [f"São {code}" for code in range(1, 13)]
    unsampled = first & (CENSUS["area"] == 1)
    for frame, own, twin in ((census, sample, "SÃO 1"), (CENSUS.astype({"area": str}), SAMPLE, "01")):
        with pytest.warns(gs.DataWarning, match=f"differ only by.*{twin}"):
            estimates(saved(tmp_path, csv(frame.assign(area=frame["area"].mask(unsampled, twin)))), own)
    with pytest.warns(gs.DataWarning, match="'f'.*'u' and 'U'"):
        gs.fit(FORMULA, SAMPLE.assign(f=SAMPLE["f"].mask(SAMPLE["id"] % 5 == 0, "U")))


def test_frames_of_other_libraries():
    expected, census = values(estimates(CENSUS)), pl.from_pandas(CENSUS).with_columns(z=pl.struct("x", "id"))
    for source in (census, census.lazy(), pa.Table.from_pandas(CENSUS)):
        assert_allclose(values(estimates(source, pl.from_pandas(SAMPLE).lazy())), expected)
    decimals = SAMPLE.assign(x=[Decimal(str(x)) for x in SAMPLE["x"]], area=[Decimal(code) for code in SAMPLE["area"]])
    table = pa.Table.from_pandas(decimals)
    for sample in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table), decimals):
        assert_allclose(values(estimates(CENSUS, sample)), expected)


def test_a_long_code_never_passes_through_a_float(tmp_path):
    sample, census = (frame.assign(area=frame["area"] + 10**17, id=frame["id"] + 10**17) for frame in (SAMPLE, CENSUS))
    census.to_parquet(tmp_path / "c.parquet")
    for source in (census, tmp_path / "c.parquet", saved(tmp_path, csv(census))):
        assert_allclose(values(estimates(source, sample)), values(estimates(CENSUS)))
    assert len(gs.fit("normal ~ factor(area)", sample).params) == 8
    with pytest.raises(gs.InputError, match="lost digits"):
        gs.fit(FORMULA, sample.astype({"area": float}))


NAMES = {code: f"District {chr(64 + code)}" for code in range(1, 13)}
TENURE = {1: "u", 2: "v"}


def stata(tmp_path, frame, name, areas=NAMES):
    codes = {name: code for code, name in areas.items()}
    frame = frame.assign(f=frame["f"].map({"u": 1, "v": 2}), area=frame["area"].map(NAMES).map(codes))
    pyreadstat.write_dta(frame, tmp_path / name, variable_value_labels={"f": TENURE, "area": areas})
    return tmp_path / name


@pytest.mark.parametrize("labels", [None, ["area"]])
@pytest.mark.parametrize("term", ["f", "factor(f)", "I(f == 1)", "I(f == 'u')"])
def test_a_labelled_survey_meets_a_census_of_codes_or_of_names(tmp_path, labels, term):
    sample = pickle.loads(
        pickle.dumps(
            gs.fit(f"normal ~ x + {term} + (1|area)", gs.read_table(stata(tmp_path, SAMPLE, "s.dta"), labels=labels))
        )
    )
    coded, worded = CENSUS.assign(f=CENSUS["f"].map({"u": 1, "v": 2})), CENSUS.assign(area=CENSUS["area"].map(NAMES))
    for census in (
        coded,
        worded,
        saved(tmp_path, csv(coded)),
        saved(tmp_path, csv(worded), "w.csv"),
        stata(tmp_path, CENSUS, "c.dta"),
    ):
        assert_allclose(values(gs.small_area(sample, gs.Census(census, id="id"), **POINTS)), values(estimates(CENSUS)))


@pytest.mark.parametrize("labels", [None, ["area"]])
def test_two_files_that_number_their_areas_differently_are_matched_by_name(tmp_path, labels):
    own = dict(enumerate(SAMPLE["area"].map(NAMES).unique(), 1))
    sample = gs.read_table(stata(tmp_path, SAMPLE, "s.dta", own), labels=labels)
    assert_allclose(values(estimates(stata(tmp_path, CENSUS, "c.dta"), sample)), values(estimates(CENSUS)))


def test_a_code_for_no_answer_and_the_success_level_are_named(tmp_path):
    frame = SAMPLE.assign(x=SAMPLE["x"].mask(SAMPLE.index < 5, 98), poor=np.where(SAMPLE["normal"] < 0, 1, 2))
    pyreadstat.write_sav(
        frame, tmp_path / "s.sav", variable_value_labels={"x": {98: "Don't know"}, "poor": {1: "yes", 2: "no"}}
    )
    with pytest.warns(gs.DataWarning, match="5 row.* of 'x' hold 98, labelled \"Don't know\""):
        survey = gs.read_table(tmp_path / "s.sav")
    model = gs.fit("poor ~ 1", survey, "binomial")
    assert "Success: poor is 'no', not 'yes'" in model.summary()
    assert_allclose(gs.fit("poor == 1 ~ 1", survey, "binomial").params, -model.params)


@pytest.mark.live_r
def test_r_files_with_haven_and_bit64_columns(tmp_path, r):
    r(
        """d <- data.frame(x = c(1.5, 98, 2, 99), day = as.Date("2020-01-01") + 0:3, s = c("a", NA, "NA", "b"))
        d$tract <- bit64::as.integer64(c("9007199254740993", "2", NA, "-5")); d$z <- scale(1:4); d$m <- cbind(1:4, 5:8)
        d$x <- haven::labelled_spss(d$x, c(dk = 98), na_values = 98, na_range = c(99, Inf)); d$l <- as.list(1:4)
        d$g <- haven::labelled(c(1L, 2L, 1L, NA), c(urban = 1L, rural = 2L)); saveRDS(d, path); 0""",
        path=str(tmp_path / "d.rds"),
    )
    frame = gs.read_table(tmp_path / "d.rds")
    assert frame["tract"].tolist() == [9007199254740993, 2, pd.NA, -5] and frame["m.2"].tolist() == [5, 6, 7, 8]
    assert frame["x"].isna().tolist() == [False, True, False, True] and frame["s"].isna().tolist() == [
        False,
        True,
        False,
        False,
    ]
    assert [label.code for label in frame["g"][:3]] == [1, 2, 1] and frame["g"][1] == "rural"
    assert frame["day"][3] == pd.Timestamp("2020-01-04") and frame["z"].std() == pytest.approx(1)
