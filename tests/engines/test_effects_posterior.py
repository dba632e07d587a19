"""The effects' posterior and its factor, against brute-force integration and dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from engines.designs import AREAS, BETA, MEANS, ROWS, Design, flat, normal_grid
from numpy.testing import assert_allclose
from scipy import special

from glmmsae.engines.effects_posterior import CONVERGED, ROUGH, EffectsModel
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.inputs import Effects
from glmmsae.engines.weighting import Weighting


def approximation(design, sweeps=CONVERGED):
    """The posterior, and each level's covariance of u."""
    weighting = Weighting(design.inputs.terms, design.weights, design.survey_weights)
    model = EffectsModel(design.inputs, design.weights, weighting)
    posterior = model.posterior(design.y, BETA, design.factors, design.dispersion, sweeps)
    (covariances,) = model.precision(design.factors, design.dispersion, posterior.precisions).level_blocks()
    return posterior, covariances


def exact(design, points):
    """A grid of u, each level's probabilities on it, the rows' predictors there, and their local weights."""
    (term,) = design.inputs.terms
    z, log_prior = normal_grid(points, term.width, reach=8)
    eta = design.fixed(BETA) + z @ (term.Z @ design.factors[0]).T
    local = design.survey_weights / design.typical_weights(term)[term.codes]
    by_level = (local * design.logliks(eta, design.dispersion)) @ np.eye(term.n_levels)[term.codes]
    return z, special.softmax(by_level.T + log_prior, axis=1), eta, local


def test_with_one_row_a_level_the_first_three_cumulants_are_exact():
    design = Design("intercept", "binomial")
    design.inputs = replace(design.inputs, terms=(Effects(np.arange(ROWS), ROWS, np.ones((ROWS, 1))),))
    sd = design.factors[0].item()
    z, chances, _, _ = exact(design, 201)
    effects = sd * z.ravel()
    means = chances @ effects
    variances, third_cumulants = ((chances * (effects - means[:, None]) ** power).sum(axis=1) for power in (2, 3))
    posterior, covariances = approximation(design)
    assert_allclose(posterior.means, means, atol=1e-6)
    assert_allclose(sd**2 * covariances.ravel(), variances, rtol=1e-5)
    assert_allclose(posterior.sites.third_derivatives * variances**3, third_cumulants, atol=1e-6)


@pytest.mark.parametrize(("kind", "family"), [("intercept", "poisson"), ("slope", "binomial"), ("slope", "gamma")])
def test_weighted_means_are_far_nearer_than_the_modes_and_variances_are_close(kind, family):
    design = Design(kind, family, "log" if family == "gamma" else None)
    z, chances, _, _ = exact(design, 401 if kind == "intercept" else 81)
    means = chances @ z
    deviations = z - means[:, None]
    covariances = np.einsum("lk,lka,lkb->lab", chances, deviations, deviations)
    effects = (means @ design.factors[0].T).ravel()

    laplace, _ = approximation(design, sweeps=0)
    rough, _ = approximation(design, ROUGH)
    posterior, found_covariances = approximation(design)
    laplace_error = np.abs(laplace.means - effects).max()
    assert_allclose(posterior.modes, laplace.means)
    assert np.abs(rough.means - effects).max() < laplace_error / 5
    assert np.abs(posterior.means - effects).max() < laplace_error / 20
    assert_allclose(found_covariances.diagonal(0, 1, 2), covariances.diagonal(0, 1, 2), rtol=0.02)


def test_sites_hold_the_posterior_means_of_the_rows_derivatives():
    """Under the log link a Poisson row's derivatives are w (y - mu), -w mu and -w mu."""
    design = Design("intercept", "poisson")
    _, chances, eta, local = exact(design, 401)
    of_rows = chances[design.area].T
    mean = (of_rows * MEANS["log"](eta)).sum(axis=0)
    sites = approximation(design)[0].sites
    assert_allclose(sites.eta, (of_rows * eta).sum(axis=0), atol=1e-3)
    assert_allclose(sites.scores / design.weights, design.y - mean, atol=0.02)
    assert_allclose(sites.precisions, design.weights * mean, rtol=0.03)
    assert_allclose(sites.third_derivatives, -local * design.weights * mean, rtol=0.05)


def test_without_variance_the_sites_are_the_rows_own_terms():
    design = Design("intercept", "poisson")
    design.factors = [np.zeros((1, 1))]
    mean = np.exp(design.fixed(BETA))
    sites = approximation(design)[0].sites
    assert_allclose([sites.scores, sites.precisions], design.weights * [design.y - mean, mean])


def test_a_weighted_linear_posterior_is_that_of_rows_with_the_local_weights():
    design = Design("slope")
    (term,) = design.inputs.terms
    ZL = design.dense(design.factors)
    local = design.survey_weights / design.typical_weights(term)[term.codes]
    weighted = ZL.T * local * design.weights / design.dispersion
    covariance = np.linalg.inv(np.eye(2 * AREAS) + weighted @ ZL)
    u = covariance @ weighted @ (design.y - design.fixed(BETA))
    posterior, covariances = approximation(design)
    assert_allclose(posterior.means, design.effects(design.factors, u), atol=1e-10)
    assert_allclose(covariances, [covariance[k : k + 2, k : k + 2] for k in range(0, 2 * AREAS, 2)], atol=1e-10)


@pytest.mark.parametrize("kind", ["slope", "nested", "crossed"])
def test_the_sparse_factor_does_what_the_dense_one_does(kind):
    design = Design(kind)
    layout = Layout(design.inputs.terms)
    assert (layout.n_dense > 0) == (kind == "crossed")
    identity = np.eye(layout.size)
    ZL = design.dense(design.factors) @ identity[flat(layout.positions)]
    matrix = identity + (ZL.T * design.weights) @ ZL
    root = np.linalg.cholesky(matrix)
    inverse = np.linalg.inv(matrix)
    vectors = design.generator.normal(size=(3, layout.size))

    cholesky = layout.factorise(layout.Z @ layout.combine(design.factors), design.weights, layout.cells)
    assert cholesky.log_determinant == pytest.approx(np.linalg.slogdet(matrix).logabsdet)
    assert_allclose(cholesky.solve(vectors), vectors @ inverse, atol=1e-10)
    assert_allclose(cholesky.half_solve(vectors), np.linalg.solve(root, vectors.T).T, atol=1e-10)
    assert_allclose(cholesky.correlated(vectors), np.linalg.solve(root.T, vectors.T).T, atol=1e-10)

    places = layout.locate(*np.indices(matrix.shape))
    assert (places[matrix != 0] >= 0).all()
    assert_allclose(cholesky.inverse()[places[places >= 0]], inverse[places >= 0], atol=1e-10)
    for blocks, positions in zip(cholesky.level_blocks(), layout.positions, strict=True):
        assert_allclose(blocks, inverse[positions[:, :, None], positions[:, None]], atol=1e-10)
