import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, values, variance_of, world
from numpy.testing import assert_allclose
from scipy import stats

import glmmsae as gs
from glmmsae.families.arguments import as_family
from glmmsae.families.inversion import binomial_quantile, count_quantile
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty import cutoffs
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates
from glmmsae.unit_level.sampling.samplers import Sampler

ANY_MODEL = list(gs.mse.BY_NAME)[:11]
FAMILIES = [("binary", "binomial"), ("count", "poisson"), ("normal", "gaussian")]


@pytest.fixture
def logit():
    sample, census = world()
    return gs.fit("binary ~ x + (1|area)", sample, "binomial"), gs.Census(census, id="id")


@pytest.mark.parametrize("method", ANY_MODEL)
@pytest.mark.parametrize(("response", "family"), FAMILIES)
def test_with_many_areas_every_mse_matches_the_real_errors(response, family, method):
    sample, census = world(3, sizes=(0, 3, 8) * 200, units=20, sd=0.5)
    model = gs.fit(f"{response} ~ x + (1|area)", sample, family)
    option = gs.mse.DoubleBootstrap(2) if method == "double_bootstrap" else method
    with quietly():
        table = gs.small_area(model, gs.Census(census, id="id"), mse=option, interval=None, replicates=200).table
    squares = (table["estimate"] - census.groupby("area")[response].mean()) ** 2
    assert abs(table["mse"].mean() - squares.mean()) < 3 * squares.sem() + 0.05 * squares.mean()
    taylor = values(gs.small_area(model, gs.Census(census, id="id"), interval=None), "mse")
    assert table["mse"].mean() == pytest.approx(taylor.mean(), rel=0.1)


@pytest.mark.parametrize("population", ["fixed", "random", "sample only", "sample", "size"])
@pytest.mark.parametrize(("response", "family"), FAMILIES)
def test_covariate_error_reaches_the_taylor_mse_and_the_bootstrap(response, family, population):
    sample, census = (
        frame.assign(w=np.random.default_rng(0).normal(size=9000)[frame["id"]])
        for frame in world(4, (2, 3, 10) * 100, 30, 0.4)
    )
    model = gs.fit(f"{response} ~ x + w + (1|area)", sample, family)
    second, true = (
        rows.groupby("area", as_index=False)[["x", "w"]].mean() for rows in (census.groupby("area").tail(1), census)
    )
    given = {
        "fixed": gs.EstimatedMeans(second, n=1), "random": gs.EstimatedMeans(second, n=1, random=True),
        "sample only": gs.EstimatedMeans(None, random=True), "sample": None, "size": gs.AreaMeans(true, size=30),
    }[population]  # fmt: skip
    result = gs.small_area(model, given, mse="bootstrap", replicates=60)
    taylor, known = (
        values(result.using(mse="taylor"), "mse"),
        values(gs.small_area(model, gs.AreaMeans(true), interval=None), "mse"),
    )
    assert values(result, "mse").mean() == pytest.approx(taylor.mean(), rel=0.15)
    assert population == "size" or taylor.mean() > 1.05 * known.mean()


def evidence(first, second=None, kind="telescoping", analytic=None):
    """One target, estimated as zero, whose replicates have the given errors."""

    def level(errors, terms):
        return Level(
            np.array(errors, float)[:, None],
            np.zeros((len(errors), 1)),
            None if terms is None else np.array(terms, float)[:, None],
        )

    one, two = analytic or (None, None)
    found = Replicates(level(first, one), None if second is None else level(second, two), kind, 1, None, None, 0, 0)
    return Evidence(
        np.zeros(1), None, np.full(1, 4.0), Range(np.full(1, -np.inf), np.full(1, np.inf), np.zeros(1)), found
    )


@pytest.mark.parametrize(
    ("method", "second", "expected"),
    [
        (gs.mse.Bootstrap(), [1, 1], 5),
        (gs.mse.Telescoping(), [2, 2], 6),
        (gs.mse.Telescoping(), [1, 1], 8),
        (gs.mse.Telescoping(), [3, 3], 0.83 * 5),
        (gs.mse.Telescoping(bounds=None), [1, 1], 9),
        (gs.mse.BootstrapTaylor(), [1, 1], 5 - (3 - 4)),
        (gs.mse.TelescopingTaylor(), [1, 1], 5 - (3 * 3 - 2.5 - 2 * 4)),
    ],
)
def test_bootstrap_formulas_by_hand(method, second, expected):
    assert method.from_evidence(evidence([1, 3], second, analytic=([2, 4], [2, 3]))).values[0] == pytest.approx(
        expected
    )


def test_a_negative_mse_is_replaced_and_reported():
    with pytest.warns(gs.UncertaintyWarning, match="negative"):
        assert gs.mse.Telescoping(bounds=None).from_evidence(evidence([1, 3], [9, 9])).values[0] == 5


def test_percentile_and_pivot_cutoffs_by_hand():
    found = evidence(np.arange(1, 101) * (-1) ** np.arange(100), analytic=([25] * 100, None))
    assert gs.interval.Percentile().bounds(found, None, 0.9).upper[0] == 91
    assert gs.interval.Pivot(guarded=False).bounds(found, None, 0.9).lower[0] == pytest.approx(-91 / 5 * 2)


@pytest.mark.parametrize("calibration", ["fast", "averaging", "local"])
def test_calibration_undoes_a_shrinking_scale(calibration):
    """Each level is 10% narrower than the one above, so the truth is the first level over 0.9."""
    scores = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    bounds = gs.interval.DoublePercentile(calibration=calibration).bounds(
        evidence(0.9 * scores, 0.81 * scores), None, 0.9
    )
    assert bounds.upper[0] == pytest.approx(1.645, rel=0.025)


def test_the_student_summary_recovers_a_t_distribution():
    scale, df = cutoffs.student_fit(0.8 * stats.t.ppf([[0.95], [0.975], [0.995]], [3, 7, 20]))
    assert_allclose(scale, 0.8, rtol=0.01)
    assert_allclose(df, [3, 7, 20], rtol=0.02)


def test_other_levels_and_kinds_need_no_new_bootstrap(logit):
    result = gs.small_area(*logit, interval=gs.interval.Student(double=True))
    table = result.table
    margin = table["scale"] * stats.t.ppf(0.9, table["df"])
    assert_allclose(result.interval(0.8)["upper"], np.minimum(table["estimate"] + margin, 1))
    assert_allclose(
        result.interval(0.9, "pivot")["lower"], values(gs.small_area(*logit, interval="pivot", level=0.9), "lower")
    )
    link = result.interval(0.95, gs.interval.Pivot("link"))
    assert np.median((link["upper"] - link["lower"]) / (table["upper"] - table["lower"])) == pytest.approx(1, abs=0.15)
    with pytest.raises(gs.InputError, match="second-level"):
        result.using(mse="fast_double")


@pytest.mark.parametrize("method", ["bootstrap", "fast_double", "telescoping"])
def test_the_monte_carlo_error_is_the_spread_over_seeds(logit, method):
    option = method if method == "bootstrap" else gs.mse.BY_NAME[method](bounds=None)
    with quietly():
        results = [gs.small_area(*logit, mse=option, interval=None, replicates=100, seed=seed) for seed in range(12)]
    spread = np.var([values(result, "mse") for result in results], axis=0, ddof=1).mean()
    assert np.mean([result.monte_carlo_se**2 for result in results]) == pytest.approx(spread, rel=0.3)


def test_the_best_second_level_is_near_a_half_when_fits_hardly_vary():
    """With known parameters both levels have one variance V, and (3.23) is the root of V / 4V."""
    sample, census = world(sizes=(10,) * 400, units=10)
    result = gs.small_area(
        gs.fit("normal ~ x + (1|area)", sample),
        gs.Census(census, finite=False),
        mse=gs.mse.DoubleBootstrap(4),
        replicates=200,
    )
    assert result.best_second_level == pytest.approx(0.5, rel=0.1)


def test_the_jackknife_by_hand():
    sample, census = world(sizes=(3, 8, 20) * 4)
    formula, means = "normal ~ x + (1|area)", census.groupby("area")["x"].mean()
    own = sample.groupby("area").agg(y=("normal", "mean"), x=("x", "mean"), n=("x", "size"))

    def predicted(fit):
        gamma = variance_of(fit) / (variance_of(fit) + fit.sigma**2 / own["n"])
        a, b = fit.params
        return np.array([a + b * means + gamma * (own["y"] - a - b * own["x"]), (1 - gamma) * variance_of(fit)])

    model = gs.fit(formula, sample)
    full = predicted(model)
    changes = np.array([predicted(gs.fit(formula, sample[sample["area"] != area])) for area in range(12)]) - full
    expected = full[1] + 11 / 12 * (changes[:, 0] ** 2 - changes[:, 1]).sum(axis=0)
    assert_allclose(
        values(gs.small_area(model, gs.Census(census, finite=False), mse="jackknife", interval=None), "mse"),
        expected,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("spread", {"family": "negative_binomial"}),
        ("amount", {"family": "gamma", "link": "log"}),
        ("binary", {"family": "binomial", "nagq": 0}),
    ],
)
def test_other_families_resample(data, formula, options):
    model, census = gs.fit(f"{formula} ~ x + (1|area)", data, **options), gs.Census(data, excludes_sample=True)
    taylor = values(gs.small_area(model, census, interval=None), "mse")
    jackknife = values(gs.small_area(model, census, mse="jackknife", interval=None), "mse")
    assert np.median(jackknife / taylor) == pytest.approx(1, abs=0.25)
    # If the replicates' errors are as large as their Taylor MSEs say, the pivot's cutoff is the normal one.
    pivot = gs.small_area(model, census, interval=gs.interval.Pivot(guarded=False), level=0.68, replicates=60).table
    assert np.median((pivot["upper"] - pivot["estimate"]) / pivot["se"]) == pytest.approx(1, abs=0.2)


def test_the_seed_alone_decides_the_numbers(logit):
    options = {"mse": "telescoping", "replicates": 120}
    expected = gs.small_area(*logit, n_jobs=1, **options).table
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as processes:
        for where in ({"n_jobs": 4}, {"executor": threads}, {"executor": processes}):
            pd.testing.assert_frame_equal(gs.small_area(*logit, **options, **where).table, expected, check_exact=True)
    assert not gs.small_area(*logit, seed=1, **options).table.equals(expected)


@pytest.mark.parametrize("failures", [1, 3])
def test_failed_fits_are_counted_and_past_five_percent_are_an_error(logit, monkeypatch, failures):
    estimate = Sampler.estimate

    def failing(self, samples):
        fits = estimate(self, samples)
        fits.failed[:failures] = True
        return fits

    monkeypatch.setattr(Sampler, "estimate", failing)
    if failures == 1:
        with pytest.warns(gs.UncertaintyWarning, match="8 of 400"):
            assert gs.small_area(*logit).failed == 8
    else:
        with pytest.raises(gs.ReplicateError, match="24 of 400"):
            gs.small_area(*logit)


def test_progress_goes_to_standard_error(logit, capsys):
    gs.small_area(*logit, progress=True)
    captured = capsys.readouterr()
    assert "100%" in captured.err and not captured.out


def test_an_interrupt_abandons_the_waiting_work():
    started = []

    def work(_, item):
        started.append(item)
        if item == 1:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        list(Workers(2).map(work, None, range(1000), 1000, ""))
    assert len(started) < 10


def test_draws_by_inversion_are_scipys_quantiles():
    uniform = np.random.default_rng(0).random((300, 1))
    mean = np.array([0.01, 1, 7, 79, 81, 5000])
    assert_allclose(count_quantile(uniform, mean, 0.0), stats.poisson.ppf(uniform, mean))
    assert_allclose(count_quantile(uniform, mean[:5], 0.5), stats.nbinom.ppf(uniform, 2, 2 / (2 + mean[:5])))
    trials, share = np.array([1, 5, 40, 900, 20_000]), np.array([0.3, 0.9, 0.5, 0.001, 0.4])
    assert_allclose(binomial_quantile(uniform, trials, share), stats.binom.ppf(uniform, trials, share))


@pytest.mark.parametrize(
    ("family", "variance"), [("binomial", 1.7), ("poisson", 4.2), ("negative_binomial", 9.0), ("gamma", 3.0)]
)
def test_area_totals_have_the_wanted_moments(family, variance):
    uniform = np.random.default_rng(0).random(200_000)
    totals = as_family(family, "log").draw_total(
        uniform, 10, np.full(len(uniform), 4.2), np.full(len(uniform), variance)
    )
    assert_allclose([totals.mean(), totals.var()], [4.2, variance], rtol=0.015)


@pytest.mark.parametrize("interval", ["wald", "percentile", "pivot", "student", gs.interval.Pivot(scale="link")])
def test_intervals_hold_only_values_that_the_observed_units_allow(interval):
    sample, census = world(sizes=(0, 7, 9, 10) * 8, units=10)
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    result = gs.small_area(
        model, gs.Census(census, id="id"), indicator=["mean", "total"], mse="bootstrap", interval=interval,
        replicates=100,
    )  # fmt: skip
    least = np.bincount(sample["area"], sample["binary"])
    most = least + 10 - np.bincount(sample["area"])
    assert (values(result, "lower") >= np.append(least / 10, least) - 1e-12).all()
    assert (values(result, "upper") <= np.append(most / 10, most) + 1e-12).all()
    # With one unit unknown, a 95% interval reaches at least one of its two outcomes.
    totals = result.table.query("indicator == 'total' and n == 9")
    assert (np.isclose(totals["lower"], least[2::4]) | np.isclose(totals["upper"], most[2::4])).all()
    own = result.roll_up({area: area for area in range(32)}).table.query("indicator == 'total'")
    assert (own["lower"] >= least - 1e-12).all() and (own["upper"] <= most + 1e-12).all()


def test_a_total_of_counts_is_at_least_the_observed_total():
    sample, census = world(sizes=(9, 10) * 15, units=10)
    model = gs.fit("count ~ x + (1|area)", sample, "poisson")
    table = gs.small_area(model, gs.Census(census, id="id"), indicator="total", interval="wald").table
    assert_allclose(
        table["lower"],
        np.maximum(table["estimate"] - 1.959964 * table["se"], sample.groupby("area")["count"].sum()),
        atol=1e-5,
    )
