"""The diagnostics and the cross-validation, where their answers are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, values, variance_of, world
from numpy.testing import assert_allclose
from scipy import stats

import glmmsae as gs
from glmmsae.areas.agreement import brown_tests, mse_checks, warn_of_misfit
from glmmsae.areas.diagnostics import standardised_values
from glmmsae.areas.findings import Findings
from glmmsae.uncertainty.method import MSE
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates
from glmmsae.uncertainty.request import Rows

M = 50
SCALES = np.geomspace(1, 30, M)  # each area's gap has this variance in the replicates


def made_up(squared_gaps, replicates=4000, seed=0):
    """Findings in which a quarter of a gap's variance is the stated MSE, and half is the direct estimate's.

    The sample's squared gaps are `squared_gaps` times that variance. The replicates' gaps are normal.
    """
    gaps = np.random.default_rng(seed).normal(0, np.sqrt(SCALES), (replicates, M))
    zeros = np.zeros_like(gaps)
    first = Level(zeros, zeros, direct=gaps, direct_variance=zeros + SCALES / 2)
    rows = Rows(
        areas=pd.RangeIndex(M),
        indicators=["mean"],
        combines=["average"],
        n=np.ones(M),
        sizes=None,
        direct=np.sqrt(squared_gaps * SCALES),
        direct_se=np.sqrt(SCALES / 2),
    )
    limits = Range(np.full(M, -np.inf), np.full(M, np.inf), np.zeros(M))
    evidence = Evidence(np.zeros(M), None, None, limits, Replicates(first, None, None, 1, None, None, 0, 0))
    return Findings(model=None, rows=rows, evidence=evidence, settings=None, mse=MSE(SCALES / 4)), first


@pytest.mark.parametrize("p_value", [0.6, 0.05])
def test_for_normal_gaps_browns_p_value_is_the_chi_squares(p_value):
    statistic = stats.chi2.isf(p_value, M)
    found = brown_tests(*made_up(statistic / M))["mean"]
    assert found["statistic"] == pytest.approx(statistic / 0.75)
    assert found["p_value"] == pytest.approx(p_value, abs=3 * np.sqrt(p_value * (1 - p_value) / 4000))


def test_browns_p_value_is_even_with_few_replicates_too():
    """A rank among 20 has the mean 0.525, and the mean of 200 of them has a standard error of 0.02."""
    samples = np.random.default_rng(200).chisquare(1, (200, M))
    found = [brown_tests(*made_up(gaps, 19, seed))["mean"]["p_value"] for seed, gaps in enumerate(samples)]
    assert np.mean(found) == pytest.approx(0.525, abs=0.06)


def test_past_the_replicates_browns_p_value_goes_on_falling():
    found = brown_tests(*made_up(stats.chi2.isf(1e-8, M) / M))["mean"]
    assert np.log10(found["p_value"]) == pytest.approx(-8, abs=0.7)


def test_the_mse_check_recovers_what_the_gaps_hold_beyond_the_replicates():
    """Gaps that vary by 1.25 in place of 1 hold a second quarter. Their mean square is a chi-square over M."""
    found = mse_checks(*made_up(1.25))["mean"]
    stated = SCALES.mean() / 4
    assert_allclose([found["areas"], found["stated"]], [M, stated])
    assert found["design_based"] == pytest.approx(2 * stated, rel=0.03)
    assert found["se"] == pytest.approx(4 * stated * np.sqrt(2 / M), rel=0.05)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(1.25 * M, M), abs=0.015)


def test_a_warning_needs_a_misfit_that_is_both_certain_and_large():
    large, _ = made_up(1.5)
    warn_of_misfit(large)
    both, _ = made_up(2.0)
    with pytest.warns(gs.UncertaintyWarning, match="average MSE of the mean"):
        warn_of_misfit(both)
    warn_of_misfit(replace(both, mse=MSE(3 * SCALES)))


@pytest.fixture(scope="module")
def linear():
    sample, census = world(sizes=(0, 2, 5, 20) * 5)
    model = gs.fit("normal ~ 1 + (1|area)", sample)
    return sample, census, gs.small_area(model, gs.Census(census, finite=False), replicates=40)


def test_an_effect_is_standardised_by_its_own_spread(linear):
    """A mode is a multiple of the area's mean residual, so the two standardise alike."""
    sample, _, result = linear
    model = result.model
    by_area = sample.groupby("area")["normal"]
    expected = (by_area.mean() - model.params.item()) / np.sqrt(variance_of(model) + model.sigma**2 / by_area.size())
    assert_allclose(standardised_values(model)["effects of area"], expected)
    found = result.diagnostics().normality.loc["effects of area"]
    scores = stats.zscore(expected)
    assert_allclose(found[["skewness", "excess_kurtosis"]], [np.mean(scores**3), np.mean(scores**4) - 3])


def test_the_gain_in_precision(linear):
    _, _, result = linear
    table = result.table.query("n > 0")
    direct = table["direct_se"] / table["direct"].abs()
    model = np.sqrt(table["mse"]) / table["estimate"].abs()
    assert (table["estimate"] < 0).any() and (table["direct"] < 0).any()
    assert_allclose(table["cv"], model)
    assert_allclose(
        result.diagnostics().cv_gain.loc["mean"],
        [15, direct.median(), model.median(), (direct / model).median(), (model < direct).mean()],
    )


def test_morans_i_takes_each_areas_own_effect(linear):
    _, _, result = linear
    effects = result.model.ranef()["area"].iloc[:, 0]
    ring = list(zip(effects.index, np.roll(effects.index, 1), strict=True))
    centred = (effects - effects.mean()).to_numpy()
    with quietly():
        found = result.diagnostics(ring).moran.loc["effects"]
    assert found["statistic"] == pytest.approx(centred @ np.roll(centred, 1) / (centred @ centred))


def test_validation_predicts_each_fold_from_the_others(linear):
    """Without covariates, an unseen area gets the intercept, and errs by at least the area effect."""
    sample, _, result = linear
    table = result.validate(4)
    assert sorted(table["fold"].value_counts()) == [3, 4, 4, 4]
    for _, fold in table.groupby("fold"):
        others = gs.fit("normal ~ 1 + (1|area)", sample[~sample["area"].isin(fold["area"])])
        direct = sample.groupby("area")["normal"].agg(["mean", "sem"]).loc[fold["area"]]
        error = others.params.item() - direct["mean"]
        assert_allclose(fold["error"], error)
        assert_allclose(fold["z"], error / np.sqrt(variance_of(others) + others.bse.item() ** 2 + direct["sem"] ** 2))


def test_validation_without_a_census_describes_an_area_by_its_weighted_rows():
    sample, _ = world(sizes=(5, 20) * 4)
    sample["w"] = 1.0 + 4 * (sample["x"] > 0)
    design = gs.SurveyDesign("w")
    table = gs.small_area(gs.fit("normal ~ x + (1|area)", sample, design=design), **POINTS).validate(2)
    fold = table.query("fold == 0")
    left_out = sample["area"].isin(fold["area"])
    intercept, slope = gs.fit("normal ~ x + (1|area)", sample[~left_out], design=design).params
    means = [np.average(rows["x"], weights=rows["w"]) for _, rows in sample[left_out].groupby("area")]
    assert_allclose(fold["estimate"], intercept + slope * np.array(means), atol=1e-3)


def test_validation_hides_an_area_level_models_direct_estimates():
    data = pd.DataFrame({"area": range(8), "y": [1.0, 9, 4, 7, 2, 12, 5, 0], "v": 1.0})
    result = gs.small_area(gs.fay_herriot("y ~ 1", data, variance="v", area="area"), **POINTS)
    assert_allclose(result.validate(20)["estimate"], (data["y"].sum() - data["y"]) / 7)
    assert values(result, "direct").tolist() == data["y"].tolist()
