"""Predictions, effects, marginal means and shares of variance, against dense algebra and closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import variance_of
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import glmmsae as gs

# Predictions and effects


def joint_columns(data, areas):
    """The intercept and x, and then each area's own pair."""
    X = np.column_stack([np.ones(len(data)), data["x"]])
    return np.hstack([X, *(X * (data["area"] == area).to_numpy()[:, None] for area in areas)])


def test_errors_of_a_random_slope_match_the_mixed_model_equations(data):
    model = gs.fit("normal ~ x + (x|area)", data, weights="z")
    areas = [*model.ranef()["area"].index, "new"]
    joint = joint_columns(data, areas)
    prior = np.linalg.inv(model.varcorr()["area"])
    precision = (joint.T * data["z"].to_numpy()) @ joint / model.scale
    precision += linalg.block_diag(np.zeros((2, 2)), *[prior] * len(areas))
    new = pd.DataFrame({"x": np.linspace(-3, 3, 10 * len(areas)), "area": 10 * areas})  # more than one block of rows
    rows = joint_columns(new, areas)
    found = model.predict(new, allow_new_levels=True, se_fit=True)
    assert_allclose(found["se_fit"] ** 2, np.diag(rows @ np.linalg.solve(precision, rows.T)), rtol=1e-6)

    given_beta = np.linalg.inv(precision[2:, 2:])
    blocks = [given_beta[first : first + 2, first : first + 2] for first in range(0, 60, 2)]
    assert_allclose(model.ranef().cond_cov["area"], blocks, rtol=1e-6)


def test_an_areas_conditional_variance_has_its_effective_size(data):
    model = gs.fit("normal ~ x + (1|area)", data, design=gs.SurveyDesign("z"))
    sizes = data.groupby("area")["z"].agg(lambda w: w.sum() ** 2 / (w**2).sum())
    expected = 1 / (1 / variance_of(model) + sizes / model.scale)
    assert_allclose(model.ranef().cond_var["area"].iloc[:, 0], expected)


def test_a_predicted_share_has_the_delta_methods_error(data):
    model = gs.fit("binary ~ x + (1|area)", data, "binomial")
    X = np.column_stack([np.ones(len(data)), data["x"]])
    eta = X @ model.params
    error = np.sqrt(np.diag(X @ model.cov_params().to_numpy() @ X.T))
    expected = stats.logistic.pdf(eta) * error
    assert_allclose(model.predict(re_form="NA", type="response", se_fit=True)["se_fit"], expected)
    prediction = model.get_prediction(re_form="NA")
    assert_allclose(prediction.se_mean, expected)
    assert_allclose(prediction.conf_int(0.2).T, special.expit(stats.norm.interval(0.8, eta, error)))


def test_simulated_rows_have_the_models_covariance(data):
    model = gs.fit("I(3 * normal) ~ x + (x|area)", data, weights="z")
    rows = data.index[data["area"] == "a02"]
    Z = np.column_stack([np.ones(len(rows)), data["x"][rows]])
    expected = Z @ model.varcorr()["area"].to_numpy() @ Z.T + np.diag(model.scale / data["z"][rows])
    draws = model.simulate(2000, seed=0).loc[rows].to_numpy()
    whitened = np.linalg.solve(np.linalg.cholesky(expected), draws)
    assert_allclose(np.cov(whitened), np.eye(len(rows)), atol=0.11)  # 3.5 standard errors of a variance


# Marginal means


@pytest.fixture(scope="module")
def one_way():
    generator = np.random.default_rng(6)
    f = np.repeat(list("abcd"), [4, 7, 5, 9])
    return pd.DataFrame({"f": f, "y": np.exp(generator.normal(0.4 * pd.factorize(f)[0], 0.5))})


def test_tukeys_pairs_are_those_of_scipy(one_way):
    found = gs.fit("y ~ f", one_way).marginal_means("f", level=0.9).pairs()
    expected = stats.tukey_hsd(*(own for _, own in one_way.groupby("f")["y"]))
    pairs = np.triu_indices(4, 1)
    interval = expected.confidence_interval(0.9)
    assert_allclose(found["p_value"], expected.pvalue[pairs], rtol=1e-5)
    assert_allclose(found[["lower", "upper"]].T, [interval.low[pairs], interval.high[pairs]], rtol=1e-5)


@pytest.mark.parametrize("adjust", ["none", "bonferroni", "sidak", "scheffe"])
def test_an_adjusted_interval_touches_zero_at_its_p_value(one_way, adjust):
    model = gs.fit("y ~ f", one_way)
    pairs = model.marginal_means("f").pairs(adjust)
    row = pairs["p_value"].idxmin()
    t = pairs["statistic"][row]
    single = 2 * stats.t.sf(abs(t), 21)
    expected = {
        "none": single,
        "bonferroni": 6 * single,
        "sidak": 1 - (1 - single) ** 6,
        "scheffe": stats.f.sf(t**2 / 3, 3, 21),
    }[adjust]
    assert pairs["p_value"][row] == pytest.approx(expected)
    ends = model.marginal_means("f", level=1 - expected).pairs(adjust).loc[row, ["lower", "upper"]]
    assert ends.abs().min() < 1e-7


def test_means_of_a_logged_response_are_geometric(one_way):
    means = gs.fit("y ~ f", one_way, transform=gs.Log()).marginal_means("f", type="response", level=0.9)
    logs = np.log(one_way["y"]).groupby(one_way["f"])
    pooled = (logs.var() * (logs.size() - 1)).sum() / 21
    errors = np.sqrt(pooled / logs.size())
    geometric = np.exp(logs.mean())
    assert_allclose(means.table["estimate"], geometric)
    assert_allclose(means.table["se"], geometric * errors)
    assert_allclose(means.table[["lower", "upper"]].T, np.exp(stats.t.interval(0.9, 21, logs.mean(), errors)))
    first = means.pairs("none").iloc[0]
    assert first["contrast"] == "a / b"
    assert first["estimate"] == pytest.approx(geometric["a"] / geometric["b"])
    assert first["se"] == pytest.approx(first["estimate"] * np.hypot(errors["a"], errors["b"]))


def test_means_are_at_the_weighted_mean_of_a_covariate_and_of_an_offset(data):
    model = gs.fit("count ~ f + x + offset(z)", data, "poisson", design=gs.SurveyDesign("trials"))
    x, z = np.average(data[["x", "z"]], axis=0, weights=data["trials"])
    table = model.marginal_means("f").table
    assert_allclose(table["estimate"], model.predict(table.assign(x=x, z=z)))


# Shares of variance


def test_r_squared_with_slopes_precisions_and_survey_weights(data):
    model = gs.fit("normal ~ x + (x|area) + (1|rater)", data, weights="z", design=gs.SurveyDesign("trials"))
    w = data["trials"] / data["trials"].sum()
    G = model.varcorr()["area"].to_numpy()
    fixed = model.params["x"] ** 2 * (w @ data["x"] ** 2 - (w @ data["x"]) ** 2) / (1 - w @ w)
    area = G[0, 0] + 2 * G[0, 1] * (w @ data["x"]) + G[1, 1] * (w @ data["x"] ** 2)
    rater = model.varcorr()["rater"].iloc[0, 0]
    residual = model.scale * (w @ (1 / data["z"]))
    assert_allclose(model.r_squared(), np.array([fixed, fixed + area + rater]) / (fixed + area + rater + residual))
    assert_allclose(model.icc()[["area", "rater"]], np.array([area, rater]) / (area + rater + residual))


@pytest.mark.parametrize(
    ("response", "family", "link", "residual"),
    [
        ("binary", "binomial", "logit", lambda model, mean: stats.logistic.var()),
        ("binary", "binomial", "cloglog", lambda model, mean: stats.gumbel_l.var()),
        ("count", "poisson", "log", lambda model, mean: np.log(1 + 1 / mean)),
        ("spread", "negative_binomial", "log", lambda model, mean: np.log(1 + 1 / mean + 1 / model.size)),
        ("amount", "gamma", "log", lambda model, mean: np.log(1 + 1 / model.shape)),
        ("count", "poisson", "sqrt", lambda model, mean: 0.25),
    ],
)
def test_each_family_has_its_own_residual_variance(data, response, family, link, residual):
    model = gs.fit(f"{response} ~ 1 + (1|area)", data, family, link=link)
    between = variance_of(model)
    assert model.icc()["area"] == pytest.approx(between / (between + residual(model, data[response].mean())))


def test_the_terms_of_one_factor_share_its_correlation(data):
    model = gs.fit("normal ~ x + (x||area)", data)
    variances = model.varcorr().to_frame().set_index("var1")["vcov"]
    between = variances["(Intercept)"] + variances["x"] * (data["x"] ** 2).mean()
    assert model.icc()["area"] == pytest.approx(between / (between + model.scale))


def test_a_factors_inflation_is_a_ratio_of_determinants(data):
    data["x"] += data["f"] == "c"
    R = pd.get_dummies(data[["x", "z", "f"]], drop_first=True).corr().to_numpy()
    expected = np.linalg.det(R[:2, :2]) * np.linalg.det(R[2:, 2:]) / np.linalg.det(R)
    assert gs.fit("normal ~ x + z + f", data).vif()["f"] == pytest.approx(expected)
