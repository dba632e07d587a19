"""The formulas for binomial shares and for noisy covariates, against brute force and simulation."""

import numpy as np
import pytest
from area_level.area_models import (
    areas,
    assert_moments,
    column,
    eta_of,
    eta_variance,
    fit,
    guarded,
    matrix,
    problem_of,
    replicates,
    terms_of,
)
from helpers import quietly
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

GRID = np.linspace(-9, 9, 3001)[:, None]


def shares(m=30, sizes=(6, 10, 14, 20), **options):
    data = areas(m).assign(n=np.resize(sizes, m))
    chance = special.expit(data["y"].fillna(0) - 1.5)
    trials = np.ceil(data["n"]).astype(int)
    data["y"] = np.where(data["y"].notna(), np.random.default_rng(0).binomial(trials, chance) / trials, np.nan)
    return data, fit(data, effective_n="n", family="binomial", **options)


def joint(data, eta, variance):
    """theta on a grid, and the probability of each value together with the area's data."""
    theta = eta + np.sqrt(variance) * GRID
    likelihood = stats.binom.pmf(np.rint(data["n"] * data["y"]), data["n"], special.expit(theta))
    return theta, np.nan_to_num(likelihood, nan=1.0) * stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


def test_the_terms_of_a_share_by_brute_force():
    data, model = shares()
    A, eta = model.area_variance, eta_of(model, data)
    seen = data["y"].notna().to_numpy()
    theta, weights = joint(data, eta, A)
    share = special.expit(theta)
    mean = np.average(share, weights=weights, axis=0)
    found = terms_of(problem_of(model))
    assert_allclose(found.leading[0], np.average((share - mean) ** 2, weights=weights, axis=0), rtol=1e-6)

    # The rest is the Fay-Herriot model of the working response at the mode.
    n, y = data["n"].to_numpy() * seen, data["y"].fillna(0).to_numpy()
    mode = optimize.fsolve(lambda at: n * (y - special.expit(at)) - (at - eta) / A, eta)
    unit = special.expit(mode) * (1 - special.expit(mode))
    X, total = matrix(data), A + 1 / (n * unit)[seen]
    of_eta = np.diag(X @ np.linalg.inv(X[seen].T / total @ X[seen]) @ X.T)
    squared_slope = np.average(share * (1 - share), weights=weights, axis=0) ** 2
    assert_allclose((found.naive - found.leading)[0], squared_slope * of_eta / (1 + A * n * unit) ** 2, rtol=1e-5)
    rise = 1 / (1 / guarded(A, (n * unit)[seen]) + n * unit) - 1 / (1 / A + n * unit)
    assert_allclose(found.guard[0], squared_slope * rise, rtol=1e-5)
    working = (mode + (y - special.expit(mode)) / unit - eta)[seen]
    assert_allclose(model.standardised_residuals(), working / np.sqrt(total), atol=1e-7)
    explained = (model.params["x"] * data["x"][seen]).var()
    assert_allclose(model.r_squared(), np.array([explained, explained + A]) / (explained + total.mean()), rtol=1e-6)
    at_zero = n * special.expit(eta) * special.expit(-eta)
    assert problem_of(model).floor == pytest.approx(guarded(0, at_zero[seen]) / 2)


def test_functions_and_new_rows_of_shares_by_brute_force():
    data, model = shares()
    theta, weights = joint(data, eta_of(model, data), model.area_variance)
    mean = np.average(theta, weights=weights, axis=0)
    assert_allclose(column(model, "estimate", indicator=special.logit, mse=None), mean, atol=1e-6)
    found = terms_of(problem_of(model, special.logit))
    assert_allclose(found.leading[0], np.average((theta - mean) ** 2, weights=weights, axis=0), rtol=1e-5)
    moved = np.average(special.expit(theta + model.params["x"]), weights=weights, axis=0)
    assert_allclose(model.predict(data.eval("x = x + 1")), moved, rtol=1e-6)
    problem = problem_of(model)
    assert_allclose(problem.sample_side(problem.sample, False).direct[0], data["y"])


def test_the_adjusted_fit_of_shares_reports_the_plain_likelihood():
    data, model = shares(method="adjusted")

    def loglik(variance):
        return np.log(joint(data, eta_of(model, data), variance)[1].sum(axis=0)).sum()

    assert model.llf == pytest.approx(loglik(model.area_variance), abs=1e-6)
    best = optimize.minimize_scalar(lambda A: -loglik(A) - np.log(A) / 2, bounds=(0.01, 5))
    assert model.area_variance == pytest.approx(best.x, rel=1e-3)


def test_shares_without_an_area_variance_have_a_glms_errors():
    data = shares()[0].assign(y=lambda rows: special.expit(rows["x"] + rows["o"]))
    model = fit(data, effective_n="n", family="binomial")
    X = matrix(data)
    assert model.singular
    assert_allclose(model.cov_params(), np.linalg.inv(X.T * data.eval("n * y * (1 - y)").to_numpy() @ X), rtol=1e-4)


def test_replicates_of_shares_keep_the_variance_of_a_size_that_is_not_whole():
    data, model = shares(20, sizes=(1.4, 1.5, 2.5, 30.3))
    drawn = replicates(problem_of(model, floor=2.0), 5000, np.append(model._values[:2], 0.0))
    assert_moments(drawn.theta, eta_of(model, data), 2.0 * np.eye(20))
    chance = special.expit(drawn.theta)
    excess = ((drawn.y - chance) ** 2 * data["n"].to_numpy() - chance * (1 - chance))[:, data["y"].notna()]
    assert abs(excess.mean()) < 4 * stats.sem(excess, axis=None)


def noisy(m, seed=0):
    data = areas(m, seed)
    data["y"] += 1.5 * data["x"]
    data["noise"] = np.resize([0.1, 0.25, 0.4], m)
    data["x"] += np.random.default_rng(seed + 1).normal(0, np.sqrt(data["noise"]))
    return data, fit(data, covariate_variance={"x": "noise"})


@pytest.mark.parametrize("kind", [shares, noisy])
def test_replicates_and_deletions_are_fitted_as_the_data_are(kind):
    data, model = kind(40)
    problem = problem_of(model)
    basis = model.model.basis

    def assert_is_fit_of(values, rows):
        with quietly():
            full = model.update(data=rows)
        assert_allclose([*basis @ values[:2], values[2]], [*full.params, full.area_variance], atol=1e-3)

    assert_is_fit_of(problem.leave_out(np.array([3, 7])).values[1], data.drop(7))
    drawn = replicates(problem, 1)
    y = drawn.y[0] if kind is shares else drawn.y[0] + data["o"]
    x = data["x"] if kind is shares else np.linalg.solve(basis.T, drawn.columns[0])[1]
    assert_is_fit_of(problem.estimate(drawn).values[0], data.assign(x=x, y=np.where(data["y"].notna(), y, np.nan)))


def test_the_terms_with_a_noisy_covariate_by_hand():
    data, model = noisy(40)
    seen = data["y"].notna().to_numpy()
    A, eta = model.area_variance, eta_of(model, data)
    carried = model.params["x"] ** 2 * data["noise"].to_numpy()
    precision = seen / data["v"].to_numpy()
    g1 = 1 / (1 / (A + carried) + precision)
    found = terms_of(problem_of(model))
    assert_allclose(found.estimate[0], eta + g1 * precision * (data["y"].fillna(0) - eta))
    assert_allclose(found.naive[0], g1 + (g1 / (A + carried)) ** 2 * eta_variance(model, data), rtol=1e-7)
    raised = guarded(A, 1 / (carried + data["v"].to_numpy())[seen])
    assert_allclose(found.guard[0], 1 / (1 / (raised + carried) + precision) - g1)
    assert_allclose(model.standardised_residuals(), ((data["y"] - eta) / np.sqrt(A + carried + data["v"]))[seen])


def test_replicates_of_a_noisy_covariate_look_like_the_data():
    data, model = noisy(300)
    problem = problem_of(model)
    drawn = replicates(problem, 2000)
    x = np.linalg.solve(model.model.basis.T, drawn.columns)[:, 1]
    assert x.var(axis=1).mean() == pytest.approx(data["x"].var(ddof=0), rel=0.01)
    # With the true covariates given back, a row's effect, sampling error and covariate error are independent.
    covariate_errors = x - x.mean(axis=0)
    intercept, slope = model.params
    about_seen = drawn.theta - (intercept + slope * x + data["o"].to_numpy())
    sampling_errors = drawn.y + data["o"].to_numpy() - drawn.theta
    for row in range(3, 9):
        together = np.column_stack([about_seen[:, row], sampling_errors[:, row], covariate_errors[:, row]])
        mixing = np.array([[1, 0, -slope], [0, 1, 0], [0, 0, 1]])
        variances = np.diag([model.area_variance, data["v"][row], data["noise"][row]])
        assert_moments(together, 0, mixing @ variances @ mixing.T)
    own = problem.predict(drawn, problem.fitted, False).estimate[:, 2]  # unsampled, so synthetic
    assert_allclose(own, intercept + slope * x[:, 2] + data["o"][2])

    wide = replicates(problem, 200, np.append(model._values[:2], 4.0))
    assert wide.theta.var(axis=0, ddof=1).mean() == pytest.approx(4, rel=0.03)

    # The sandwich gives the spread of the replicates' coefficients. Its simulation error is 3%.
    beta = problem.estimate(drawn).values[:, :2] @ model.model.basis.T
    assert_allclose(beta.var(axis=0), model.bse**2, rtol=0.1)


def test_r_squared_leaves_a_covariates_error_out():
    """The true covariate has the slope 2 and the variance 1; the area variance is 0.5, and the mean D is 0.54."""
    data = noisy(20_000)[0].eval("y = y - o").assign(o=0.0)
    found = fit(data, covariate_variance={"x": "noise"}).r_squared()
    assert_allclose(found, np.array([4, 4.5]) / 5.04, atol=0.015)
