import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, SAE, reference, values, variance_of, world
from numpy.testing import assert_allclose
from scipy import special

import glmmsae as gs

LINE = 2000


def gini(y):
    return np.abs(y[..., :, None] - y[..., None, :]).mean(axis=(-1, -2)) / (2 * y.mean(axis=-1))


def spread(y):
    return y.std(axis=-1)


DEFINITIONS = {
    "mean": lambda y: y.mean(axis=-1),
    "total": lambda y: y.sum(axis=-1),
    gs.Headcount(LINE): lambda y: (y < LINE).mean(axis=-1),
    gs.PovertyGap(LINE): lambda y: np.maximum(1 - y / LINE, 0).mean(axis=-1),
    gs.Quantile(0.3): lambda y: np.quantile(y, 0.3, axis=-1),
    gs.Gini(): gini,
    spread: spread,
}


def test_the_headcount_matches_sae():
    model = gs.fit("income ~ x1 + x2 + (1|area)", reference("units"), transform="log")
    result = gs.small_area(model, gs.Census(reference("census"), id="id"), indicator=gs.Headcount(5000))
    expected = SAE["headcount"]["estimate"]
    assert_allclose(values(result)[: len(expected)], expected, atol=0.005)
    assert (result.mse_method, result.interval_method) == ("calibrated", "calibrated")


@pytest.mark.parametrize("transform", [None, gs.Log(), gs.Log(shift=500), gs.BoxCox(0.3, 100), gs.BoxCox()])
def test_every_indicator_equals_plain_simulation(transform):
    sample, census = world(sizes=(0, 3, 8, 20) * 8, units=20)
    model = gs.fit("income ~ x + f + (1|area)", sample, transform=transform)
    result = gs.small_area(model, gs.Census(census, id="id"), indicator=list(DEFINITIONS), draws=4000, **POINTS)
    found, generator = values(result).reshape(len(DEFINITIONS), -1), np.random.default_rng(0)
    assert result.table["indicator"].unique().tolist() == [
        "mean",
        "total",
        "headcount",
        "poverty_gap",
        "quantile(0.3)",
        "gini",
        "spread",
    ]
    for area in range(4):
        observed = sample["income"][sample["area"] == area].to_numpy()
        centre = model.predict(census[census["area"] == area], allow_new_levels=True).to_numpy()[len(observed) :]
        sd = (1 / variance_of(model) + len(observed) / model.sigma**2) ** -0.5
        y = generator.normal(centre + generator.normal(0, sd, (20_000, 1)), model.sigma)
        y = y if transform is None else special.inv_boxcox(y, model.transform.lam) - transform.shift
        y = np.hstack([y, np.tile(observed, (len(y), 1))])
        for at, definition in enumerate(DEFINITIONS.values()):
            draws = definition(y)
            if transform is not None or definition is not gini:  # a normal response can have a mean near zero
                assert abs(found[at, area] - draws.mean()) <= 0.07 * draws.std() + 1e-9 * abs(draws.mean())


@pytest.mark.parametrize("transform", [gs.Log(), gs.BoxCox()])
def test_bootstrap_mses_and_intervals_match_the_real_errors(transform):
    sample, census = world(2, sizes=(0, 3, 8) * 150, units=25, sd=0.5)
    model = gs.fit("income ~ x + f + (1|area)", sample, transform=transform)
    chosen = list(DEFINITIONS)[:-1]
    table = gs.small_area(model, gs.Census(census, id="id"), indicator=chosen, replicates=40, draws=40, level=0.8).table
    table["truth"] = np.concatenate([DEFINITIONS[item](census["income"].to_numpy().reshape(-1, 25)) for item in chosen])
    for _, own in table.groupby("indicator"):
        squares = (own["estimate"] - own["truth"]) ** 2
        assert abs(own["mse"].mean() - squares.mean()) < 3 * squares.sem() + 0.1 * squares.mean()
        assert own["truth"].between(own["lower"], own["upper"]).mean() == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("method", ["naive", "jackknife", "tilted"])
def test_analytic_terms_agree_with_the_bootstrap(method):
    sample, census = world(2, sizes=(0, 3, 8) * 30, units=25)
    options = {"indicator": [gs.PovertyGap(LINE), gs.Quantile(0.5)], "replicates": 60, "draws": 40}
    model, population = gs.fit("income ~ x + (1|area)", sample, transform="log"), gs.Census(census, id="id")
    found = gs.small_area(model, population, mse=method, interval="pivot", **options)
    assert_allclose(
        values(found, "mse").reshape(2, -1).mean(axis=1),
        values(found.using(mse="bootstrap"), "mse").reshape(2, -1).mean(axis=1),
        rtol=0.3,
    )


def test_the_power_is_estimated_again_in_each_replicate():
    sample, census = world(sizes=(4,) * 12)
    estimated = gs.fit("income ~ x + (1|area)", sample, transform=gs.BoxCox())
    fixed = estimated.update(transform=estimated.transform)
    again, held = (
        gs.small_area(
            model, gs.Census(census, finite=False), indicator=gs.Headcount(400), replicates=200, mse="bootstrap"
        )
        for model in (estimated, fixed)
    )
    assert_allclose(values(again), values(held))
    assert values(again, "mse").mean() > 1.1 * values(held, "mse").mean()


def test_a_fully_observed_area_has_no_error():
    sample, census = world(sizes=(5, 20) * 10, units=20)
    model = gs.fit("income ~ x + (1|area)", sample, transform="log")
    table = gs.small_area(model, gs.Census(census, id="id"), indicator=list(DEFINITIONS), replicates=20).table
    full = table[table["n"] == 20]
    assert_allclose(full["estimate"], full["direct"])
    assert (full["se"] < 1e-9).all()


def test_the_census_order_does_not_move_simulated_indicators():
    sample, census = world()
    model = gs.fit("income ~ x + (1|area)", sample, transform="log")
    one, other = (
        gs.small_area(model, gs.Census(rows), indicator="gini", replicates=20).table
        for rows in (census, census.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_zero_under_the_log_is_named():
    sample = world()[0]
    sample.loc[7, "income"] = 0
    with pytest.raises(gs.InputError, match="row.*7.*shift"):
        gs.fit("income ~ x + (1|area)", sample, transform="log")


def test_direct_errors_of_quantiles_and_gini_match_their_spread():
    y = np.random.default_rng(0).lognormal(0, 0.5, 300 * 200)
    table = gs.direct_estimates(
        "y", {"y": y, "area": np.repeat(range(300), 200)}, "area", indicator=[gs.Quantile(0.5), "gini"]
    )
    for _, own in table.groupby("indicator"):
        assert own["direct_se"].mean() == pytest.approx(own["direct"].std(), rel=0.12)
