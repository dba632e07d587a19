import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import REFERENCE
from helpers import quietly
from make_references import FORMULAS, read_formula_data
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.formula.terms import read_formula
from glmmsae.io.labels import collation_key

MATRICES = json.loads((REFERENCE / "model_matrices.json").read_text())


@pytest.fixture
def frame():
    return read_formula_data()


@pytest.mark.parametrize("right", FORMULAS)
def test_columns_are_those_of_r(frame, right):
    with quietly():
        design = gs.fit(f"y ~ {right}", frame).model.design
    expected = MATRICES[right]
    assert design.recipe.names == expected["names"]
    assert_allclose(design.X, np.reshape(expected["values"], (len(expected["names"]), -1)).T[:, design.kept], atol=1e-9)


@pytest.mark.parametrize("right", FORMULAS)
def test_new_data_reuse_the_fits_coding(frame, right):
    with quietly():
        model = gs.fit(f"y ~ {right}", frame)
    assert_allclose(model.predict(frame.iloc[[9, 2]]), model.fittedvalues.loc[[9, 2]], atol=1e-9)


def test_a_caret_is_a_power(frame):
    assert_allclose(gs.fit("y ~ I(k^2)", frame).model.exog[:, 1], frame["k"] ** 2)


def test_scale_keeps_the_rows_around_a_missing_value(frame):
    with pytest.warns(gs.DroppedRowsWarning, match="1 of 60"):
        model = gs.fit("y ~ scale(gappy)", frame)
    kept = frame["gappy"].dropna()
    assert_allclose(model.model.exog[:, 1], (kept - kept.mean()) / kept.std())


def test_responses_of_every_form_agree(data):
    data = data.assign(word=np.where(data["binary"], "yes", "No"), flag=data["binary"] == 1)
    data["level"] = pd.Categorical(data["word"], ["No", "yes"])
    expected = gs.fit("binary ~ x + (1|area)", data, "binomial").params
    for response in ("word", "flag", "level", "binary > 0.5", "cbind(binary, 1 - binary)", "factor(binary)"):
        assert_allclose(gs.fit(f"{response} ~ x + (1|area)", data, "binomial").params, expected, rtol=1e-7)


def test_a_ratio_response_is_a_proportion(data):
    counts = gs.fit("cbind(successes, trials - successes) ~ x + (1|area)", data, "binomial")
    assert gs.fit("successes/trials ~ x + (1|area)", data, "binomial", weights="trials").llf == pytest.approx(
        counts.llf
    )


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_of_any_dtype_is_a_factor(frame, dtype):
    names = list(gs.fit("y ~ g", frame.astype({"g": dtype})).params.index)
    assert names == ["(Intercept)", "gq"]


def test_levels_sort_as_in_an_english_locale(frame):
    assert list(gs.fit("y ~ f", frame).params.index) == ["(Intercept)", "fB", "fc"]
    assert sorted(["b", "A", "é", "a", "Z", "e", "10", "9"], key=collation_key) == [
        "10",
        "9",
        "a",
        "A",
        "b",
        "e",
        "é",
        "Z",
    ]


def test_an_unused_first_category_is_dropped(frame):
    frame["g"] = pd.Categorical(frame["g"], ["unused", "q", "p"])
    assert list(gs.fit("y ~ g", frame).params.index) == ["(Intercept)", "gp"]


@pytest.mark.parametrize("level", ["new", 1])
def test_a_level_that_the_fit_never_saw_is_named(frame, level):
    with pytest.raises(gs.InputError, match=f"'f' has the level '?{level}"):
        gs.fit("y ~ f", frame).predict({"f": [level]})


def test_a_missing_value_in_new_data_keeps_its_row(frame):
    with pytest.warns(gs.DataWarning, match="NaN"):
        predicted = gs.fit("y ~ x + f", frame).predict({"x": [1.0, np.nan, 2.0], "f": ["a", "a", None]})
    assert predicted.isna().tolist() == [False, True, True]


def test_one_mask_drops_rows_when_the_index_repeats(data):
    data.loc[3, "x"], data.loc[50, "area"], data.loc[90, "z"], data.loc[99, "normal"] = np.nan, None, np.nan, np.nan
    expected = gs.fit("normal ~ x + (1|area)", data.dropna(), weights="z")
    with pytest.warns(gs.DroppedRowsWarning, match="Dropped 4"):
        found = gs.fit("normal ~ x + (1|area)", data.set_axis(data.index % 3), weights="z")
    assert found.llf == pytest.approx(expected.llf)


def test_aliased_columns_are_dropped_with_a_warning(data):
    with pytest.warns(gs.AliasedColumnsWarning, match="twice"):
        model = gs.fit("normal ~ x + twice + (1|area)", data.assign(twice=2 * data["x"] + 1))
    assert_allclose(model.params, gs.fit("normal ~ x + (1|area)", data).params)


def test_a_dot_stands_for_the_other_columns(frame):
    assert list(gs.fit("y ~ . - k", frame[["y", "x", "k", "g"]]).params.index) == ["(Intercept)", "x", "gq"]


def test_polars_frames_and_dicts_give_the_same_fit(data):
    expected = gs.fit("normal ~ x + f + (1|area)", data).params
    for other in (pl.DataFrame(data.to_dict("list")), data.to_dict("list")):
        pd.testing.assert_series_equal(gs.fit("normal ~ x + f + (1|area)", other).params, expected)


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(1|a/b)", {"(1 | b:a)", "(1 | a)"}),
        ("(x||g)", {"(1 | g)", "(0 + x | g)"}),
        ("(0 + f|g) + (1|a:b)", {"(0 + f | g)", "(1 | a:b)"}),
    ],
)
def test_bars_expand_as_in_lme4(bars, expected):
    assert {bar.text() for bar in read_formula(f"y ~ x + {bars}").bars} == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx", "no column 'xx'.*Did you mean 'x'"),
        ("y ~ x +", "formula"),
        ("~ x", "no response"),
        ("y ~ system('ls')", "cannot call 'system'"),
        ("y ~ __import__('os')", "__import__|_"),
        ("y ~ log(x)", "NaN"),
        ("y ~ log(k - 1)", "infinite"),
    ],
)
def test_a_bad_formula_names_its_fault(frame, formula, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fit(formula, frame)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x: [*x[:-1].astype(str), "oops"],
        lambda x: x.astype(str) + "%",
        lambda x: [f"({-v})" if v < 0 else str(v) for v in x],
    ],
)
def test_numbers_in_text_never_become_a_factor(frame, spelling):
    with pytest.raises(gs.InputError, match="'x' holds numbers"):
        gs.fit("y ~ x", frame.assign(x=spelling(frame["x"])))
