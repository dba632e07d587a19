"""The searches for a variance and for a transform, and covariances along flat directions."""

from dataclasses import replace

import numpy as np
import pytest
from engines.designs import ROWS, Design
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmmsae as gs
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.inputs import Solution
from glmmsae.engines.intercept.variance_search import search_variance
from glmmsae.engines.transform_search import estimate_unknown


def normal_loglik(y):
    return -y.shape[1] / 2 * np.log(y.var(axis=1))


@pytest.mark.parametrize("near", [None, 0.5])
def test_the_power_is_scipys_or_the_end_of_its_range(near):
    normal = np.random.default_rng(0).normal(size=300)
    y = np.array([np.exp(8 + normal / 2), (5 + normal) ** 1.5, (40 + 9 * normal) ** 0.2])
    expected = [min(stats.boxcox_normmax(own + 0.5, method="mle"), 2) for own in y]
    assert expected[-1] == 2
    assert_allclose(estimate_unknown(gs.BoxCox(None, 0.5), y, normal_loglik, near), expected, atol=1e-3)


@pytest.mark.parametrize("near", [None, 25.0])
def test_the_shift_maximises_the_lognormal_likelihood(near):
    y = np.exp(4 + np.random.default_rng(0).normal(0, 0.5, (2, 300))) - [[20], [40]]

    def minus_loglik(shift, own):
        logs = np.log(own + shift)
        return -stats.lognorm.logpdf(own, logs.std(), -shift, np.exp(logs.mean())).sum()

    peaks = [optimize.minimize_scalar(minus_loglik, bounds=(1 - own.min(), 200), args=(own,)).x for own in y]
    assert_allclose(estimate_unknown(gs.Log(None), y, normal_loglik, near), peaks, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "far", "is_near_zero"), [("ml", 19.2, True), ("reml", 19.2, False), ("ml", 36.0, False)]
)
def test_the_variance_is_at_the_higher_of_two_peaks(method, far, is_near_zero):
    """Precise areas agree closely, and noisy ones lie far apart."""
    base = np.repeat([0.01, 36.0], 6)
    y = np.repeat([0.2, far], 6) * np.tile([1, -1], 6)
    t = np.geomspace(1e-4, 1e4, 20_001)[:, None]
    precisions = 1 / (base + t)
    deviance = (precisions * y**2 - np.log(precisions)).sum(axis=1)
    if method == "reml":
        deviance += np.log(precisions.sum(axis=1))
    assert (np.diff(np.sign(np.diff(deviance))) > 0).sum() == 2
    found = search_variance(method, np.ones((1, 1, 12)), y[None], base, np.ones(12))
    assert found.t.item() == pytest.approx(t[deviance.argmin()].item(), rel=1e-3)
    assert (found.t.item() < 1) == is_near_zero


def test_a_redundant_parameter_costs_the_coefficients_nothing():
    root = np.random.default_rng(0).normal(size=(9, 4))
    repeated = np.column_stack([root, root[:, -1]])
    expected = np.linalg.inv(np.linalg.inv(root.T @ root)[:2, :2])
    assert_allclose(without_flat_directions(repeated.T @ repeated, 2), expected)


def test_noise_along_a_separated_direction_does_not_spoil_the_other_errors():
    design = Design("none", "poisson")
    is_separated = design.area == 0
    inputs = design.inputs.with_columns(np.column_stack([design.inputs.X, is_separated]))
    inputs = replace(inputs, mean=replace(inputs.mean, offset=np.zeros(ROWS)))
    solution = Solution(np.array([0.4, 0.15, -20.0]), (), 1.0, 0.0, (), True)
    information = (inputs.X.T * design.weights * np.exp(inputs.X @ solution.beta)) @ inputs.X
    noise = 1e-4 * np.array([[0, 0, 1], [0, 0, -1], [1, -1, -1e-3]])
    whitened = inputs.basis.T @ (information + noise) @ inputs.basis
    covariance = covariance_from(whitened, inputs, design.weights, solution)
    assert_allclose(covariance.diagonal(), np.linalg.inv(information).diagonal(), rtol=1e-3)
