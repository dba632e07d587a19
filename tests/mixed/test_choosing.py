"""step, vif, r_squared and validate, for unit-level and area-level fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, values, world
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

import glmmsae as gs


def candidates(count, rows=600, seed=0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.normal(size=(rows, count)) + generator.normal(0, 0.5, (rows, 1))).add_prefix("x")
    data = data.assign(
        area=np.arange(rows) % 30, f=generator.choice(list("abc"), rows), v=1.0, w=generator.uniform(1, 3, rows)
    )
    eta = data["x0"] - 0.5 * data["x1"] + 0.15 * data["x2"] + generator.normal(0, 0.5, 30)[data["area"]]
    return data.assign(
        y=generator.normal(eta + (data["f"] == "b") * data["x0"]), b=generator.binomial(1, 1 / (1 + np.exp(-eta)))
    )


def by_hand(fit, terms, criterion):
    present = list(terms)
    while True:
        options = [present, *([other for other in terms if (other in present) != (other == term)] for term in terms)]
        scores = [getattr(fit(" + ".join(own or ["1"])), criterion) for own in options]
        if np.argmin(scores) == 0:
            return present, scores[0]
        present = options[np.argmin(scores)]


@pytest.mark.parametrize(
    "kind, count, criterion", [("y", 5, "aic"), ("y", 15, "bic"), ("b", 13, "aic"), ("area", 13, "bic")]
)
def test_step_is_the_search_done_by_hand(kind, count, criterion):
    data, terms = candidates(count), [*(f"x{j}" for j in range(count)), "f"]

    def fit(right, method="ml"):
        if kind == "area":
            return gs.fay_herriot(f"y ~ {right}", data[:150], variance="v", method=method)
        return gs.fit(f"{kind} ~ {right} + (1|area)", data, "binomial" if kind == "b" else "gaussian", method=method)

    start = fit(" + ".join(terms), "ml" if kind == "b" else "reml")
    chosen, (expected, score) = start.step(criterion), by_hand(fit, terms, criterion)
    assert (
        chosen.params.index.tolist() == fit(" + ".join(expected)).params.index.tolist()
        and chosen.method == start.method
    )
    assert chosen.steps[criterion].iloc[-1] == pytest.approx(score, abs=1e-3)
    assert pickle.loads(pickle.dumps(chosen)).steps.equals(chosen.steps)


def test_step_respects_marginality_scope_and_rows():
    data = candidates(5)
    data["y"] += data["f"] == "c"
    data.loc[:49, "x4"] = np.nan
    with pytest.warns(gs.DroppedRowsWarning, match="50 of 600"):
        chosen = gs.fit("y ~ x3 + (1|area)", data).step(scope={"upper": "~ x0 * f + x1 + x4", "lower": "x3"})
    added = chosen.steps["term"].tolist()[1:]
    assert set(added) == {"x0", "x1", "f", "x0:f"} and added.index("x0:f") > max(added.index("f"), added.index("x0"))
    assert chosen.nobs == 550 and "x3" in chosen.params


def test_step_under_a_design_uses_wald_tests():
    model = gs.fit("y ~ x0 + x3 + (1|area)", candidates(5), design=gs.SurveyDesign("w"))
    steps = model.step().steps
    assert steps["term"].tolist() == ["", "x3"]
    assert steps["bic"].iloc[-1] == pytest.approx(model.tvalues["x3"] ** 2 - np.log(600))


def test_vif_and_r_squared_of_a_plain_regression():
    data = candidates(4)
    model, X = gs.fit("y ~ x0 + x1 + x2", data), np.column_stack([np.ones(600), data[["x0", "x1", "x2"]]])
    expected = [variance_inflation_factor(X, j) for j in (1, 2, 3)]
    area_level = gs.fay_herriot("y ~ x0 + x1 + x2", data, variance="v")
    assert_allclose([model.vif(), area_level.vif()], [expected] * 2)
    explained = np.corrcoef(model.fittedvalues, data["y"])[0, 1] ** 2
    assert_allclose([model.r_squared()["marginal"], area_level.r_squared()["marginal"]], explained, atol=0.003)
    assert area_level.r_squared()["conditional"] == pytest.approx(1 - 1 / data["y"].var(), abs=0.003)


def test_area_level_criteria_and_tests():
    data = candidates(3)[:60]
    full, scaled = (gs.fay_herriot("y ~ x0 + x1", own, variance="v") for own in (data, data.eval("x1 = 1000 * x1")))
    assert full.aic == pytest.approx(scaled.aic)
    ml = [full.update(formula, method="ml") for formula in (". ~ . - x1", None)]
    statistic = 2 * (ml[1].llf - ml[0].llf)
    assert_allclose([gs.anova(full, full.update(". ~ . - x1"))["Chisq"].iloc[1], full.drop1()["LRT"]["x1"]], statistic)
    assert full.anova(type=3)["Chisq"]["x0"] == pytest.approx(full.tvalues["x0"] ** 2)
    assert_allclose(full.predict(), values(gs.small_area(full, **POINTS)))
    assert_allclose(full.predict(data[["x0", "x1"]]), full.params.iloc[0] + data[["x0", "x1"]] @ full.params.iloc[1:])
    named = full.update(data=data.reset_index(), area="index")
    assert_allclose(named.predict(data.reset_index()[::-1]), full.predict()[::-1])


@pytest.mark.parametrize("kind", ["linked", "excluded", "no census", "area level"])
def test_validate_is_a_fit_without_the_areas(kind):
    sample, census = world(sizes=(0, 6, 12, 25) * 5)
    model = gs.fit("normal ~ x + (1|area)", sample)
    population = {
        "linked": gs.Census(census, id="id"),
        "excluded": gs.Census(census[~census["id"].isin(sample["id"])], excludes_sample=True),
    }.get(kind)
    if kind == "area level":
        sample = sample.groupby("area", as_index=False)[["normal", "x"]].mean().assign(v=0.1)
        model = gs.fay_herriot("normal ~ x", sample, variance="v", area="area")
    table = gs.small_area(model, population, interval=None).validate(folds=3).set_index("area")
    assert table["fold"].value_counts().tolist() == [5, 5, 5] and 0.4 < table["z"].std() < 2
    left_out = table.index[table["fold"] == 1]
    with quietly():
        beta = model.update(data=sample[~sample["area"].isin(left_out)]).params
    means = (sample if population is None else census).groupby("area")["x"].mean()[left_out]
    assert_allclose(table.loc[left_out, "estimate"], beta.iloc[0] + beta["x"] * means, rtol=1e-6)
