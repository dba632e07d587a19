"""Banded factors, stencils and draws of counts, against dense linear algebra and scipy's distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from glmmsae.families.arguments import as_family
from glmmsae.families.inversion import binomial_quantile, count_quantile
from glmmsae.numerics.banded import BandedCholesky, lower_band
from glmmsae.numerics.stencil import Stencil

LEVELS = np.linspace(0.003, 0.996, 57)


@pytest.mark.parametrize("width", [3, 55])
def test_a_banded_factor_does_what_the_dense_one_does(width):
    generator = np.random.default_rng(0)
    root = np.triu(np.tril(generator.normal(size=(130, 130))), -width)
    matrix = root @ root.T + np.eye(130)
    inverse = np.linalg.inv(matrix)
    factor = BandedCholesky(lower_band(sparse.csr_array(matrix), width))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix).logabsdet)
    assert_allclose(factor.inverse_diagonal, inverse.diagonal())
    for columns in (np.eye(130)[:, :2], np.eye(130)[:, 60:]):
        assert_allclose(factor.solve(columns), inverse @ columns, atol=1e-12)


def test_a_stencil_recovers_a_quadratic():
    hessian = np.array([[3.0, 1.0], [1.0, 2.0]])
    minimum = np.array([1.2, -0.7])
    axes = np.array([[0.5, 0.1], [-0.2, 0.4]])
    centre = np.array([1.0, -1.0])

    def quadratic(x):
        return np.vecdot(x - minimum, (x - minimum) @ hessian) / 2 + 5

    stencil = Stencil(centre, axes)
    values = quadratic(stencil.points)[:, None]
    (gradient,), (in_steps,) = stencil.derivatives(values)
    assert_allclose(gradient, axes @ hessian @ (centre - minimum))
    assert_allclose(in_steps, axes @ hessian @ axes.T)
    assert_allclose(stencil.minima(values), [minimum])
    elsewhere = np.array([[0.3, 2.0]])
    assert_allclose(stencil.between(values[:, :, None], elsewhere).ravel(), quadratic(elsewhere))


def test_counts_whose_sum_starts_above_zero_or_is_too_wide_have_scipys_quantiles():
    assert_array_equal(count_quantile(LEVELS, 900.0, 1 / 700), stats.nbinom.ppf(LEVELS, 700, 700 / 1600))
    assert_array_equal(binomial_quantile(LEVELS, 3000, 0.8), stats.binom.ppf(LEVELS, 3000, 0.8))
    assert_allclose(count_quantile(LEVELS, 2000.0, 1 / 5), stats.nbinom.ppf(LEVELS, 5, 5 / 2005), atol=1)


@pytest.mark.parametrize(
    ("family", "total"),
    [
        ("gaussian", stats.norm(3.0, 2.0)),
        ("binomial", stats.binom(12, 0.3)),
        ("binomial", stats.binom(12, 0.85)),
        ("poisson", stats.poisson(4.2)),
        ("negative_binomial", stats.nbinom(12 * 0.7, 0.4)),
        ("gamma", stats.gamma(12 * 0.4, scale=3.0)),
    ],
)
def test_the_total_of_identical_units_has_its_exact_distribution(family, total):
    mean, variance = (np.full(len(LEVELS), moment) for moment in total.stats())
    assert_allclose(as_family(family).draw_total(LEVELS, 12, mean, variance), total.ppf(LEVELS))


def test_a_total_of_likely_successes_with_unequal_chances_keeps_its_moments():
    chances = np.array([0.99, 0.95, 0.9, 0.9, 0.8, 0.6, 0.5, 0.2])
    mean = chances.sum()
    variance = chances @ (1 - chances)
    uniform = np.random.default_rng(0).random(100_000)
    totals = as_family("binomial").draw_total(uniform, len(chances), np.array(mean), np.array(variance))
    assert totals.max() == len(chances)
    assert_allclose([totals.mean(), totals.var()], [mean, variance], atol=0.015)  # about four standard errors
