"""Small areas from models with slopes, nested and crossed terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, values, world
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmsae as gs

COUNTS = "cbind(successes, trials - successes) ~ x + "


@pytest.fixture
def census():
    """Areas a00 to a31, of which the last two are unsampled, and a cluster that is never sampled."""
    index = pd.MultiIndex.from_product(
        [[f"a{j:02}" for j in range(32)], range(4), [-1.0, 0.2, 0.8]], names=["area", "cluster", "x"]
    )
    return index.to_frame(index=False).assign(rater=lambda d: d.index % 10)


def likelihood(model, rows, effects):
    eta = model.params.iloc[0] + model.params["x"] * rows[["x"]].to_numpy() + effects
    return stats.binom.pmf(rows[["successes"]], rows[["trials"]], special.expit(eta)).prod(axis=0)


def test_slopes_equal_brute_force_integration(data, census):
    model = gs.fit(COUNTS + "(x|area)", data, "binomial")
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 161)] * 2)).reshape(2, -1)
    b = np.linalg.cholesky(model.varcorr()["area"]) @ z
    means = special.expit(
        model.params.iloc[0] + b[0] + np.array([[-1], [0.2], [0.8]]) * (model.params["x"] + b[1])
    ).mean(axis=0)
    found = gs.small_area(model, gs.Census(census, finite=False), **POINTS).table.set_index("area")["estimate"]
    for area in ("a00", "a02", "a05", "a31"):
        rows = data[data["area"] == area]
        weights = likelihood(model, rows, b[0] + rows[["x"]].to_numpy() * b[1]) * stats.norm.pdf(z).prod(axis=0)
        assert found[area] == pytest.approx(np.average(means, weights=weights), abs=1e-6)


def test_the_two_fold_model_equals_brute_force_integration(data, census):
    model = gs.fit(COUNTS + "(1|area/cluster)", data, "binomial")
    z = np.linspace(-7, 7, 141)
    effects = (model.theta[1] * z[:, None] + model.theta[0] * z).ravel()
    means = (
        special.expit(model.params.iloc[0] + model.params["x"] * np.array([[-1], [0.2], [0.8]]) + effects)
        .mean(axis=0)
        .reshape(141, 141)
    )
    found = gs.small_area(model, gs.Census(census, finite=False), area="area", **POINTS).table.set_index("area")[
        "estimate"
    ]
    for area in ("a00", "a02", "a05", "a31"):
        joint = [
            likelihood(model, data[(data["area"] == area) & (data["cluster"] == c)], effects).reshape(141, 141)
            * stats.norm.pdf(z)
            for c in range(4)
        ]
        outer = np.prod([part.sum(axis=1) for part in joint], axis=0) * stats.norm.pdf(z)
        given_outer = np.mean([(part * means).sum(axis=1) / part.sum(axis=1) for part in joint], axis=0)
        assert found[area] == pytest.approx(np.average(given_outer, weights=outer), abs=1e-6)


def test_a_linear_model_gives_the_blup_for_any_structure(data, census):
    model = gs.fit("normal ~ x + (x|area) + (1|rater)", data)
    expected = model.predict(census, allow_new_levels=True).groupby(census["area"]).mean()
    assert_allclose(values(gs.small_area(model, gs.Census(census, finite=False), area="area", **POINTS)), expected)


def test_crossed_terms_offer_the_plugin(data, census):
    model, population = gs.fit("binary ~ x + (1|area) + (1|rater)", data, "binomial"), gs.Census(census, finite=False)
    with pytest.raises(gs.InputError, match="Say with area="):
        gs.small_area(model, population)
    expected = model.predict(census, allow_new_levels=True, type="response").groupby(census["area"]).mean()
    assert_allclose(values(gs.small_area(model, population, area="area", predictor="plugin", **POINTS)), expected)


@pytest.mark.parametrize(
    ("formula", "options", "indicator"),
    [
        ("binary ~ x + (1|area)", {"family": "binomial"}, "total"),
        ("normal ~ x + (1|area)", {}, "mean"),
        ("income ~ x + (1|area)", {"transform": "log"}, ["mean", gs.Headcount(2000)]),
    ],
)
def test_the_general_route_agrees_with_the_intercept_route(formula, options, indicator):
    sample, census = (frame.assign(twin=frame["area"]) for frame in world())
    model, population = gs.fit(formula, sample, **options), gs.Census(census, id="id")
    with quietly():
        general, special_case = (
            gs.small_area(
                model, population, area=area, indicator=indicator, mse="bootstrap", interval=None, replicates=150
            )
            for area in ("twin", "area")
        )
    assert_allclose(values(general), values(special_case), rtol=1e-5)
    assert np.median(values(general, "mse") / values(special_case, "mse")) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("terms", ["(x|area)", "(1|area/cluster)"])
def test_bootstrap_errors_are_about_the_posterior_spread(data, census, terms):
    model = gs.fit(COUNTS + terms, data, "binomial")
    result = gs.small_area(model, gs.Census(census, finite=False), area="area", mse="telescoping", replicates=60)
    table = result.table
    eta = (
        model.predict(census, allow_new_levels=True, se_fit=True, type="response")["se_fit"]
        .groupby(census["area"])
        .mean()
    )
    assert result.interval_method == "calibrated"
    assert 0.6 < np.median(table["se"] / eta.to_numpy()) < 1.2
    assert table["se"][table["n"] == 0].min() > table["se"][table["n"] > 100].max()
    with pytest.raises(gs.InputError, match="These do: 'naive', 'calibrated'"):
        gs.small_area(model, gs.Census(census, finite=False), area="area", mse="taylor")
