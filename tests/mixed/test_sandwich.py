"""The design-based covariance of the coefficients, against dense algebra and against the likelihood's."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import glmmsae as gs


def survey():
    """12 areas of 3 clusters of 2 to 6 units, in 2 strata, with weights that vary within and between clusters."""
    generator = np.random.default_rng(11)
    psu = np.repeat(np.arange(36), generator.integers(2, 7, 36))
    area = psu // 3
    x = generator.normal(generator.normal(size=12)[area])
    effects = generator.normal(0, 1.5, 12)[area] + x * generator.normal(0, 0.7, 12)[area]
    eta = 0.5 * x + effects + generator.normal(0, 0.8, 36)[psu]
    columns = {"area": area, "psu": psu, "unit": np.arange(len(psu)), "stratum": area % 2, "x": x}
    return pd.DataFrame(columns).assign(
        w=generator.uniform(1, 4, len(psu)) * generator.uniform(1, 3, 36)[psu],
        precision=generator.uniform(0.5, 3, len(psu)),
        y=generator.normal(eta),
        binary=generator.binomial(1, special.expit(eta)),
        count=generator.poisson(np.exp(eta / 3)),
    )


def variance_of_total(values, data, cluster, fraction=0.0):
    """The textbook estimate for a stratified sample of clusters."""
    totals = pd.DataFrame(values).groupby([data["stratum"], data[cluster]]).sum()
    return sum((1 - fraction) * len(own) * own.cov().to_numpy() for _, own in totals.groupby(level=0))


class DenseTerm:
    """A random term with a column for every effect, and You and Rao's scaling of the weights in its levels."""

    def __init__(self, data, name, covariance, precisions):
        levels = pd.get_dummies(data[name]).to_numpy(float)
        columns = np.column_stack([np.ones(len(data)), data["x"]])[:, : len(covariance)]
        self.Z = np.hstack([level[:, None] * columns for level in levels.T])
        self.covariance = np.kron(np.eye(levels.shape[1]), covariance)
        mass = precisions * data["w"].to_numpy()
        scales = (mass * data["w"].to_numpy()) @ levels / (mass @ levels)
        self.weighted_covariance = np.kron(np.diag(1 / scales), covariance)
        self.local_weights = mass / (levels @ scales)


@pytest.mark.parametrize(
    ("terms", "cluster", "fraction", "weights"),
    [
        ("(1|area)", None, 0.0, None),
        ("(x|area)", None, 0.3, "precision"),
        ("(1|area) + (1|psu)", "psu", 0.0, None),
        ("(x|area) + (1|psu)", "psu", 0.3, "precision"),
        ("(x|area)", "area", 0.0, None),
    ],
)
def test_a_linear_models_covariance_by_dense_algebra(terms, cluster, fraction, weights):
    """The estimate is L y, by generalised least squares. So its error is L (Z b + e), whose parts are found apart."""
    data = survey()
    design = gs.SurveyDesign("w", "stratum", cluster, fraction or None)
    model = gs.fit(f"y ~ x + {terms}", data, weights=weights, design=design)
    precisions = data["precision"].to_numpy() if weights else np.ones(len(data))
    parts = {name: DenseTerm(data, name, own.to_numpy(), precisions) for name, own in model.varcorr().items()}
    X = np.column_stack([np.ones(len(data)), data["x"]])
    V = np.diag(model.scale / (precisions * data["w"]))
    V += sum(part.Z @ part.weighted_covariance @ part.Z.T for part in parts.values())
    L = np.linalg.solve(X.T @ np.linalg.solve(V, X), np.linalg.solve(V, X).T)
    assert_allclose(model.params, L @ data["y"], rtol=1e-7)

    residuals = data["y"].to_numpy() - X @ model.params
    expected = np.zeros((2, 2))
    if cluster != "area":  # the areas' effects are not drawn with the clusters
        areas = parts["area"]
        residuals = residuals - areas.Z @ areas.weighted_covariance @ areas.Z.T @ np.linalg.solve(V, residuals)
        expected += L @ areas.Z @ areas.covariance @ areas.Z.T @ L.T
        finest = parts.get("psu", areas)
        Z = np.hstack([part.Z for part in parts.values()])
        prior = linalg.block_diag(*(part.covariance for part in parts.values()))
        marginal = Z @ prior @ Z.T + np.diag(model.scale / finest.local_weights)
        shared = areas.Z @ areas.covariance @ areas.Z.T
        posterior = shared - shared @ np.linalg.solve(marginal, shared)  # of the areas' part of each row
        drawn = data[cluster or "unit"].to_numpy()
        expected += L @ np.where(drawn[:, None] == drawn, posterior, 0.0) @ L.T
    expected += variance_of_total((L * residuals).T, data, cluster or "unit", fraction)
    assert_allclose(model.cov_params(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "terms", "size", "cluster"),
    [
        ("gaussian", "(1|area)", 2, None),
        ("gaussian", "(1|area)", 20, None),
        ("gaussian", "(1|area) + (1|psu)", 8, "psu"),
        ("poisson", "(1|area)", 4, None),
        ("binomial", "(1|area)", 20, None),
    ],
)
def test_under_the_model_it_is_the_likelihoods_covariance(family, terms, size, cluster):
    """In large areas the variance between them is nearly all; in small ones, prediction takes much of the residuals."""
    generator = np.random.default_rng(0)
    rows = np.arange(6000)
    data = pd.DataFrame({"area": rows // size, "psu": rows // 2, "x": generator.uniform(-1, 1, len(rows))})
    eta = 0.5 + 0.5 * data["x"] + generator.normal(0, 0.8, len(rows))[data["area"]]
    if cluster:
        eta += generator.normal(0, 0.8, len(rows))[data["psu"]]
    data["gaussian"] = generator.normal(eta)
    data["poisson"] = generator.poisson(np.exp(eta))
    data["binomial"] = generator.binomial(1, special.expit(eta))
    formula = f"{family} ~ x + {terms}"
    by_design = gs.fit(formula, data, family, design=gs.SurveyDesign(cluster=cluster))
    assert_allclose(by_design.bse, gs.fit(formula, data, family).bse, rtol=0.05)


def test_a_probit_regressions_covariance():
    data = survey()
    model = gs.fit("binary ~ x", data, "binomial", link="probit", design=gs.SurveyDesign("w", "stratum", fpc=0.2))
    X = np.column_stack([np.ones(len(data)), data["x"]])
    eta = X @ model.params
    chance = stats.norm.cdf(eta)
    gains = data["w"].to_numpy() * stats.norm.pdf(eta) / (chance * (1 - chance))
    influences = np.linalg.solve(
        (X.T * gains * stats.norm.pdf(eta)) @ X, X.T * gains * (data["binary"].values - chance)
    )
    assert_allclose(model.cov_params(), variance_of_total(influences.T, data, "unit", 0.2), rtol=1e-7)


def test_tests_under_a_design_have_its_degrees_of_freedom():
    model = gs.fit("y ~ x + (1|area)", survey(), design=gs.SurveyDesign("w", "stratum", "psu"))
    p_value = 2 * stats.t.sf(abs(model.tvalues["x"]), 36 - 2)
    found = [model.anova()["Pr(>F)"]["x"], model.f_test("x = 0").pvalue, model.t_test("x = 0", use_t=True).pvalue]
    assert_allclose(found, p_value)


def test_a_model_without_coefficients_has_an_empty_covariance():
    assert gs.fit("y ~ 0 + (1|area)", survey(), design=gs.SurveyDesign("w")).cov_params().shape == (0, 0)


@pytest.mark.parametrize("fraction", [None, 0.5])
@pytest.mark.parametrize("terms", ["", "+ (1|area)", "+ (1|unit)"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_row_of_several_units_is_those_units_one_by_one(family, terms, fraction):
    """Trials or frequencies, where units were drawn singly. With (1|unit), each level is one such row."""
    generator = np.random.default_rng(2)
    rows = survey()[:80].assign(m=generator.integers(5, 30, 80))
    rows["successes"] = generator.binomial(rows["m"], special.expit(rows["y"] / 2))
    units = rows.loc[rows.index.repeat(rows["m"])].reset_index(drop=True)
    units["success"] = units.groupby("unit").cumcount() < units["successes"]
    design = gs.SurveyDesign("w", "stratum", fpc=fraction)
    with quietly():
        if family == "binomial":
            grouped = gs.fit(f"cbind(successes, m - successes) ~ x {terms}", rows, family, design=design)
            single = gs.fit(f"success ~ x {terms}", units, family, design=design)
        else:
            grouped = gs.fit(f"count ~ x {terms}", rows, family, weights="m", design=design)
            single = gs.fit(f"count ~ x {terms}", units, family, design=design)
    assert_allclose(grouped.params, single.params, rtol=1e-4)
    assert_allclose(grouped.bse, single.bse, rtol=1e-4)


def test_a_fractional_weight_is_no_number_of_units():
    data = survey().eval("precision = 10 * precision")
    with quietly():
        model = gs.fit("count ~ x", data, "poisson", weights="precision", design=gs.SurveyDesign("w", "stratum"))
    X = np.column_stack([np.ones(len(data)), data["x"]])
    mean = np.exp(X @ model.params)
    weighted = X.T * (data["w"] * data["precision"]).to_numpy()
    influences = np.linalg.solve((weighted * mean) @ X, weighted * (data["count"].to_numpy() - mean))
    assert_allclose(model.cov_params(), variance_of_total(influences.T, data, "unit"), rtol=1e-7)
