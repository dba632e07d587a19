"""Direct variances, raw and smoothed, against textbook formulas and known sampling distributions."""

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly
from numpy.testing import assert_allclose
from scipy import stats

import glmmsae as gs
from glmmsae.survey.design import read_sampling
from glmmsae.survey.smoothing import shrunk

DESIGN = gs.SurveyDesign("w", "stratum", "psu", "clusters")


@pytest.fixture
def survey():
    """Areas cut across clusters and strata, and the clusters' labels repeat."""
    generator = np.random.default_rng(0)
    stratum = np.repeat([0, 1, 2], [40, 60, 20])
    return pd.DataFrame(
        {
            "stratum": stratum,
            "psu": generator.integers(np.array([3, 6, 4])[stratum]),
            "clusters": np.array([5, 40, 8])[stratum],
            "area": generator.integers(4, size=120),
            "w": generator.uniform(1, 5, 120),
            "y": generator.lognormal(size=120),
        }
    )


def design_variance(survey, scores):
    """Σ (1 - n/N) n s², with s² the variance of a stratum's cluster totals."""
    totals = pd.Series(scores).groupby([survey["stratum"], survey["psu"]]).sum().groupby("stratum")
    n = totals.size()
    return ((1 - n / survey.groupby("stratum")["clusters"].first()) * n * totals.var()).sum()


def pairwise_gini(y, w):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


ESTIMATORS = {"mean": lambda y, w: w @ y / w.sum(), "total": lambda y, w: w @ y, "gini": pairwise_gini}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_domains_variance_is_that_of_its_numerical_linearisation(survey, name):
    table = gs.direct_estimates("y", survey, "area", design=DESIGN, indicator=name)
    y = survey["y"].to_numpy()
    for area, row in table.iterrows():
        w = survey["w"].where(survey["area"] == area, 0).to_numpy()
        scores = [(ESTIMATORS[name](y, w + step) - ESTIMATORS[name](y, w - step)) / 2e-5 for step in np.diag(1e-5 * w)]
        assert row["direct"] == pytest.approx(ESTIMATORS[name](y, w))
        assert row["variance"] == pytest.approx(design_variance(survey, scores), rel=1e-6)
        assert row["direct_se"] ** 2 == pytest.approx(row["variance"])


def test_the_covariance_of_totals_and_its_degrees_of_freedom(survey):
    sampling = read_sampling(DESIGN, survey, np.arange(120))
    scores = survey[["y", "w"]].to_numpy()
    covariance = sampling.covariance(scores, np.ones(120))
    for contrast in np.array([[1, 0], [0, 1], [1, -2]]):
        assert contrast @ covariance @ contrast == pytest.approx(design_variance(survey, scores @ contrast))
    assert sampling.freedom == 13 - 3


def test_a_row_of_several_units_varies_as_they_do(survey):
    units = survey["psu"].to_numpy() + 1.0
    sampling = read_sampling(gs.SurveyDesign(), survey, np.arange(120), units)
    each = np.repeat(survey["y"], units.astype(int))
    covariance = sampling.covariance((survey["y"] * units).to_numpy()[:, None], units)
    assert covariance.item() == pytest.approx(len(each) * each.var())


def test_fpc_may_be_a_sampled_share(survey):
    table = gs.direct_estimates("y", survey.assign(area=0), "area", design=gs.SurveyDesign(fpc=0.25))
    assert table["variance"].item() == pytest.approx(0.75 * survey["y"].var() / 120)


def test_a_lone_cluster_adds_its_square():
    data = pd.DataFrame({"area": 0, "stratum": [0, 0, 1], "w": 1.0, "y": [1.0, 4, 5]})
    with pytest.warns(gs.DataWarning, match="one cluster in 1"):
        table = gs.direct_estimates("y", data, "area", "w", strata="stratum", indicator="total")
    assert table["variance"].item() == pytest.approx((4 - 1) ** 2 + 5**2)


def direct_columns(model, census, **options):
    with quietly():
        return gs.small_area(model, census, **POINTS, **options).table[["direct", "direct_se"]]


def test_grouped_binomial_rows_give_the_direct_estimates_of_their_units(survey):
    grouped = survey.assign(yes=survey["psu"], no=survey["stratum"] + 2)
    units = grouped.loc[grouped.index.repeat(grouped["yes"] + grouped["no"])]
    units = units.assign(y=units.groupby(level=0).cumcount() < units["yes"])
    with quietly():
        model = gs.fit("cbind(yes, no) ~ 1 + (1|area)", grouped, "binomial")
    expected = gs.direct_estimates("y", units, "area", "w")[["direct", "direct_se"]]
    assert_allclose(direct_columns(model, gs.Census(units[["area"]]), survey_weights="w"), expected)


def test_a_rate_and_a_mean_over_members_are_ratio_estimators(survey):
    survey = survey.assign(count=np.rint(3 * survey["y"]), size=survey["psu"] + 1.0)
    with quietly():
        counts = gs.fit("count ~ offset(log(size)) + (1|area)", survey, "poisson")
        amounts = gs.fit("y ~ 1 + (1|area)", survey)
    rate = direct_columns(counts, gs.Census(survey), indicator="rate", survey_weights="w")
    mean = direct_columns(amounts, gs.Census(survey, weights="size"), survey_weights="w")
    for found, numerator in ((rate, survey["count"]), (mean, survey["y"] * survey["size"])):
        for area, row in found.iterrows():
            w = survey["w"].where(survey["area"] == area, 0)
            ratio = w @ numerator / (w @ survey["size"])
            scores = w * (numerator - ratio * survey["size"]) / (w @ survey["size"])
            assert_allclose(row, [ratio, np.sqrt(120 * scores.var())])


def samples(sizes, draw):
    """`draw(generator, area)` gives the responses."""
    generator = np.random.default_rng(0)
    area = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"area": area, "y": draw(generator, area), "w": generator.uniform(1, 4, len(area))})


def squared_shares(data):
    return data.groupby("area")["w"].agg(lambda w: (w**2).sum() / w.sum() ** 2)


@pytest.mark.parametrize("indicator", [gs.Quantile(0.25), gs.QuintileShare()], ids=repr)
def test_a_stated_variance_is_the_spread_over_samples(indicator):
    """The variance of 1,000 estimates has a standard error of 4.5%."""
    data = samples([300] * 1000, lambda generator, area: generator.gamma(6, size=len(area)))
    table = gs.direct_estimates("y", data, "area", "w", indicator=indicator)
    assert table["variance"].mean() == pytest.approx(table["direct"].var(), rel=0.14)


def test_the_variance_of_a_quantile_and_of_a_quintile_share_on_a_uniform_grid():
    """For y = 1 + u the fifths hold 0.38 and 0.22. Either's influence has the variance 0.2³/3 - 0.02²."""
    data = pd.DataFrame({"area": 0, "y": 1 + (np.arange(5000) + 0.5) / 5000})
    table = gs.direct_estimates("y", data, "area", indicator=[gs.Quantile(0.3), gs.QuintileShare()])
    ratio = 0.38 / 0.22
    influence = ((1 + ratio**2) * (0.2**3 / 3 - 0.02**2) - 2 * ratio * 0.02**2) / 0.22**2
    assert_allclose(5000 * table["variance"], [0.3 * 0.7, influence], rtol=2e-3)


def test_a_medians_variance_does_not_depend_on_the_direction_of_the_scale():
    data = pd.DataFrame({"area": 0, "y": np.geomspace(1, 100, 20)})
    up, down = (gs.direct_estimates(sign * data["y"], data, "area", indicator=gs.Quantile(0.5)) for sign in (1, -1))
    assert up["variance"].item() == pytest.approx(down["variance"].item())


# Smoothing


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_a_smoothed_share_has_the_binomial_variance(share):
    data = samples([3, 10, 30] * 300, lambda generator, area: generator.binomial(1, share, len(area)))
    table = gs.direct_estimates("y", data, "area", "w", smooth=True)
    assert table["direct"].isin([0, 1]).any()
    assert_allclose(table["effective_n"], 1 / squared_shares(data))
    assert_allclose(table["variance"], share * (1 - share) * squared_shares(data), rtol=0.15)
    assert_allclose(table["direct_se"] ** 2, table["variance"])


def test_a_smoothed_share_follows_the_areas_level():
    shares = np.linspace(0.2, 0.9, 20)
    data = samples([4000] * 20, lambda generator, area: generator.binomial(1, shares[area]))
    table = gs.direct_estimates("y", data, "area", smooth=True)
    assert_allclose(table["variance"], shares * (1 - shares) / 4000, rtol=0.15)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_a_smoothed_amount_finds_the_power_of_its_mean(power):
    means = np.geomspace(1, 6, 60)
    variances = 0.1 * means**power
    data = samples(
        [100, 400] * 30,
        lambda generator, area: generator.gamma((means**2 / variances)[area], (variances / means)[area]),
    )
    table = gs.direct_estimates("y", data, "area", "w", smooth=True)
    assert_allclose(table["variance"], variances * squared_shares(data), rtol=0.2)


def test_balanced_clusters_get_the_components_of_the_analysis_of_variance():
    """With 3 clusters of 4 units, a mean's variance is the mean square between clusters over 12."""
    data = samples([12] * 10, lambda generator, area: generator.normal(np.repeat(generator.normal(size=30), 4)))
    data["psu"] = data.index // 4
    within = data.groupby("psu")["y"].var().mean()
    between = 4 * data.groupby(["area", "psu"])["y"].mean().groupby("area").var().mean()
    table = gs.direct_estimates("y", data, "area", design=gs.SurveyDesign(cluster="psu", fpc=0.4), smooth=True)
    assert_allclose(table["variance"], 0.6 * between / 12)
    assert_allclose(table["effective_n"], (within + (between - within) / 4) / table["variance"])


def test_levels_are_shrunk_as_by_james_and_stein():
    means = np.array([1.0, 3, 5, 7, np.nan])  # they vary by 5, of which sampling explains 2
    assert_allclose(shrunk(means, np.full(5, 2.0)), 4 + 0.6 * (means - 4))
    assert_allclose(shrunk(means, np.full(5, 6.0))[:4], 4)
    assert shrunk(np.array([0.0, 1.0]), np.zeros(2)).min() > 0
    # The centre leans towards the more exact mean, with the weights 1 / (1 + 3) and 1 / (1 + 11).
    assert_allclose(shrunk(np.array([0.0, 2.0]), np.array([3.0, 11.0])), 0.5)


def test_other_indicators_follow_their_own_patterns():
    """Incomes with one shape, on two scales and in two sizes of sample."""
    sizes = np.array([100, 400] * 100)
    scales = np.repeat([1, 3], 100)
    law = stats.gamma(4)
    data = samples(sizes, lambda generator, area: scales[area] * generator.gamma(4, size=len(area)))
    table = gs.direct_estimates("y", data, "area", "w", indicator=[gs.Quantile(0.5), "gini", "total"], smooth=True)
    median, gini, total = (rows for _, rows in table.groupby("indicator", sort=False))
    expected = 0.25 / law.pdf(law.median()) ** 2 * scales**2 * squared_shares(data)
    assert_allclose(median["variance"].to_numpy() / expected, 1, atol=0.4)
    assert np.mean(median["variance"].to_numpy() / expected) == pytest.approx(1, abs=0.1)
    for rows, pattern in ((gini, squared_shares(data)), (total, (data["w"] ** 2).groupby(data["area"]).sum())):
        multiple = np.average(rows["raw_variance"].to_numpy() / pattern, weights=sizes - 1)
        assert_allclose(rows["variance"], multiple * pattern)
