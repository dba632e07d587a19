"""Survey-weighted coefficients where a row's log-likelihood is not concave, against brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import optimize, special, stats

import glmmsae as gs

AREAS, PER_AREA = 30, 12
TOLERANCE = 0.05  # in standard errors, for the error of expectation propagation
LOG_DENSITIES = {
    "inverse_gaussian": lambda y, mean, scale: stats.invgauss.logpdf(y, mean * scale, scale=1 / scale),
    "gaussian": lambda y, mean, scale: stats.norm.logpdf(y, mean, np.sqrt(scale)),
}


def sample_of(family, seed):
    generator = np.random.default_rng(seed)
    area = np.repeat(np.arange(AREAS), PER_AREA)
    x = generator.normal(size=len(area))
    weights = np.exp(generator.normal(size=len(area)))
    mean = np.exp(0.4 * x + 0.5 * generator.normal(size=AREAS)[area])
    y = generator.wald(mean, 2) if family == "inverse_gaussian" else generator.normal(mean)
    return pd.DataFrame({"area": area, "x": x, "w": weights, "y": y})


def by_brute_force(family, sample, unweighted, weights):
    """Maximises the sum of the areas' log integrals. In each, the rows' weights add up to its effective size."""
    y, x, weights = (np.reshape(column, (AREAS, PER_AREA, 1)) for column in (sample["y"], sample["x"], weights))
    typical = (weights**2).sum(axis=1) / weights.sum(axis=1)
    z = np.linspace(-6, 6, 121)

    def deviance(beta):
        mean = np.exp(beta[0] + beta[1] * x + unweighted.theta[0] * z)
        by_area = (weights * LOG_DENSITIES[family](y, mean, unweighted.scale)).sum(axis=1) / typical
        return -2 * typical.ravel() @ special.logsumexp(by_area - z**2 / 2, axis=1)

    return optimize.minimize(deviance, unweighted.params).x


# In these samples the joint Hessian of the coefficients and the effects is indefinite where the search starts.
@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_the_weights_move_the_coefficients_as_far_as_in_the_exact_likelihood(family):
    sample = sample_of(family, 15)
    unweighted = gs.fit("y ~ x + (1|area)", sample, family, link="log")
    weighted = unweighted.update(design=gs.SurveyDesign("w"))
    exact = by_brute_force(family, sample, unweighted, sample["w"])
    exact -= by_brute_force(family, sample, unweighted, np.ones(len(sample)))
    assert np.abs(exact / unweighted.bse).max() > 5 * TOLERANCE
    assert np.abs((weighted.params - unweighted.params - exact) / unweighted.bse).max() < TOLERANCE


def test_weighted_inverse_gaussian_replicates_do_not_fail():
    sample = sample_of("inverse_gaussian", 6)
    model = gs.fit("y ~ x + (1|area)", sample, "inverse_gaussian", link="log", design=gs.SurveyDesign("w"))
    with quietly():
        assert gs.small_area(model, gs.Census(sample, finite=False), replicates=40, n_jobs=1).failed == 0
