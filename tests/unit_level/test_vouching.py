"""Populations on which one check, or one term, decides whether a fast route is right."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, values
from numpy.testing import assert_allclose
from scipy import special, stats
from unit_level.populations import NAIVE, job_of, population, routes_of

import glmmsae as gs
from benchmarks import routes as study
from glmmsae.unit_level.general.route import Route

pytestmark = pytest.mark.filterwarnings("ignore::glmmsae.SingularFitWarning")

DRAWS = 3000


def moments(job, plain, route=None, draws=DRAWS):
    """The estimates and posterior variances. `route` overrules the choice."""
    found = study.set_up(job, plain, draws)
    problem = found.problem
    if route is not None:
        for table in (problem.predictor.routes.estimate, problem.predictor.routes.variance):
            table[found.shown] = route
    with quietly():
        predicted = problem.predict(problem.sample, problem.fitted, True)
    shown = found.rows.columns_of(found.shown)
    return predicted.estimate[0, shown], predicted.leading[0, shown]


def assert_like_plain(job, route=None):
    (estimate, variance), (plain_estimate, plain_variance) = moments(job, False, route), moments(job, True)
    assert (np.abs(estimate - plain_estimate) < 0.08 * np.sqrt(plain_variance)).all()
    assert_allclose(variance, plain_variance, rtol=0.12)


def log_fit(sample, terms="(1|area)", **options):
    return gs.fit(f"y ~ x + {terms}", sample, transform="log", **options)


def test_a_quantile_sticks_at_a_heap_of_observed_values():
    sample, census = population(units=2000, areas=8, sampled=250)
    medians = sample.groupby("area")["y"].transform("median")
    sample = sample.assign(y=sample["y"].where(np.abs(np.log(sample["y"] / medians)) > 0.35, medians))
    assert_like_plain(job_of(log_fit(sample), census, [gs.Quantile(0.5)], [1], id="id"))


def test_a_quantile_in_the_gap_between_two_kinds_of_unit():
    sample, census = population(units=700, areas=8, covariate=lambda _, size: 12.0 * (np.arange(size) % 2))
    census = census.assign(x=np.where(census["id"] % 700 < 351, 0.0, 12.0))
    job = job_of(gs.fit("normal ~ x + (1|area)", sample), census, [gs.Quantile(0.5)], [1])
    assert routes_of(job) == Route.PLAIN


@pytest.mark.parametrize("weight, observed", [(5, 100), (30, 20), (30, 100)])
def test_observed_units_that_count_for_many(weight, observed):
    sample, census = population(units=800, areas=8, sampled=observed)
    census = census.assign(members=np.where(census["id"].isin(sample["id"]), weight, 1))
    indicators = [gs.Quantile(0.5), "gini", "quintile_share"]
    assert_like_plain(job_of(log_fit(sample), census, indicators, [1], id="id", weights="members"))


def test_a_dominant_row_in_an_unlisted_cluster():
    sample, census = population(units=200, areas=20, sampled=60, cluster_sd=0.15, clusters=10)
    census = census.assign(x=census["x"].where(census["id"] != 200, 25.0)).drop(columns="cluster")
    model = gs.fit("count ~ x + (1|area) + (1|cluster)", sample, "poisson")
    assert_like_plain(job_of(model, census, ["total"], [1], cluster_size=4))


def test_an_area_of_very_precise_units():
    sample, census = (rows.assign(w=1.0 + rows["id"] % 2) for rows in population(units=300, areas=10, sampled=100))
    census = census.assign(w=2000.0, x=np.sign(census["x"]))
    model = gs.fit("normal ~ x + (1|area)", sample, weights="w")
    line = model.predict(pd.DataFrame({"area": [1], "x": 1.0})).item()
    assert_like_plain(job_of(model, census, [gs.Headcount(line), gs.PovertyGap(line)], [1]))


@pytest.mark.parametrize("listed, route", [(True, None), (False, None), (False, Route.DRAWN)])
def test_six_clusters_decide_a_ginis_variance(listed, route):
    sample, census = population(units=1500, areas=20, sampled=60, cluster_sd=0.17, clusters=6)
    model = log_fit(sample, "(1|area) + (1|cluster)")
    options = {} if listed else {"cluster_size": 250}
    job = job_of(model, census if listed else census.drop(columns="cluster"), ["gini"], [0], **options)
    assert routes_of(job) == Route.INTEGRATED
    assert_like_plain(job, route)


def test_large_weighted_cells_have_the_moments_of_their_units():
    """They are not drawn one by one, so closed forms are the reference."""
    sample, census = population(units=12, areas=30, sampled=12, cluster_sd=0.4, clusters=3)
    cells = census.query("area == 0").drop(columns="cluster").assign(n=500, members=lambda rows: 1 + rows["id"] % 4)
    options = {"counts": "n", "weights": "members", "cluster_size": 1500}
    model = log_fit(sample, "(1|area) + (1|cluster)")
    spread = model.sigma**2 + sum(block.iloc[0, 0] for block in model.varcorr().values())
    expected = np.average(np.exp(model.predict(cells, re_form="NA") + spread / 2), weights=cells["members"])
    assert moments(job_of(model, cells, ["mean"], [0], **options), True)[0] == pytest.approx(expected, rel=0.005)

    model = gs.fit("normal ~ x", sample)
    squared_shares = (cells["members"] ** 2).sum() / cells["members"].sum() ** 2 / 500
    job = job_of(model, cells, ["mean"], [0], counts="n", weights="members")
    assert moments(job, True)[1] == pytest.approx(model.sigma**2 * squared_shares)


def test_weighted_chains_follow_the_weighted_posterior():
    """Within an area the weights are scaled to add up to its effective size."""
    sample, census = population(units=40, areas=50, sampled=5)
    sample = sample.assign(w=np.where(sample["id"] % 40 == 0, 12.0, 1.0))
    model = gs.fit("count ~ x + (1|area)", sample, "poisson", design=gs.SurveyDesign("w"))
    found = moments(job_of(model, census, ["mean"], range(1, 9), finite=False), True, draws=6000)
    effects = model.theta[0] * np.linspace(-8, 8, 2001)
    for area, estimate, variance in zip(range(1, 9), *found, strict=True):
        seen = sample[sample["area"] == area]
        local = seen["w"] * seen["w"].sum() / (seen["w"] ** 2).sum()
        rates = np.exp(model.predict(seen, re_form="NA").to_numpy()[:, None] + effects)
        loglik = local.to_numpy() @ stats.poisson.logpmf(seen[["count"]], rates)
        weights = special.softmax(loglik - (effects / model.theta[0]) ** 2 / 2)
        means = np.exp(model.predict(census[census["area"] == area], re_form="NA")).mean() * np.exp(effects)
        assert estimate == pytest.approx(weights @ means, rel=0.01)
        assert variance == pytest.approx(weights @ (means - weights @ means) ** 2, rel=0.06)


def test_a_response_that_is_negative_throughout_has_the_mirrored_gini():
    sample, census = population(areas=8)
    positive, negative = (
        gs.small_area(gs.fit(f"I({sign}normal) ~ x + (1|area)", sample), gs.Census(census), indicator="gini", **NAIVE)
        for sign in "+-"
    )
    assert_allclose(values(negative), -values(positive), rtol=1e-3)


def quintile_share(y):
    return y[y > np.quantile(y, 0.8)].sum() / y[y <= np.quantile(y, 0.2)].sum()


def near_zero(power, level):
    """Incomes whose power is normal, `level` above zero, in areas that differ widely."""
    sample, census = population(units=700, areas=20, sampled=15)
    effects = np.random.default_rng(5).normal(size=20)
    sample = sample.assign(y=np.abs(level + 2 * (sample["normal"] - 4) + 0.8 * effects[sample["area"]]) ** (1 / power))
    return gs.fit("y ~ x + (1|area)", sample, transform=gs.BoxCox(power)), gs.Census(census)


@pytest.mark.parametrize("power", [0.25, 0.5])
def test_a_positive_power_that_can_reach_zero_does_not_blow_the_quintile_share_up(power):
    model, census = near_zero(power, 7)
    table = gs.small_area(
        model, census, indicator=["quintile_share", quintile_share], areas=[0], draws=2000, **NAIVE
    ).table
    built_in, simulated = table.itertuples()
    assert built_in.estimate == pytest.approx(simulated.estimate, abs=0.1 * simulated.se)
    assert built_in.se == pytest.approx(simulated.se, rel=0.2)


def test_a_headcount_leaves_out_the_units_that_a_transform_holds_at_its_line():
    sample, census = population(units=50)
    sample = sample.assign(share=np.sin(np.clip(sample["normal"] - 2.8, 0, np.pi / 2)) ** 2)
    model = gs.fit("share ~ x + (1|area)", sample, transform="arcsin")
    found = gs.small_area(model, gs.Census(census), indicator=gs.Headcount(1), areas=[0], **NAIVE)
    sd = np.sqrt(model.sigma**2 + model.varcorr()["area"].iloc[0, 0])
    expected = stats.norm.cdf(np.pi / 2, model.predict(census[:50], re_form="NA"), sd).mean()
    assert expected < 0.9 and values(found) == pytest.approx(expected)


def test_a_regions_gini_allows_for_the_effects_that_its_clusters_share():
    sample, census = population(units=180, areas=50, sampled=36, cluster_sd=0.08, clusters=6, area_sd=0.17)
    sample, census = (rows.assign(district=rows["area"], area=rows["area"] // 25) for rows in (sample, census))
    job = job_of(log_fit(sample[sample["area"] == 1], "(1|district) + (1|cluster)"), census, ["gini"], [0])
    assert routes_of(job) == Route.INTEGRATED
    assert_like_plain(job)


def test_small_unlisted_clusters_weigh_on_their_units_own_distances():
    sample, census = population(units=600, areas=20, sampled=60, cluster_sd=0.25, clusters=10)
    job = job_of(
        log_fit(sample, "(1|area) + (1|cluster)"), census.drop(columns="cluster"), ["gini"], [0], cluster_size=2
    )
    assert routes_of(job) == Route.INTEGRATED
    assert_allclose(moments(job, False)[1], moments(job, True, draws=10_000)[1], rtol=0.07)


def test_precisions_that_share_a_class_keep_their_own_variances():
    sample, census = (rows.assign(w=1.0) for rows in population(units=600, areas=10))
    sample = sample.assign(w=np.resize([0.5, 1.0, 2.0], len(sample)))
    census = census.assign(w=np.where(census["area"] == 1, 0.92, 1.09))
    job = job_of(log_fit(sample, weights="w"), census, ["gini"], [1, 2])
    assert (routes_of(job) == Route.INTEGRATED).all()
    estimate, (plain_estimate, variance) = moments(job, False)[0], moments(job, True)
    assert (np.abs(estimate - plain_estimate) < 0.08 * np.sqrt(variance)).all()


def test_an_areas_effective_size_counts_the_observed_units_weights():
    sample, census = population(units=50, areas=8)
    census = census.assign(members=np.where(census["id"].isin(sample["id"]), 4, 1))
    found = study.set_up(job_of(log_fit(sample), census, ["gini"], [1], id="id", weights="members"), False)
    areas = found.problem.predictor.scene.areas
    assert (
        areas.size[found.shown] == pytest.approx((20 * 4 + 30) ** 2 / (20 * 16 + 30)) and not areas.equal[found.shown]
    )


def test_weights_correct_the_unit_variance_after_selection_on_the_tails():
    _, census = population(units=1500, areas=20)
    errors = census["normal"] - 0.3 * census["x"]
    errors -= errors.groupby(census["area"]).transform("mean")
    chance = np.where(np.abs(errors) > 0.5, 0.2, 0.05)
    sample = census.assign(w=1 / chance)[np.random.default_rng(0).random(len(census)) < chance]
    model = log_fit(sample, design=gs.SurveyDesign("w"))
    found = gs.small_area(model, gs.Census(census), indicator="gini", **NAIVE)
    truth = gs.direct_estimates("y", census, "area", indicator="gini")["direct"]
    assert model.sigma > 0.5 and values(found).mean() == pytest.approx(truth.mean(), rel=0.03)


def test_a_shifted_response_that_is_mostly_negative_keeps_its_ratio():
    sample, census = population(units=100, areas=8)
    model = gs.fit("y ~ x + (1|area)", sample.assign(y=sample["y"] - 200), transform=gs.Log(200))
    options = {"indicator": ["quintile_share", quintile_share], "areas": [1], **NAIVE}
    built_in, simulated = values(gs.small_area(model, gs.Census(census, id="id"), **options))
    assert built_in == pytest.approx(simulated)


def test_a_variance_that_one_draw_of_a_slope_decides_is_named():
    sample, census = population(units=100, areas=20, sampled=40, slope_sd=0.2)
    model = gs.fit("count ~ x + (x|area)", sample, "poisson")
    far = gs.Census(census.assign(x=census["x"].where(census["id"] != 0, 25.0)))
    with pytest.warns(gs.UncertaintyWarning, match=r"area\(s\) 0, one of 200 simulated populations decides"):
        gs.small_area(model, far, areas=[0], **NAIVE)


@pytest.mark.filterwarnings("ignore::glmmsae.DataWarning")
@pytest.mark.parametrize("alpha", [1, 2])
def test_a_gap_counts_in_full_however_far_a_unit_is_below_the_line(alpha):
    sample, census = population(units=50, areas=10)
    model = gs.fit("normal ~ x + (1|area)", sample)
    far = gs.Census(census.assign(x=-1000.0))
    mean, gap = (values(gs.small_area(model, far, indicator=item, **NAIVE)) for item in ("mean", gs.FGT(5, alpha)))
    assert_allclose(gap, (1 - mean / 5) ** alpha, rtol=1e-4)


def test_an_observed_outlier_where_the_back_transform_is_steep():
    sample, census = population(units=700, areas=8)
    sample = sample.assign(y=1 / (0.01 - 0.001 * (sample["normal"] - sample["normal"].mean())))
    sample.iloc[0, sample.columns.get_loc("y")] = 6000.0
    model = gs.fit("y ~ x + (1|area)", sample, transform=gs.BoxCox(-1.0))
    assert_like_plain(job_of(model, census, ["gini", "quintile_share"], [0], id="id"))


def test_a_lognormal_mean_whose_tail_is_too_heavy_to_simulate():
    """An unsampled area's variance has a closed form: Cov(y, y') = E y E y' (exp Cov(log y, log y') - 1)."""
    sample, census = (rows.assign(w=np.exp(np.sin(rows["id"]))) for rows in population(units=60, areas=10))
    model = log_fit(sample[sample["area"] > 0], weights="w")
    own = census[census["area"] == 0].assign(w=lambda rows: rows["w"] / 4)
    covariance = (model.theta[0] * model.sigma) ** 2 + np.diag(model.sigma**2 / own["w"])
    means = np.exp(model.params.iloc[0] + model.params["x"] * own["x"].to_numpy() + np.diag(covariance) / 2)
    _, variance = moments(job_of(model, own, ["mean"], [0]), plain=False)
    assert_allclose(variance, means @ np.expm1(covariance) @ means / len(own) ** 2, rtol=0.03)
