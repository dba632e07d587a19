"""Roll-ups, benchmarks and changes against dense linear algebra.

Calibration would hide a wrong starting variance, so those are read from the result's evidence.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, reference, values, variance_of
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.areas.regions import Regions
from glmmsae.uncertainty.replicates import own_variance

M = 60
SIZES = pd.Series(np.resize([10.0, 30, 200, 60], M))
REGIONS = pd.Series(np.arange(M) // 4)
MEMBERS = np.eye(M // 4)[REGIONS].T  # regions by areas
SHARES = MEMBERS * SIZES.to_numpy() / 300


def starting_variances(result):
    """Of the estimates, and of the replicates."""
    evidence = result._findings.evidence
    return own_variance(evidence), own_variance(evidence.replicates.first)


@pytest.fixture(scope="module")
def areas():
    """A Fay-Herriot result, and its data."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"area": range(M), "x": generator.normal(size=M), "v": generator.uniform(0.3, 1.5, M)})
    data["y"] = generator.normal(20 + 3 * data["x"], np.sqrt(2 + data["v"]))
    model = gs.fay_herriot("y ~ x", data, variance="v", area="area")
    return gs.small_area(model, replicates=2000, n_jobs=1), data


def blup_matrix(result, data):
    """It takes the direct estimates to the BLUPs."""
    X = np.column_stack([np.ones(M), data["x"]])
    precision = 1 / (result.model.area_variance + data["v"].to_numpy())
    regression = X @ np.linalg.solve(X.T * precision @ X, X.T * precision)
    return np.eye(M) - (data["v"].to_numpy() * precision)[:, None] * (np.eye(M) - regression)


def mse_of_linear(matrix, result, data):
    """Of an unbiased predictor, `matrix` times the direct estimates."""
    return result.model.area_variance * ((matrix - np.eye(M)) ** 2).sum(axis=1) + matrix**2 @ data["v"]


def test_a_roll_up_weighs_estimates_variances_and_direct_estimates_by_size(areas):
    result, data = areas
    regions = result.roll_up(REGIONS, SIZES)
    assert_allclose(values(regions), SHARES @ values(result))
    assert_allclose(values(regions, "direct"), SHARES @ data["y"])
    assert_allclose(values(regions, "direct_se") ** 2, SHARES**2 @ data["v"])
    for found, own in zip(starting_variances(regions), starting_variances(result), strict=True):
        assert_allclose(found, own @ SHARES.T**2)
    assert (regions.mse_method, regions.interval_method) == ("calibrated", "calibrated")


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_a_benchmarks_starting_variance_is_that_of_its_linear_map(areas, method):
    result, _ = areas
    totals = SHARES @ values(result) + 0.3
    direction = values(result) if method == "ratio" else np.ones(M)
    response = direction[:, None] * MEMBERS.T / (SHARES @ direction)
    adjusted = result.benchmark(pd.Series(totals), REGIONS, method, SIZES, se=0.4)
    assert_allclose(values(adjusted), values(result) + response @ np.full(M // 4, 0.3))
    own, _ = starting_variances(result)
    found, _ = starting_variances(adjusted)
    assert_allclose(found, (np.eye(M) - response @ SHARES) ** 2 @ own + 0.4**2 * (response**2).sum(axis=1))
    assert_allclose(values(adjusted.roll_up(REGIONS, SIZES), "se"), 0.4, rtol=0.06)


def test_benchmarking_to_direct_totals_keeps_their_error(areas):
    """The tolerances are those of 2,000 replicates, and of an area variance that is taken as known."""
    result, data = areas
    adjusted = result.benchmark("direct", REGIONS, "difference", SIZES)
    blup = blup_matrix(result, data)
    matrix = blup + MEMBERS.T @ SHARES @ (np.eye(M) - blup)
    assert_allclose(values(adjusted), matrix @ data["y"])
    assert_allclose(values(adjusted, "mse"), mse_of_linear(matrix, result, data), rtol=0.15)
    assert_allclose(values(adjusted.roll_up(REGIONS, SIZES), "mse"), SHARES**2 @ data["v"], rtol=0.15)


def test_a_published_total_is_doubted_past_four_standard_errors_of_the_gap(areas):
    result, _ = areas
    whole = result.roll_up(sizes=SIZES).using(mse="bootstrap")
    se = values(whole, "se").item()
    result.benchmark(values(whole).item() + 3.9 * np.hypot(se, 0.2), sizes=SIZES, se=0.2)
    with pytest.warns(gs.DataWarning, match="four standard errors"):
        result.benchmark(values(whole).item() - 4.1 * np.hypot(se, 0.2), sizes=SIZES, se=0.2)


@pytest.fixture(scope="module")
def units():
    """A census of areas with 20 or 40 units, of which the first 2, 10 or 18 are sampled."""
    generator = np.random.default_rng(1)
    area = np.repeat(np.arange(24), [20, 40] * 12)
    eta = generator.normal(0, 0.8, 24)[area]
    census = pd.DataFrame({"id": range(len(area)), "area": area, "y": generator.normal(10 + eta)})
    census["binary"] = generator.normal(2 * eta) > -1
    census["exposure"] = generator.uniform(1, 2, len(area)) * (1 + area % 5)
    census["count"] = generator.poisson(census["exposure"] * np.exp(eta))
    sample = census[census.groupby("area").cumcount() < np.array([2, 10, 18])[area % 3]]
    return sample, census


@pytest.mark.parametrize("indicator", ["mean", "total"])
@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_a_benchmark_moves_only_the_predicted_units(units, indicator, method):
    sample, census = units
    result = gs.small_area(
        gs.fit("y ~ 1 + (1|area)", sample), gs.Census(census, id="id"), indicator=indicator, **POINTS
    )
    sizes = census.groupby("area").size()
    per_total = 1 / sizes if indicator == "mean" else 1
    observed = sample.groupby("area")["y"].sum()
    predicted = values(result) / per_total - observed
    spread = predicted if method == "ratio" else sizes - sample.groupby("area").size()
    wanted = observed.sum() + predicted.sum() + 100
    adjusted = result.benchmark(wanted / len(census) if indicator == "mean" else wanted, method=method)
    assert_allclose(values(adjusted) / per_total, observed + predicted + 100 * spread / spread.sum())


def test_a_difference_moves_every_predicted_person_alike_also_after_a_roll_up(units):
    sample, census = (frame.assign(members=1 + frame["id"] % 3) for frame in units)
    population = gs.Census(census, id="id", weights="members")
    with quietly():
        result = gs.small_area(gs.fit("y ~ 1 + (1|area)", sample), population, indicator="total", **POINTS)
    unseen = census.groupby("area")["members"].sum() - sample.groupby("area")["members"].sum()
    regions = unseen.index.to_series() % 3
    for level, persons in ((result, unseen), (result.roll_up(regions), unseen.groupby(regions).sum())):
        adjusted = level.benchmark(values(level).sum() + 100, method="difference")
        assert_allclose(values(adjusted) - values(level), 100 * persons / persons.sum())


def test_an_area_stops_at_the_end_of_its_range_and_the_others_make_up_for_it(units):
    sample, census = units
    model = gs.fit("binary ~ 1 + (1|area)", sample, "binomial")
    result = gs.small_area(model, gs.Census(census, id="id"), indicator="total", **POINTS)
    observed = sample.groupby("area")["binary"].sum()
    unseen = census.groupby("area").size() - sample.groupby("area").size()
    wanted = observed.sum() + 0.95 * unseen.sum()
    adjusted = result.benchmark(wanted, method="difference")
    before, after = ((values(each) - observed) / unseen for each in (result, adjusted))
    assert np.isclose(after, 1).sum() > 2
    assert_allclose(after, np.minimum(before + (after - before).max(), 1))
    assert values(adjusted).sum() == pytest.approx(wanted)


@pytest.mark.parametrize("weighted", [True, False])
def test_a_direct_total_errs_as_the_samples_mean_does(units, weighted):
    """Its error is Σ (w - 1) y over the census, where an unsampled unit has a weight of zero."""
    sample, census = units
    by_area = census.groupby("area").size() / sample.groupby("area").size()
    w = sample["area"].map(by_area) if weighted else pd.Series(len(census) / len(sample), sample.index)
    model = gs.fit("y ~ 1 + (1|area)", sample.assign(w=w))
    with quietly():
        result = gs.small_area(
            model, gs.Census(census, id="id"), indicator=["mean", "total"], survey_weights="w", replicates=1000
        )
    whole = result.benchmark("direct").roll_up()
    per_total = np.array([1 / len(census), 1])
    assert_allclose(values(whole), w @ sample["y"] * per_total)
    # The replicates' totals are pooled from their areas' direct estimates, which must come to the same.
    pooled = Regions(result._findings.rows, regions=None, sizes=None).pooled_direct(values(result, "direct"))
    assert_allclose(pooled, values(whole))
    loadings = w.reindex(census.index, fill_value=0) - 1
    variance = (
        model.scale * (loadings**2).sum() + variance_of(model) * (loadings.groupby(census["area"]).sum() ** 2).sum()
    )
    assert_allclose(values(whole, "se"), np.sqrt(variance) * per_total, rtol=0.1)
    scores = w * (sample["y"] - np.average(sample["y"], weights=w))
    assert_allclose(values(whole, "direct_se"), np.sqrt(len(sample) * scores.var()) * per_total)


def test_a_regions_gini_coefficient_is_that_of_all_of_its_units(units):
    """All but one of them are observed."""
    _, census = units
    model = gs.fit("y ~ 1 + (1|area)", census[1:])
    result = gs.small_area(model, gs.Census(census, id="id"), indicator="gini", **POINTS)
    y = census["y"].to_numpy()
    assert values(result.roll_up()).item() == pytest.approx(np.abs(y[:, None] - y).mean() / (2 * y.mean()), rel=0.01)


def test_rates_combine_by_exposure(units):
    sample, census = units
    model = gs.fit("count ~ offset(log(exposure)) + (1|area)", sample, "poisson")
    result = gs.small_area(model, gs.Census(census, id="id"), indicator=["rate", "total"], **POINTS)
    halves = result.roll_up({area: area < 9 for area in range(24)})
    for whole in (result.roll_up(), halves.roll_up()):
        rate, total = values(whole)
        assert rate == pytest.approx(total / census["exposure"].sum())


def test_a_regions_share_moves_in_steps_of_one_unit(units):
    sample, census = units
    result = gs.small_area(gs.fit("binary ~ 1 + (1|area)", sample, "binomial"), gs.Census(census, id="id"), **POINTS)
    assert result.roll_up()._findings.evidence.range.grain.item() == pytest.approx(1 / len(census))


def test_a_change_starts_from_the_variance_of_a_difference():
    panel = reference("panel")
    start, end = sorted(panel["year"].unique())[1:3]
    result = gs.small_area(gs.fay_herriot("y ~ x", panel, variance="v", area="area", time="year"), replicates=200)
    table = result.table
    before = np.flatnonzero(table["time"] == start)
    after = np.flatnonzero(table["time"] == end)
    found = result.change(start, end)
    for column in ("estimate", "direct"):
        assert_allclose(values(found, column), values(result, column)[after] - values(result, column)[before])
    assert_allclose(values(found, "direct_se"), np.hypot(*values(result, "direct_se")[[before, after]]))

    errors = result._findings.evidence.replicates.first.error
    own, _ = starting_variances(result)
    expected = []
    for pair in zip(before, after, strict=True):
        scaled = errors[:, pair] * np.sqrt(own[list(pair)] / (errors[:, pair] ** 2).mean(axis=0))
        expected.append(np.mean(np.diff(scaled) ** 2))
    assert_allclose(starting_variances(found)[0], expected)
    plain = found.using(mse="bootstrap")
    assert_allclose(values(plain, "mse"), np.mean((errors[:, after] - errors[:, before]) ** 2, axis=0))
