"""The default MSE and interval follow each area's own data, and say when the model does not fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, values, world
from numpy.testing import assert_allclose

import glmmsae as gs


def test_a_log_models_mse_is_near_each_areas_posterior_variance():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.normal(size=300), "v": 0.04})
    data["y"] = np.exp(generator.normal(5 + 0.5 * data["x"], 0.73))
    model = gs.fay_herriot("y ~ x", data, variance="v", transform="log", variance_scale="transformed")
    table, posterior = gs.small_area(model).table, 1 / (1 / model.area_variance + 1 / 0.04)
    ratios = table["mse"] / (table["estimate"] ** 2 * np.expm1(posterior))
    assert ratios.between(0.65, 1.5).all() and ratios.mean() == pytest.approx(1, abs=0.04)
    assert np.median((table["upper"] - table["estimate"]) / (table["estimate"] - table["lower"])) > 1.05


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_one_exact_area_does_not_widen_the_others_intervals(method):
    for seed in range(6):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame({"x": generator.normal(size=50), "v": np.append(1e-6, generator.uniform(0.002, 0.008, 49))})
        data["y"] = generator.normal(0.3 + 0.05 * data["x"], np.sqrt(0.0025 + data["v"]))
        with quietly():
            table = gs.small_area(gs.fay_herriot("y ~ x", data, variance="v", method=method)).table[1:]
        assert np.median((table["upper"] - table["lower"]) / 2 / table["se"]) < 3


def test_box_cox_on_lognormal_data_has_the_log_models_errors():
    sample, census = world(sizes=(0, 10, 15, 20) * 8, units=30, sd=0.4)
    census, log = gs.Census(census, id="id"), gs.fit("income ~ x + (1|area)", sample, transform="log")
    expected = values(gs.small_area(log, census), "se")
    for seed in range(3):
        assert_allclose(
            values(gs.small_area(log.update(transform="boxcox"), census, seed=seed), "se"), expected, rtol=0.35
        )


def test_a_negative_power_gives_estimates():
    sample, census = world(sizes=(30,) * 30, units=200, sd=0.3)
    sample["income"] *= np.exp(np.random.default_rng(0).exponential(0.5, len(sample)))
    model = gs.fit("income ~ x + (1|area)", sample, transform="boxcox")
    with quietly():
        table = gs.small_area(model, gs.Census(census), replicates=60).table
    assert model.transform.lam < -0.1 and table["estimate"].mean() == pytest.approx(
        2 * census["income"].mean(), rel=0.15
    )
    assert table["cv"].max() < 0.3


def test_browns_test_has_its_size():
    found = []
    for seed in range(60):
        sample, census = world(seed, sizes=(2, 3, 5, 10) * 8, units=30)
        result = gs.small_area(
            gs.fit("normal ~ x + f + (1|area)", sample), gs.Census(census, id="id"), replicates=100, seed=seed
        )
        found.append(result.diagnostics().brown["p_value"].item())
    assert np.mean(np.array(found) < 0.05) < 0.13 and np.mean(found) == pytest.approx(0.5, abs=0.12)


def test_the_direct_estimates_reveal_an_mse_that_is_too_small():
    """A normal model gets the share below a line wrong when the errors are skewed."""
    sample, census = world(sizes=(60,) * 80, units=300, sd=0.3)
    census["skewed"] = (
        census["x"] / 5 + census["area"] / 200 + np.random.default_rng(5).exponential(size=len(census)) ** 2
    )
    sample, population = census[census["id"].isin(sample["id"])], gs.Census(census, id="id")
    sound = gs.small_area(gs.fit("normal ~ x + f + (1|area)", sample), population, indicator=gs.Headcount(0.5))
    assert sound.diagnostics().mse_check["p_value"].item() > 0.01
    with pytest.warns(gs.UncertaintyWarning, match="direct estimates put the average MSE"):
        result = gs.small_area(gs.fit("skewed ~ x + (1|area)", sample), population, indicator=gs.Headcount(0.5))
    check = result.diagnostics().mse_check.iloc[0]
    actual = np.mean((values(result) - (census["skewed"] < 0.5).groupby(census["area"]).mean()) ** 2)
    assert check["design_based"] == pytest.approx(actual, rel=0.4) and actual > 3 * check["stated"]


def test_the_residual_bootstrap_sees_skewed_errors():
    sample, census = world(sizes=(20,) * 60, units=200, sd=0.3)
    generator = np.random.default_rng(5)
    census["y"] = census["x"] + generator.normal(0, 0.3, 60)[census["area"]] + generator.exponential(size=len(census))
    model = gs.fit("y ~ x + (1|area)", census[census["id"].isin(sample["id"])])
    with quietly():
        tables = [
            gs.small_area(model, gs.Census(census, id="id"), indicator=gs.Quantile(0.5), mse=name, replicates=100).table
            for name in ("auto", "residual_bootstrap")
        ]
    actual = np.mean((tables[0]["estimate"] - census.groupby("area")["y"].median()) ** 2)
    assert abs(np.log(tables[1]["mse"].mean() / actual)) < min(0.4, abs(np.log(tables[0]["mse"].mean() / actual)))


def test_a_large_unlinked_sample_is_named():
    sample, census = world(sizes=(20,) * 12, units=50)
    with pytest.warns(gs.DataWarning, match="40% of the census, but is not linked"):
        gs.small_area(gs.fit("normal ~ x + (1|area)", sample), gs.Census(census), interval=None)


def test_every_model_has_a_variance_floor():
    sample, census = (frame.eval("psu = id // 5") for frame in world(sizes=(0, 10, 15) * 8))
    model = gs.fit("normal ~ x + (1|area/psu)", sample.assign(normal=sample["normal"] + np.sin(sample["psu"])))
    with quietly():
        usual, lifted = (
            gs.small_area(
                model, gs.Census(census, id="id"), area="area", mse="bootstrap", replicates=100, variance_floor=floor
            )
            for floor in ("auto", 5.0)
        )
    assert values(lifted, "mse")[::3].mean() == pytest.approx(5, rel=0.2) and values(usual, "mse")[::3].mean() < 1.5
