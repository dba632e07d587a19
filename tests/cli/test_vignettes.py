"""Each vignette's numbers, against R, a closed form or the truth that it simulated."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import posterior_grid, values, variance_of
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmsae as gs

SCRIPTS = sorted((Path(__file__).parents[2] / "vignettes").glob("*.py"))


def check_against_truth(table, truth):
    """The errors are about as large as stated, and smaller than the direct estimates'. Most intervals cover.

    With 40 to 57 areas, a root mean square has a standard error of about 11%, and a coverage one of about 3 points.
    """
    table = table.set_index("area")
    truth = truth.loc[table.index]
    errors = table["estimate"] - truth
    assert np.sqrt(np.mean(errors**2 / table["mse"])) == pytest.approx(1, abs=0.35)
    assert truth.between(table["lower"], table["upper"]).mean() >= 0.85
    sampled = table["n"] > 0
    assert np.mean(errors[sampled] ** 2) < np.mean((table["direct"] - truth)[sampled] ** 2)


def rows_of(result, indicator):
    return result.table.query("indicator == @indicator", local_dict={"indicator": indicator})


def first_estimates(names, printed):
    model = names["model"]
    # lme4 1.1.31: glmer(api00 >= 700 ~ meals + stype + (1|county), sample, binomial)
    assert_allclose(model.params, [6.90408652, -0.14020211, -4.49710516, -2.92195143], rtol=1e-3)
    sd = np.sqrt(variance_of(model))
    assert sd == pytest.approx(1.011351, rel=1e-3)

    schools = names["population"]
    high = (schools["api00"] >= 700).to_numpy()
    eta = np.column_stack([np.ones(len(schools)), schools["meals"], schools["stype"] == "H", schools["stype"] == "M"])
    eta = eta @ model.params.to_numpy()
    sampled = schools["school"].isin(names["sample"]["school"]).to_numpy()
    for county, estimate in names["areas"].table[["area", "estimate"]].to_numpy():
        inside = (schools["county"] == county).to_numpy()
        seen = inside & sampled

        def loglik(effects, seen=seen):
            return stats.bernoulli.logpmf(high[seen], special.expit(eta[seen] + effects[:, None])).sum(axis=1)

        effects, weights = posterior_grid(loglik, sd, points=201)
        predicted = weights @ special.expit(eta[inside & ~sampled] + effects[:, None]).sum(axis=1)
        assert estimate == pytest.approx((high[seen].sum() + predicted) / inside.sum(), abs=1e-5)
    check_against_truth(names["areas"].table, names["truth"])
    state = names["areas"].roll_up().table.iloc[0]
    assert state["lower"] < high.mean() < state["upper"]


def moving_from_lme4(names, printed):
    """The numbers are those of lme4 1.1.31, from the R calls in the vignette's comments."""
    slopes = names["slopes"]
    assert_allclose(slopes.params, [686.22899, -111.91462, -115.82288, -45.83707], rtol=1e-5)
    assert_allclose(slopes.bse, [4.0831306, 3.2550192, 2.2784003, 1.9485860], rtol=1e-3)
    assert slopes.sigma == pytest.approx(55.486148, rel=1e-5)
    assert gs.anova(names["intercepts"], slopes)["Chisq"].iloc[-1] == pytest.approx(247.77404, rel=1e-5)
    assert_allclose(names["logit"].params, [3.191190240, -0.085934182], rtol=1e-4)
    predicted = names["logit"].predict(names["new"], allow_new_levels=True, type="response")
    assert_allclose(predicted, [0.95285088, 0.91148059], atol=1e-5)


def means_with_error(names, printed):
    """The stated MSEs all rest on one estimated area variance, whose standard error is about a quarter."""
    stated, real = np.array(re.findall(r"estimated MSE ([\d.]+), real ([\d.]+)", printed), float).T
    assert len(stated) == 5
    assert_allclose(stated, real, rtol=0.25)
    assert (np.diff(stated) >= 0).all() and (np.diff(real) >= 0).all()
    sample_means = names["survey"].groupby("area")["y"].mean()
    assert real.max() < np.mean((sample_means - names["truth"]) ** 2) / 3


def fay_herriot(names, printed):
    counties = names["counties"]
    scores = names["population"]["api00"]
    assert_allclose(names["direct"]["variance"], names["sample"].groupby("county")["api00"].sem() ** 2)
    X = np.column_stack([np.ones(len(counties)), counties["meals"]])
    area_variance = names["model"].area_variance
    precision = (1 / (area_variance + counties["variance"])).fillna(0).to_numpy()
    direct = counties["direct"].fillna(0).to_numpy()
    synthetic = X @ np.linalg.solve(X.T * precision @ X, X.T * precision @ direct)
    assert_allclose(values(names["areas"]), synthetic + area_variance * precision * (direct - synthetic))
    check_against_truth(names["areas"].table, scores.groupby(names["population"]["county"]).mean())
    # All four are unbiased to second order.
    mses = np.array(re.findall(r"mean MSE (\d+)", printed), float)
    assert len(mses) == 4
    assert_allclose(mses, values(names["areas"], "mse").mean(), rtol=0.2)
    assert f"{scores.mean():.6f}" in printed


def poverty_mapping(names, printed):
    census = names["census"]
    survey = names["survey"]
    model = names["model"]
    district = census["district"]

    # Given the sample, an unseen household's income is lognormal.
    fixed = pd.Series(
        np.column_stack([np.ones(len(census)), census[["schooling", "rural"]].astype(float)]) @ model.params
    )
    residuals = (np.log(survey["income"]) - fixed[survey.index]).groupby(survey["district"])
    variance = 1 / (1 / variance_of(model) + residuals.size() / model.scale)
    centre = fixed + district.map(variance * residuals.sum() / model.scale)
    sd = np.sqrt(model.scale + district.map(variance))
    mean = np.exp(centre + sd**2 / 2)
    poor = stats.norm.cdf(np.log(4000), centre, sd)
    gap = poor - mean / 4000 * stats.norm.cdf(np.log(4000), centre + sd**2, sd)
    expected = pd.DataFrame({"mean": mean, "headcount": poor, "poverty_gap": gap})
    expected.loc[survey.index] = household_values(survey["income"])
    for name, column in expected.groupby(district).mean().items():
        assert_allclose(rows_of(names["poverty"], name)["estimate"], column, rtol=1e-4)

    # The vignette keeps only the sampled incomes. The others are drawn again, from their true law.
    income = pd.Series(np.exp(np.random.default_rng(0).normal(names["log_income"], 0.5)))
    income[survey.index] = survey["income"]
    for name, truth in household_values(income).groupby(district).mean().items():
        check_against_truth(rows_of(names["poverty"], name), truth)
    check_against_truth(rows_of(names["inequality"], "quantile(0.5)"), income.groupby(district).median())
    check_against_truth(rows_of(names["inequality"], "gini"), income.groupby(district).agg(gini))


def household_values(income):
    return pd.DataFrame(
        {"mean": income, "headcount": 1.0 * (income < 4000), "poverty_gap": (1 - income / 4000).clip(0)}
    )


def gini(income):
    return np.abs(np.subtract.outer(*[income.to_numpy()] * 2)).mean() / (2 * income.mean())


def weighted_survey(names, printed):
    country = names["country"]
    persons = country["members"].groupby(country["district"]).sum()
    shortfall = (1 - country["income"] / 2500).clip(0)
    nation = names["districts"].roll_up()
    for name, of_household in {"headcount": shortfall > 0, "poverty_gap": shortfall}.items():
        totals = (of_household * country["members"]).groupby(country["district"]).sum()
        check_against_truth(rows_of(names["districts"], name), totals / persons)
        whole = rows_of(nation, name).iloc[0]
        assert abs(whole["estimate"] - totals.sum() / persons.sum()) < 3 * whole["se"]
    weighted = rows_of(nation, "headcount").iloc[0]
    assert values(names["ignored"].roll_up()).item() > weighted["upper"]


CHECKS = [first_estimates, moving_from_lme4, means_with_error, fay_herriot, poverty_mapping, weighted_survey]


@pytest.mark.filterwarnings("ignore::glmmsae.UncertaintyWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_vignettes_numbers_are_right(script, capsys, monkeypatch, tmp_path):
    """`3_name.py` is checked by the function `name`, so a new vignette needs one too."""
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    _, _, name = script.stem.partition("_")
    check = {each.__name__: each for each in CHECKS}[name]
    check(runpy.run_path(str(script)), capsys.readouterr().out)
