"""Space, time, noisy covariates and binomial shares: against R's answers, and against dense algebra."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import REFERENCE
from helpers import POINTS, quietly, reference, values
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, optimize, sparse, special, stats

import glmmsae as gs
from glmmsae.area_level.space_time import search, spatial_mse

R = json.loads((REFERENCE / "sae_emdi.json").read_text())
SPATIAL, PANEL, PAIRS = (reference(name) for name in ("spatial", "panel", "neighbours"))
ADJACENT = np.zeros((36, 36))
ADJACENT[PAIRS["area"] - 1, PAIRS["neighbour"] - 1] = ADJACENT[PAIRS["neighbour"] - 1, PAIRS["area"] - 1] = 1


def spatial(data=SPATIAL, neighbours=PAIRS, **options):
    return gs.fay_herriot("y ~ x", data, variance="v", area="area", neighbours=neighbours, **options)


def dense_covariance(data, variance, rho=0.0, innovation=0.0, time_rho=0.0):
    root = np.linalg.inv(np.eye(36) - (rho or 0) * ADJACENT / ADJACENT.sum(axis=1, keepdims=True))
    area, year = data["area"].to_numpy() - 1, data.get("year", data["area"] * 0).to_numpy()
    in_time = (area[:, None] == area) * (time_rho or 0) ** np.abs(year[:, None] - year)
    return variance * (root @ root.T)[np.ix_(area, area)] + (innovation or 0) / (1 - (time_rho or 0) ** 2) * in_time


def dense_fit(data, G, restricted=True):
    """The deviance, the predictions, and g1 + g2."""
    seen, X = data["y"].notna().to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    V, y = G[np.ix_(seen, seen)] + np.diag(data["v"][seen]), data["y"][seen].to_numpy()
    covariance = np.linalg.inv(X[seen].T @ np.linalg.solve(V, X[seen]))
    beta, weights = covariance @ X[seen].T @ np.linalg.solve(V, y), np.linalg.solve(V, G[seen]).T
    deviance = -2 * stats.multivariate_normal(X[seen] @ beta, V).logpdf(y)
    rest = X - weights @ X[seen]
    naive = np.diag(G - weights @ G[seen] + rest @ covariance @ rest.T)
    return (
        deviance - restricted * np.linalg.slogdet(2 * np.pi * covariance)[1],
        X @ beta + weights @ (y - X[seen] @ beta),
        naive,
    )


def test_the_spatial_model_is_that_of_sae():
    model, expected = spatial(), R["spatial"]
    table = gs.small_area(model, interval=None).table
    assert_allclose(
        [*model.params, model.area_variance, model.rho],
        [*expected["params"], expected["area_variance"], expected["rho"]],
        atol=1e-5,
    )
    assert_allclose(table["estimate"], expected["estimate"], atol=1e-5)
    assert_allclose(table["mse"], expected["mse"], rtol=1e-4)


def test_the_space_time_model_is_that_of_sae():
    model, expected = spatial(PANEL, time="year"), R["space_time"]
    found = [model.area_variance, model.rho, model.time_variance, model.time_rho]
    assert_allclose([*model.params, *found], [*expected["params"], *expected["components"].values()], atol=1e-5)
    table = gs.small_area(model, **POINTS).table
    assert_allclose(table["estimate"], expected["estimate"], atol=1e-5)
    assert table["time"].tolist() == PANEL["year"].tolist()


def test_the_measurement_error_model_is_that_of_emdi():
    model = gs.fay_herriot("y ~ x_seen", SPATIAL, variance="v", covariate_variance={"x_seen": "x_variance"})
    expected = R["measurement_error"]
    assert_allclose([*model.params, model.area_variance], [*expected["params"], expected["area_variance"]], atol=1e-8)
    assert_allclose(values(gs.small_area(model, **POINTS)), expected["estimate"], atol=1e-8)
    calibrated, jackknife = (
        values(gs.small_area(model, mse=name, interval=None), "mse") for name in ("auto", "jackknife")
    )
    assert np.median(calibrated / jackknife) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("in_space, in_time", [(True, False), (False, True), (True, True)])
def test_gaps_and_unsampled_areas_against_dense_algebra(in_space, in_time, method):
    data = (
        PANEL.assign(year=PANEL["year"].replace(2023, 2025)).sample(frac=0.85, random_state=1) if in_time else SPATIAL
    )
    data = data.assign(y=data["y"].mask((data["area"] % 9 == 0) | (data.index % 11 == 0)))
    model = spatial(data, PAIRS if in_space else None, time="year" if in_time else None, method=method)
    found = np.array([model.area_variance, model.rho or 0, model.time_variance or 0, model.time_rho or 0])
    deviance, estimate, naive = dense_fit(data, dense_covariance(data, *found), method == "reml")
    table = gs.small_area(model, mse="naive", interval=None).table
    assert_allclose([-2 * model.llf, *table["estimate"], *table["mse"]], [deviance, *estimate, *naive], rtol=1e-7)
    for j in np.flatnonzero([True, in_space, in_time, in_time]):
        for step in (-1e-3, 1e-3):
            assert dense_fit(data, dense_covariance(data, *found + step * np.eye(4)[j]), method == "reml")[0] > deviance


def test_the_second_order_mse_with_unsampled_areas_against_numerical_derivatives():
    data = SPATIAL.assign(y=SPATIAL["y"].mask(SPATIAL["area"] % 7 == 0))
    model, seen = spatial(data), data["y"].notna().to_numpy()
    theta, X, h = np.array([model.area_variance, model.rho]), np.column_stack([np.ones(36), data["x"]])[seen], 1e-4

    def parts(at):
        G = dense_covariance(data, *at)
        V = G[np.ix_(seen, seen)] + np.diag(data["v"][seen])
        weights = np.linalg.solve(V, G[seen]).T
        return V, weights, np.diag(G - weights @ G[seen])

    V, steps = parts(theta)[0], h * np.eye(2)
    dV, dB = ([(parts(theta + s)[k] - parts(theta - s)[k]) / (2 * h) for s in steps] for k in (0, 1))
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    spread = np.linalg.inv([[np.trace(P @ a @ P @ b) / 2 for a in dV] for b in dV])
    correction = 0
    for a, b in np.ndindex(2, 2):
        curve = sum(i * j * parts(theta + i * steps[a] + j * steps[b])[2] for i in (-1, 1) for j in (-1, 1)) / (
            4 * h * h
        )
        correction += spread[a, b] * (np.diag(dB[a] @ V @ dB[b].T) - curve / 2)
    expected = dense_fit(data, dense_covariance(data, *theta))[2] + correction
    assert_allclose(values(gs.small_area(model, interval=None), "mse"), expected, rtol=1e-3)


def test_every_way_of_giving_neighbours_is_the_same():
    import geopandas
    import shapely

    labels, expected = list(range(1, 37)), spatial().rho
    lists = {area: (np.flatnonzero(row) + 1).tolist() for area, row in zip(labels, ADJACENT, strict=True)}
    square = pd.DataFrame(ADJACENT, labels, labels).sample(frac=1, random_state=0)
    weights = type("W", (), {"neighbors": lists, "weights": {area: [1] * len(own) for area, own in lists.items()}})()
    for given in (
        lists,
        ADJACENT,
        sparse.csr_matrix(ADJACENT),
        square,
        square.reset_index(),
        weights,
        PAIRS.astype(str),
        pd.DataFrame(ADJACENT),
    ):
        assert spatial(neighbours=given).rho == pytest.approx(expected, abs=1e-6)
    # Discs that touch at four points have the grid's rook neighbours.
    discs = [shapely.Polygon([(i - 0.5, j), (i, j - 0.5), (i + 0.5, j), (i, j + 0.5)]) for i, j in np.ndindex(6, 6)]
    shapes = geopandas.GeoDataFrame({"area": labels}, geometry=discs).dissolve("area")
    assert spatial(SPATIAL[::-1], shapes).rho == pytest.approx(expected, abs=1e-6)


def test_islands_and_strangers_are_named():
    with pytest.warns(gs.DataWarning, match="no neighbour.*: 36"):
        spatial(neighbours=PAIRS[PAIRS["neighbour"] != 36])
    with pytest.warns(gs.DataWarning, match="the data lack.*: 36"):
        spatial(SPATIAL[:35])
    with pytest.raises(gs.InputError, match="links no two areas"):
        spatial(neighbours=PAIRS + 100)


def test_morans_i_against_permutations():
    model = gs.fay_herriot("y ~ x", SPATIAL, variance="v", area="area")
    found = gs.small_area(model, interval=None).diagnostics(neighbours=PAIRS).moran.iloc[0]
    z, W = model.standardised_residuals().to_numpy(), ADJACENT / ADJACENT.sum(axis=1, keepdims=True)
    z = np.vstack([z, np.random.default_rng(0).permuted(np.tile(z, (20_000, 1)), axis=1)]) - z.mean()
    statistics = (z @ W * z).sum(axis=1) / (z * z).sum(axis=1)
    assert found["statistic"] == pytest.approx(statistics[0])
    assert -special.ndtri(found["p_value"]) == pytest.approx(
        (statistics[0] - statistics[1:].mean()) / statistics[1:].std(), rel=0.03
    )


def test_a_change_has_the_variance_of_the_difference():
    model = spatial(PANEL, None, time="year")
    result = gs.small_area(model, replicates=300)
    change, G = (
        result.change(2020, 2021).table,
        dense_covariance(PANEL, model.area_variance, 0, model.time_variance, model.time_rho),
    )
    posterior = G - G @ np.linalg.solve(G + np.diag(PANEL["v"]), G)
    contrast = np.eye(144)[1::4] - np.eye(144)[::4]
    assert_allclose(change["estimate"], contrast @ values(result))
    assert 0.97 < np.mean(change["mse"] / np.diag(contrast @ posterior @ contrast.T)) < 1.2
    assert len(result.roll_up(sizes=dict.fromkeys(range(1, 37), 1)).change(2020, 2023).table) == 1


def test_periods_can_be_written_in_any_way():
    expected = spatial(PANEL, None, time="year").time_rho
    step = PANEL["year"] - 2020
    for year in (
        pd.to_datetime(PANEL["year"].astype(str)),
        2000 + 5 * step,
        "wave " + (8 + step).astype(str),
        step.map(["2020Q3", "2020Q4", "2021Q1", "2021Q2"].__getitem__),
    ):
        assert spatial(PANEL.assign(year=year)[::-1], None, time="year").time_rho == pytest.approx(expected, abs=1e-6)
    with pytest.raises(gs.InputError, match="order of the periods"):
        spatial(PANEL.assign(year=step.map(["May", "June", "July", "August"].__getitem__)), None, time="year")


def test_the_shortcuts_for_large_maps_change_nothing(monkeypatch):
    generator, path = np.random.default_rng(0), sparse.eye_array(28, k=1) + sparse.eye_array(28, k=-1)
    W = sparse.kronsum(path, path).toarray()
    u = np.linalg.solve(np.eye(784) - 0.5 * W / W.sum(axis=1, keepdims=True), generator.normal(size=784))
    data = pd.DataFrame({"area": range(784), "x": generator.normal(size=784), "v": 0.3})
    data["y"] = generator.normal(data["x"] + u, 0.3**0.5)
    model = spatial(data, W)
    quick = gs.small_area(model, mse="calibrated", interval=None, replicates=12)
    assert model.model.structure.interpolation is not None
    probed = values(gs.small_area(model, interval=None), "mse")
    monkeypatch.setattr(spatial_mse, "_FEWEST_PROBES", 10_000)
    assert_allclose(probed, values(gs.small_area(model, interval=None), "mse"), rtol=1e-4)
    monkeypatch.setattr(search, "_MANY_AREAS", 10_000)
    assert_allclose(
        values(quick, "mse"),
        values(gs.small_area(spatial(data, W), mse="calibrated", interval=None, replicates=12), "mse"),
        rtol=0.01,
    )


def shares(seed=0, m=40):
    generator = np.random.default_rng(seed)
    x, n = generator.normal(size=m), np.resize([8, 15, 40, 90], m)
    p = generator.binomial(n, special.expit(-2.5 + 0.5 * x + generator.normal(0, 0.6, m))) / n
    return pd.DataFrame({"p": np.where(np.arange(m) % 10, p, np.nan), "x": x, "n": n})


def test_binomial_shares_against_brute_force_integration():
    data = shares().eval("n = n * 0.83")
    model, seen = gs.fay_herriot("p ~ x", data, effective_n="n", family="binomial"), data.dropna()
    z = np.linspace(-8, 8, 2001)[:, None]

    def joint(parameters, rows):
        theta = parameters[0] + parameters[1] * rows["x"].to_numpy() + parameters[2] * z
        loglik = np.nan_to_num(rows["n"].to_numpy() * (rows["p"].to_numpy() * theta - np.logaddexp(0, theta)))
        return special.expit(theta), np.exp(loglik) * stats.norm.pdf(z)

    best = optimize.minimize(
        lambda at: -np.log(integrate.trapezoid(joint(at, seen)[1], axis=0)).sum(), [-2, 0, 0.5], tol=1e-9
    ).x
    assert_allclose([*model.params, model.area_variance**0.5], best, atol=1e-4)
    p, weights = joint(best, data)
    assert_allclose(values(gs.small_area(model, **POINTS)), np.average(p, weights=weights, axis=0), rtol=2e-4)
    table = gs.small_area(model).table
    assert (table["lower"] > 0).all() and table["n"].isna().sum() == 36


def test_whole_effective_sizes_give_the_glmm():
    data = shares().reset_index()
    model = gs.fay_herriot("p ~ x", data, effective_n="n", family="binomial")
    glmm = gs.fit("p ~ x + (1|index)", data.dropna(), "binomial", weights="n", nagq=15)
    assert_allclose([*model.params, *model.bse, model.aic], [*glmm.params, *glmm.bse, glmm.aic], rtol=1e-5)


def test_an_effective_size_is_a_variance_of_one_over_four_n_under_the_arcsin():
    with quietly():
        sized = gs.fay_herriot("p ~ x", shares(), effective_n="n", transform="arcsin")
        given = gs.fay_herriot(
            "p ~ x", shares().eval("v = 0.25 / n"), variance="v", transform="arcsin", variance_scale="transformed"
        )
    assert_allclose(sized.params, given.params)


@pytest.mark.parametrize("options", [{"neighbours": PAIRS}, {"covariate_variance": {"x": "x_variance"}}])
def test_a_log_transform_is_the_model_of_the_logs(options):
    data = SPATIAL.assign(y=SPATIAL["y"].mask(SPATIAL["area"] == 5) / 5).eval("v = v / 25")
    plain = gs.fay_herriot("y ~ x", data, variance="v", area="area", **options)
    logged = plain.update(data=data.assign(y=np.exp(data["y"])), transform="log", variance_scale="transformed")
    assert_allclose(np.log(values(gs.small_area(logged, predictor="plugin", **POINTS))), plain.predict(), rtol=1e-6)
    result = gs.small_area(logged, replicates=60)
    assert (values(result) > np.exp(plain.predict())).all() and (values(result, "lower") > 0).all()
    restored = pickle.loads(pickle.dumps(result))
    assert_frame_equal(restored.table, result.table)
    assert_allclose(restored.model.predict(), values(result), rtol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"neighbours": PAIRS, "method": "fh"}, "method must be 'reml', 'ml'"),
        ({"neighbours": PAIRS, "covariate_variance": {"x": "v"}}, "cannot go with neighbours"),
        ({"covariate_variance": {"x": "v"}, "method": "reml"}, "method must be"),
        ({"covariate_variance": {"y": "v"}}, "numeric term of its own"),
        ({"covariate_variance": {"x": np.full(36, 50.0)}}, "under 5%"),
        ({"effective_n": "v"}, "cannot go with effective_n"),
        ({"family": "binomial"}, "needs effective_n"),
        ({"neighbours": PAIRS, "area_variance": 1.0}, "only the plain model"),
        ({"time": "x"}, "several periods"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fay_herriot("y ~ x", SPATIAL, variance="v", area="area", **options)


def test_what_cannot_be_estimated_is_refused_with_its_areas():
    data = SPATIAL.assign(y=SPATIAL["y"].mask(SPATIAL["area"] < 3))
    for name in ("a", "z"):
        data["region"] = np.where(data["area"] < 3, name, np.where(data["area"] < 20, "m", "n"))
        with pytest.raises(gs.InputError, match=rf"area\(s\) 1, 2 cannot be estimated.*region = {name}"):
            gs.fay_herriot("y ~ region", data, variance="v", area="area")
    with pytest.raises(gs.InputError, match=r"area\(s\) 1, 2"):
        gs.fay_herriot("y ~ I(1 * (area < 3))", data, variance="v", area="area")


def test_rounding_is_no_variance():
    with pytest.raises(gs.InputError, match=r"variance is zero.*1 area\(s\): 4\b"):
        gs.fay_herriot(
            "y ~ x", SPATIAL.assign(v=SPATIAL["v"].mask(SPATIAL["area"] == 4, 1e-33)), variance="v", area="area"
        )


def test_a_function_across_areas_sees_one_set_of_them():
    model = gs.fay_herriot("y ~ x", SPATIAL.eval("y = y + 20"), variance="v")
    plain, share = (
        gs.small_area(model).table,
        gs.small_area(model, indicator=lambda v: v / v.sum(), replicates=200).table,
    )
    assert_allclose(share["estimate"], plain["estimate"] / plain["estimate"].sum(), rtol=1e-3)
    assert np.median(share["se"] * plain["estimate"].sum() / plain["se"]) == pytest.approx(1, abs=0.08)
