"""Survey weights in each kind of model, against hand arithmetic, dense linear algebra and brute-force integration."""

from dataclasses import replace

import numpy as np
import pytest
from engines.designs import AREAS, BETA, CLUSTERS, MEANS, ROWS, Design, flat, normal_grid
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from glmmsae.engines.inputs import Effects, Solution
from glmmsae.engines.weighted_fit import WeightedFit
from glmmsae.engines.weighting import Weighting


def weighted_solution(design, unweighted):
    return WeightedFit(design.inputs, design.weights, design.survey_weights).solution(design.y, unweighted)


def solution_at_truth(design):
    factors = tuple(design.factors)
    return Solution(beta=BETA, factors=factors, dispersion=design.dispersion, loglik=0.0, effects=(), converged=True)


def test_scales_and_local_weights_by_hand():
    ones = np.ones((4, 1))
    terms = (Effects(np.array([0, 0, 1, 2]), 3, ones), Effects(np.array([0, 0, 0, 1]), 2, ones))
    trials = np.array([2.0, 1.0, 1.0, 3.0])
    weighting = Weighting(terms, trials, survey_weights=np.array([10.0, 30.0, 20.0, 40.0]))
    whole = 6300 / 190
    assert_allclose(weighting.relative * whole, [10, 30, 20, 40])
    assert_allclose(weighting.scales[0] * whole, [1100 / 50, 20, 40])
    assert_allclose(weighting.scales[1] * whole, [1500 / 70, 40])
    assert_allclose(weighting.local, [10 / 22, 30 / 22, 1, 1])


def test_the_spread_is_a_ratio_of_unbiased_variances_within_clusters():
    design = Design("nested")
    dummies = np.eye(CLUSTERS)[design.inputs.terms[0].codes]
    residuals = np.array([design.y, design.draw()])

    def variance(survey_weights):
        """A quadratic form over its mean for errors of unit variance."""
        root = np.diag(np.sqrt(survey_weights * design.weights))
        form = root @ (np.eye(ROWS) - root @ dummies @ np.linalg.pinv(root @ dummies)) @ root
        return np.diag(residuals @ form @ residuals.T) / (form.diagonal() / design.weights).sum()

    spread = Weighting(design.inputs.terms, design.weights, design.survey_weights).spread(residuals)
    assert_allclose(spread, variance(design.survey_weights) / variance(np.ones(ROWS)))


def test_the_spread_is_one_with_few_degrees_of_freedom():
    design = Design("intercept")
    rows = slice(35)
    weighting = Weighting(design.inputs.take(rows).terms, design.weights[rows], design.survey_weights[rows])
    assert_array_equal(weighting.spread(design.y[None, rows]), [1.0])


@pytest.mark.parametrize("kind", ["intercept", "nested", "slope", "crossed"])
def test_a_linear_model_solves_the_weighted_mixed_model_equations(kind):
    design = Design(kind)
    inputs = design.inputs
    columns = np.hstack([inputs.X, design.dense(design.factors)])
    priors = [np.repeat(design.typical_weights(term), term.width) for term in inputs.terms]
    weighted = columns.T * design.weights * design.survey_weights
    penalty = np.diag(np.concatenate([[0, 0], *priors]))
    beta, u = np.split(np.linalg.solve(weighted @ columns + penalty, weighted @ (design.y - inputs.offset)), [2])
    found = weighted_solution(design, solution_at_truth(design))
    assert_allclose(found.beta, beta, rtol=1e-8)
    assert_allclose(flat(found.effects), design.effects(design.factors, u), atol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_without_random_terms_the_weighted_scores_add_up_to_zero(family):
    design = Design("none", family)
    beta = weighted_solution(design, design.fit()).beta
    scores = design.weights * (design.y - MEANS[design.family.link](design.fixed(beta)))
    assert_allclose(design.survey_weights * scores @ design.inputs.X / design.survey_weights.sum(), 0, atol=1e-9)


def loglik_with_one_term(design):
    """The sum of the areas' log integrals, each times its typical weight, as a function of beta."""
    (term,) = design.inputs.terms
    z, log_prior = normal_grid(41, term.width, reach=4.5)
    random = z @ (term.Z @ design.factors[0]).T
    typical = design.typical_weights(term)
    to_areas = np.eye(AREAS)[term.codes] * design.survey_weights[:, None] / typical

    def loglik(beta):
        by_area = design.logliks(design.fixed(beta) + random, design.dispersion) @ to_areas
        return special.logsumexp(by_area + log_prior[:, None], axis=0) @ typical / typical.mean()

    return loglik


def loglik_with_nested_terms(design):
    """Within an area, each cluster's integral is raised to its typical weight over the area's."""
    clusters, areas = design.inputs.terms
    z, log_prior = normal_grid(41, reach=4.5)
    random = design.factors[0].item() * z[:, None] + design.factors[1].item() * z
    of_clusters = design.typical_weights(clusters)
    of_areas = design.typical_weights(areas)
    to_clusters = np.eye(CLUSTERS)[clusters.codes] * design.survey_weights[:, None] / of_clusters
    to_areas = np.eye(AREAS)[np.arange(CLUSTERS) % AREAS] * of_clusters[:, None] / of_areas

    def loglik(beta):
        by_cluster = design.logliks(design.fixed(beta) + random, design.dispersion) @ to_clusters
        by_area = special.logsumexp(by_cluster + log_prior[:, None, None], axis=0) @ to_areas
        return special.logsumexp(by_area + log_prior[:, None], axis=0) @ of_areas / of_areas.mean()

    return loglik


def peak_of(design):
    loglik = loglik_with_nested_terms(design) if len(design.factors) == 2 else loglik_with_one_term(design)
    options = {"gtol": 1e-3, "hess_inv0": np.diag([0.05, 0.005])}
    return optimize.minimize(lambda beta: -loglik(beta), BETA, method="BFGS", options=options).x


@pytest.mark.parametrize(
    ("kind", "family", "link", "nagq"),
    [
        ("slope", "binomial", None, 1),
        ("slope", "gamma", "log", 1),
        ("intercept", "binomial", None, 1),
        ("intercept", "binomial", None, 9),
        ("nested", "binomial", None, 1),
    ],
)
def test_weights_move_a_glmms_coefficients_as_far_as_in_the_exact_likelihood(kind, family, link, nagq):
    """The sample is informative: rows with a high response have three times the weight."""
    design = Design(kind, family, link, nagq=nagq)
    informative = design.survey_weights * np.where(design.y > np.median(design.y), 3, 1)
    design.survey_weights = np.ones(ROWS)
    unweighted = peak_of(design)
    design.survey_weights = informative
    expected = peak_of(design)
    found = weighted_solution(design, replace(solution_at_truth(design), beta=unweighted)).beta
    move = np.linalg.norm(expected - unweighted)
    assert move > 0.2
    assert np.linalg.norm(found - expected) < 0.03 * move  # for the error of the approximations


@pytest.mark.parametrize(("kind", "nagq"), [("slope", 1), ("intercept", 1), ("intercept", 9), ("nested", 1)])
def test_equal_weights_leave_a_glmm_as_it_is(kind, nagq):
    design = Design(kind, "binomial", nagq=nagq)
    design.survey_weights = np.full(ROWS, 7.0)
    unweighted = design.fit()
    found = weighted_solution(design, unweighted)
    assert_allclose(found.beta, unweighted.beta, atol=1e-6)
    assert_allclose(flat(found.effects), flat(unweighted.effects), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", ["nested", "slope"])
def test_each_fit_of_a_weighted_batch_has_its_own_response_and_variances(kind, family):
    design = Design(kind, family)
    y = np.array([design.y, design.draw()])
    factors = [design.factors, [0.4 * factor for factor in design.factors]]
    dispersion = design.dispersion * np.array([1.0, 3.0 if family == "gaussian" else 1.0])
    beta = np.array([BETA, BETA + 0.1])

    def solved(fits):
        fit = WeightedFit(design.inputs, design.weights, design.survey_weights)
        return fit.coefficients(y[fits], beta[fits], factors[fits], dispersion[fits], tolerance=1e-12)

    assert_allclose(solved(slice(2)), np.vstack([solved(slice(0, 1)), solved(slice(1, 2))]), atol=1e-6)
