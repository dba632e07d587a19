"""The fast routes against the plain predictor, and each against draws that are made here."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import POINTS, quietly, values
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats
from unit_level.populations import NAIVE, job_of, population, routes_of

import glmmsae as gs
from benchmarks import routes as study
from glmmsae.population import cells
from glmmsae.runtime.random_streams import stream
from glmmsae.unit_level.general.effect_draws import standard_normals
from glmmsae.unit_level.general.route import Route

pytestmark = pytest.mark.filterwarnings("ignore::glmmsae.SingularFitWarning")

DEFINITIONS = {
    "mean": lambda y: y.mean(axis=-1),
    gs.Quantile(0.1): lambda y: np.quantile(y, 0.1, axis=-1),
    gs.Quantile(0.5): lambda y: np.quantile(y, 0.5, axis=-1),
    gs.Gini(): lambda y: np.sort(y) @ (2 * np.arange(1, (n := y.shape[-1]) + 1) - n - 1) / n / y.sum(axis=-1),
    gs.QuintileShare(): lambda y: (
        (y * (y > np.quantile(y, 0.8, axis=-1, keepdims=True))).sum(axis=-1)
        / (y * (y <= np.quantile(y, 0.2, axis=-1, keepdims=True))).sum(axis=-1)
    ),
}


def populations_of(model, sample, census, area, draws, inverse=np.exp):
    """Draws of one area's values, from the dense normal posterior of its effects. Sampled units keep theirs."""
    generator, response = np.random.default_rng(1), model.formula.split()[0]
    seen = sample[sample["area"] == area]
    unseen = census[(census["area"] == area) & ~census["id"].isin(seen["id"])]
    G = model.varcorr()["area"].to_numpy()
    X, X_seen = (np.column_stack([np.ones(len(rows)), rows["x"]]) for rows in (unseen, seen))
    Z, Z_seen = X[:, : len(G)], X_seen[:, : len(G)]
    gain = np.linalg.solve(Z_seen @ G @ Z_seen.T + model.sigma**2 * np.eye(len(seen)), Z_seen @ G).T
    on_scale = np.log(seen[response]) if inverse is np.exp else seen[response]
    effects = generator.multivariate_normal(gain @ (on_scale - X_seen @ model.params), G - gain @ Z_seen @ G, draws)
    y = inverse(generator.normal(X @ model.params.to_numpy() + effects @ Z.T, model.sigma))
    return np.hstack([y, np.tile(seen[response], (draws, 1))])


def assert_moments(model, census, area, drawn, indicators=tuple(DEFINITIONS)):
    """Within four simulation errors, allowing as much again for a route that draws."""
    with quietly():
        found = gs.small_area(
            model, gs.Census(census, id="id"), indicator=list(indicators), areas=[area], draws=len(drawn), **NAIVE
        )
    reference = np.array([DEFINITIONS[item](drawn) for item in indicators])
    squares = (reference - reference.mean(axis=1, keepdims=True)) ** 2
    for column, each in (("estimate", reference), ("mse", squares)):
        error = each.std(axis=1) * np.sqrt(2 / len(drawn))
        assert (np.abs(values(found, column) - each.mean(axis=1)) < 4 * error).all(), column


@pytest.mark.parametrize("seed", range(6))
def test_the_routes_agree_on_untidy_populations(seed):
    found = study.compare(seed).dropna()
    assert len(found) >= 7 and (found["z"].abs() < study.LIMIT).all()


# The faults that one shared grid and one factor had


def test_a_heavy_tailed_covariate():
    sample, census = population(covariate=lambda generator, size: np.exp(2 * generator.normal(size=size)) / 0.3)
    model = gs.fit("normal ~ x + (1|area)", sample)
    assert_moments(model, census, 1, populations_of(model, sample, census, 1, 1500, inverse=lambda y: y))


@pytest.mark.parametrize("units", [499, 501])
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_an_observed_outlier_counts_in_full_on_both_sides_of_the_threshold(units, factor):
    sample, census = population(units=units + 20)
    sample = sample.assign(y=sample["y"] * np.where(sample["id"] == sample["id"].min(), factor, 1))
    model = gs.fit("y ~ x + (1|area)", sample, transform="log")
    assert_moments(model, census, 1, populations_of(model, sample, census, 1, 1500))


@pytest.mark.parametrize("units", [500, 501])
@pytest.mark.parametrize("area", [0, 1])
def test_a_random_slope_on_both_sides_of_the_threshold(units, area):
    sample, census = population(units=units + 20 * area, slope_sd=0.3)
    model = gs.fit("y ~ x + (x|area)", sample, transform="log")
    assert_moments(model, census, area, populations_of(model, sample, census, area, 1500))


@pytest.mark.parametrize("units", [300, 800])
def test_recoding_a_binary_slope_moves_nothing(units):
    sample, census = population(units=units, slope_sd=0.6, covariate=lambda own, size: 1.0 * (own.random(size) < 0.9))
    found = []
    for recoded in (lambda rows: rows, lambda rows: rows.assign(x=1 - rows["x"])):
        model = gs.fit("y ~ x + (x|area)", recoded(sample), transform="log")
        found.append(gs.small_area(model, gs.Census(recoded(census)), indicator="gini", areas=[0, 1], **NAIVE).table)
    # Four times the error of a difference between two sets of 200 independent draws.
    assert (np.abs(found[0]["estimate"] - found[1]["estimate"]) < 0.4 * found[0]["se"]).all()
    assert_allclose(found[0]["estimate"], found[1]["estimate"], rtol=0.02)


def test_a_slope_on_a_covariate_far_from_zero_keeps_its_route_and_its_numbers():
    sample, census = population(units=1500, areas=12, slope_sd=0.15)
    found = []
    for origin in (0, 2000):
        model = gs.fit("y ~ x + (x|area)", sample.assign(x=sample["x"] + origin), transform="log")
        job = job_of(model, census.assign(x=census["x"] + origin), ["mean", "gini"])
        assert (routes_of(job) == Route.DRAWN).all()
        found.append(gs.small_area(model, job.population, indicator=job.indicators, areas=job.areas, **NAIVE).table)
    assert (np.abs(found[0]["estimate"] - found[1]["estimate"]) < 0.4 * found[0]["se"]).all()


@pytest.mark.parametrize("change", [{"x": 300.0}, {"x": -1e5}, {"w": 1e-4}, {"w": 1e6}, {"line": 1e7}])
def test_an_extreme_row_touches_no_other_area(change):
    sample, census = (rows.assign(w=1 + rows["id"] % 2, line=3.5 + rows["id"] % 3 / 4) for rows in population(areas=8))
    model = gs.fit("normal ~ x + (1|area)", sample, weights="w")
    odd = census.assign(**{name: census[name].where(census["id"] != 0, value) for name, value in change.items()})
    options = {"indicator": [gs.Headcount("line"), gs.Quantile(0.1), "gini"], "replicates": 10, "areas": [0, 1, 2]}
    with quietly():
        before, after = (gs.small_area(model, gs.Census(rows), **options).table for rows in (census, odd))
    assert_frame_equal(after[after["area"] > 0], before[before["area"] > 0], rtol=1e-9)
    assert not np.allclose(after["estimate"], before["estimate"], rtol=1e-9)


# Ratios


def shifted_incomes(shift):
    sample, census = population(units=100, areas=30, sampled=8)
    with quietly():
        return gs.fit("y ~ x + (1|area)", sample.assign(y=sample["y"] - shift), transform=gs.Log(shift)), census


def test_a_denominator_that_can_reach_zero_gives_errors_that_do_not_follow_the_seed():
    model, census = shifted_incomes(4)
    options = {"indicator": "quintile_share", "areas": range(6), "replicates": 200}
    with quietly():
        errors = np.array(
            [values(gs.small_area(model, gs.Census(census), seed=seed, **options), "se") for seed in range(3)]
        )
    assert (errors.max(axis=0) < 1.5 * errors.min(axis=0)).all()


def test_a_floor_is_a_quarter_of_the_denominator_and_is_named_where_it_matters():
    model, census = shifted_incomes(7)
    drawn = np.sort(populations_of(model, census[:0], census, 0, 4000) - 7)
    bottom, top = drawn[:, :20].sum(axis=1), drawn[:, 80:].sum(axis=1)
    held = top / np.maximum(bottom, bottom.mean() / 4)
    assert (bottom < bottom.mean() / 4).mean() > 0.1
    with pytest.warns(gs.UncertaintyWarning, match=r"area\(s\) 0 the denominator of 'quintile_share'"):
        found = gs.small_area(model, gs.Census(census), indicator="quintile_share", areas=[0], draws=4000, **NAIVE)
    assert_allclose(found.table.loc[0, ["estimate", "se"]].astype(float), [held.mean(), held.std()], rtol=0.1)


def test_a_small_shift_puts_no_floor_in_the_way():
    sample, census = population(units=30, sampled=5)
    model = gs.fit("y ~ x + (1|area)", sample, transform=gs.Log(1e-6))
    assert_moments(model, census, 0, populations_of(model, sample, census, 0, 3000), [gs.Gini(), gs.QuintileShare()])


def test_a_function_without_a_variance_is_named():
    sample, census = population(units=30, sampled=5)
    with pytest.warns(gs.UncertaintyWarning, match="one of 200 simulated populations decides the variance of 'odd'"):
        gs.small_area(gs.fit("normal ~ x + (1|area)", sample), gs.Census(census), indicator=odd, **POINTS)


def odd(y):
    return 1 / (y.mean() - 4)


# Posteriors that are not normal


@pytest.mark.parametrize("plain", [False, True])
def test_sparse_counts_have_the_variance_of_their_skewed_posterior(plain):
    sample, census = population(units=50, areas=60, sampled=4)
    model = gs.fit("count ~ x + (1|area)", sample, "poisson")
    twins = census.assign(twin=census["area"])  # another name for the areas takes the general predictor
    job = job_of(model, twins, ["mean"], range(12), finite=False)
    if plain:
        problem = (found := study.set_up(job, True, 4000)).problem
        variances = problem.predict(problem.sample, problem.fitted, True).leading[0, found.shown]
    else:
        with quietly():
            variances = values(
                gs.small_area(model, job.population, area="twin", areas=job.areas, draws=4000, **NAIVE), "mse"
            )
    effects = model.theta[0] * np.linspace(-8, 8, 2001)
    for area, variance in enumerate(variances):
        seen = sample[sample["area"] == area]
        rates = np.exp(model.params.iloc[0] + model.params["x"] * seen[["x"]].to_numpy() + effects)
        loglik = stats.poisson.logpmf(seen[["count"]], rates).sum(axis=0)
        weights = special.softmax(loglik - (effects / model.theta[0]) ** 2 / 2)
        means = np.exp(model.params.iloc[0] + model.params["x"] * census["x"][census["area"] == area]).mean() * np.exp(
            effects
        )
        assert variance == pytest.approx(weights @ (means - weights @ means) ** 2, rel=0.08), area


def test_stratified_draws_are_normal_and_have_a_better_mean():
    found = standard_normals(np.zeros(300, dtype=np.int64), np.arange(300), np.arange(400), 2, 300)
    assert stats.kstest(found[7].ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(found[7:150:11, :, 0].ravel(), found[7:150:11, :, 1].ravel())[0, 1]) < 0.05
    assert np.abs(np.corrcoef(found[:, :, 0].T) - np.eye(400)).mean() < 0.06
    assert found.mean(axis=0).std() < 0.3 / np.sqrt(300)


# The replicates


def replicate_job(name):
    everything = ["mean", gs.Headcount(15), gs.Quantile(0.3), "gini"]
    if name == "slopes":
        sample, census = population(slope_sd=0.2, areas=12)
        return job_of(
            gs.fit("y ~ x + (x|area)", sample, transform="log"), census, everything, [1, 2, 3], id="id"
        ), Route.DRAWN
    if name == "counts and slopes":
        sample, census = population(slope_sd=0.2, areas=12, units=60)
        return job_of(gs.fit("count ~ x + (x|area)", sample, "poisson"), census, ["total"], id="id"), Route.DRAWN
    if name == "small areas":
        sample, census = population(units=25, sampled=6)
        return job_of(gs.fit("y ~ x + (1|area)", sample, transform="log"), census, everything[2:], id="id"), Route.PLAIN
    sample, census = population(cluster_sd=0.25, clusters=20, sampled=60, areas=12)
    model = gs.fit("y ~ x + (1|area) + (1|cluster)", sample, transform="log")
    if name == "listed clusters":
        return job_of(model, census, everything, id="id"), Route.INTEGRATED
    size, route = (30, Route.INTEGRATED) if name == "unlisted clusters" else (200, Route.PLAIN)
    return job_of(model, census.drop(columns="cluster"), everything, cluster_size=size), route


@pytest.mark.parametrize(
    "name",
    ["slopes", "counts and slopes", "small areas", "listed clusters", "unlisted clusters", "few unlisted clusters"],
)
def test_at_known_parameters_the_replicates_err_by_their_posterior_variances(name):
    """No calibration stands between the true values, the estimates and the variances here."""
    job, route = replicate_job(name)
    assert (routes_of(job)[:, -1] == route).all()
    found, count = study.set_up(job, plain=False), 300
    problem = found.problem
    samples = problem.simulate(problem.fitted, [stream(0, k) for k in range(count)])
    known = problem.fitted.with_values(problem.fitted.values.repeat(count, axis=0))
    predicted = problem.predict(samples, known, True)
    shown = found.rows.columns_of(found.shown)
    # Replicates by indicators, with the three areas pooled.
    errors = (predicted.error / np.sqrt(predicted.leading.mean(axis=0) + 1e-300))[:, shown].reshape(count, -1, 3)
    for each, expected in ((errors.mean(axis=2), 0), ((errors**2).mean(axis=2), 1)):
        assert (np.abs(each.mean(axis=0) - expected) < 3.5 * stats.sem(each)).all()


def test_a_linear_mean_has_the_dense_posterior_variance_with_its_units_own():
    sample, census = (rows.assign(w=1 + rows["id"] % 3) for rows in population(0, 24, 12, 9, 0.2, 0.3, 4))
    model = gs.fit("normal ~ x + (x|area) + (1|cluster)", sample, weights="w")
    found = gs.small_area(model, gs.Census(census, id="id"), area="area", areas=[0, 1], **NAIVE)
    for area, variance in enumerate(values(found, "mse")):
        own = census[census["area"] == area]
        Z, same_cluster = np.column_stack([np.ones(24), own["x"]]), np.equal.outer(*[own["cluster"].to_numpy()] * 2)
        V = Z @ model.varcorr()["area"].to_numpy() @ Z.T + model.varcorr()["cluster"].iloc[0, 0] * same_cluster
        V += np.diag(model.sigma**2 / own["w"])
        seen = own["id"].isin(sample["id"]).to_numpy()
        given_sample = V - V[:, seen] @ np.linalg.solve(V[np.ix_(seen, seen)], V[seen])
        assert variance == pytest.approx(given_sample.mean(), rel=1e-5)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("slope_sd", [0.0, 0.2])
def test_the_guard_follows_each_indicators_slope(plain, slope_sd):
    """Under a log, shifting an area's predictor scales its mean and median, and leaves its Gini alone."""
    sample, census = population(slope_sd=slope_sd, areas=10)
    model = gs.fit(f"y ~ x + ({'x' if slope_sd else 1}|area)", sample, transform="log")
    found = study.set_up(job_of(model, census, ["mean", gs.Quantile(0.5), "gini"], [1]), plain)
    predicted = found.problem.predict(found.problem.sample, found.problem.fitted, True)
    mean, median, gini = (predicted.guard / (predicted.estimate**2 + 1e-300))[0, found.rows.columns_of(found.shown)]
    assert median == pytest.approx(mean, rel=0.1) and gini < 1e-4 * mean
    if not slope_sd:
        area, unit = model.varcorr()["area"].iloc[0, 0], model.sigma**2
        guarded = (area + np.sqrt(area**2 + 8 / (9 * (20 / (unit + 20 * area)) ** 2))) / 2
        assert mean == pytest.approx(1 / (1 / guarded + 20 / unit) - 1 / (1 / area + 20 / unit), rel=0.1)


# Where the routes meet other options


@pytest.fixture(scope="module")
def slopes():
    """Areas of 30 and 600 units, so that one job takes every route that draws."""
    sample, census = population(slope_sd=0.25, areas=14)
    census = census[(census["area"] < 2) | (census["id"] % 600 < 30)]
    return gs.fit("y ~ x + (x|area)", sample, transform="log"), sample, census


def test_drawn_routes_stream_and_can_be_sent_to_workers(slopes, monkeypatch):
    model, _, census = slopes
    options = {"indicator": ["mean", "gini"], "replicates": 8, "draws": 20, "mse": "bootstrap", "interval": None}
    expected = gs.small_area(model, gs.Census(census, id="id"), **options).table
    monkeypatch.setattr(cells, "SMALL_CELLS", 10)
    monkeypatch.setattr(cells, "PARTITION_CELLS", 100)
    evaluate = cells._evaluate_partition
    monkeypatch.setattr(cells, "_evaluate_partition", lambda _, item: evaluate(None, pickle.loads(pickle.dumps(item))))
    streamed = gs.small_area(model, gs.Census(census.sample(frac=1, random_state=0), id="id"), **options).table
    assert_frame_equal(streamed, expected, rtol=1e-6)


def test_the_plugin_under_slopes_holds_the_effects_at_their_modes(slopes):
    model, _, census = slopes
    found = gs.small_area(model, gs.Census(census), predictor="plugin", indicator="gini", areas=[0, 1], **POINTS)
    for area, estimate in enumerate(values(found)):
        centre = model.predict(census[census["area"] == area], allow_new_levels=True).to_numpy()
        drawn = DEFINITIONS[gs.Gini()](np.exp(np.random.default_rng(0).normal(centre, model.sigma, (1000, 600))))
        assert abs(estimate - drawn.mean()) < 4 * stats.sem(drawn)


@pytest.mark.parametrize("method", ["tilted", "jackknife", "residual_bootstrap"])
def test_other_mses_agree_with_the_bootstrap_where_effects_are_drawn(method):
    sample, census = population(slope_sd=0.25, areas=40, units=30, sampled=12)
    formula, options = (
        ("y", {"transform": "log"}) if method == "residual_bootstrap" else ("count", {"family": "poisson"})
    )
    model = gs.fit(f"{formula} ~ x + (1|area) + (0 + x|area)", sample, **options)
    with quietly():
        found, plain = (
            gs.small_area(model, gs.Census(census, id="id"), mse=name, interval=None, replicates=60, areas=range(1, 13))
            for name in (method, "calibrated")
        )
    assert np.median(values(found, "mse") / values(plain, "mse")) == pytest.approx(1, abs=0.3)


def test_fractional_counts_are_simulated_where_a_large_area_needs_it():
    sample, census = population(covariate=lambda generator, size: np.exp(2 * generator.normal(size=size)) / 0.3)
    model = gs.fit("normal ~ x + (1|area)", sample)
    options = {"indicator": ["gini", gs.Quantile(0.5)], "areas": [1], **NAIVE}
    whole, fractions = (gs.small_area(model, gs.Census(census.assign(n=n), counts="n"), **options) for n in (2, 1.9))
    assert (np.abs(values(fractions) - values(whole)) < 0.4 * values(whole, "se")).all()
    with pytest.raises(gs.InputError, match="whole numbers"):
        gs.small_area(model, gs.Census(census.assign(n=0.5), counts="n"), **options)
    with pytest.raises(gs.InputError, match="no grid can vouch for.*600,000,000 units.*extreme rows"):
        gs.small_area(model, gs.Census(census.assign(n=1e6), counts="n"), **options)


@pytest.mark.parametrize("terms", ["(1|area)", "(x|area) + (1|cluster)"])
def test_a_wholly_observed_census_gives_its_own_values(terms):
    census = population(units=20, areas=12, slope_sd=0.2, cluster_sd=0.2, clusters=4)[1].assign(line=20)
    model = gs.fit(f"y ~ x + {terms}", census, transform="log")
    indicators = [*DEFINITIONS, gs.Headcount("line")]
    table = gs.small_area(
        model, gs.Census(census, id="id"), area="area", indicator=indicators, replicates=20, level=0.8
    ).table
    assert_allclose(table["estimate"], table["direct"])
    assert (table["se"] < 1e-9).all()


def test_the_summary_counts_the_simulated_areas(slopes):
    model, _, census = slopes
    text = (
        gs.small_area(model, gs.Census(census), indicator=["mean", "gini"], areas=[0, 1, 5], **POINTS)
        .summary()
        .as_text()
    )
    assert "Simulated from 200 draws: estimates in 3 area(s), variances in 3." in text


def test_the_plugins_variance_adds_its_squared_distance(slopes):
    model, sample, census = slopes
    model = model.update("y ~ x + (1|area)")
    best, plugin = (
        gs.small_area(model, gs.Census(census, id="id"), predictor=name, indicator=["mean", gs.Headcount(12)], **NAIVE)
        for name in ("mmse", "plugin")
    )
    assert_allclose(values(plugin, "mse") - values(best, "mse"), (values(plugin) - values(best)) ** 2, rtol=0.05)


def test_without_a_census_the_covariates_error_scales_with_the_slope():
    """Under a log the mean's slope is the mean, and the sample's mean predictor has the variance var(x'beta) / n."""
    sample, _ = population(areas=40, units=30, sampled=30)
    model = gs.fit("y ~ x + (1|area)", sample, transform="log")
    known, sampled = (gs.small_area(model, source, **NAIVE) for source in (gs.Census(sample, finite=False), None))
    added = (values(sampled, "mse") - values(known, "mse")) / values(known) ** 2
    assert added.mean() == pytest.approx(model.params["x"] ** 2 * sample["x"].var() / 30, rel=0.05)


def test_a_replicates_error_is_that_of_an_estimate_with_many_draws():
    job, _ = replicate_job("small areas")
    problem = study.set_up(replace(job, areas=list(range(20))), plain=False, draws=4).problem  # two in each replicate
    samples = problem.simulate(problem.fitted, [stream(0, k) for k in range(400)])
    predicted = problem.predict(samples, problem.fitted.with_values(problem.fitted.values.repeat(400, axis=0)), True)
    gini_rows = slice(20, 40)
    assert (predicted.error**2)[:, gini_rows].mean() == pytest.approx(predicted.leading[:, gini_rows].mean(), rel=0.08)
