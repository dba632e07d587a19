import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, SAE, quietly, reference, values
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import glmmsae as gs

FORMULA = "y ~ x + region"


@pytest.fixture
def areas():
    return reference("areas")


def simulated(m, seed=0, variance=0.5):
    generator = np.random.default_rng(seed)
    x, v = generator.normal(size=m), generator.uniform(0.1, 1, m)
    theta = generator.normal(0.5 * x, np.sqrt(variance))
    return pd.DataFrame({"x": x, "v": v, "theta": theta, "y": generator.normal(theta, np.sqrt(v))})


@pytest.mark.parametrize("method", ["reml", "ml", "fh"])
def test_estimates_and_mses_match_sae(areas, method):
    model, expected = (
        gs.fay_herriot(FORMULA, areas, variance="variance", area="area", method=method),
        SAE["fay_herriot"][method],
    )
    table = gs.small_area(model).table
    assert_allclose([model.area_variance, *model.params], [expected["area_variance"], *expected["beta"]], atol=1e-6)
    assert_allclose(table["estimate"], expected["estimate"], atol=1e-6)
    assert_allclose(table["mse"], expected["mse"], atol=1e-6)
    assert table["area"].tolist() == areas["area"].tolist()
    assert "Area variance" in model.summary()


def loglik(frame, area_variance, factor=1.0):
    X, total = np.column_stack([np.ones(len(frame)), frame["x"]]), area_variance + factor * frame["v"].to_numpy()
    beta = np.linalg.solve(X.T / total @ X, X.T / total @ frame["y"])
    return stats.norm.logpdf(frame["y"], X @ beta, np.sqrt(total)).sum()


def test_adjusted_and_known_variance_maximise_their_likelihoods():
    frame = simulated(40)

    def best(function):
        return optimize.minimize_scalar(lambda t: -function(t), bounds=(1e-6, 9), options={"xatol": 1e-9}).x

    adjusted = gs.fay_herriot("y ~ x", frame, variance="v", method="adjusted")
    assert adjusted.area_variance == pytest.approx(best(lambda t: loglik(frame, t) + np.log(t) / 2), rel=1e-5)
    known = gs.fay_herriot("y ~ x", frame, variance="v", method="ml", area_variance=0.3)
    assert known.variance_factor == pytest.approx(best(lambda t: loglik(frame, 0.3, t)), rel=1e-5)
    assert known.llf == pytest.approx(loglik(frame, 0.3, known.variance_factor))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_an_unsampled_area_is_synthetic(method):
    frame = simulated(30)
    frame.loc[0, ["y", "v"]] = np.nan
    model = gs.fay_herriot("y ~ x", frame, variance="v", method=method)
    row, x = gs.small_area(model).table.iloc[0], np.array([1, frame["x"][0]])
    plain = model.area_variance + x @ model.cov_params() @ x
    assert row["n"] == 0 and row["estimate"] == pytest.approx(x @ model.params)
    assert row["mse"] == pytest.approx(plain) if method == "reml" else row["mse"] > 1.03 * plain


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("variance", 0, {}, "zero, negative.*1 area.*Smooth"),
        ("variance", -1, {}, "zero, negative"),
        ("variance", np.nan, {}, "missing"),
        ("y", 0, {"transform": "log"}, "Log\\(shift=\\)"),
        ("x", np.nan, {}, "Every area needs its covariates"),
    ],
)
def test_faulty_areas_are_listed(areas, column, value, options, message):
    areas = areas.assign(y=areas["y"].abs(), area=[f"county {j}" for j in range(len(areas))])
    areas.loc[5, column] = value
    with pytest.raises(gs.InputError, match=message) as error:
        gs.fay_herriot(FORMULA, areas, variance="variance", area="area", **options)
    assert "county 5" in str(error.value)


@pytest.mark.parametrize("method", list(gs.mse.BY_NAME))
def test_results_follow_the_units_and_the_row_order(method):
    frame = simulated(25)
    one, other = (
        gs.small_area(gs.fay_herriot("y ~ x", rows, variance="v"), mse=method, interval=None, replicates=60)
        .table.set_index("area")
        .sort_index()
        for rows in (
            frame,
            frame.assign(y=1e4 * frame["y"] + 1e6, v=1e8 * frame["v"], x=frame["x"] / 1e3).iloc[
                :: 1 if "oo" in method or "tele" in method or "double" in method or method == "calibrated" else -1
            ],
        )
    )
    assert_allclose(other["estimate"], 1e4 * one["estimate"] + 1e6)
    assert_allclose(other["mse"], 1e8 * one["mse"], rtol=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        *gs.mse.BY_NAME,
        gs.mse.CorrectedBootstrap("direct"),
        gs.mse.CorrectedBootstrap(effects=stats.t(9), errors="laplace"),
        gs.mse.Tilted("bootstrap", "all"),
    ],
)
def test_with_many_areas_every_mse_is_near_taylors(method):
    model = gs.fay_herriot("y ~ x", simulated(400), variance="v")
    found = values(gs.small_area(model, mse=method, interval=None, replicates=200), "mse")
    assert found.mean() == pytest.approx(values(gs.small_area(model, interval=None), "mse").mean(), rel=0.025)


@pytest.mark.parametrize("interval", list(gs.interval.BY_NAME))
def test_every_interval_covers(interval):
    frame = simulated(1500)
    table = gs.small_area(gs.fay_herriot("y ~ x", frame, variance="v"), interval=interval, level=0.9).table
    assert frame["theta"].between(table["lower"], table["upper"]).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("method", ["reml", "prasad_rao"])
@pytest.mark.parametrize("weights", ["equal", "leverage"])
def test_chen_and_lahiris_jackknives_by_hand(method, weights):
    frame = simulated(14, 2, 2.0)
    X, y, v = np.column_stack([np.ones(14), frame["x"]]), frame["y"].to_numpy(), frame["v"].to_numpy()

    def at(A):
        covariance = np.linalg.inv(X.T / (A + v) @ X)
        residual, rest = y - X @ covariance @ (X.T / (A + v) @ y), v / (A + v)
        return y - rest * residual, A * rest + rest**2 * np.diag(X @ covariance @ X.T), residual

    model = gs.fay_herriot("y ~ x", frame, variance="v", method=method)
    A, dropped = (
        model.area_variance,
        np.array(
            [gs.fay_herriot("y ~ x", frame.drop(u), variance="v", method=method).area_variance for u in range(14)]
        ),
    )
    w = 1 - np.diag(X @ np.linalg.pinv(X)) if weights == "leverage" else np.full(14, 13 / 14)
    estimate, naive, residual = at(A)
    weighted = naive + sum(
        share * ((at(a)[0] - estimate) ** 2 - at(a)[1] + naive) for share, a in zip(w, dropped, strict=True)
    )
    approximate = naive + v**2 / (A + v) ** 3 * (1 + residual**2 / (A + v)) * (w @ (dropped - A) ** 2)
    for option, expected in (
        (gs.mse.WeightedJackknife(weights), weighted),
        (gs.mse.ApproximateJackknife(weights), approximate),
    ):
        assert_allclose(values(gs.small_area(model, mse=option, interval=None), "mse"), expected, rtol=1e-7)


def test_at_a_zero_variance_no_mse_is_negative_in_silence():
    frame = {"y": [0.0, 0.1, -0.1, 2.2, -0.2, 0.1, 0.0, -2.2, 0.05, -0.05, 0.2, 1.0], "v": [1.0] * 12}
    with pytest.warns(gs.SingularFitWarning):
        model = gs.fay_herriot("y ~ 1", frame, variance="v")
    with pytest.warns(gs.UncertaintyWarning, match="negative"):
        assert (values(gs.small_area(model, mse="jackknife"), "mse") > 0).all()
    for method in gs.mse.BY_NAME:
        with quietly():
            assert (values(gs.small_area(model, mse=method), "mse") > 0).all()
    assert_allclose(values(gs.small_area(model, mse=gs.mse.WeightedJackknife(zero_variance="g2")), "mse"), 1 / 12)


@pytest.mark.parametrize(
    ("transform", "inverse", "slope"),
    [
        ("log", np.exp, lambda y: 1 / y),
        ("logit", special.expit, lambda y: 1 / (y * (1 - y))),
        ("arcsin", lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2, lambda y: 0.5 / np.sqrt(y * (1 - y))),
    ],
)
def test_back_transformed_predictors_by_integration(transform, inverse, slope):
    frame = simulated(30).assign(t=lambda d: 0.7 + d["y"] / 6, w=lambda d: d["v"] / 36)
    frame = frame.assign(share=inverse(frame["t"]), original=lambda d: d["w"] / slope(d["share"]) ** 2)
    model, plain = (
        gs.fay_herriot("share ~ x", frame, variance="original", transform=transform),
        gs.fay_herriot("t ~ x", frame, variance="w"),
    )
    A, centre = plain.area_variance, values(gs.small_area(plain, **POINTS))[0]
    gamma, eta = A / (A + frame["w"][0]), plain.params @ [1, frame["x"][0]]

    def mean(at, variance):
        return integrate.quad(lambda z: inverse(at + np.sqrt(variance) * z) * stats.norm.pdf(z), -9, 9)[0]

    for predictor, expected in (
        ("mmse", mean(centre, A * (1 - gamma))),
        ("plugin", inverse(centre)),
        ("ratio", inverse(centre) * mean(eta, A) / mean(eta, gamma * A)),
    ):
        assert values(gs.small_area(model, predictor=predictor, **POINTS))[0] == pytest.approx(expected, rel=1e-7)
    result = gs.small_area(model)
    assert result.mse_method == "calibrated"
    assert_allclose(values(result, "direct_se") ** 2, frame["original"])
    for method in ("tilted", "jackknife", "weighted_jackknife", "corrected_bootstrap"):
        with quietly():
            found = values(gs.small_area(model, mse=method), "mse")
        assert found.mean() == pytest.approx(values(result, "mse").mean(), rel=0.25)


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_taylor_mse_with_a_known_area_variance_is_unbiased(transform):
    back, found = np.exp if transform else np.asarray, []
    for seed in range(250):
        frame = simulated(100, seed, 0.2).assign(direct=lambda d: back(d["y"]))
        model = gs.fay_herriot(
            "direct ~ x",
            frame,
            variance=frame["v"] / 3,
            area_variance=0.2,
            method="ml",
            transform=transform,
            variance_scale="transformed",
        )
        table = gs.small_area(model, interval=None).table
        found.append([table["mse"].mean(), ((table["estimate"] - back(frame["theta"])) ** 2).mean()])
    mse, error = np.transpose(found)
    assert abs(np.mean(mse - error)) < 3 * stats.sem(mse - error)


def test_any_function_of_the_area_parameter():
    frame = simulated(200)
    model = gs.fay_herriot("y ~ x", frame, variance="v")
    centre, g1 = values(gs.small_area(model, **POINTS)), 1 / (1 / model.area_variance + 1 / frame["v"])
    result = gs.small_area(model, indicator=["mean", np.square], mse="tilted", interval=None).table[200:]
    assert_allclose(result["estimate"], centre**2 + g1)
    eta = model.params.iloc[0] + model.params["x"] * frame["x"]
    assert_allclose(result["mse"], 2 * g1**2 + 4 * g1 * (eta**2 + model.area_variance - g1), rtol=0.12)


def test_a_fit_survives_pickling(areas):
    model = gs.fay_herriot(FORMULA, areas, variance="variance", area="area")
    pd.testing.assert_frame_equal(gs.small_area(pickle.loads(pickle.dumps(model))).table, gs.small_area(model).table)


class Simulated:
    def __init__(self, mean, sd):
        self.mean, self.sd = mean, sd

    def rvs(self, size, random_state):
        return random_state.normal(self.mean, self.sd, size)


@pytest.mark.parametrize(("normal", "tolerance"), [(stats.norm, 1e-6), (Simulated, 0.06)])
def test_a_two_level_model_reproduces_fay_herriot(normal, tolerance):
    frame = simulated(20, 1, 1.0)
    frame.loc[3, "y"] = np.nan
    if normal is stats.norm:
        frame.loc[4, "v"] = 1e-6
    exact = gs.fay_herriot("y ~ x", frame, variance="v", method="ml")

    def estimator(y, data):
        fit = gs.fay_herriot("y ~ x", {**data, "y": y}, variance="v", method="ml")
        return [*fit.params, fit.area_variance + 1e-9]

    parts = (
        lambda theta, data: normal(theta, np.sqrt(data["v"])),
        lambda p, data: normal(p[0] + p[1] * data["x"], np.sqrt(p[2])),
    )
    fit = gs.TwoLevelModel(*parts, estimator, lower_bounds=[-np.inf, -np.inf, 0], kernel_draws=4000).fit("y", frame)
    assert np.abs(values(gs.small_area(fit, **POINTS)) - values(gs.small_area(exact, **POINTS))).mean() < tolerance
    method = gs.mse.Tilted("bootstrap") if normal is stats.norm else "jackknife"
    found, expected = (
        values(gs.small_area(model, mse=method, interval=None, replicates=60), "mse") for model in (fit, exact)
    )
    assert np.median(found / expected) == pytest.approx(1, abs=0.15)
    if normal is stats.norm:
        by_likelihood = gs.TwoLevelModel(*parts, start=[0, 0, 1], lower_bounds=[-np.inf, -np.inf, 0]).fit("y", frame)
        assert_allclose(by_likelihood.params, fit.params, atol=1e-3)


def test_a_poisson_gamma_model_gives_the_conjugate_posterior():
    generator = np.random.default_rng(0)
    exposure = generator.uniform(1, 300, 40)
    deaths = generator.poisson(exposure * generator.gamma(3, 0.1, 40))
    model = gs.TwoLevelModel(
        lambda theta, data: stats.poisson(theta * data["exposure"]),
        lambda p, data: stats.gamma(p[0], scale=p[1] / p[0]),
        start=[2.0, 1.0],
        lower_bounds=[0, 0],
    )
    fit = model.fit(deaths, {"exposure": exposure})
    best = optimize.minimize(
        lambda p: -stats.nbinom.logpmf(deaths, p[0], p[0] / (p[0] + p[1] * exposure)).sum(),
        [3, 0.3],
        method="Nelder-Mead",
    )
    assert_allclose(fit.params, best.x, rtol=2e-3)
    shape, rate = fit.params[0] + deaths, fit.params[0] / fit.params[1] + exposure
    table = gs.small_area(fit, mse="naive", interval=None).table
    assert_allclose([table["estimate"], table["mse"]], [shape / rate, shape / rate**2], rtol=1e-4)


def test_the_binomial_example_equals_the_glmm():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"area": range(25), "x": generator.normal(size=25), "n": generator.integers(3, 30, 25)})
    frame["y"] = generator.binomial(frame["n"], special.expit(generator.normal(frame["x"] / 2)))
    expected = values(gs.small_area(gs.fit("cbind(y, n - y) ~ x + (1|area)", frame, "binomial", nagq=25), **POINTS))
    assert_allclose(
        values(gs.small_area(gs.binomial_logit_normal("n", ["x"]).fit("y", frame), **POINTS)), expected, atol=1e-5
    )
    kernel = gs.binomial_logit_normal("n", ["x"], rule="kernel", kernel_draws=20_000).fit("y", frame)
    assert_allclose(values(gs.small_area(kernel, **POINTS)), expected, atol=0.02)


def test_a_tilt_cannot_explode_where_the_parameters_are_not_identified():
    """The direct estimates' own variances are below one, so no best predictor's MSE is far above that."""
    fixed, generator = np.random.default_rng(2007), np.random.default_rng([6, 7])
    frame = {"a": fixed.normal(0, 0.5**0.5, 15), "b": fixed.uniform(0.5, 1, 15), "v": np.repeat([0.7, 0.5, 0.3], 5)}
    y = generator.normal(np.exp(generator.normal(0.5 * frame["a"] - 1.5 * frame["b"], 0.5**0.5)), frame["v"] ** 0.5)
    with quietly():
        result = gs.small_area(
            gs.normal_lognormal("v", ["a", "b"]).fit(y, frame), mse="tilted", interval=None, replicates=40, seed=7
        )
    assert values(result, "mse").max() < 5


def test_a_two_level_fit_on_the_boundary_says_so():
    with pytest.warns(gs.SingularFitWarning, match="lower bound"):
        gs.binomial_logit_normal("n").fit([5, 5, 5, 5], {"n": [10] * 4})


def test_the_unmatched_example_recovers_its_model():
    generator = np.random.default_rng(0)
    x = generator.normal(size=1500)
    truth = np.exp(generator.normal(1 + 0.3 * x, 0.4))
    frame = {"x": x, "v": np.full(1500, 0.8), "y": generator.normal(truth, np.sqrt(0.8))}
    fit = gs.normal_lognormal("v", ["x"]).fit("y", frame)
    assert_allclose(fit.params, [1, 0.3, 0.16], atol=0.035)
    table = gs.small_area(fit, mse="naive", interval="wald").table
    assert table["mse"].mean() == pytest.approx(((table["estimate"] - truth) ** 2).mean(), rel=0.1)
