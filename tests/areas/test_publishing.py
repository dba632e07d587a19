"""Roll-up, benchmarking, diagnostics, pictures, the report, and stored results."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, values, variance_of, world
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import glmmsae as gs

REGIONS = {area: "north" if area < 12 else "south" for area in range(30)}


@pytest.fixture(scope="module")
def linear():
    sample, census = world()
    census = census[census["id"] % 60 < 30 + census["area"]]
    model = gs.fit("I(normal + 5) ~ x + (1|area)", sample)
    return (
        model,
        census,
        gs.small_area(model, gs.Census(census, finite=False), indicator=["mean", "total"], replicates=2000),
    )


@pytest.fixture(scope="module")
def shares():
    sample, census = world()
    return gs.small_area(
        gs.fit("binary ~ x + (1|area)", sample, "binomial"), gs.Census(census, id="id"), mse="telescoping"
    )


def test_a_regions_mse_includes_the_covariance_between_areas(linear):
    model, census, result = linear
    table = result.roll_up(REGIONS).table
    region = census["area"].map(REGIONS)
    assert_allclose(
        table["estimate"],
        model.predict(census, allow_new_levels=True).groupby(region).agg(["mean", "sum"]).to_numpy().ravel("F"),
    )
    joint = np.column_stack([model.model.exog, np.eye(30)[model.model.design.frame["area"]]])
    covariance = np.linalg.inv(joint.T @ joint / model.sigma**2 + np.diag([0, 0] + [1 / variance_of(model)] * 30))
    loadings = (
        pd.DataFrame(np.column_stack([np.ones(len(census)), census["x"], np.eye(30)[census["area"]]]))
        .groupby(region.to_numpy())
        .mean()
        .to_numpy()
    )
    assert_allclose(table["mse"][:2], np.diag(loadings @ covariance @ loadings.T), rtol=0.12)
    assert table["area"].tolist() == ["north", "south"] * 2 and table["n"].sum() == 2 * model.nobs


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_benchmarked_areas_add_up(linear, method):
    result = linear[2]
    regional = result.roll_up(REGIONS).table.set_index(["indicator", "area"])["estimate"] * 1.02
    adjusted = result.benchmark({name: regional[name] for name in ("mean", "total")}, REGIONS, method)
    again = adjusted.roll_up(REGIONS)
    assert_allclose(values(again), regional)
    assert_allclose(values(again, "mse"), 0, atol=1e-15)
    change = (
        values(adjusted)[:12] / values(result)[:12]
        if method == "ratio"
        else values(adjusted)[:12] - values(result)[:12]
    )
    assert_allclose(change, change[0])
    assert_allclose(values(adjusted)[30:], values(adjusted)[:30] * (30 + np.arange(30)))


def test_a_totals_own_error_reaches_the_mse(shares):
    total = values(shares.roll_up())[0]
    assert values(shares.benchmark(total, se=0.02).roll_up(), "se")[0] == pytest.approx(0.02, rel=0.15)


def test_implausible_totals_and_missing_regions_are_named(shares):
    with pytest.raises(gs.InputError, match="outside the indicator's range"):
        shares.benchmark(1200)
    with quietly(), pytest.raises(gs.InputError, match="outside the range that the observed units leave"):
        shares.benchmark(0.999)
    with pytest.warns(gs.DataWarning, match="four standard errors"):
        shares.benchmark(0.2)
    with pytest.raises(gs.InputError, match="regions has no value for 29"):
        shares.roll_up(dict.fromkeys(range(29), "all"))


def test_direct_estimates_feed_fay_herriot():
    sample, census = world(sizes=(10, 25) * 15)
    direct = gs.direct_estimates("normal", sample.assign(w=1 + sample["id"] % 3), "area", "w")
    model = gs.fay_herriot(
        "direct ~ x",
        direct.merge(census.groupby("area", as_index=False)["x"].mean()),
        variance="variance",
        area="area",
        n="n",
    )
    result = gs.small_area(model)
    assert_allclose(result.table[["n", "direct", "direct_se"]], direct[["n", "direct", "direct_se"]])
    with pytest.raises(gs.InputError, match="sizes="):
        result.roll_up()
    assert values(result.roll_up(sizes=dict.fromkeys(range(30), 60)))[0] == pytest.approx(values(result).mean())


def test_diagnostics(linear):
    result = linear[2]
    table, found = result.table[:30].dropna(), result.diagnostics()
    statistic = ((table["direct"] - table["estimate"]) ** 2 / (table["direct_se"] ** 2 + table["mse"])).sum()
    assert_allclose(found.brown.loc["mean", ["statistic", "df"]], [statistic, 18])
    assert found.cv_gain.loc["mean", "model_cv"] == pytest.approx(table["cv"].median())
    assert (found.normality["p_value"] > 0.01).all() and len(found.normality) == 2
    skewed = gs.small_area(gs.fit("income ~ x + (1|area)", world()[0]), **POINTS).diagnostics()
    assert skewed.normality.loc["residuals", "p_value"] < 1e-4


def squares(labels):
    def square(j):
        return {"type": "Polygon", "coordinates": [[[j, 0], [j + 1, 0], [j + 1, 1], [j, 1], [j, 0]]]}

    return {
        "type": "FeatureCollection",
        "features": [
            {"properties": {"code": label, "kind": "x"}, "geometry": square(j)} for j, label in enumerate(labels)
        ],
    }


def test_plots_show_the_table(shares):
    table = shares.table
    assert_allclose(shares.plot(ax=Figure().subplots()).collections[2].get_offsets()[:, 1], np.sort(table["estimate"]))
    assert_allclose(shares.plot("cv", ax=Figure().subplots()).collections[1].get_offsets(), table[["n", "cv"]])
    assert len(shares.plot("qq", ax=Figure().subplots()).collections[0].get_offsets()) == 24
    shapes = squares([f"{area:02}" for area in range(29, -1, -1)])
    for given in (shapes, SimpleNamespace(__geo_interface__=shapes)):
        assert_allclose(
            shares.plot("map", ax=Figure().subplots(), shapes=given).collections[0].get_array(), table["estimate"][::-1]
        )
    with pytest.warns(gs.DataWarning, match="no shape"):
        shares.plot("map", ax=Figure().subplots(), shapes=squares(range(29)))


def test_the_report_is_self_contained_and_escaped(tmp_path):
    labels = ["<script>alert(1)</script>", r"$\frac{$", "北京", *map(str, range(27))]
    sample, census = (frame.assign(area=np.array(labels)[frame["area"]]) for frame in world())
    result = gs.small_area(gs.fit("binary ~ x + (1|area)", sample, "binomial"), gs.Census(census), seed=77)
    result.report(tmp_path / "r.html", title="<b>", shapes=squares(labels))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<script") == 1 and "<b>" not in page and "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"} and page.count("<img") == 6
    assert page.count('<tr class="flagged"') == (result.table["cv"] > 0.3).sum() > 0
    assert "seed=77" in page and f"glmmsae {gs.__version__}" in page


def test_a_result_survives_pickling(shares):
    restored = pickle.loads(pickle.dumps(shares))
    pd.testing.assert_frame_equal(restored.interval(0.8, "double_pivot"), shares.interval(0.8, "double_pivot"))
    pd.testing.assert_frame_equal(restored.roll_up(REGIONS).table, shares.roll_up(REGIONS).table)
