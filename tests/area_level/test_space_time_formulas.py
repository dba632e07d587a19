"""The formulas of the models in space and time, against dense algebra and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from area_level.area_models import (
    areas,
    assert_moments,
    column,
    eta_of,
    fit,
    guarded,
    matrix,
    problem_of,
    replicates,
    slope,
    terms_of,
)
from numpy.testing import assert_allclose
from scipy import sparse, special

import glmmsae as gs
from glmmsae.area_level.space_time import area_effects, search
from glmmsae.area_level.space_time.moran import morans_i
from glmmsae.area_level.space_time.neighbours import read_links, weight_matrix
from glmmsae.area_level.space_time.panel import read_panel
from glmmsae.area_level.structures.structure import AreaSample

KINDS = ["space", "time", "both"]
TRUTH = {"area_variance": 0.8, "rho": 0.6, "time_variance": 0.5, "time_rho": 0.7}


def weights(m):
    """A ring with uneven, one-sided weights, whose areas are numbered out of order."""
    ring = np.random.default_rng(1).permutation(m)
    W = np.zeros((m, m))
    backward = np.resize([0.95, 0.1, 0.7], m)  # so that W and W' do not commute
    W[ring, np.roll(ring, 1)] = backward
    W[ring, np.roll(ring, -1)] = 1 - backward
    return W


def of_areas(data, area_variance, rho=0.0, **_):
    m = data["area"].nunique()
    root = np.linalg.inv(np.eye(m) - rho * weights(m))
    return area_variance * (root @ root.T)[np.ix_(data["area"], data["area"])]


def of_periods(data, time_variance=0.0, time_rho=0.0, **_):
    area, year = data["area"].to_numpy(), data["year"].to_numpy()
    return (area[:, None] == area) * time_variance / (1 - time_rho**2) * time_rho ** np.abs(year[:, None] - year)


def of_effects(data, **parameters):
    return of_areas(data, **parameters) + of_periods(data, **parameters)


def errors(data):
    return np.diag(data["v"])


def posterior_variances(data, G):
    seen = data["y"].notna().to_numpy()
    return np.diag(G - G[:, seen] @ np.linalg.solve((G + errors(data))[np.ix_(seen, seen)], G[seen]))


def simulated(kind, m, **changes):
    """The data, their fit, and the true parameters. One year is skipped."""
    years = [0] if kind == "space" else [0, 1, 3, 4]
    data = areas(m * len(years)).assign(area=np.repeat(range(m), len(years)), year=np.tile(years, m))
    absent = {"space": ["time_variance", "time_rho"], "time": ["rho"], "both": []}[kind]
    truth = {name: value for name, value in (TRUTH | changes).items() if name not in absent}
    noise = np.linalg.cholesky(of_effects(data, **truth) + errors(data)) @ np.random.default_rng(2).normal(
        size=len(data)
    )
    data["y"] = (1 + 0.5 * data["x"] + data["o"] + noise).where(data["y"].notna())
    options = {"neighbours": None if kind == "time" else weights(m), "time": None if kind == "space" else "year"}
    return data, fit(data, **options), truth


def estimates(model):
    return {name: getattr(model, name) for name in TRUTH if getattr(model, name) is not None}


def values_at(model, parameters):
    return np.array([*model._values[:2], *parameters.values()])


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_have_the_models_mean_and_covariance(kind):
    data, model, truth = simulated(kind, 6)
    drawn = replicates(problem_of(model), 20_000, values_at(model, truth))
    assert_moments(drawn.theta, eta_of(model, data), of_effects(data, **truth))
    seen = data["y"].notna().to_numpy()
    sampling_errors = drawn.y + data["o"].to_numpy() - drawn.theta
    together = np.hstack([drawn.theta - eta_of(model, data), sampling_errors[:, seen]])
    assert_moments(together, 0, sparse.block_diag([of_effects(data, **truth), errors(data[seen])]).toarray())


def test_each_replicate_is_drawn_from_its_own_parameters():
    data, model, truth = simulated("both", 6)
    other = {"area_variance": 2.0, "rho": -0.5, "time_variance": 1.5, "time_rho": -0.3}
    values = np.tile([values_at(model, truth), values_at(model, other)], (8000, 1))
    theta = replicates(problem_of(model), len(values), values).theta
    assert_moments(theta[::2], eta_of(model, data), of_effects(data, **truth))
    assert_moments(theta[1::2], eta_of(model, data), of_effects(data, **other))


def test_variances_of_zero_are_drawn_from_their_floors():
    data, model, _ = simulated("time", 6)
    zeros = {"area_variance": 0.0, "time_variance": 0.0, "time_rho": 0.5}
    theta = replicates(problem_of(model, floor=0.2), 10_000, values_at(model, zeros)).theta
    stationary = guarded(0, 1 / data.dropna()["v"].to_numpy()) / 2
    assert_moments(
        theta, eta_of(model, data), of_effects(data, area_variance=0.2, time_variance=0.75 * stationary, time_rho=0.5)
    )


def area_information(data, **parameters):
    """1' R^-1 1 of each area with data, where R is the covariance of its period effects and errors."""
    own = [rows for _, rows in data.dropna().groupby("area")]
    return np.array([np.linalg.inv(of_periods(rows, **parameters) + errors(rows)).sum() for rows in own])


@pytest.mark.parametrize("kind", KINDS)
def test_the_floor_the_guard_and_the_residuals_against_dense_algebra(kind):
    data, model, _ = simulated(kind, 30)
    found = estimates(model)
    problem = problem_of(model)
    information = area_information(data, **found)
    in_space = 1 - found.get("rho", 0) ** 2
    assert problem.floor == pytest.approx(in_space * guarded(0, information) / 2)

    raised = found | {"area_variance": in_space * guarded(found["area_variance"] / in_space, information)}
    if kind != "space":
        in_time = 1 - found["time_rho"] ** 2
        raised["time_variance"] = in_time * guarded(found["time_variance"] / in_time, 1 / data.dropna()["v"].to_numpy())
    rise = posterior_variances(data, of_effects(data, **raised)) - posterior_variances(data, of_effects(data, **found))
    assert_allclose(terms_of(problem).guard[0], rise, rtol=1e-6)

    seen = data["y"].notna().to_numpy()
    V = (of_effects(data, **found) + errors(data))[np.ix_(seen, seen)]
    X = matrix(data)[seen]
    residuals = (data["y"] - eta_of(model, data)).to_numpy()[seen]
    assert_allclose(model.standardised_residuals(), residuals / np.sqrt(V.diagonal()))
    assert_allclose(model.cov_params(), np.linalg.inv(X.T @ np.linalg.solve(V, X)))
    assert_allclose(model.ranef(), (V - errors(data[seen])) @ np.linalg.solve(V, residuals))


def test_a_new_area_has_both_variances():
    data, plain, _ = simulated("time", 30)
    model = plain.update(data=data.assign(y=np.exp(data["y"])), transform="log", variance_scale="transformed")
    new = pd.DataFrame({"area": [99], "year": [0], "x": [0.0], "o": [0.0]})
    variance = model.area_variance + model.time_variance / (1 - model.time_rho**2)
    assert model.predict(new).item() == pytest.approx(np.exp(model.params.iloc[0] + variance / 2))


@pytest.mark.parametrize("kind", KINDS)
def test_a_replicate_is_fitted_as_the_data_are(kind):
    data, model, _ = simulated(kind, 40)
    problem = problem_of(model)
    drawn = replicates(problem, 3)
    quick = problem.estimate(drawn).values
    for y, values in zip(drawn.y, quick, strict=True):
        full = model.update(data=data.assign(y=(y + data["o"]).where(data["y"].notna())))
        # A fifth of a standard error from the peak costs 0.02 of log-likelihood.
        found = gs.FayHerriotResults(full.model, full.model.basis @ values[:2], values[2:])
        assert 0 <= full.llf - found.llf < 0.02


@pytest.mark.parametrize("kind", ["space", "time"])
def test_interpolated_replicates_are_those_of_the_search(kind, monkeypatch):
    data, model, _ = simulated(kind, 450, rho=0.4, area_variance=1.5, time_rho=0.3)
    exact = problem_of(model)
    drawn = replicates(exact, 8)
    searched = exact.estimate(drawn)
    expected = exact.predict(drawn, searched, True)
    monkeypatch.setattr(search, "_MANY_AREAS", 100)
    quick = problem_of(model.update())
    interpolated = quick.estimate(drawn)
    assert quick.structure.interpolation is not None and exact.structure.interpolation is None
    spread = np.linalg.norm(searched.values - exact.fitted.values, axis=0)
    assert (np.linalg.norm(interpolated.values - searched.values, axis=0) < spread / 4).all()
    found = quick.predict(drawn, searched, True)
    assert_allclose(found.estimate, expected.estimate, atol=0.003)
    assert_allclose([found.leading, found.naive], [expected.leading, expected.naive], rtol=0.003)
    assert_allclose(found.guard, expected.guard, rtol=0.02)
    observed = AreaSample(drawn.y[:1])
    first = searched.with_values(searched.values[:1])
    assert_allclose(quick.predict(observed, first, False).estimate, expected.estimate[:1], rtol=1e-9)


def test_a_variance_of_zero_takes_its_correlation_with_it():
    data, model, _ = simulated("both", 20)
    by_area = np.random.default_rng(0).normal(size=20)[data["area"]]
    with pytest.warns(gs.SingularFitWarning, match="time variance is zero"):
        steady = model.update(data=data.assign(y=data["x"] + data["o"] + by_area))
    assert (steady.time_variance, steady.time_rho) == (0, 0) and steady.area_variance > 0.3
    with pytest.warns(gs.SingularFitWarning, match="area variance is zero"):
        flat = model.update(data=data.assign(y=data["x"] + data["o"]))
    assert (flat.area_variance, flat.rho) == (0, 0)
    assert problem_of(model).estimate(steady.model.sample).boundary.item()


def test_the_determinant_of_a_large_map(monkeypatch):
    monkeypatch.setattr(area_effects, "_EIGENVALUE_AREAS", 0)
    rho = np.array([0.7, -0.4, 0.7])
    expected = [2 * np.linalg.slogdet(np.eye(9) - value * weights(9))[1] for value in rho]
    assert_allclose(area_effects.Autoregression(sparse.csr_array(weights(9))).log_determinants(rho), expected)


def second_order_mse(data, model):
    """g1 + g2 + g3, less the bias of g1 at the estimates. Every derivative is numerical."""
    seen = data["y"].notna().to_numpy()
    X = matrix(data)
    at = np.array([model.area_variance, model.rho])
    axes = np.eye(2)[: 2 if model.area_variance else 1]

    def V(point):
        return (of_areas(data, *point) + errors(data))[np.ix_(seen, seen)]

    def B(point):
        return np.linalg.solve(V(point), of_areas(data, *point)[seen]).T

    def g1(point):
        return posterior_variances(data, of_areas(data, *point))

    def by(function, axis):
        return lambda point: slope(lambda step: function(point + step * axis), 0)

    inverse = np.linalg.inv(V(at))
    of_beta = np.linalg.inv(X[seen].T @ inverse @ X[seen])
    P = inverse - inverse @ X[seen] @ of_beta @ X[seen].T @ inverse
    covariance = np.linalg.inv([[np.trace(P @ by(V, a)(at) @ P @ by(V, b)(at)) / 2 for a in axes] for b in axes])
    rest = X - B(at) @ X[seen]
    mse = g1(at) + np.diag(rest @ of_beta @ rest.T)
    for (j, a), (k, b) in itertools.product(enumerate(axes), repeat=2):
        mse += covariance[j, k] * (np.diag(by(B, a)(at) @ V(at) @ by(B, b)(at).T) - by(by(g1, a), b)(at) / 2)
    if model.method == "ml":  # its score lacks this part of REML's, which has mean zero
        mean_score = [np.trace((P - inverse) @ by(V, a)(at)) / 2 for a in axes]
        mse -= covariance @ mean_score @ [by(g1, a)(at) for a in axes]
    return mse


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_spatial_mse_with_one_sided_weights(method):
    data, model, _ = simulated("space", 30)
    model = model.update(method=method)
    assert_allclose(column(model, mse="taylor"), second_order_mse(data, model), rtol=1e-5)
    found = terms_of(problem_of(model))
    assert_allclose(found.own, found.naive + found.guard)


def test_the_spatial_mse_at_a_variance_of_zero_is_not_the_default():
    data = simulated("space", 30)[0].eval("y = x + o + 0 * y")
    model = fit(data, neighbours=weights(30))
    assert_allclose(column(model, mse="taylor"), second_order_mse(data, model), rtol=1e-4)
    assert gs.small_area(model, interval=None, replicates=5).mse_method == "calibrated"


def test_second_order_terms_that_swamp_the_spatial_mse_are_not_trusted():
    def default(model, **options):
        return gs.small_area(model, interval=None, replicates=5, **options).mse_method

    data = areas(12, seed=6, variance=0.05)
    model = fit(data, neighbours=weights(12))
    naive, expected = column(model, mse="naive"), second_order_mse(data, model)
    assert expected.min() < 0
    assert_allclose(column(model, mse="taylor"), np.where(expected > naive / 2, expected, naive), rtol=1e-4)
    assert default(model, variance_floor=0) == "calibrated"
    steady = simulated("space", 30)[1]
    assert [default(steady), default(steady, variance_floor=5.0)] == ["taylor", "calibrated"]


def test_morans_i_against_every_permutation():
    values = np.array([0.1, 0.3, np.nan, -0.2, 4.0, 0.0, 0.6, 1.0])
    W = np.random.default_rng(0).exponential(size=(8, 8)) ** 2 * (1 - np.eye(8))
    found = morans_i(values, sparse.csr_array(W))
    seen = ~np.isnan(values)
    W = W[np.ix_(seen, seen)]
    z = np.array(list(itertools.permutations(values[seen]))) - values[seen].mean()
    every = 7 / W.sum() * (z @ W * z).sum(axis=1) / (z * z).sum(axis=1)
    p_value = special.ndtr((every.mean() - every[0]) / every.std())
    assert_allclose([found["statistic"], found["expected"], found["p_value"]], [every[0], every.mean(), p_value])


def test_weights_are_scaled_by_row_without_repeats_or_loops():
    links = pd.DataFrame({"area": list("aaaabcc"), "neighbour": list("bbcaaab"), "weight": [1, 1, 3, 9, 2, 1, 1]})
    W = weight_matrix(read_links(links, list("abcd")), list("abc"))
    assert_allclose(W.toarray(), [[0, 0.25, 0.75], [1, 0, 0], [0.5, 0.5, 0]])


@pytest.mark.parametrize(
    "times",
    [
        [2000, 2005, 2020],
        [0.25, 0.5, 1.25],
        ["2019Q4", "2020Q1", "2020Q4"],
        ["2019M12", "2020M01", "2020M04"],
        pd.to_datetime(["2019-12-31", "2020-01-31", "2020-04-30"]),
        pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-29"]),
        pd.PeriodIndex(["2019-12", "2020-01", "2020-04"], freq="M"),
    ],
)
def test_a_gap_between_periods_keeps_its_length(times):
    assert read_panel(pd.DataFrame({"area": 1, "time": times}), "area", "time").lags.tolist() == [1, 3]


def test_a_floor_of_zero_lifts_that_of_the_periods_too():
    data, model, _ = simulated("time", 6)
    parameters = {"area_variance": 0.01, "time_variance": 0.01, "time_rho": 0.5}
    theta = replicates(problem_of(model, floor=0.0), 2000, values_at(model, parameters)).theta
    assert_moments(theta, eta_of(model, data), of_effects(data, **parameters))
