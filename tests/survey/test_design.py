"""Survey designs in the model and in the direct estimates."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from helpers import POINTS, quietly, reference, values, variance_of, world
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import glmmsae as gs
import r_compare

DESIGN = gs.SurveyDesign("w", "stratum", "psu")


def clustered(seed=0, areas=24):
    generator = np.random.default_rng(seed)
    clusters = np.repeat(np.arange(areas), np.resize([1, 2, 3, 5], areas))
    psu = np.repeat(np.arange(len(clusters)), 10)
    area, x = clusters[psu], generator.normal(size=len(psu))
    eta = 0.5 * x + generator.normal(0, 0.6, areas)[area] + generator.normal(0, 0.5, len(clusters))[psu]
    frame = pd.DataFrame({"area": area, "psu": psu, "stratum": psu % 4, "x": x, "size": 60 + psu % 4})
    return frame.assign(
        w=generator.uniform(1, 4, len(psu)), y=generator.normal(eta), b=generator.binomial(1, special.expit(eta - 1))
    )


def test_the_weighted_fit_is_that_of_emdi():
    expected = json.loads((REFERENCE / "sae_emdi.json").read_text())["weighted"]
    model = gs.fit("income ~ x + (1|area)", reference("weighted"), transform="log", design=gs.SurveyDesign("weight"))
    found = [*model.params, model.scale, variance_of(model), *model.ranef()["area"].iloc[:, 0]]
    assert_allclose(
        found,
        [*expected["params"], expected["unit_variance"], expected["area_variance"], *expected["effects"]],
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "response, options",
    [
        ("normal", {}),
        ("binary", {"family": "binomial"}),
        ("count", {"family": "poisson"}),
        ("income", {"transform": "boxcox"}),
    ],
)
def test_the_weights_scale_does_not_matter_and_equal_ones_do_nothing(response, options):
    sample, census = world()

    def table(weights):
        model = gs.fit(
            f"{response} ~ x + (1|area)",
            sample,
            design=None if weights is None else gs.SurveyDesign(weights),
            **options,
        )
        with quietly():
            return gs.small_area(model, gs.Census(census, id="id"), replicates=20).table[["estimate", "mse"]]

    weights = 1.0 + sample["id"].to_numpy() % 4
    assert_allclose(table(weights), table(1e4 * weights), rtol=1e-4)
    assert_allclose(table(None), table(0 * weights + 7), rtol=1e-7)


@pytest.mark.parametrize("response, family", [("binary", "binomial"), ("normal", "gaussian"), ("count", "poisson")])
def test_weights_remove_the_bias_of_an_informative_sample(response, family):
    census = world(sizes=(0,) * 40, units=1500, sd=0.3)[1]
    chance = np.where(census[response] > census[response].mean(), 0.15, 0.05)
    sample = census.assign(w=1 / chance)[np.random.default_rng(0).random(len(census)) < chance]
    plain, weighted = (
        gs.fit(f"{response} ~ x + (1|area)", sample, family, design=design) for design in (None, gs.SurveyDesign("w"))
    )
    bias = [
        values(gs.small_area(model, gs.Census(census), **POINTS)).mean() - census[response].mean()
        for model in (plain, weighted)
    ]
    assert bias[0] > 0.2 and abs(bias[1]) < 0.1 * bias[0]
    with pytest.warns(gs.DataWarning, match="design="):
        gs.small_area(plain, gs.Census(census), survey_weights="w", **POINTS)


def test_a_declared_cluster_gets_an_effect_and_the_fit_is_stored_whole():
    data = clustered()
    model = gs.fit("y ~ x + (1|area)", data, design=DESIGN)
    assert_allclose(model.theta, gs.fit("y ~ x + (1|area) + (1|psu)", data).theta, rtol=1e-5)
    assert "clusters were given a random intercept" in model.summary()
    with pytest.raises(gs.InputError, match="no likelihood"):
        _ = model.aic
    result = gs.small_area(model, replicates=40)
    restored = pickle.loads(pickle.dumps(result))
    assert len(result.table) == 24
    assert_frame_equal(
        restored.roll_up(sizes=dict.fromkeys(range(24), 1)).table,
        result.roll_up(sizes=dict.fromkeys(range(24), 1)).table,
    )
    assert_allclose(restored.model.bse, model.bse)


@pytest.mark.live_r
def test_design_based_errors_are_those_of_svyglm(r):
    data = clustered()
    model = gs.fit("b ~ x", data.assign(psu=data.index), "binomial", design=gs.SurveyDesign("w", "stratum"))
    found = r(
        "m <- survey::svyglm(b ~ x, survey::svydesign(~1, strata = ~stratum, weights = ~w, data = d), family = "
        "quasibinomial, epsilon = 1e-12); c(coef(m), survey::SE(m))",
        d=data,
    )
    assert_allclose([*model.params, *model.bse], found, rtol=1e-5)


@pytest.mark.live_r
@pytest.mark.parametrize("design", [None, gs.SurveyDesign("w"), DESIGN, gs.SurveyDesign("w", "stratum", "psu", "size")])
def test_direct_estimates_are_those_of_svyby(design):
    data = clustered()
    data = data.assign(y=data["y"].mask(data["psu"] % 7 == 3), w=data["w"].mask(data.index % 13 == 0, 0))
    data.loc[data["psu"] == 5, "stratum"] = 9
    with quietly():
        found = r_compare.compare_direct(
            "y", data, "area", design=design, indicator=["mean", gs.Headcount(0.2), *["total"] * bool(design)]
        )
    assert found.ok and found.table["quantity"].str.startswith("standard").sum() > 20, found


def test_smoothed_variances_are_the_true_ones():
    table = gs.direct_estimates("y", data := clustered(0, 200), "area", design=DESIGN, smooth=True)
    shares = data["w"] / data.groupby("area")["w"].transform("sum")
    truth = (
        1.25 * (shares**2).groupby(data["area"]).sum()
        + 0.25 * (shares.groupby([data["area"], data["psu"]]).sum() ** 2).groupby("area").sum()
    )
    assert_allclose(table["variance"], truth, rtol=0.15)
    assert table["raw_variance"].isna().sum() == 50
    rare = gs.direct_estimates(data["y"] > 2.5, data, "area", design=DESIGN, smooth=True)
    assert (rare["direct"] == 0).any() and (rare["variance"] > 0).all() and (rare["effective_n"] <= rare["n"]).all()


def test_equal_shares_in_two_clusters_give_a_variance_of_exactly_zero():
    data = pd.DataFrame(
        {"area": 1, "psu": np.repeat([1, 2], 10), "w": np.repeat([0.7, 2.3], 10), "y": np.tile([1] * 3 + [0] * 7, 2)}
    )
    assert gs.direct_estimates("y", data, "area", "w", cluster="psu")["variance"].item() == 0


def test_a_regions_direct_estimate_comes_from_its_rows():
    sample, census = world()
    sample["w"] = 1.0 + sample["id"] % 3
    model = gs.fit("normal ~ x + (1|area)", sample, design=gs.SurveyDesign("w"))
    with quietly():
        whole = gs.small_area(model, gs.Census(census, id="id"), replicates=40).roll_up().table
    assert whole["direct"].item() == pytest.approx(np.average(sample["normal"], weights=sample["w"]))
