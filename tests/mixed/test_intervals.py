"""Intervals for a fit's parameters, and degrees of freedom, against closed forms and dense likelihoods."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmmsae as gs
from glmmsae.mixed.inference import parameter_intervals
from glmmsae.mixed.inference.bootstrap import Bootstrap

AREAS = 8
SIZE = 5


@pytest.fixture(scope="module")
def balanced():
    """A split plot: `between` and `f` are constant in each area, and `within` is centred in each."""
    generator = np.random.default_rng(4)
    area = np.repeat(np.arange(AREAS), SIZE)
    data = pd.DataFrame({"area": area, "between": area % 2 - 0.5, "within": np.tile(np.arange(SIZE) - 2.0, AREAS)})
    mean = 10 + data["between"] + 0.3 * data["within"] + generator.normal(0, 6, AREAS)[area]
    return data.assign(y=generator.normal(mean, 3))


# Satterthwaite


def test_a_split_plot_has_its_classical_degrees_of_freedom(balanced):
    model = gs.fit("y ~ between + within + (1|area)", balanced)
    freedom = np.array([AREAS - 2, AREAS - 2, AREAS * (SIZE - 1) - 1])
    tests = model.satterthwaite()
    assert_allclose(tests["df"], freedom, rtol=1e-4)
    assert_allclose(tests["Pr(>|t|)"], 2 * stats.t.sf(model.tvalues.abs(), freedom), rtol=1e-3)
    tidy = model.tidy(0.9)
    assert_allclose(tidy["p_value"], tests["Pr(>|t|)"])
    assert_allclose(
        tidy[["conf_low", "conf_high"]].T, stats.t.interval(0.9, freedom, model.params, model.bse), rtol=1e-4
    )


def test_a_joint_test_has_the_mean_of_its_parts(balanced):
    found = gs.fit("y ~ between + within + (1|area)", balanced).f_test("between = 0, within = 0")
    parts = [stats.f.mean(1, freedom) for freedom in (AREAS - 2, AREAS * (SIZE - 1) - 1)]
    assert stats.f.mean(2, found.df_denom) == pytest.approx(np.mean(parts), rel=1e-5)


@pytest.mark.parametrize(("method", "freedom"), [("reml", AREAS * SIZE - 2), ("ml", AREAS * SIZE)])
def test_a_plain_regression_has_its_residual_degrees_of_freedom(balanced, method, freedom):
    assert_allclose(gs.fit("y ~ within", balanced, method=method).satterthwaite()["df"], freedom)


# Profiles


def least(deviance, start):
    return optimize.minimize(deviance, start, method="BFGS").fun


def test_each_limit_of_a_random_slope_raises_the_deviance_by_the_cutoff():
    generator = np.random.default_rng(1)
    x = np.array([0.0, 10, 20, 30, 40])
    X = np.column_stack([np.ones(5), x])
    y = generator.normal(generator.multivariate_normal([1, 0.1], [[9, 0.15], [0.15, 0.04]], 25) @ X.T, 1.5)
    data = {"y": y.ravel(), "x": np.tile(x, 25), "area": np.repeat(np.arange(25), 5)}
    limits = gs.fit("y ~ x + (x|area)", data).confint(level=0.9)
    assert limits.columns.tolist() == ["5 %", "95 %"]

    def deviance(values):
        """In the table's order."""
        first_sd, rho, second_sd, sigma, *beta = values
        G = np.outer([first_sd, second_sd], [first_sd, second_sd]) * [[1, rho], [rho, 1]]
        V = X @ G @ X.T + sigma**2 * np.eye(5)
        residuals = y - X @ beta
        return len(y) * np.linalg.slogdet(V)[1] + np.sum(residuals.T * np.linalg.solve(V, residuals.T))

    centre = limits.mean(axis=1).to_numpy()
    widths = np.ptp(limits.to_numpy(), axis=1) / 30  # small, so that the first steps stay in range
    lowest = least(lambda steps: deviance(centre + widths * steps), np.zeros(6))
    for held, ends in enumerate(limits.to_numpy()):
        assert ends[0] < ends[1]
        for end in ends:

            def profile(steps, held=held, end=end):
                return deviance(np.where(np.arange(6) == held, end, centre + widths * steps))

            assert least(profile, np.zeros(6)) - lowest == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)


def test_the_profile_of_a_negative_binomial_regression(data):
    model = gs.fit("spread ~ 1", data, "negative_binomial")
    mean = data["spread"].mean()  # the estimate at any size

    def deviance(size, mean):
        return -2 * stats.nbinom.logpmf(data["spread"], size, size / (size + mean)).sum()

    sizes, intercepts = model.confint().to_numpy()
    rises = [deviance(size, mean) for size in sizes]
    for intercept in intercepts:
        rises.append(optimize.minimize_scalar(deviance, bounds=(0.1, 10), args=(np.exp(intercept),)).fun)
    assert_allclose(np.array(rises) - deviance(model.size, mean), stats.chi2.ppf(0.95, 1), atol=1e-3)
    assert sizes[0] < model.size < sizes[1]


def test_the_profile_of_a_plain_regressions_coefficient(balanced):
    """With the variance profiled out, the deviance rises by n log(1 + t² / (n - p)), for the usual t statistic."""
    model = gs.fit("y ~ within", balanced[:8])
    t = (model.confint("within").iloc[0] - model.params["within"]) / model.bse["within"]
    assert_allclose(t, np.array([-1, 1]) * np.sqrt(6 * np.expm1(stats.chi2.ppf(0.95, 1) / 8)), rtol=1e-5)


def test_a_profile_stops_at_a_variance_of_zero(data):
    with quietly():
        lower, upper = gs.fit("flat ~ x + (1|area)", data).confint("sd_(Intercept)|area").iloc[0]
    assert lower == 0 < upper < 1


def test_wald_intervals_and_p_values_are_normal(data):
    model = gs.fit("binary ~ x + f + (1|area)", data, "binomial")
    expected = np.transpose(stats.norm.interval(0.8, model.params, model.bse))
    assert_allclose(model.confint(level=0.8, method="wald"), expected)
    assert_allclose(model.confint(["fc", "x"], 0.8, "wald"), expected[[3, 1]])
    assert_allclose(model.pvalues, stats.chi2.sf(model.tvalues**2, 1))


# lme4's bootstrap


def test_the_three_bootstrap_intervals_of_skewed_replicates():
    """The replicates are the squares of 1 to 99, so the quantiles at 5% and 95% are 25 and 9,025."""
    replicates = pd.DataFrame({"a": np.arange(1.0, 100) ** 2})
    result = Bootstrap(estimate=pd.Series({"a": 3000.0}), replicates=replicates, failed=0, boundary=0)
    mean = 100 * 199 / 6
    assert result.bias["a"] == pytest.approx(mean - 3000)
    assert_allclose(result.conf_int(0.9).loc["a"], [25, 9025])
    assert_allclose(result.conf_int(0.9, "basic").loc["a"], [6000 - 9025, 6000 - 25])
    expected = stats.norm.interval(0.9, 6000 - mean, stats.tstd(replicates["a"]))
    assert_allclose(result.conf_int(0.9, "normal").loc["a"], expected)


def test_a_bootstrap_that_keeps_the_effects_redraws_only_the_units(balanced):
    model = gs.fit("y ~ 1 + (1|area)", balanced)
    result = model.bootstrap(replicates=200, use_u=True, n_jobs=1)
    assert result.se["(Intercept)"] == pytest.approx(model.sigma / np.sqrt(AREAS * SIZE), rel=0.15)
    assert_allclose(result.estimate, [np.sqrt(variance_of(model)), model.sigma, balanced["y"].mean()])


# Erciulescu's appendix C


def test_the_wald_interval_of_a_variance(balanced):
    """In balanced areas (4.52) is 2 (variance + sigma² / n)² / (m - 1), and the bracket is the area means' variance."""
    model = gs.fit("y ~ 1 + (1|area)", balanced)
    of_means = balanced.groupby("area")["y"].mean().var()
    variance = variance_of(model)
    freedom = (AREAS - 1) * (variance / of_means) ** 2
    found = model.parameter_intervals("wald", 0.9)[["lower", "upper"]].to_numpy()
    assert_allclose(found[0], stats.norm.interval(0.9, balanced["y"].mean(), np.sqrt(of_means / AREAS)), rtol=1e-6)
    assert_allclose(found[1], freedom * variance / stats.chi2.ppf([0.95, 0.05], freedom), rtol=1e-5)


@pytest.mark.parametrize("method", ["pivot", "percentile", "double_pivot", "double_percentile"])
def test_bootstrap_intervals_with_known_pivots(monkeypatch, method):
    """Four areas, whose means are all but exact. The mean's pivot is Student's, and the variance's a chi-square.

    Each refit is replaced by a draw from its known distribution, so that there can be enough of them.
    """
    generator = np.random.default_rng(0)
    area = np.repeat(np.arange(4), 5)
    model = gs.fit("y ~ 1 + (1|area)", {"y": generator.normal(np.array([1, 9, 4, 6])[area], 0.01), "area": area})
    estimates_of = parameter_intervals._estimates_of
    Estimates = parameter_intervals._Estimates

    def refit(parent, stream):
        parent = estimates_of(parent) if parent is model.model else parent
        variance = parent.variance * stream.chisquare(3) / 3
        beta = parent.beta + stream.normal(0, np.sqrt(parent.variance / 4))
        return Estimates(beta=beta, errors=np.sqrt([variance / 4]), variance=variance)

    monkeypatch.setattr(parameter_intervals, "simulated_refit", refit)
    monkeypatch.setattr(
        parameter_intervals, "_estimates_of", lambda fit: estimates_of(fit) if fit is model.model else fit
    )
    found = model.parameter_intervals(method, 0.8, replicates=4000, n_jobs=1)
    mean, variance = found.itertuples()
    margin = (mean.upper - mean.estimate) / model.bse.iloc[0]
    assert mean.estimate - mean.lower == pytest.approx(mean.upper - mean.estimate)

    # Each limit is checked by the chance to which it corresponds, whose simulation error is under 0.01.
    ratio = stats.chi2(3, scale=1 / 3)
    if "pivot" in method:  # exact, so a second level changes nothing
        assert 2 * stats.t.sf(margin, 3) == pytest.approx(0.2, abs=0.025)
        assert_allclose(
            ratio.cdf(variance.estimate / np.array([variance.lower, variance.upper])), [0.9, 0.1], atol=0.02
        )
    elif method == "percentile":
        assert 2 * stats.norm.sf(margin) == pytest.approx(0.2, abs=0.025)
        assert variance.lower == 0  # the ratio's upper decile is above 2
        assert ratio.cdf(2 - variance.upper / variance.estimate) == pytest.approx(0.1, abs=0.02)
    else:  # (4.63): a second level's error is a normal one times the root of the first level's ratio
        outside = ratio.expect(lambda own: 2 * stats.norm.sf(stats.norm.ppf(0.9) / np.sqrt(own)))
        assert 2 * stats.norm.sf(margin) == pytest.approx(outside, abs=0.025)


def test_a_second_level_moves_the_cutoff_to_its_own_share():
    """(4.63). The first level's 80% point is 81, and 40 of the second level's values are below that."""
    first = np.arange(1.0, 101)
    assert parameter_intervals._cutoff(first[:, None], 0.8) == 81
    assert parameter_intervals._cutoff(np.column_stack([first, 2 * first]), 0.8) == 41
