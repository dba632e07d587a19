"""However the rows are written, they mean the same units."""

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, values, variance_of, world
from numpy.testing import assert_allclose
from scipy import special

import glmmsae as gs

SAMPLE, CENSUS = (
    frame.assign(x=frame["x"].round().clip(-1, 1)) for frame in world(sizes=(4, 9, 25) * 8, units=200, sd=0.5)
)
for frame in (SAMPLE, CENSUS):
    frame["cell"] = 10 * frame["area"] + frame["x"].astype(int) + 1
RESPONSES = {"binomial": "binary", "poisson": "count", "gaussian": "normal"}


def cells(frame, *more, **sums):
    return frame.groupby(["area", "x", "cell", *more], as_index=False).agg(n=("id", "size"), **sums)


def written(family, way):
    """The fit, and whether its rows are the census's cells."""
    y = RESPONSES[family]
    grouped = cells(SAMPLE, total=(y, "sum"), mean=(y, "mean"))
    data, left, extra, options = {
        "units": (SAMPLE, y, "", {}),
        "cbind": (grouped, "cbind(total, n - total)", "", {}),
        "shares": (grouped, "mean", "", {"weights": "n"}),
        "exposure": (grouped, "total", " + offset(log(n))", {}),
        "frequencies": (cells(SAMPLE, y), y, "", {"weights": "n"}),
        "precisions": (SAMPLE.assign(p=25.0), y, "", {"weights": "p"}),
    }[way]
    return gs.fit(f"{left} ~ x{extra} + (1|area)", data, family, **options)


def population(kind, linking, way):
    census = CENSUS[~CENSUS["id"].isin(SAMPLE["id"])] if linking == "excluded" else CENSUS
    options = {"excludes_sample": True} if linking == "excluded" else {}
    if kind == "none":
        return None
    if kind == "means":
        return gs.AreaMeans(CENSUS.groupby("area", as_index=False)["x"].mean().assign(n=1, p=25.0))
    if linking == "id":
        options = {"id": "id" if way in ("units", "precisions") else "cell"}
    if kind == "cells" or options.get("id") == "cell":
        return gs.Census(cells(census).assign(p=25.0), counts="n", **options)
    return gs.Census(census.assign(n=1, p=25.0), **options)


WAYS = [
    ("binomial", "cbind"),
    ("binomial", "shares"),
    ("binomial", "frequencies"),
    ("poisson", "exposure"),
    ("poisson", "frequencies"),
    ("gaussian", "precisions"),
]
POPULATIONS = [
    ("none", ""),
    ("means", ""),
    ("units", ""),
    ("cells", ""),
    ("units", "id"),
    ("units", "excluded"),
    ("cells", "excluded"),
]


@pytest.mark.parametrize("kind, linking", POPULATIONS)
@pytest.mark.parametrize("family, way", WAYS)
def test_every_way_of_writing_rows_equals_the_units(family, way, kind, linking):
    def table(way):
        indicator = "rate" if way == "exposure" else "mean"
        with quietly():
            result = gs.small_area(
                written(family, way), population(kind, linking, way), indicator=indicator, mse="naive", interval=None
            )
        return result.table[["estimate", "mse", "direct"]].to_numpy()

    if (way, linking) == ("frequencies", "id"):
        with pytest.raises(gs.InputError, match="repeated in the sample"):
            table(way)
    elif (way, kind) == ("exposure", "means"):
        with pytest.raises(gs.InputError, match="cannot describe an offset"):
            table(way)
    else:
        assert_allclose(table(way), table("units"), rtol=2e-3)


def test_a_household_has_one_value_whatever_its_size():
    model, census = gs.fit("normal ~ x + (1|area)", SAMPLE), CENSUS.assign(members=0.5 + CENSUS["id"] % 5)
    table = gs.small_area(model, gs.Census(census, id="id", weights="members"), mse="naive", interval=None).table
    rest = ~census["id"].isin(SAMPLE["id"])
    predicted = census["normal"].mask(rest, model.predict(census))
    shares = census["members"] / census.groupby("area")["members"].transform("sum")
    assert_allclose(table["estimate"], (shares * predicted).groupby(census["area"]).sum())
    posterior = 1 / (1 / variance_of(model) + SAMPLE.groupby("area").size() / model.scale)
    leading = (
        posterior * (shares * rest).groupby(census["area"]).sum() ** 2
        + model.scale * (shares**2 * rest).groupby(census["area"]).sum()
    )
    assert ((table["mse"] > leading) & (table["mse"] < 1.12 * leading)).all()


def test_poverty_indices_with_a_line_per_row_against_integration():
    model = gs.fit("income ~ x + (1|area)", SAMPLE, transform="log")
    census = CENSUS.assign(line=np.where(CENSUS["f"] == "u", 2000.0, 3000.0))
    result = gs.small_area(
        model, gs.Census(census), indicator=[gs.Headcount("line"), gs.FGT("line", 2)], areas=[2], **POINTS
    )
    own, z = census[census["area"] == 2], special.ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]
    y = np.exp(model.predict(own).to_numpy() + z * np.sqrt(model.scale + model.ranef().cond_var["area"].iloc[2, 0]))
    shortfall = np.maximum(1 - y / own["line"].to_numpy(), 0)
    assert_allclose(values(result), [(shortfall > 0).mean(), (shortfall**2).mean()], rtol=3e-4)


def test_a_line_in_currency_beside_a_logged_response_is_named():
    with pytest.warns(gs.DataWarning, match="far outside"):
        gs.small_area(
            gs.fit("log(income) ~ x + (1|area)", SAMPLE), gs.Census(CENSUS), indicator=gs.Headcount(2200), **POINTS
        )


def test_rows_without_a_response_stay_in_the_population():
    with quietly():
        model = gs.fit("normal ~ x + (1|area)", SAMPLE.assign(normal=SAMPLE["normal"].mask(SAMPLE["id"] % 4 == 0)))
    tables = [
        gs.small_area(model, population("units", linking, "units"), indicator="total", interval=None).table
        for linking in ("id", "excluded")
    ]
    assert_allclose(*(table[["estimate", "mse"]] for table in tables))


def test_areas_that_only_the_census_has_add_up_to_the_models():
    model, census = gs.fit("binary ~ x + (1|area)", SAMPLE, "binomial"), CENSUS.eval("tract = id // 50")
    with pytest.warns(gs.DataWarning, match="no effect of their own"):
        tracts = values(gs.small_area(model, gs.Census(census), area="tract", **POINTS))
    assert_allclose(
        tracts.reshape(-1, 4).mean(axis=1), values(gs.small_area(model, gs.Census(census), **POINTS)), atol=1e-6
    )


def test_a_coefficient_that_the_sample_cannot_estimate_is_refused_with_its_areas():
    with quietly():
        model = gs.fit("normal ~ x + z + (1|area)", SAMPLE.assign(z=0.0))
    with pytest.raises(gs.InputError, match=r"area\(s\) 3 need the coefficient 'z'"):
        gs.small_area(model, gs.Census(CENSUS.assign(z=1.0 * (CENSUS["area"] == 3))), **POINTS)


def test_a_regions_gini_and_a_benchmark_that_keeps_observed_units():
    model = gs.fit("income ~ x + (1|area)", SAMPLE, transform="log")
    census = pd.concat([CENSUS[CENSUS["area"] > 0], SAMPLE[SAMPLE["area"] == 0]])
    with quietly():
        result = gs.small_area(
            model, gs.Census(census, id="id"), indicator=[gs.Headcount(2200), "gini", gs.QuintileShare()], replicates=60
        )
        whole, moved = result.roll_up().table.set_index("indicator"), result.benchmark({"headcount": 0.5})
    y = np.sort(census["income"])
    truth = {
        "gini": y @ (2 * np.arange(1, len(y) + 1) - len(y) - 1) / len(y) / y.sum(),
        "quintile_share": y[-len(y) // 5 :].sum() / y[: len(y) // 5].sum(),
    }
    for name, value in truth.items():
        assert abs(whole["estimate"][name] - value) < 3 * whole["se"][name] < 0.4 * value
    assert np.average(values(moved)[:24], weights=census.groupby("area").size()) == pytest.approx(0.5)
    assert_allclose(values(moved)[[0, *range(24, 72)]], values(result)[[0, *range(24, 72)]])
    assert values(moved, "mse")[0] == pytest.approx(0, abs=1e-20)
