"""The targets' ranges, and what the sample says of them by itself, worked out from the frames."""

import numpy as np
import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from unit_level.problems import AREAS, households, indicators_of, problem_of, set_up

import glmmsae as gs

SIZES = (0, 1, 3, 8, 60) * 2  # the last areas are fully observed


def test_a_share_and_its_total_reach_from_none_to_all_of_the_unobserved_units():
    sample, census = households(SIZES)
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    problem = problem_of(model, gs.Census(census, id="id", weights="members"), ["mean", "total"])
    sizes = census.groupby("area")["members"].sum().to_numpy()
    successes = (sample["binary"] * sample["members"]) @ indicators_of(sample)
    failures = ((1 - sample["binary"]) * sample["members"]) @ indicators_of(sample)

    def both(totals):
        return np.concatenate([totals / sizes, totals])

    found = problem.range
    assert_allclose(found.low, 0)
    assert_allclose(found.high, both(sizes))
    assert_allclose(found.grain, both(sizes / 60))
    assert_allclose(found.attainable, [both(successes), both(sizes - failures)])
    assert_allclose(problem.sample_side(problem.sample, False).observed[0], both(successes))


def test_a_transform_bounds_the_mean_and_the_gap_but_only_sums_keep_an_observed_part():
    sample, census = households(SIZES)
    model = gs.fit("income ~ x + (1|area)", sample, transform=gs.Log(500))
    indicators = ["mean", gs.PovertyGap(2000), gs.Quantile(0.5)]
    found = problem_of(model, gs.Census(census, id="id"), indicators).range
    least, most = (bound.reshape(3, AREAS) for bound in found.attainable)
    unobserved = 1 - np.array(SIZES) / 60
    income = sample["income"] @ indicators_of(sample) / 60
    gaps = np.maximum(1 - sample["income"] / 2000, 0) @ indicators_of(sample) / 60
    assert_allclose(found.low, np.repeat([-500, 0, -500], AREAS))
    assert_allclose(found.high, np.repeat([np.inf, 1.25, np.inf], AREAS))
    assert_allclose(found.grain, np.repeat([0, 1 / 60, 0], AREAS))
    assert_allclose(least, [income - 500 * unobserved, gaps, np.full(AREAS, -500)])
    assert_allclose(most, [np.where(unobserved, np.inf, income), gaps + 1.25 * unobserved, np.full(AREAS, np.inf)])


@pytest.mark.parametrize(("finite", "grain"), [(True, 1 / 60), (False, 0.0)])
def test_an_unlinked_census_has_no_observed_part_and_a_model_mean_no_grain(finite, grain):
    sample, census = households()
    found = problem_of(gs.fit("count ~ x + (1|area)", sample, "poisson"), gs.Census(census, finite=finite)).range
    assert found.attainable is None
    assert_allclose(found.grain, grain)


def test_direct_rates_and_totals_take_the_samples_rate_to_the_censuss_exposure():
    sample, census = households(sizes=(3, 8) * 5)
    with quietly():
        model = gs.fit("count ~ x + offset(log(members)) + (1|area)", sample, "poisson")
    found = set_up(model, gs.Census(census), ["rate", "mean", "total"])
    sums = sample.groupby("area")[["count", "members"]].sum()
    exposure = census.groupby("area")["members"].sum().to_numpy()
    factors = np.array([np.ones(AREAS), exposure / 60, exposure])
    side = found.problem.sample_side(found.problem.sample, True)
    for direct in (found.rows.direct, side.direct[0]):
        assert_allclose(direct, (factors * (sums["count"] / sums["members"]).to_numpy()).ravel())
    errors = found.rows.direct_se.reshape(3, AREAS)
    assert_allclose(errors, factors * errors[0])
    assert_allclose(side.direct_variance[0], errors.ravel() ** 2, rtol=1e-6)
    assert_allclose(found.problem.range.grain, (factors / exposure).ravel())


@pytest.mark.parametrize("kind", ["census", "linked", "means", "sized means"])
def test_the_covariate_check_weights_the_populations_areas_as_the_sample_does(kind):
    sample, census = households()
    means = census.groupby("area", as_index=False)["x"].mean()
    population = {
        "census": gs.Census(census),
        "linked": gs.Census(census, id="id"),
        "means": gs.AreaMeans(means),
        "sized means": gs.AreaMeans(means, size=60),
    }[kind]
    with quietly():
        model = gs.fit("normal ~ x + (1|area)", sample)
    table = set_up(model, population, survey_weights="weight").rows.covariates
    weights = sample["weight"]
    in_sample = np.average(sample["x"], weights=weights)
    in_population = np.average(means["x"][sample["area"]], weights=weights)
    difference = (in_sample - in_population) / np.sqrt(np.cov(sample["x"], aweights=weights, ddof=0))
    effective_size = weights.sum() ** 2 / (weights**2).sum()
    assert list(table.index) == ["x"]
    assert_allclose(table.loc["x"], [in_sample, in_population, difference, difference * np.sqrt(effective_size)])
