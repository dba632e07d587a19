"""Warnings about survey weights in the wrong place: each is given where it should be, and only there."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmsae as gs
from glmmsae.mixed.weight_checks import check_informative


def messages_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def sample():
    generator = np.random.default_rng(8)
    area = np.repeat(np.arange(30), 20)
    data = pd.DataFrame({"area": area, "x": generator.normal(size=600), "error": generator.normal(size=600)})
    return data.assign(
        effect=generator.normal(size=30)[area], noise=generator.normal(size=600), k=generator.uniform(1, 40, 600)
    )


@pytest.mark.parametrize("are_precisions", [True, False])
def test_large_weights_are_doubted_unless_they_are_precisions(sample, are_precisions):
    sample["y"] = sample["x"] + sample["error"] / (np.sqrt(sample["k"]) if are_precisions else 1)
    said = messages_of(lambda: gs.fit("y ~ x", sample, weights="k"))
    assert ("look like survey weights" in said) != are_precisions


@pytest.mark.parametrize("is_table", [True, False])
def test_whole_weights_are_doubted_unless_they_are_a_tables_counts(sample, is_table):
    rows = sample.assign(y=sample["error"] > 0, k=sample["k"].round() + 10, x=sample["area"] % 5)
    if is_table:
        rows = rows.groupby(["x", "y"], as_index=False)["k"].sum()
    said = messages_of(lambda: gs.fit("y ~ x", rows, "binomial", weights="k"))
    assert ("look like survey weights" in said) != is_table


@pytest.mark.parametrize(
    ("log_weights", "is_informative"),
    [("noise", False), ("x + effect", False), ("x + effect + noise / 9", False), ("error", True), ("abs(error)", True)],
)
def test_weights_are_informative_only_through_the_units_errors(sample, log_weights, is_informative):
    model = gs.fit("y ~ x + (1|area)", sample.eval("y = x + effect + error"))
    weights = np.exp(sample.eval(log_weights).to_numpy())
    said = messages_of(lambda: check_informative(model.model, weights, sample["area"].to_numpy()))
    assert ("informative" in said) == is_informative


def test_the_p_value_is_a_t_test_of_the_areas_scores(sample):
    model = gs.fit("y ~ x + (1|area)", sample.eval("y = x + effect + error"))
    logs = (sample["noise"] + 0.3 * sample["error"]).to_numpy()
    columns = pd.get_dummies(sample["area"]).assign(x=sample["x"]).to_numpy(float)
    net = logs - columns @ np.linalg.lstsq(columns, logs)[0]
    totals = (net * model.resid).groupby(sample["area"]).sum()
    said = messages_of(lambda: check_informative(model.model, np.exp(logs), sample["area"].to_numpy()))
    assert re.search(r"p = (\S+)\)", said)[1] == f"{2 * stats.ttest_1samp(totals, 0).pvalue:.1g}"
