"""The formulas of the plain Fay-Herriot model, against their definitions and against simulation."""

import numpy as np
import pandas as pd
import pytest
from area_level.area_models import (
    WEIGHTS,
    Z,
    areas,
    assert_moments,
    column,
    curve,
    eta_of,
    eta_variance,
    fit,
    guarded,
    matrix,
    problem_of,
    replicates,
    slope,
    terms_of,
)
from helpers import quietly
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmsae as gs
from glmmsae.area_level.structures.estimation import METHODS, AreaRegression
from glmmsae.area_level.structures.targets import AreaFunction, Target
from glmmsae.transforms import as_transform

INVERSES = {None: np.asarray, "log": np.exp, "logit": special.expit}


@pytest.mark.parametrize("known", [None, 0.3])
@pytest.mark.parametrize("method", METHODS)
def test_each_estimators_bias_and_variance_by_simulation(method, known):
    generator = np.random.default_rng(0)
    m, count = 100, 20_000
    given = np.resize([0.1, 0.2, 0.3, 1, 6.0], m)
    columns = np.vstack([np.ones(m), generator.normal(size=(2, m))])
    regression = AreaRegression(columns=columns, given_variances=given, method=method, known_area_variance=known)
    t = 1.5
    total = t + given if known is None else known + t * given
    y = generator.normal(0, np.sqrt(total), (count, m))
    found = regression.fit(y)
    # The likelihood's linear term has mean zero, and takes most of the noise out of the bias.
    rates = (1 if known is None else given) / total
    score = (y**2 / total - 1) @ rates
    line = stats.linregress(score, found.t - t)
    expected = regression.errors(np.array([[t]]))
    assert line.intercept == pytest.approx(expected.t_bias.item(), abs=4 * line.intercept_stderr + 0.03 / m)
    assert found.t.var() == pytest.approx(expected.t_variance.item(), rel=0.09)  # the next order is about p / m
    assert_allclose(found.beta.var(axis=0), expected.beta_covariance[0].diagonal(), rtol=0.06)


@pytest.mark.parametrize("known", [None, 0.3])
def test_prasad_and_raos_estimator_by_dense_algebra(known):
    data = areas(15, variance=2.0)
    model = fit(data, method="prasad_rao", area_variance=known)

    def by_hand(rows):
        rest = np.eye(len(rows)) - matrix(rows) @ np.linalg.pinv(matrix(rows))
        squares = ((rest @ (rows["y"] - rows["o"])) ** 2).sum()
        of_effects, of_errors = np.trace(rest), rest.diagonal() @ rows["v"]
        return (squares - of_errors) / of_effects if known is None else (squares - known * of_effects) / of_errors

    seen = data.dropna()
    assert model._t == pytest.approx(by_hand(seen))
    problem = problem_of(model)
    assert_allclose(problem.leave_out(problem.sampled).values[:, -1], [by_hand(seen.drop(row)) for row in seen.index])


class ByDefinition:
    """The terms of the MSE from quadrature over y and theta, and numerical derivatives of the best predictor."""

    def __init__(self, transform, known, method="ml", **options):
        self.h = INVERSES[transform]
        self.known = known
        self.data = areas(20)
        scale = {"transform": transform, "variance_scale": "transformed"}
        self.model = fit(self.data.assign(y=self.h(self.data["y"])), area_variance=known, method=method, **scale)
        self.problem = problem_of(self.model, **options)
        self.seen = self.data["y"].notna().to_numpy()
        self.eta = eta_of(self.model, self.data)
        self.eta_variance = eta_variance(self.model, self.data)
        self.t = self.model._t
        area, error = self.variances(self.t)
        rates = slope(lambda t: np.log(sum(self.variances(t))), self.t)[self.seen]
        self.t_variance = 2 / (rates**2).sum()
        self.t_bias = -(rates * (self.eta_variance / (area + error))[self.seen]).sum() * self.t_variance / 2
        self.y = self.data["y"].fillna(0).to_numpy()

    def variances(self, t):
        v = self.data["v"].to_numpy()
        return (t, v) if self.known is None else (self.known, t * v)

    def normal(self, y, eta, t):
        area, error = self.variances(t)
        variance = 1 / (1 / area + self.seen / error)
        return variance * (eta / area + self.seen * y / error), variance

    def posterior(self, y, eta, t):
        centre, variance = self.normal(y, eta, t)
        values = self.h(centre[..., None] + np.sqrt(variance)[:, None] * Z)
        return values @ WEIGHTS, values**2 @ WEIGHTS - (values @ WEIGHTS) ** 2

    def every_y(self, eta, t):
        return eta + np.sqrt(sum(self.variances(t))) * Z[:, None]

    def leading(self, eta, t):
        return WEIGHTS @ self.posterior(self.every_y(eta, t), eta, t)[1]

    def g2(self):
        y = self.every_y(self.eta, self.t)
        return WEIGHTS @ slope(lambda eta: self.posterior(y, eta, self.t)[0], self.eta) ** 2 * self.eta_variance

    def g3(self):
        y = self.every_y(self.eta, self.t)
        return WEIGHTS @ slope(lambda t: self.posterior(y, self.eta, t)[0], self.t) ** 2 * self.t_variance


@pytest.mark.parametrize("known", [None, 0.3])
@pytest.mark.parametrize("transform", [None, "log"])
def test_the_taylor_mse_is_its_definition(transform, known):
    case = ByDefinition(transform, known)
    naive = case.leading(case.eta, case.t) + case.g2()
    excess = (
        case.t_bias * slope(lambda t: case.leading(case.eta, t), case.t)
        + case.t_variance * curve(lambda t: case.leading(case.eta, t), case.t) / 2
        + case.eta_variance * curve(lambda eta: case.leading(eta, case.t), case.eta) / 2
    )
    assert_allclose(column(case.model, mse="naive"), naive, rtol=1e-6)
    assert_allclose(column(case.model, mse="taylor"), naive + case.g3() - excess, rtol=1e-5)


@pytest.mark.parametrize("known", [None, 0.3])
@pytest.mark.parametrize("transform", INVERSES)
def test_the_tilted_mse_gets_the_terms_that_it_is_defined_by(transform, known):
    case = ByDefinition(transform, known)
    bias, covariance, second = case.problem.analytic_moments()
    assert_allclose(bias, [0, 0, case.t_bias], rtol=1e-6)
    basis = case.model.model.basis
    assert_allclose(basis @ covariance[:2, :2] @ basis.T, case.model.cov_params())
    assert_allclose(covariance[2], [0, 0, case.t_variance], rtol=1e-6)
    assert_allclose(second, case.g2() + case.g3(), rtol=1e-4)

    moves = np.linspace(-0.2, 0.2, 20)
    values = case.problem.fitted.values + moves[:, None] * np.append(np.linalg.solve(basis, [2.0, 0.0]), 1.0)
    expected = np.array([case.leading(case.eta + 2 * move, case.t + move) for move in moves])
    assert_allclose(case.problem.leading_at(values).leading, expected, rtol=1e-4)
    assert_allclose(case.problem.own_leading(values), expected.diagonal(), rtol=1e-4)


@pytest.mark.parametrize("known", [None, 0.3])
@pytest.mark.parametrize(
    "transform, predictor", [(None, "mmse"), ("log", "mmse"), ("log", "plugin"), ("logit", "mmse")]
)
def test_the_terms_given_the_data(transform, predictor, known):
    """They are what calibration starts from."""
    case = ByDefinition(transform, known, predictor=predictor)
    found = terms_of(case.problem)
    mean, variance = case.posterior(case.y, case.eta, case.t)
    centre, g1 = case.normal(case.y, case.eta, case.t)
    estimate = case.h(centre) if predictor == "plugin" else mean
    g2 = slope(lambda eta: case.posterior(case.y, eta, case.t)[0], case.eta) ** 2 * case.eta_variance
    by_centre = slope(lambda at: case.h(at[:, None] + np.sqrt(g1)[:, None] * Z) @ WEIGHTS, centre)
    guarded_t = (case.t + np.sqrt(case.t**2 + 4 * case.t_variance)) / 2
    guard = by_centre**2 * (case.normal(case.y, case.eta, guarded_t)[1] - g1)
    assert_allclose(found.estimate[0], estimate, rtol=1e-7)
    assert_allclose(found.guard[0], guard, rtol=1e-6, atol=1e-12)
    own = found.naive + found.guard if found.own is None else found.own
    assert_allclose(own[0], variance + (estimate - mean) ** 2 + g2 + guard, rtol=1e-6)


@pytest.mark.parametrize("known", [None, 0.3])
def test_replicates_have_the_models_moments_and_keep_above_the_floor(known):
    case = ByDefinition(None, known)
    v = case.data["v"].to_numpy()[case.seen]
    assert case.problem.floor == pytest.approx(guarded(0, 1 / v if known is None else v / known) / 2)
    high = problem_of(case.model, floor=3.0)
    assert high.at_floor and not case.problem.at_floor and not high.without_floor().at_floor
    for problem, t in ((high.without_floor(), case.t), (high, 3.0)):
        drawn = replicates(problem, 5000)
        area, error = case.variances(t)
        sampling_errors = (drawn.y + case.data["o"].to_numpy() - drawn.theta)[:, case.seen]
        together = np.hstack([drawn.theta - case.eta, sampling_errors])
        assert_moments(together, 0, np.diag(np.append(np.full(20, area), error[case.seen])))


def test_effects_and_errors_get_their_own_distributions():
    case = ByDefinition(None, None)
    problem = case.problem.with_distributions(effects=np.ones_like, errors=lambda u: -2 * np.ones_like(u))
    drawn = replicates(problem, 1)
    assert_allclose(drawn.theta[0], case.eta + np.sqrt(case.t))
    sampling_errors = drawn.y[0] + case.data["o"] - drawn.theta[0]
    assert_allclose(sampling_errors[case.seen], -2 * np.sqrt(case.data["v"][case.seen]))


def test_the_residual_bootstrap_draws_standardised_residuals():
    data = areas(9)
    model = fit(data)
    seen = data.dropna()
    X, V = matrix(seen), np.diag(model.area_variance + seen["v"])
    maker = np.eye(8) - X @ np.linalg.solve(X.T @ np.linalg.solve(V, X), np.linalg.solve(V, X).T)
    sds = np.sqrt(np.diag(maker @ V @ maker.T))
    pool = maker @ (seen["y"] - seen["o"]) / sds
    y = replicates(problem_of(model).resampling_residuals(), 300).y[:, seen.index]
    for drawn in ((y - X @ model.params.to_numpy()) / sds).T:
        assert_allclose(np.unique(drawn), np.sort(pool))


def test_each_target_has_its_own_truth_and_direct_estimates():
    data = areas(8)
    problem = problem_of(fit(data.assign(y=np.exp(data["y"])), transform="log"), indicator=["mean", np.square])
    drawn = replicates(problem, 2)
    truth = problem.predict(drawn, problem.estimate(drawn), False).truth
    assert_allclose(truth, np.exp(np.hstack([drawn.theta, 2 * drawn.theta])))
    direct = problem.sample_side(problem.sample, False).direct[0]
    assert_allclose(direct, np.append(np.exp(data["y"]), np.full(8, np.nan)))


def test_a_few_very_exact_areas_rule_out_the_taylor_default():
    data = areas(30).eval("y = x + o")
    assert gs.small_area(fit(data), interval=None).mse_method == "taylor"
    data.loc[:1, "v"] = 1e-4
    model = fit(data)
    assert gs.small_area(model, interval=None, replicates=5).mse_method == "calibrated"
    # The guard too is that of the many ordinary areas, whose standard error is about 0.05.
    assert terms_of(problem_of(model)).guard[0, 2] > 0.02


def test_a_negative_taylor_mse_loses_its_correction():
    data = areas(30).eval("y = x + o")
    data["v"] = np.where(data.index < 3, 0.01, 5.0)
    model = fit(data, method="fh")
    with pytest.warns(gs.UncertaintyWarning, match="Taylor MSE is negative"):
        mse = gs.small_area(model, mse="taylor", interval=None).table["mse"]
    # Datta, Rao and Smith's terms at an area variance of zero.
    precisions = 1 / data["v"]
    g3 = 2 * 30 / precisions.sum() ** 2 * precisions
    bias = 2 * (30 * (precisions**2).sum() - precisions.sum() ** 2) / precisions.sum() ** 3
    uncorrected = eta_variance(model, data) + g3
    corrected = uncorrected + g3 - bias
    assert 0 < (corrected < 0).sum() < 30
    assert_allclose(mse, corrected.where(corrected > 0, uncorrected))


def test_the_moments_of_a_target_against_closed_forms():
    centre, variance = np.array([[0.3, -1.0]]), np.array([[0.5, 0.1]])
    cube = Target(None, AreaFunction(lambda v: v**3)).moments(centre, variance)
    expected_variance = 9 * centre**4 * variance + 36 * centre**2 * variance**2 + 15 * variance**3
    assert_allclose([cube.mean, cube.variance], [centre**3 + 3 * centre * variance, expected_variance], rtol=1e-6)
    assert_allclose([cube.slope, cube.curve], [3 * (centre**2 + variance), 6 * centre], rtol=1e-6)
    shifted = Target(as_transform(gs.Log(shift=2.0))).moments(centre, variance)
    law = stats.lognorm(np.sqrt(variance), loc=-2.0, scale=np.exp(centre))
    assert_allclose([shifted.mean, shifted.variance, shifted.slope], [law.mean(), law.var(), law.mean() + 2])
    above = Target(None, AreaFunction(lambda v: v > 0.21)).moments(centre, variance)
    assert_allclose(above.mean, stats.norm.sf(0.21, centre, np.sqrt(variance)), atol=0.01)


def test_a_function_across_areas_takes_them_as_independent():
    function = AreaFunction.of(lambda v: v - v[::-1], np.array([1.0, 2.0, 3.0, 4.0]))
    found = Target(None, function).moments(np.zeros((1, 4)), np.array([[1.0, 2.0, 2.0, 1.0]]))
    assert_allclose(found.variance, [[2, 4, 4, 2]], rtol=0.2)  # a hypercube's correlations are about 0.07


def test_the_direct_standard_errors_are_on_the_original_scale():
    data = areas(20)
    model = fit(data.assign(y=np.exp(data["y"])), transform="log", variance_scale="transformed", area_variance=0.3)
    expected = np.exp(data["y"]) * np.sqrt(model.variance_factor * data["v"])
    assert_allclose(column(model, "direct_se"), expected)


@pytest.mark.parametrize("transform", [None, "logit"])
def test_an_effective_size_gives_the_variance_at_a_shrunken_share(transform):
    """With equal sizes, that is James and Stein's estimate."""
    data = pd.DataFrame({"y": [0.1, 0.15, 0.2, 0.3, 0.45, 0.6], "n": 20})
    with quietly():
        model = gs.fay_herriot("y ~ 1", data, effective_n="n", transform=transform)
    share = 0.3 + (1 - 0.3 * 0.7 / 20 / data["y"].var(ddof=0)) * (data["y"] - 0.3)
    unit = share * (1 - share)
    assert_allclose(model.model.variances, unit / 20 if transform is None else 1 / (20 * unit))


def test_the_fits_summaries_by_dense_algebra():
    data = areas(20)
    model = fit(data, method="ml", area_variance=0.3)
    seen = data.dropna()
    residuals = seen["y"] - eta_of(model, seen)
    total = 0.3 + model.variance_factor * seen["v"]
    deviance = -2 * stats.norm.logpdf(residuals, 0, np.sqrt(total)).sum()
    assert_allclose([model.aic, model.bic], [deviance + 6, deviance + 3 * np.log(19)])
    assert_allclose([model.resid, model.ranef()], [residuals, 0.3 / total * residuals])
    assert_allclose(model.pvalues, stats.chi2.sf((model.params / model.bse) ** 2, 1))
    explained = (model.params["x"] * seen["x"]).var()
    assert_allclose(model.r_squared(), np.array([explained, explained + 0.3]) / (explained + total.mean()))
    dropped = model.drop1().loc["x"]
    statistic = 2 * (model.llf - model.update("y ~ offset(o)").llf)
    assert_allclose([dropped["LRT"], dropped["Pr(Chi)"]], [statistic, stats.chi2.sf(statistic, 1)])


@pytest.mark.parametrize("known", [None, 0.3])
def test_new_rows_keep_a_known_areas_effect_or_take_the_priors(known):
    case = ByDefinition("log", known)
    new = case.data[:2].assign(area=[0, 99], x=lambda rows: rows["x"] + 1, o=lambda rows: rows["o"] + 0.5)
    shift = case.model.params["x"] + 0.5
    of_known = case.posterior(case.y, case.eta, case.t)[0][0] * np.exp(shift)
    assert_allclose(case.model.predict(new), [of_known, np.exp(case.eta[1] + shift + case.model.area_variance / 2)])
