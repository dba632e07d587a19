import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, SAE, posterior_grid, quietly, reference, values, variance_of, world
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmsae as gs

LOGIT = "binary ~ x + f + (1|area)"
COLUMNS = ["area", "indicator", "n", "direct", "direct_se", "estimate", "mse", "se", "cv", "lower", "upper"]
INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
}


def log_density(model, y, mean):
    name = model.model.family.name
    if name == "binomial":
        return stats.bernoulli.logpmf(y, np.clip(mean, 1e-300, 1 - 1e-16))
    if name == "poisson":
        return stats.poisson.logpmf(y, mean)
    if name == "gamma":
        return stats.gamma.logpdf(y, model.shape, scale=mean / model.shape)
    return stats.nbinom.logpmf(y, model.size, np.minimum(model.size / (model.size + mean), 1 - 1e-16))


def brute_force(model, sample, census, area, inverse):
    """The posterior mean and variance of the area's model mean."""
    rows = sample[sample["area"] == area].groupby(["x", "y"]).size().reset_index()
    eta = model.params.iloc[0] + model.params["x"] * rows[["x"]].to_numpy()
    effects, weights = posterior_grid(
        lambda b: rows[0].to_numpy() @ log_density(model, rows[["y"]].to_numpy(), inverse(eta + b)),
        np.sqrt(variance_of(model)),
    )
    means = inverse(model.predict(census[census["area"] == area], re_form="NA").to_numpy()[:, None] + effects).mean(
        axis=0
    )
    return weights @ means, weights @ (means - weights @ means) ** 2


@pytest.mark.parametrize("sd", [0.6, 1.5, 3.0])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "logit"),
        ("binomial", "probit"),
        ("binomial", "cloglog"),
        ("poisson", "log"),
        ("negative_binomial", "log"),
        ("gamma", "log"),
    ],
)
def test_mmse_equals_brute_force_integration(family, link, sd):
    generator = np.random.default_rng(1)
    sizes = np.array([0, 1, 1, 5000] + [40] * 30)
    area = np.repeat(np.arange(len(sizes)), sizes)
    x = generator.integers(-2, 3, len(area)) / 2
    mean = INVERSE[link](x - 1 + sd * stats.zscore(generator.normal(size=len(sizes)) * (sizes != 5000))[area])
    noisy = mean * generator.gamma(3, 1 / 3, len(area))
    y = (
        generator.binomial(1, mean)
        if family == "binomial"
        else noisy.round(1) + 0.1
        if family == "gamma"
        else generator.poisson(mean if family == "poisson" else noisy)
    )
    sample, census = (
        pd.DataFrame({"area": area, "x": x, "y": y}),
        pd.DataFrame({"area": np.repeat(np.arange(len(sizes)), 5), "x": np.tile([-1, -0.5, 0, 0.5, 1], len(sizes))}),
    )
    model = gs.fit("y ~ x + (1|area)", sample, family, link=link)
    found = values(gs.small_area(model, gs.Census(census, finite=False), **POINTS))
    assert_allclose(found[:5], [brute_force(model, sample, census, at, INVERSE[link])[0] for at in range(5)], rtol=1e-6)


def test_the_leading_term_is_the_posterior_variance():
    sample, census = world(sizes=(0, 1, 3, 8) * 1500, units=8)
    sample = sample.assign(y=sample["binary"])
    model = gs.fit("y ~ x + (1|area)", sample, "binomial")
    # With so many areas, the parameters are as good as known.
    found = values(gs.small_area(model, gs.Census(census, finite=False), mse="naive", interval=None), "mse")
    assert_allclose(found[:4], [brute_force(model, sample, census, at, special.expit)[1] for at in range(4)], rtol=3e-3)


def test_the_plugin_is_the_mean_prediction():
    sample, census = world()
    model = gs.fit("count ~ x + offset(log(id %% 3 + 1)) + (1|area)", sample, "poisson")
    expected = (
        model.predict(census, allow_new_levels=True, type="response").groupby(census["area"]).agg(["mean", "sum"])
    )
    found = gs.small_area(
        model, gs.Census(census), predictor="plugin", indicator=["mean", "total"], interval="wald"
    ).table
    assert_allclose(found["estimate"], expected.to_numpy().ravel("F"), rtol=1e-6)
    assert_allclose(found["mse"][30:], 3600 * found["mse"][:30])


def test_the_table_has_every_area_and_column():
    sample, census = world()
    result = gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(census))
    table = result.table
    assert list(table.columns) == COLUMNS == list(result.using(None, None).table.columns)
    assert (result.mse_method, result.interval_method, result.replicates) == ("taylor", "calibrated", 400)
    assert table["n"].tolist() == [0, 1, 3, 8, 25] * 6 and table["area"].tolist() == list(range(30))
    direct = sample.groupby("area")["binary"].agg(["mean", "sem"]).reindex(range(30))
    assert_allclose(table[["direct", "direct_se"]], direct)
    assert_allclose(table["cv"], np.sqrt(table["mse"]) / table["estimate"])
    assert (
        (table["lower"] >= 0)
        & (table["lower"] < table["estimate"])
        & (table["estimate"] < table["upper"])
        & (table["upper"] <= 1)
    ).all()
    assert "30, of which 24 are sampled" in result.summary()


@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("count", "poisson"), ("normal", "gaussian")])
def test_sampled_units_keep_their_values(response, family):
    sample, census = world(sizes=(0, 1, 8, 20, 60) * 6)
    model = gs.fit(f"{response} ~ x + (1|area)", sample, family)
    rest = census[~census["id"].isin(sample["id"])]
    linked = gs.small_area(model, gs.Census(census, id="id"), replicates=40).table
    with pytest.warns(gs.DataWarning, match="fully observed"):
        excluded = gs.small_area(model, gs.Census(rest, excludes_sample=True), replicates=40).table
    pd.testing.assert_frame_equal(linked, excluded)
    full = linked[linked["n"] == 60]
    assert_allclose(full[["estimate", "lower", "upper"]], full[["direct"] * 3], atol=1e-12)
    assert (full["mse"] == 0).all()
    predicted = gs.small_area(
        model, gs.Census(pd.concat([rest, sample[sample["area"] % 5 == 4]]), finite=False), **POINTS
    ).table
    expected = (linked["n"] * linked["direct"].fillna(0) + (60 - linked["n"]) * predicted["estimate"]) / 60
    assert_allclose(linked["estimate"], expected)


def test_finite_adds_the_units_own_variation():
    sample, census = world()
    model = gs.fit("count ~ x + (1|area)", sample, "poisson")
    finite, infinite = (
        gs.small_area(model, gs.Census(census, finite=flag), mse="naive", interval=None).table for flag in (True, False)
    )
    assert_allclose(finite["mse"] - infinite["mse"], finite["estimate"] / 60)


def test_cells_row_order_and_grouping_do_not_matter():
    sample, census = (frame.assign(x=frame["x"].round()) for frame in world())
    expected = gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(census), interval="wald").table
    cells = census.groupby(["area", "x", "f"]).size().reset_index(name="units").sample(frac=1, random_state=0)
    grouped = (
        sample.groupby(["area", "x", "f"])["binary"].agg(["sum", "size"]).reset_index().sample(frac=1, random_state=0)
    )
    model = gs.fit("cbind(sum, size - sum) ~ I(1000 * x) + f + (1|area)", grouped, "binomial")
    pd.testing.assert_frame_equal(
        gs.small_area(model, gs.Census(cells, counts="units"), interval="wald").table, expected, rtol=1e-5
    )


@pytest.mark.parametrize("relabel", [float, "{:02}".format, str])
def test_labels_match_across_types(relabel):
    sample, census = world()
    model = gs.fit(LOGIT, sample, "binomial")
    found = gs.small_area(
        model,
        gs.Census(census.assign(area=census["area"].map(relabel), id=census["id"].map(relabel)), id="id"),
        **POINTS,
    )
    assert found.table["area"].tolist() == [relabel(area) for area in range(30)]
    assert_allclose(values(found), values(gs.small_area(model, gs.Census(census, id="id"), **POINTS)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[c["area"] != 4], {}, "1 sampled area.* not in the census: 4"),
        (lambda c: c.assign(f=c["f"].replace("v", "w")), {}, "'f' has the level 'w'"),
        (lambda c: c.assign(x=c["x"].mask(c["id"] == 7)), {}, "'x' is missing.*7"),
        (lambda c: c.assign(area=c["area"].mask(c["id"] == 7)), {}, "'area' is missing"),
        (lambda c: c.drop(columns="x"), {}, "no column 'x' in the census"),
        (lambda c: c.iloc[:0], {}, "no rows"),
        (lambda c: c.assign(k=-1), {"counts": "k"}, "counts"),
        (lambda c: c[c["id"] != 60], {"id": "id"}, "not in the census: id = 60"),
        (lambda c: pd.concat([c, c.iloc[[60]]]), {"id": "id"}, "more than once"),
        (lambda c: c.assign(area=c["area"].mask(c["id"] == 60, 2)), {"id": "id"}, "another 'area'"),
        (lambda c: c, {"id": "id", "excludes_sample": True}, "although excludes_sample"),
    ],
)
def test_faults_in_a_census_are_named(change, options, message):
    sample, census = world()
    with pytest.raises(gs.InputError, match=message):
        gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(change(census), **options))


def test_a_census_in_other_units_is_noticed():
    sample, census = world()
    with pytest.warns(gs.DataWarning, match="look unlike.*x has mean"):
        gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(census.assign(x=census["x"] + 1)), **POINTS)


def test_a_code_for_missing_in_the_census_is_noticed():
    sample, census = world()
    with pytest.warns(gs.DataWarning, match="x runs from .* to 9999"):
        gs.small_area(
            gs.fit(LOGIT, sample, "binomial"),
            gs.Census(census.assign(x=census["x"].mask(census["id"] == 3, 9999))),
            **POINTS,
        )


def test_an_area_that_loses_all_its_rows_is_named_or_estimated():
    sample, census = world()
    with quietly():
        model = gs.fit(LOGIT, sample.assign(binary=sample["binary"].mask(sample["area"] == 2)), "binomial")
    with pytest.warns(gs.DroppedRowsWarning, match=r"area\(s\) 2 have no complete row"):
        gs.small_area(model, **POINTS)
    assert gs.small_area(model, gs.Census(census), **POINTS).table["n"][2] == 0


def test_estimates_from_a_separated_fit_say_so():
    sample, census = world()
    with quietly():
        model = gs.fit(LOGIT, sample.assign(binary=sample["x"] > 0), "binomial")
    with pytest.warns(gs.ConvergenceWarning, match="Separation"):
        table = gs.small_area(model, gs.Census(census), interval=None).table
    assert table["estimate"].between(0, 1).all() and table["mse"].between(0, 1).all()


def test_battese_harter_fuller_matches_sae():
    units, census = reference("units"), reference("census")
    model = gs.fit("income ~ x1 + x2 + (1|area)", units)
    expected = SAE["nested_error"]
    assert_allclose(
        [variance_of(model), model.sigma**2], [expected["area_variance"], expected["unit_variance"]], rtol=1e-5
    )
    means = census.groupby("area").agg(x1=("x1", "mean"), x2=("x2", "mean"), N=("id", "size"))
    by_means = gs.small_area(model, gs.AreaMeans(means.iloc[::-1], size="N"), interval="wald").table
    assert_allclose(by_means["estimate"][:30], expected["estimate"], rtol=1e-6)
    pd.testing.assert_frame_equal(by_means, gs.small_area(model, gs.Census(census, id="id"), interval="wald").table)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_gaussian_taylor_mse_is_prasad_and_raos(method):
    sample, census = world()
    weights = 1 + sample["id"].to_numpy() % 2
    model = gs.fit("normal ~ x + (1|area)", sample, weights=weights, method=method)
    X, Z = model.model.exog, np.eye(30)[sample["area"]]
    parts, fitted = [Z @ Z.T, np.diag(1 / weights)], np.array([variance_of(model), model.sigma**2])

    def shrinkage(delta):
        return delta[0] * Z.T @ np.linalg.inv(delta[0] * parts[0] + delta[1] * parts[1])

    def g1(delta):
        return delta[0] * (1 - np.diag(shrinkage(delta) @ Z))

    V = fitted[0] * parts[0] + fitted[1] * parts[1]
    P, steps = np.linalg.inv(V), 1e-6 * np.eye(2)
    covariance = np.linalg.inv(X.T @ P @ X)
    direction = np.column_stack([np.ones(30), census.groupby("area")["x"].mean()]) - shrinkage(fitted) @ X
    spread = np.linalg.inv([[np.trace(P @ a @ P @ b) / 2 for a in parts] for b in parts])
    slopes = np.array([(shrinkage(fitted + step) - shrinkage(fitted - step)) / 2e-6 for step in steps])
    expected = (
        g1(fitted)
        + np.diag(direction @ covariance @ direction.T)
        + 2 * np.einsum("aij,jk,bik,ab->i", slopes, V, slopes, spread, optimize=True)
    )
    if method == "ml":
        bias = -spread @ [np.trace(covariance @ X.T @ P @ part @ P @ X) / 2 for part in parts]
        expected -= bias @ [(g1(fitted + step) - g1(fitted - step)) / 2e-6 for step in steps]
    assert_allclose(
        values(gs.small_area(model, gs.Census(census, finite=False), interval=None), "mse"), expected, rtol=1e-6
    )


@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("count", "poisson")])
def test_area_means_equal_a_census_of_normal_covariates(response, family):
    sample, census = (
        frame.assign(w=np.sin(frame["id"]) + frame["x"] / 2, level=frame["area"] % 4) for frame in world()
    )
    model = gs.fit(f"{response} ~ x + w + factor(level) + (1|area)", sample, family)
    means = census.groupby("area", as_index=False)[["x", "w", "level"]].mean()
    deviations = sample[["x", "w"]].to_numpy() - means[["x", "w"]].to_numpy()[sample["area"]]
    nodes, weights = special.roots_hermitenorm(14)
    grid = (
        np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1).T
        @ np.linalg.cholesky(deviations.T @ deviations / len(sample)).T
    )
    cells = means.merge(
        pd.DataFrame({"dx": grid[:, 0], "dw": grid[:, 1], "share": np.outer(weights, weights).ravel()}), how="cross"
    )
    cells = cells.assign(x=cells["x"] + cells["dx"], w=cells["w"] + cells["dw"])
    expected = gs.small_area(model, gs.Census(cells, counts="share", finite=False), **POINTS)
    assert_allclose(values(gs.small_area(model, gs.AreaMeans(means), **POINTS)), values(expected), rtol=1e-6)


def test_estimated_means_are_pooled_and_their_error_counted():
    sample, census = world()
    model = gs.fit("normal ~ x + (1|area)", sample)
    second = census.groupby("area").tail(10).groupby("area", as_index=False)["x"].mean().assign(n=10)
    own = sample.groupby("area")["x"].agg(["sum", "size"]).reindex(range(30), fill_value=0)
    pooled = (own["sum"] + 10 * second["x"]) / (own["size"] + 10)
    within = (
        ((sample["x"] - pooled[sample["area"]].to_numpy()) ** 2).sum() + 10 * ((second["x"] - pooled) ** 2).sum()
    ) / len(sample)
    known, found = (
        gs.small_area(model, given, interval=None).table
        for given in (gs.AreaMeans(second.assign(x=pooled)), gs.EstimatedMeans(second))
    )
    assert_allclose(found["estimate"], known["estimate"])
    assert_allclose(found["mse"] - known["mse"], model.params["x"] ** 2 * within / (own["size"] + 10), rtol=1e-6)


@pytest.mark.parametrize("with_second", [False, True])
def test_random_means_are_the_covariates_own_eblup(with_second):
    sample, census = world()
    model = gs.fit("normal ~ x + (1|area)", sample)
    second = census.groupby("area").tail(10).groupby("area", as_index=False)["x"].mean().assign(n=10)
    rows = pd.concat([sample.assign(n=1), second]) if with_second else sample.assign(n=1)
    means = gs.fit("x ~ 1 + (1|area)", rows, weights="n").coef()["area"].set_axis(["x"], axis=1).reset_index()
    found = gs.small_area(model, gs.EstimatedMeans(second if with_second else None, random=True), **POINTS)
    assert_allclose(values(found), values(gs.small_area(model, gs.AreaMeans(means), **POINTS)), rtol=1e-6)


@pytest.mark.parametrize("term", ["f", "I(x^2)", "x:id"])
def test_normality_cannot_describe_factors_and_squares(term):
    sample, census = world()
    means = census.groupby("area", as_index=False)[["x", "id"]].mean()
    with pytest.raises(gs.InputError, match=r"Census\(frame, counts=\)"):
        gs.small_area(gs.fit(f"binary ~ x + {term} + (1|area)", sample, "binomial"), gs.AreaMeans(means))


def test_a_linear_model_takes_shares_under_the_columns_names():
    sample, census = world()
    model = gs.fit("normal ~ scale(x) + I(x^2) + f + (1|area)", sample)
    means = (
        census.assign(**{"fv": census["f"] == "v", "I(x^2)": census["x"] ** 2})
        .groupby("area", as_index=False)[["x", "fv", "I(x^2)"]]
        .mean()
    )
    assert_allclose(
        values(gs.small_area(model, gs.AreaMeans(means), **POINTS)),
        values(gs.small_area(model, gs.Census(census), **POINTS)),
    )
    with pytest.raises(gs.InputError, match="I\\(x\\^2\\).*does not follow"):
        gs.small_area(model, gs.AreaMeans(means.drop(columns="I(x^2)")))


def test_sample_covariates_are_a_weighted_census_with_more_error():
    sample, census = (frame.assign(w=1 + frame["id"] % 3) for frame in world())
    model, extra = gs.fit(LOGIT, sample, "binomial"), census.groupby("area").tail(2)
    found = gs.small_area(model, gs.SampleCovariates(extra, weights="w"), interval=None).table
    as_census = gs.small_area(
        model, gs.Census(pd.concat([sample, extra]), counts="w", finite=False), interval=None
    ).table
    assert_allclose(found["estimate"], as_census["estimate"])
    assert (found["mse"] > as_census["mse"]).all()
    assert len(gs.small_area(model, **POINTS).table) == 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mse": "weighted_jackknife"}, "These do: 'naive', 'taylor'"),
        ({"mse": "boot"}, "Choose from"),
        ({"mse": None, "interval": "wald"}, "mse=None"),
        ({"indicator": "total"}, "needs each area's size"),
        ({"indicator": gs.Gini()}, "needs a Gaussian model"),
        ({"level": 95}, "level"),
        ({"replicates": 0}, "replicates"),
        ({"population": pd.DataFrame()}, "Census\\(frame\\)"),
        ({"area": "nowhere"}, "no column 'nowhere'"),
        ({"survey_weights": "x"}, "positive"),
        ({"variance_floor": -1}, "variance_floor"),
    ],
)
def test_senseless_arguments_are_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.small_area(gs.fit(LOGIT, world()[0], "binomial"), **options)


def test_a_zero_variance_gives_synthetic_estimates_with_real_intervals():
    sample, census = world(sd=0.0)
    with quietly():
        model = gs.fit(LOGIT, sample, "binomial")
    result = gs.small_area(model, gs.Census(census, finite=False), mse="telescoping", replicates=60)
    assert model.singular and result.boundary > 0
    assert_allclose(values(result), model.predict(census, re_form="NA", type="response").groupby(census["area"]).mean())
    # At the floor, level two is level one.
    assert_allclose(values(result, "mse"), values(result.using(mse="bootstrap"), "mse"))
    assert (values(result, "upper") - values(result, "lower") > 0.1).all()
