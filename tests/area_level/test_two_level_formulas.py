"""The rules of a two-level model, against conjugate models and brute force."""

import numpy as np
import pytest
from area_level.area_models import WEIGHTS, Z, assert_moments, replicates, terms_of
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmmsae as gs
from glmmsae.area_level.two_level.problem import TwoLevelProblem

V = np.array([0.5, 1.0, 2.0, 0.7])


def normal_model(**options):
    """The parameters are the mean and the variance of theta, and the estimator is the plainest there is."""
    return gs.TwoLevelModel(
        lambda theta, data: stats.norm(theta, np.sqrt(data["v"])),
        lambda p, data: stats.norm(p[0], np.sqrt(p[1])),
        lambda y, data: [y.mean(), 0.8],
        **options,
    )


def test_the_grid_closes_in_on_narrow_and_distant_posteriors():
    y, v = np.array([0.3, 1.7, 6.5, np.nan]), np.array([1e-8, 0.5, 0.05, 1.0])
    found = normal_model().by_quadrature(y, np.array([0.0, 1.0]), {"v": v})
    assert_allclose(found.mean, np.nan_to_num(y / (1 + v)), atol=1e-5)
    assert_allclose(found.variance, np.where(np.isnan(y), 1, v / (1 + v)), rtol=1e-4)
    assert_allclose(found.log_marginal, np.nan_to_num(stats.norm.logpdf(y, 0, np.sqrt(1 + v))), atol=1e-5)


def test_the_grid_follows_a_wide_posterior_past_its_end():
    found = normal_model().by_quadrature(np.array([-10.0]), np.array([0.0, 1.0]), {"v": np.ones(1)})
    assert_allclose([found.mean, found.variance], [[-5], [0.5]], atol=5e-4)


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_kernel_adds_its_own_variance_to_the_sampling_one(unit):
    """The bandwidth is the sampling error's standard deviation over the fifth root of the number of draws."""
    y, v = np.append(np.full(399, 1.0), np.nan), np.full(400, 0.5)
    model = normal_model(rule="kernel", kernel_draws=1000)
    found = model.by_kernel(unit * y, np.array([0.0, 2 * unit**2]), {"v": v * unit**2})
    widened = 0.5 * (1 + 1000**-0.4)
    assert found.mean[:-1].mean() / unit == pytest.approx(2 / (2 + widened), abs=0.008)
    assert found.variance[:-1].mean() / unit**2 == pytest.approx(2 * widened / (2 + widened), rel=0.02)
    assert found.variance[-1] / unit**2 == pytest.approx(2, rel=0.15)


def test_a_kernel_matches_whole_numbers_exactly():
    model = gs.TwoLevelModel(
        lambda theta, data: stats.bernoulli(theta), lambda p, data: stats.uniform(), lambda y, data: [0], rule="kernel"
    )
    found = model.by_kernel(np.resize([0.0, 1.0], 40), np.zeros(1), {})
    assert_allclose(found.mean.reshape(-1, 2).mean(axis=0), [1 / 3, 2 / 3], atol=0.007)


def test_the_problem_draws_deletes_and_predicts_by_the_model():
    y = np.array([0.2, np.nan, 1.0, -0.9])
    problem = TwoLevelProblem(normal_model(target=np.exp).fit(y, {"v": V}))
    drawn = replicates(problem, 400)
    seen = ~np.isnan(y)
    together = np.hstack([drawn.theta - 0.1, (drawn.y - drawn.theta)[:, seen]])
    assert_moments(together, 0, np.diag([*[0.8] * 4, *V[seen]]))
    assert np.isnan(drawn.y[:, 1]).all()
    assert_allclose(problem.leave_out(problem.sampled).values[:, 0], [0.05, -0.35, 0.6])

    two = replicates(problem, 2)
    fits = problem.estimate(two)
    found = problem.predict(two, fits, True)
    mean = np.nanmean(two.y, axis=1, keepdims=True)
    gamma = seen * 0.8 / (0.8 + V)
    law = stats.lognorm(np.sqrt(0.8 * (1 - gamma)), scale=np.exp(mean + gamma * np.nan_to_num(two.y - mean)))
    assert_allclose([found.estimate, found.leading, found.truth], [law.mean(), law.var(), np.exp(two.theta)], rtol=1e-5)
    assert terms_of(problem).truth is None


@pytest.mark.parametrize("mean", [0.4, 3.0])
def test_m1_follows_the_parameters_near_the_fit_and_far_from_it(mean):
    """Near, the fitted model's draws are reweighted. Far, they are drawn again."""
    v = np.full(60, 1.0)
    problem = TwoLevelProblem(normal_model(target=np.square).fit(np.zeros(60), {"v": v}))
    g1 = 0.8 / 1.8
    expected = 2 * g1**2 + 4 * g1 * (mean**2 + 0.8 - g1)
    assert problem.leading_at(np.array([[mean, 0.8]])).leading.mean() == pytest.approx(expected, rel=0.03)


def test_the_examples_maximise_their_likelihoods():
    generator = np.random.default_rng(0)
    x = generator.normal(size=25)
    theta = generator.normal(0.5 + 0.4 * x, 0.5)
    data = {"x": x, "n": generator.integers(5, 30, 25), "v": generator.uniform(1, 2, 25)}
    counts = generator.binomial(data["n"], special.expit(theta))
    amounts = generator.normal(np.exp(theta), np.sqrt(data["v"]))
    cases = (
        (
            gs.binomial_logit_normal("n", ["x"]),
            counts,
            lambda at: stats.binom.pmf(counts, data["n"], special.expit(at)),
        ),
        (gs.normal_lognormal("v", ["x"]), amounts, lambda at: stats.norm.pdf(amounts, np.exp(at), np.sqrt(data["v"]))),
    )
    for model, y, density in cases:

        def deviance(p, density=density):
            return -np.log(WEIGHTS @ density(p[0] + p[1] * x + p[2] * Z[:, None])).sum()

        best = optimize.minimize(deviance, [0.5, 0.4, 0.5])
        fitted = model.fit(y, data)
        assert_allclose(fitted.params, [*best.x[:2], best.x[2] ** 2], atol=2e-3)
        assert model.by_quadrature(fitted.y, fitted.parameters, fitted.data).log_marginal.sum() == pytest.approx(
            -best.fun, abs=0.01
        )
    direct = gs.small_area(cases[0][0].fit(counts, data), mse=None, interval=None).table["direct"]
    assert_allclose(direct, counts / data["n"])
