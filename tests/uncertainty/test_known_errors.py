"""The MSEs and intervals on made-up replicates, whose errors follow a known law."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmmsae as gs
from glmmsae.uncertainty import cutoffs
from glmmsae.uncertainty.bootstrap import best_second_level
from glmmsae.uncertainty.distributions import standardised
from glmmsae.uncertainty.link_scale import LinkScale
from glmmsae.uncertainty.method import standard_error
from glmmsae.uncertainty.protocol import Range, guarded_variance, lifted_variance, variance_of_variance
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates

EVEN = (np.arange(20_000) + 0.5) / 20_000  # a law's quantiles at these stand for a sample without noise
NORMAL = stats.norm.ppf(EVEN)
WHOLE_LINE = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
SHARE = (0.0, 1.0)


def level(estimates, truths, variances=1.0, guard=None):
    columns = [np.array(part, float)[:, None] for part in np.broadcast_arrays(estimates, truths, variances)]
    return Level(*columns, guard=None if guard is None else np.full(columns[0].shape, guard))


def evidence(estimate, variance, first, limits=WHOLE_LINE, second=None, guard=None, taylor=True):
    """For one target."""
    low, high = limits
    return Evidence(
        estimate=np.array([estimate], float),
        naive=np.array([variance], float),
        taylor=np.array([variance], float) if taylor else None,
        range=Range(np.array([low]), np.array([high]), np.zeros(1)),
        replicates=Replicates(first, second, second and "telescoping", 1, None, None, 0, 0),
        guard=None if guard is None else np.array([guard]),
    )


def mse(found):
    return gs.mse.Calibrated().from_evidence(found).values.item()


def ends(found, at=0.95, method=None):
    bounds = (method or gs.interval.Calibrated()).bounds(found, None, at)
    return np.array([bounds.lower.item(), bounds.upper.item()])


# The default MSE


def test_what_the_posterior_lacks_is_added_and_what_it_overstates_is_scaled_away():
    errors = np.array([1, -3])  # their mean square is 5
    assert mse(evidence(0, 3, level(errors, 0, [1, 3]))) == pytest.approx(3 + (5 - 2))
    assert mse(evidence(0, 3, level(errors, 0, [8, 12]))) == pytest.approx(3 * 5 / 10)


def test_one_enormous_simulated_variance_does_not_take_the_mse_to_nothing():
    errors = np.tile([-2.0, 2.0], 50)
    variances = np.where(np.arange(100) == 0, 1e9, 4.0)
    assert mse(evidence(0.0, 9.0, level(errors, 0 * errors, variances))) == pytest.approx(9.0)


def test_the_mse_starts_from_the_guarded_variances():
    assert mse(evidence(0, 3, level([1, -3], 0, [1, 3], guard=0.5), guard=2.0)) == pytest.approx(5 + (5 - 2.5))


@pytest.mark.parametrize(("limits", "spread"), [(POSITIVE, lambda x: x), (SHARE, lambda x: x * (1 - x))])
def test_the_parameters_error_is_constant_on_the_links_scale(limits, spread):
    """On that scale every replicate errs by 0.05, of which its posterior explains 0.03. So the parameters add 0.04."""
    estimates = np.array([0.3, 0.4, 0.5, 0.7])
    first = level(estimates, estimates + 0.05 * spread(estimates), (0.03 * spread(estimates)) ** 2)
    for estimate in (0.02, 0.9):
        assert mse(evidence(estimate, 1e-6, first, limits)) == pytest.approx(1e-6 + (0.04 * spread(estimate)) ** 2)


def test_a_large_replicate_does_not_outweigh_the_others():
    """The posterior overstates, so the MSE is scaled by the mean of error² / variance: (1/4 + 1/16) / 2."""
    first = level([1, 100], [1.1, 105], [0.2**2, 20**2])
    assert mse(evidence(1, 2.0, first, POSITIVE)) == pytest.approx(2 * 5 / 32)


def test_a_replicate_at_the_edge_weighs_four_typical_ones_unless_the_estimate_is_there():
    first = level([1, 1, 1, 1e-9], [1, 1, 1, 0.1], 0.0)
    # Nothing is explained, so the ratio is unweighted: 0.01 / (3λ + λ/4), and s² is λ.
    assert mse(evidence(1, 0, first, POSITIVE)) == pytest.approx(0.01 / 3.25, rel=1e-6)
    assert mse(evidence(0.1, 0, first, POSITIVE)) == pytest.approx(0.01 / 301, rel=1e-6)


def test_the_weights_fade_as_the_parameters_error_grows():
    """w = (1, 1/4) and e² = (1, 12), so Σwe² = 4. v = (2, 4) explains 3 of that, and λ = 1/2."""
    first = level([1, 2], [2, 2 + np.sqrt(12)], [2, 4])
    faded = 0.25 ** (0.75**4)
    assert mse(evidence(1, 1.5, first, POSITIVE)) == pytest.approx(2 * (1 + faded * 12) / (2.5 + faded * 6))


# The default interval


@pytest.mark.parametrize("skew", [0.6, 1 / 0.6])
@pytest.mark.parametrize(
    ("limits", "link", "inverse"), [(POSITIVE, np.log, np.exp), (SHARE, special.logit, special.expit)]
)
def test_the_interval_covers_a_skewed_error_exactly(limits, link, inverse, skew):
    """The truth is the estimate plus a skewed error on the link's scale, in the sample as in the replicates."""
    law = stats.laplace_asymmetric(skew, loc=0.02 * (skew - 1 / skew), scale=0.02)  # of mean zero
    estimates = np.resize([0.2, 0.3, 0.35], len(EVEN))
    first = level(estimates, inverse(link(estimates) + law.ppf(EVEN)), 0.0)
    below, up_to = law.cdf(link(ends(evidence(0.1, 0, first, limits), 0.99)) - link(0.1))
    assert up_to - below == pytest.approx(0.99, abs=3e-4)
    assert 0.002 <= below <= 0.008


@pytest.mark.parametrize(("sd", "lower_tail"), [(0.01, 0.025), (0.15, 0.015), (1.0, 0.01)])
def test_a_lognormal_error_gets_the_shortest_interval_that_leaves_each_tail_a_fifth(sd, lower_tail):
    law = stats.lognorm(sd, scale=5)
    tails = np.linspace(0.01, 0.04, 7)
    assert tails[(law.ppf(tails + 0.95) - law.ppf(tails)).argmin()] == pytest.approx(lower_tail)
    first = level(2, 2 * np.exp(0.001 * NORMAL), (2 * 0.001) ** 2)
    found = ends(evidence(5, (5 * sd) ** 2, first, POSITIVE))
    assert_allclose(law.cdf(found), [lower_tail, lower_tail + 0.95], atol=2e-4)


def test_a_share_near_one_leaves_more_to_the_lower_tail():
    first = level(0.5, special.expit(0.01 * NORMAL), (0.01 / 4) ** 2)
    found = ends(evidence(0.9, 0.09**2, first, SHARE))
    assert_allclose(stats.norm.cdf(special.logit(found) - special.logit(0.9)), [0.04, 0.99], atol=2e-4)


def test_without_an_end_to_the_range_the_interval_is_symmetric():
    errors = stats.expon.ppf(EVEN)
    assert_allclose(
        ends(evidence(7, 2 * 9, level(0, errors, 2.0)), 0.99), 7 + 3 * np.log(0.01) * np.array([1, -1]), 2e-3
    )


def test_the_interval_is_never_narrower_than_the_normal_one():
    assert_allclose(ends(evidence(7, 9, level(0, NORMAL / 2)), 0.9), stats.norm(7, 3).interval(0.9))


def test_one_more_draw_falls_inside_with_the_stated_chance():
    """Of 40 exchangeable errors, the sample's is larger than the 38th of the other 39 with a chance of 2 in 40."""
    errors = np.append(np.zeros(36), [3, -4, 3.5])
    assert_allclose(ends(evidence(0, 1, level(0, errors))), [-3.5, 3.5])


def test_an_exact_estimate_has_an_interval_without_width():
    assert ends(evidence(0.3, 0, level(np.full(50, 0.3), 0.3, 0.0), SHARE)).tolist() == [0.3, 0.3]


def test_an_interval_is_stretched_to_hold_the_estimate():
    for direction in (-1, 1):
        found = evidence(5, 1e-4, level(1, np.exp(direction * (1 + 0.01 * NORMAL))), POSITIVE)
        assert 5 in ends(found, 0.2)


def test_too_few_replicates_for_the_level_are_named():
    ends(evidence(0, 1, level(0, np.ones(20))))
    with pytest.warns(gs.UncertaintyWarning, match="19 replicates are too few for a 95% interval; use at least 200"):
        ends(evidence(0, 1, level(0, np.ones(19))))


def test_the_link_scale_is_the_logit_the_log_or_the_identity():
    low = np.array([0, 2, -np.inf, -np.inf])
    scale = LinkScale(Range(low, np.array([10, np.inf, np.inf, 9]), np.array([1.0, 0, 0, 0])), link=True)
    x = np.full(4, 3.0)
    assert_allclose(scale.forward(x + 1), [special.logit(4.5 / 11), np.log(2), 4, 4])
    assert_allclose(scale.slope(x), (scale.forward(x + 1e-6) - scale.forward(x - 1e-6)) / 2e-6, rtol=1e-6)
    assert_allclose(scale.inverse(scale.forward(x)), x)


# The guard


def test_the_floors_of_a_variance():
    """Each is the positive root of x (x - σ²) = a multiple of V."""
    variance = np.array([0, 0.3, 50])
    lifted = lifted_variance(variance, 0.04)
    guarded = guarded_variance(variance, 0.04)
    assert_allclose(lifted * (lifted - variance), 0.01)
    assert_allclose(guarded * (guarded - variance), 0.04)
    assert_allclose([lifted[0], guarded[0]], [0.1, 0.2])


def test_the_variance_of_a_variance_is_the_inverse_information_without_a_few_exact_areas():
    totals = np.linspace(1, 3, 40)

    def expected_loglik(shift):
        return -(np.log(totals + shift) + totals / (totals + shift)).sum() / 2

    information = -(expected_loglik(1e-3) + expected_loglik(-1e-3) - 2 * expected_loglik(0)) / 1e-6
    assert variance_of_variance(1 / totals, 1) == pytest.approx(1 / information, rel=1e-4)
    for exact, spent, capped in [(4, 1, True), (5, 1, False), (7, 6, True), (8, 6, False)]:
        rates = np.append(np.full(exact, 100.0), np.ones(40 - exact))
        counted = 4 if capped else 100
        assert variance_of_variance(rates, spent) == pytest.approx(2 / (exact * counted**2 + 40 - exact))


# The papers' intervals


def test_the_wald_interval_is_the_normal_one():
    bounds = gs.interval.Wald().bounds(evidence(7, 1, None), np.array([9.0]), 0.8)
    assert_allclose([bounds.lower.item(), bounds.upper.item()], stats.norm(7, 3).interval(0.8))


def test_a_guarded_pivot_takes_the_larger_variance_and_at_least_the_normal_cutoff():
    z = stats.norm.ppf(0.975)
    wide = evidence(0, 4, level(0, 6 * NORMAL, 1.0, guard=3.0), guard=5.0)
    assert_allclose(ends(wide, method=gs.interval.Pivot()), [-9 * z, 9 * z], rtol=1e-3)
    assert_allclose(ends(wide, method=gs.interval.Pivot(guarded=False)), [-12 * z, 12 * z], rtol=1e-3)
    narrow = evidence(0, 4, level(0, NORMAL / 2))
    assert_allclose(ends(narrow, method=gs.interval.Pivot()), [-2 * z, 2 * z])
    assert_allclose(ends(narrow, method=gs.interval.Pivot(guarded=False)), [-z, z], rtol=1e-3)


def test_without_a_taylor_mse_the_pivot_adds_what_the_analytic_term_lacks():
    found = evidence(0, 6, level(0, 2 * NORMAL, 1.0), taylor=False)
    assert_allclose(ends(found, method=gs.interval.Pivot()), stats.norm(0, np.sqrt(6 + 3)).interval(0.95), rtol=1e-3)


def test_intervals_on_the_log_scale_are_those_of_a_lognormal_error():
    found = evidence(5, (5 * 0.6) ** 2, level(2, 2 * np.exp(0.3 * NORMAL), (2 * 0.3) ** 2), POSITIVE)
    assert_allclose(ends(found, 0.9, gs.interval.Percentile("link")), stats.lognorm(0.3, scale=5).interval(0.9), 1e-3)
    assert_allclose(ends(found, 0.9, gs.interval.Pivot("link")), stats.lognorm(0.6, scale=5).interval(0.9), 1e-3)


@pytest.mark.parametrize("second_sd", [0.8, 1.15])
def test_the_second_levels_calibrations_follow_appendix_b(second_sd):
    """Erciulescu (2015), with the exact distribution functions."""
    one = stats.halfnorm()
    two = stats.halfnorm(scale=second_sd)
    start = one.ppf(0.9)
    fast = one.ppf(two.cdf(start))
    averaging = one.ppf(0.9 - np.mean(one.cdf([start, fast]) - two.cdf([start, fast])))
    points = start / 2 * np.array([1.8, 1.9, 2.0] if second_sd < 1 else [2.0, 2.1, 2.2])
    lines = np.column_stack([np.repeat(np.eye(2), 3, axis=0), np.tile(points, 2)])
    first_intercept, second_intercept, slope = np.linalg.lstsq(lines, np.append(points, points / second_sd))[0]
    local = (start - 2 * first_intercept + second_intercept) / slope
    found = evidence(0, 1, level(0, NORMAL), second=level(0, second_sd * NORMAL))
    for calibration, expected in {"fast": fast, "averaging": averaging, "local": local}.items():
        method = gs.interval.DoublePercentile(calibration=calibration)
        assert_allclose(ends(found, 0.9, method), [-expected, expected], rtol=2e-3)


def test_the_student_fit_is_generalised_least_squares():
    levels = np.array([0.9, 0.95, 0.99])
    given = np.array([1.9, 2.1, 3.4])  # no t distribution has these
    density = stats.t.pdf(stats.t.ppf((1 + levels) / 2, 5), 5)
    covariance = (np.minimum.outer(levels, levels) - np.outer(levels, levels)) / np.outer(density, density)

    def distance(parameters):
        scale, df = np.exp(parameters)
        residuals = given - scale * stats.t.ppf((1 + levels) / 2, df)
        return residuals @ np.linalg.solve(covariance, residuals)

    expected = np.exp(optimize.minimize(distance, [0, 2], method="Nelder-Mead").x)
    assert_allclose(np.ravel(cutoffs.student_fit(given[:, None])), expected, rtol=0.01)


def test_the_student_interval_of_t_errors_is_the_t_interval():
    found = evidence(1, 9, level(0, 2 * 1.2 * stats.t.ppf(EVEN, 6), 4.0))
    assert_allclose(ends(found, 0.8, gs.interval.Student()), stats.t(6, 1, 3 * 1.2).interval(0.8), rtol=0.01)


# Simulation


def test_the_classic_double_bootstrap_uses_all_of_its_second_level():
    """The terms 2 α* - mean α** are 0 and 12. Of their variance, 72, the second level's 3 draws cause 54 / 3."""
    first = level([1, 3], 0)
    replicates = Replicates(
        first, level([9, 9], 0), "independent", 3, np.array([[2.0], [6]]), np.full((2, 1), 54), 0, 0
    )
    found = replace(evidence(0, 1, first), replicates=replicates)
    assert gs.mse.DoubleBootstrap(3).from_evidence(found).values.item() == pytest.approx(6)
    assert best_second_level(replicates).item() == pytest.approx(np.sqrt(54 / (72 - 18)))


def test_perfect_telescoping_adds_no_simulation_error():
    errors = np.random.default_rng(0).normal(size=20_000)
    found = evidence(0, 1, level(errors, 0), second=level(np.roll(errors, -1), 0))
    assert gs.mse.Telescoping().from_evidence(found).monte_carlo_se.item() == pytest.approx(stats.sem(errors**2), 0.03)


def test_the_monte_carlo_error_allows_for_shared_random_numbers():
    noise = np.random.default_rng(0).normal(size=(200, 400))
    assert_allclose(standard_error(noise), stats.sem(noise))
    shared = noise + np.roll(noise, 1, axis=0)  # its mean is twice that of the noise
    assert np.mean(standard_error(shared, neighbours_correlated=True) ** 2) == pytest.approx(4 / 200, rel=0.05)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ("exponential", stats.expon()),
        ("laplace", stats.laplace()),
        ("logistic", stats.logistic()),
        ("uniform", stats.uniform()),
        (stats.gamma(3, scale=2), stats.gamma(3)),
    ],
)
def test_a_bootstraps_distributions_have_mean_zero_and_variance_one(given, law):
    chances = np.linspace(0.01, 0.99, 10)
    assert_allclose(standardised(given, "errors")(chances), (law.ppf(chances) - law.mean()) / law.std())
