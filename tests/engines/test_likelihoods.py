"""Each engine's likelihood, gradient and covariance, against dense formulas on scipy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
from engines.designs import AREAS, BETA, CLUSTERS, MEANS, ROWS, Design, flat, gradient, normal_grid
from numpy.testing import assert_allclose
from scipy import special

from glmmsae.engines.choice import engine_for
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.general.engine import GeneralEngine, likelihood_of
from glmmsae.engines.intercept.engine import InterceptEngine
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.engines.two_fold.data import two_fold_data
from glmmsae.engines.two_fold.engine import TwoFoldEngine
from glmmsae.engines.two_fold.laplace import EXACT_MODES, TwoFoldLaplace
from glmmsae.engines.two_fold.nesting import nest_of
from glmmsae.numerics.optimise import minimise

STEP = 1e-3  # for the derivatives of a row's log-likelihood


def linear_deviance(design, beta, factors, dispersion):
    ZL = design.dense(factors)
    covariance = dispersion * (np.diag(1 / design.weights) + ZL @ ZL.T)
    X = design.inputs.X
    errors = design.y - design.fixed(beta)
    deviance = np.linalg.slogdet(2 * np.pi * covariance).logabsdet + errors @ np.linalg.solve(covariance, errors)
    if design.inputs.method == "reml":
        deviance += np.linalg.slogdet(X.T @ np.linalg.solve(covariance, X) / (2 * np.pi)).logabsdet
    return deviance


def joint_mode(design, fixed, columns, penalty, dispersion):
    """Newton's method on differences. Returns the mode, and the rows' weights in Laplace's approximation."""
    at = np.zeros(columns.shape[1])
    for _ in range(30):
        eta = fixed + columns @ at
        below, middle, above = design.logliks(eta + STEP * np.array([[-1], [0], [1]]), dispersion)
        observed = (2 * middle - above - below) / STEP**2
        slope = (above - below) / (2 * STEP) @ columns - penalty @ at
        step = np.linalg.solve((columns.T * observed) @ columns + penalty, slope)
        at = at + step / max(1, np.abs(columns @ step).max())
        if np.abs(step).max() < 1e-9:
            break
    if not design.family.is_discrete:
        return at, observed
    mean = MEANS[design.family.link]
    slope = (mean(eta + 1e-5) - mean(eta - 1e-5)) / 2e-5
    mu = mean(eta)
    variance = {"binomial": mu * (1 - mu), "poisson": mu, "negative_binomial": mu + mu**2 / dispersion}
    return at, design.weights * slope**2 / variance[design.family.name]


def laplace_deviance(design, beta, factors, dispersion):
    ZL = design.dense(factors)
    identity = np.eye(ZL.shape[1])
    u, weights = joint_mode(design, design.fixed(beta), ZL, identity, dispersion)
    loglik = design.logliks(design.fixed(beta) + ZL @ u, dispersion).sum()
    return np.linalg.slogdet(identity + (ZL.T * weights) @ ZL).logabsdet + u @ u - 2 * loglik


def exact_deviance(design, beta, factors, dispersion):
    (term,) = design.inputs.terms
    z, log_prior = normal_grid(301 if term.width == 1 else 71, term.width)
    eta = design.fixed(beta) + z @ (term.Z @ factors[0]).T
    by_area = design.logliks(eta, dispersion) @ np.eye(AREAS)[term.codes]
    return -2 * special.logsumexp(by_area + log_prior[:, None], axis=0).sum()


def reference_deviance(design, *parameters):
    if design.family.is_linear:
        return linear_deviance(design, *parameters)
    return (laplace_deviance if design.inputs.nagq <= 1 else exact_deviance)(design, *parameters)


def vector_of(design, beta, factors, log_dispersion):
    thetas = [factor.T[np.triu_indices(len(factor))] for factor in factors]
    return design.inputs.likelihood_layout.pack(Parameters(beta=beta, terms=thetas, dispersion=log_dispersion))


def parameters_at(design, x):
    point = design.inputs.likelihood_layout.unpack(x)
    factors = [own.factor(theta) for own, theta in zip(design.inputs.covariances, point.terms, strict=True)]
    return point.beta, factors, 1.0 if point.dispersion is None else np.exp(point.dispersion)


@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("slope", "gaussian", {"method": "reml"}),
        ("crossed", "gaussian", {"method": "reml"}),
        ("crossed", "gaussian", {}),
        ("crossed", "binomial", {"link": "probit"}),
        ("nested", "negative_binomial", {}),
        ("slope", "gamma", {"link": "log"}),
        ("slope", "binomial", {"nagq": 11}),
        ("intercept", "negative_binomial", {"nagq": 15}),
        ("slope", "negative_binomial", {"nagq": 2}),
    ],
)
def test_the_general_deviance_and_its_gradient(kind, family, options):
    """Two nodes are far from the integral, but only so coarse a rule feels how its nodes move."""
    design = Design(kind, family, **options)
    likelihood = likelihood_of(design.inputs, Layout(design.inputs.terms), design.response)
    x = vector_of(design, BETA, design.factors, np.log(design.dispersion))
    found = likelihood.evaluate(*parameters_at(design, x))
    expected = reference_deviance(design, *parameters_at(design, x))
    assert found.deviance == pytest.approx(expected, abs=0.3 if design.inputs.nagq == 2 else 1e-5)
    slopes = gradient(lambda at: likelihood.evaluate(*parameters_at(design, at)).deviance, x)
    assert_allclose(vector_of(design, found.by_beta, found.by_factors, found.by_log_dispersion), slopes, atol=1e-4)


@pytest.mark.parametrize("nagq", [1, 2, 15])
@pytest.mark.parametrize(
    ("family", "link", "weighted"),
    [("binomial", "logit", False), ("binomial", "logit", True), ("binomial", "probit", True), ("poisson", "log", True)],
)
def test_the_intercept_kernels_deviance_and_its_gradient_on_each_route(family, link, weighted, nagq):
    design = Design("intercept", family, link, nagq=nagq, weighted=weighted)
    engine = InterceptEngine(design.inputs, design.weights)
    rows = engine.sorted_rows(design.y, design.weights)

    def at(x):
        return engine.likelihood.maximise(*rows, start=x[None], max_steps=0)

    x = np.append(np.linalg.solve(design.inputs.basis, BETA), design.factors[0])
    deviance = 2 * (at(x).objective.item() - design.response.constant)
    assert deviance == pytest.approx(
        reference_deviance(design, BETA, design.factors, 1.0), abs=0.3 if nagq == 2 else 1e-5
    )
    assert_allclose(at(x).gradients.ravel(), gradient(lambda x: at(x).objective.item(), x), atol=1e-4)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("gaussian", {"method": "reml"}), ("poisson", {}), ("binomial", {"link": "probit"})],
)
def test_the_two_fold_gradient(family, options):
    design = Design("nested", family, **options)
    engine = TwoFoldEngine(design.inputs, design.weights)
    objective = engine.objective(design.y[None], n_fits=1)
    x = engine.point_near(design.fit()) + 0.2

    def at(x):
        return objective(x[None], np.array([0]))

    assert_allclose(at(x)[1].ravel(), gradient(lambda x: at(x)[0].item(), x), atol=1e-4)


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("binomial", "probit")])
def test_whole_scales_of_clusters_and_areas_act_as_copies_of_them(family, link):
    design = Design("nested", family, link)
    inputs = design.inputs
    clusters, areas = inputs.terms
    of_clusters = 1 + np.arange(CLUSTERS) % 3
    of_areas = 1 + np.arange(AREAS) % 2
    exists = (np.arange(3) < of_clusters[clusters.codes, None])[:, :, None] & (
        np.arange(2) < of_areas[areas.codes, None]
    )[:, None]
    rows, cluster_copy, area_copy = np.nonzero(exists)
    terms = (
        clusters.take(rows).with_levels_of(6 * clusters.codes[rows] + 2 * cluster_copy + area_copy),
        areas.take(rows).with_levels_of(2 * areas.codes[rows] + area_copy),
    )
    copied = replace(inputs.take(rows), terms=terms)
    response = Response.without_constant(design.y[rows], design.weights[rows])
    expected = likelihood_of(copied, Layout(terms), response).evaluate(BETA, design.factors, 1.0)

    nest = nest_of(inputs)
    data = two_fold_data(inputs, nest, design.weights, cluster_scales=of_clusters[nest.clusters], area_scales=of_areas)
    x = np.append(np.linalg.solve(inputs.basis, BETA), design.factors)
    (deviance,), (slopes,) = TwoFoldLaplace(data, design.y[None, nest.order], 1, EXACT_MODES)(x[None], np.array([0]))
    assert deviance == pytest.approx(expected.deviance, abs=1e-7)
    assert_allclose(slopes, np.append(expected.by_beta @ inputs.basis, expected.by_factors), atol=1e-6)


@pytest.mark.parametrize("engine", [engine_for, GeneralEngine])
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("kind", ["intercept", "nested"])
def test_a_linear_fit_is_the_dense_peak_with_its_effects_and_covariance(kind, method, engine):
    design = Design(kind, method=method)
    engine = engine(design.inputs, design.weights)
    fit = engine.fit(design.response)
    assert "general" not in vars(engine)  # the two-fold engine has not handed it on
    x = vector_of(design, fit.beta, fit.factors, np.log(fit.dispersion))
    assert -2 * fit.loglik == pytest.approx(linear_deviance(design, *parameters_at(design, x)), abs=1e-8)
    assert_allclose(gradient(lambda at: linear_deviance(design, *parameters_at(design, at)), x), 0, atol=1e-3)
    ZL = design.dense(fit.factors)
    precision = np.linalg.inv(np.diag(1 / design.weights) + ZL @ ZL.T)
    X = design.inputs.X
    assert_allclose(fit.covariance, fit.dispersion * np.linalg.inv(X.T @ precision @ X), rtol=1e-7)
    u = ZL.T @ precision @ (design.y - design.fixed(fit.beta))
    assert_allclose(flat(fit.effects), design.effects(fit.factors, u), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "family", "link"),
    [("intercept", "poisson", None), ("nested", "binomial", "probit"), ("intercept", "negative_binomial", None)],
)
def test_a_glmm_fit_is_the_dense_peak_with_its_effects_and_covariance(kind, family, link):
    design = Design(kind, family, link)
    engine = engine_for(design.inputs, design.weights)
    fit = engine.fit(design.response, start=design.fit())
    assert "general" not in vars(engine)  # a cold two-fold fit of so few areas is handed on
    x = vector_of(design, fit.beta, fit.factors, np.log(fit.dispersion))

    def deviance(at):
        return laplace_deviance(design, *parameters_at(design, at))

    assert -2 * fit.loglik == pytest.approx(deviance(x), abs=1e-5)
    assert_allclose(gradient(deviance, x, 1e-3), 0, atol=2e-3)
    hessian = gradient(lambda at: gradient(deviance, at, 3e-3), x, 3e-3)
    assert_allclose(engine.covariance(design.response, fit), 2 * np.linalg.inv(hessian)[:2, :2], rtol=2e-3)
    ZL = design.dense(fit.factors)
    u, _ = joint_mode(design, design.fixed(fit.beta), ZL, np.eye(ZL.shape[1]), fit.dispersion)
    assert_allclose(flat(fit.effects), design.effects(fit.factors, u), atol=1e-5)


def test_nagq_zero_takes_the_coefficients_from_the_joint_mode():
    design = Design("intercept", "binomial", nagq=0)
    fit = design.fit()
    penalty = np.diag([0, 0] + [1.0] * AREAS)

    def profile(sd):
        columns = np.hstack([design.inputs.X, design.dense([sd.reshape(1, 1)])])
        mode, weights = joint_mode(design, design.inputs.offset, columns, penalty, 1.0)
        return mode[:2], np.linalg.inv((columns.T * weights) @ columns + penalty)[:2, :2]

    sd = fit.factors[0].ravel()
    beta, covariance = profile(sd)
    assert_allclose(fit.beta, beta, atol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    slope = gradient(lambda sd: laplace_deviance(design, profile(sd)[0], [sd.reshape(1, 1)], 1.0), sd, 1e-3)
    assert_allclose(slope, 0, atol=1e-3)


@pytest.mark.parametrize(("family", "link"), [("gaussian", None), ("poisson", None), ("gamma", "log")])
def test_an_adjusted_fit_is_the_peak_of_the_likelihood_times_the_sd(family, link):
    design = Design("intercept", family, link, method="adjusted")
    fit = design.fit()
    x = vector_of(design, fit.beta, fit.factors, np.log(fit.dispersion))

    def adjusted(at):
        beta, factors, dispersion = parameters_at(design, at)
        variance = factors[0].item() ** 2 * (dispersion if design.family.is_linear else 1)
        return reference_deviance(design, beta, factors, dispersion) - np.log(variance)

    assert_allclose(gradient(adjusted, x, 1e-2), 0, atol=0.1)
    assert -2 * fit.loglik == pytest.approx(reference_deviance(design, *parameters_at(design, x)), abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("intercept", "gaussian", {"method": "reml"}),
        ("intercept", "gaussian", {"method": "adjusted"}),
        ("intercept", "poisson", {"method": "adjusted"}),
        ("intercept", "binomial", {"nagq": 7}),
        ("nested", "gaussian", {"method": "reml"}),
        ("nested", "binomial", {}),
    ],
)
def test_batches_and_leave_outs_with_unequal_weights_equal_single_fits(kind, family, options):
    design = Design(kind, family, **options)
    inputs = design.inputs
    layout = inputs.likelihood_layout
    engine = engine_for(inputs, design.weights)
    fitter = engine.batch_fitter(design.y, engine.fit(design.response))

    def single(y, rows):
        own = inputs.take(rows)
        response = replace(design.response, y=y[rows], weights=design.weights[rows], constant=0.0)
        fit = engine_for(own, response.weights).fit(response)
        return layout.pack(own.estimates(fit)), fit.loglik

    y = np.array([design.draw() for _ in range(3)])
    batch = fitter.fit(y, None)
    estimates, logliks = zip(*(single(own, np.arange(ROWS)) for own in y), strict=True)
    assert_allclose(layout.pack(batch.parameters), estimates, atol=1e-3 if kind == "nested" else 1e-5)
    if inputs.method != "adjusted":
        assert_allclose(np.diff(batch.loglik), np.diff(logliks), atol=1e-5)
    if kind == "intercept":
        left_out = np.array([5, 0, AREAS - 1])
        expected = [single(design.y, design.area != area)[0] for area in left_out]
        assert_allclose(layout.pack(fitter.leave_out(left_out).parameters), expected, atol=1e-5)


def test_a_search_leaves_a_saddle_for_the_minimum():
    def objective(x):
        """Even in the second parameter, as a deviance is in a standard deviation."""
        mean, sd = x
        return (mean - 1) ** 2 + (sd**2 - 4) ** 2, np.array([2 * (mean - 1), 4 * sd * (sd**2 - 4)])

    found = minimise(objective, np.zeros(2))
    assert found.converged
    assert_allclose(np.abs(found.x), [1, 2], atol=1e-5)
    assert_allclose(found.hessian, np.diag([2, 32]), atol=1e-3)
