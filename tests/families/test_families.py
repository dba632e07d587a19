"""Each family's formulas against scipy's distributions, and its derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmmsae.families.arguments import as_family
from glmmsae.families.catalogue import FAMILIES
from glmmsae.families.links import LINKS, inverse_link
from glmmsae.families.row_terms import LOGLIK, OBSERVED, SCORE, WEIGHT, WEIGHT_SLOPE, all_row_terms, is_compiled
from glmmsae.population.cells import Cells
from glmmsae.unit_level.means.integrals import Integral, Rule

DISPERSION = 0.6
MEANS = np.array([0.15, 0.4, 0.55, 0.9])
WEIGHTS = np.array([1.0, 2.0, 5.0, 3.0])
ONES = np.ones(len(MEANS))
STEP = 1e-6

# From the mean, the weight and the dispersion to a row's distribution. A binomial row's is that of its successes.
DISTRIBUTIONS = {
    "gaussian": lambda mean, weight, scale: stats.norm(mean, np.sqrt(scale / weight)),
    "binomial": lambda mean, weight, _: stats.binom(weight, mean),
    "poisson": lambda mean, weight, _: stats.poisson(mean),
    "negative_binomial": lambda mean, weight, size: stats.nbinom(size, size / (size + mean)),
    "gamma": lambda mean, weight, scale: stats.gamma(weight / scale, scale=mean * scale / weight),
    "inverse_gaussian": lambda mean, weight, scale: stats.invgauss(mean * scale / weight, scale=weight / scale),
}
EVERY_LINK = [as_family(name, link) for name, kind in FAMILIES.items() for link in kind.links]
LOG_OR_LOGIT = [as_family(name, "logit" if kind.limits == (0, 1) else "log") for name, kind in FAMILIES.items()]


def response_for(family):
    if family.has_trials:
        return np.array([0.0, 0.5, 0.4, 1.0])
    return np.array([0.0, 3.0, 1.0, 7.0]) if family.is_discrete else np.array([0.05, 0.7, 0.2, 0.95])


def derivative(function, at):
    return (function(at + STEP) - function(at - STEP)) / (2 * STEP)


def scipy_loglik(family, y, dispersion):
    rows = DISTRIBUTIONS[family.name](MEANS, WEIGHTS, dispersion)
    if family.has_trials:
        return rows.logpmf(y * WEIGHTS).sum()
    return WEIGHTS @ rows.logpmf(y) if family.is_discrete else rows.logpdf(y).sum()


@pytest.mark.parametrize("family", EVERY_LINK, ids=repr)
def test_the_three_parts_add_up_to_the_log_likelihood(family):
    y = response_for(family)
    eta = family.link_object(MEANS)

    def of_rows(log_dispersion):
        return all_row_terms(family, y, WEIGHTS, eta, np.exp(log_dispersion))[0]

    at = np.log(DISPERSION)
    of_dispersion, slope = family.dispersion_terms(y, WEIGHTS, DISPERSION)
    constant = family.likelihood_constant(y, WEIGHTS, WEIGHTS if family.has_trials else ONES)
    assert of_rows(at) + of_dispersion + constant == pytest.approx(scipy_loglik(family, y, DISPERSION), rel=1e-10)
    whole_slope = derivative(lambda log_dispersion: scipy_loglik(family, y, np.exp(log_dispersion)), at)
    assert derivative(of_rows, at) + slope == pytest.approx(whole_slope, abs=1e-6)


@pytest.mark.parametrize("family", EVERY_LINK, ids=repr)
def test_each_row_term_is_the_derivative_that_it_claims_to_be(family):
    def terms_at(eta):
        return all_row_terms(family, response_for(family), WEIGHTS, eta, DISPERSION)[1]

    eta = family.link_object(MEANS)
    rows = terms_at(eta)
    slopes = derivative(terms_at, eta)
    assert_allclose(rows[SCORE], slopes[LOGLIK], rtol=1e-6, atol=1e-7)
    assert_allclose(rows[OBSERVED], -slopes[SCORE], rtol=1e-6, atol=1e-7)
    assert_allclose(rows[WEIGHT_SLOPE], slopes[WEIGHT], rtol=1e-6, atol=1e-7)
    assert np.allclose(rows[WEIGHT], rows[OBSERVED]) == family.laplace_uses_observed
    if not family.laplace_uses_observed:
        variance = DISTRIBUTIONS[family.name](MEANS, 1, DISPERSION).var()
        assert_allclose(rows[WEIGHT], WEIGHTS * derivative(family.mean, eta) ** 2 / variance, rtol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_the_inverse_link_has_its_derivatives(link):
    eta = np.array([0.3, 0.8, 1.7])
    found = inverse_link(link, eta)
    _, _, second, third, _ = derivative(lambda at: np.array(inverse_link(link, at)), eta)
    assert_allclose(found.rest, 1 - found.mean)
    assert_allclose([found.second, found.third], [second, third], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("family", LOG_OR_LOGIT, ids=repr)
def test_variances_draws_and_residuals_are_those_of_the_distribution(family):
    unit = DISTRIBUTIONS[family.name](MEANS, 1, DISPERSION)
    assert_allclose(family.variance(MEANS, DISPERSION), unit.var())

    levels = np.linspace(0.013, 0.991, 40)[:, None]
    trials = WEIGHTS if family.has_trials else ONES
    quantiles = DISTRIBUTIONS[family.name](MEANS, WEIGHTS, DISPERSION).ppf(levels) / trials
    assert_allclose(family.draw(levels, MEANS, WEIGHTS, trials, DISPERSION), quantiles, rtol=1e-7)

    y = response_for(family)
    scale = DISPERSION if family.has_scale else 1.0
    expected = (y - MEANS) * np.sqrt(WEIGHTS * scale) / unit.std()
    assert_allclose(family.pearson_residuals(y, MEANS, WEIGHTS, DISPERSION), expected)


@pytest.mark.parametrize("family", [*filter(is_compiled, LOG_OR_LOGIT), as_family("binomial", "probit")], ids=repr)
def test_the_census_kernel_adds_up_the_units_variances(family):
    """Over one area's cells, and over an effect that takes two values."""
    x = np.array([-1.0, 0.2, 0.5, 1.5])
    cells = Cells.of_rows(np.array([x, 0.1 * ONES, WEIGHTS]), p=1)
    chances = np.array([0.3, 0.7])
    rule = Rule(first=np.array([[-0.4]]), step=np.array([[0.9]]), pointers=np.array([0, 2]), weights=chances)
    sums = Integral(family, np.array([[[0.8]]]), np.array([DISPERSION]), rule).sums(cells)
    means = family.mean(0.8 * x + 0.1 + np.array([[-0.4], [0.5]]))
    expected = chances @ DISTRIBUTIONS[family.name](means, 1, DISPERSION).var() @ WEIGHTS
    assert sums.variance.item() == pytest.approx(expected, rel=1e-10)
