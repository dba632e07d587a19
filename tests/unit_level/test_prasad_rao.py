"""The EBLUP and each term of its MSE, against the general formulas for a linear mixed model in dense matrices."""

import numpy as np
import pytest
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from unit_level.problems import AREAS, guarded, households, indicators_of, problem_of, terms_of

import glmmsae as gs

FORMULA = "normal ~ x + offset(known) + (1|area)"


class Dense:
    """The households' weighted mean in each area. Variances are (between areas, of a unit)."""

    def __init__(self, sample, census, weights):
        self.X = np.column_stack([np.ones(len(sample)), sample["x"]])
        self.Z = indicators_of(sample)
        self.parts = [self.Z @ self.Z.T, np.diag(1 / np.asarray(weights))]
        shares = indicators_of(census).T * census["members"].to_numpy()
        shares /= shares.sum(axis=1, keepdims=True)
        is_sampled = census["id"].isin(sample["id"]).to_numpy()
        self.observed = shares[:, is_sampled] @ sample["normal"]
        self.rest = census[~is_sampled]
        self.shares = shares[:, ~is_sampled]
        self.columns = self.shares @ np.column_stack([np.ones(len(self.rest)), self.rest["x"]])
        self.loadings = np.diag(self.shares.sum(axis=1))

    def covariance(self, variances):
        return variances[0] * self.parts[0] + variances[1] * self.parts[1]

    def shrinkage(self, variances):
        """From the sample's residuals to the targets' random parts."""
        return variances[0] * self.loadings @ self.Z.T @ np.linalg.inv(self.covariance(variances))

    def estimate(self, sample, beta, variances):
        residuals = sample["normal"] - sample["known"] - self.X @ beta
        fixed = self.columns @ beta + self.shares @ self.rest["known"]
        return self.observed + fixed + self.shrinkage(variances) @ residuals

    def g1(self, variances):
        shrinkage = self.shrinkage(variances)
        prior = variances[0] * self.loadings.diagonal() ** 2
        of_units = variances[1] * self.shares**2 @ (1 / self.rest.get("precision", np.ones(len(self.rest))))
        return prior - np.diag(shrinkage @ self.covariance(variances) @ shrinkage.T) + of_units

    def g2(self, variances, beta_covariance):
        gradient = self.columns - self.shrinkage(variances) @ self.X
        return np.diag(gradient @ beta_covariance @ gradient.T)


def slopes(function, variances, step=1e-5):
    return np.array(
        [(function(variances + move) - function(variances - move)) / (2 * step) for move in step * np.eye(2)]
    )


def linked(census):
    return gs.Census(census, id="id", weights="members")


@pytest.mark.parametrize("method", ["reml", "ml", "adjusted"])
def test_each_term_in_a_finite_population_with_weights_and_precisions(method):
    sample, census = households()
    model = gs.fit(FORMULA, sample, weights="precision", method=method)
    dense = Dense(sample, census, sample["precision"])
    variances = np.array([variance_of(model), model.sigma**2])
    V = dense.covariance(variances)
    P = np.linalg.inv(V)
    beta_covariance = np.linalg.inv(dense.X.T @ P @ dense.X)
    error = np.linalg.inv([[np.trace(P @ a @ P @ b) / 2 for a in dense.parts] for b in dense.parts])
    moves = slopes(dense.shrinkage, variances)
    g3 = np.einsum("aij,jk,bik,ab->i", moves, V, moves, error, optimize=True)
    score = np.zeros(2)
    if method != "reml":
        score -= [np.trace(beta_covariance @ dense.X.T @ P @ part @ P @ dense.X) / 2 for part in dense.parts]
    if method == "adjusted":
        score += slopes(lambda at: np.log(at[0]) / 2, variances)
    g1_bias = (error @ score) @ slopes(dense.g1, variances)
    at_guard = [guarded(variances[0], error[0, 0]), variances[1]]

    found = terms_of(problem_of(model, linked(census)))
    assert_allclose(found.estimate, dense.estimate(sample, model.params.to_numpy(), variances))
    assert_allclose(found.leading, dense.g1(variances))
    assert_allclose(found.naive - found.leading, dense.g2(variances, beta_covariance))
    assert_allclose(found.taylor - found.naive, 2 * g3 - g1_bias, rtol=1e-5)
    assert_allclose(found.guard, dense.g1(at_guard) - dense.g1(variances))


def test_survey_weights_give_you_and_raos_shrinkage_and_the_designs_g2():
    sample, census = households()
    census = census.drop(columns="precision")
    with quietly():
        model = gs.fit(FORMULA, sample, design=gs.SurveyDesign("weight"))
    by_area = sample.assign(square=sample["weight"] ** 2).groupby("area")[["weight", "square"]].transform("sum")
    dense = Dense(sample, census, sample["weight"] * by_area["weight"] / by_area["square"])
    variances = np.array([variance_of(model), model.sigma**2])
    found = terms_of(problem_of(model, linked(census)))
    assert_allclose(found.estimate, dense.estimate(sample, model.params.to_numpy(), variances))
    assert_allclose(found.leading, dense.g1(variances))
    assert_allclose(found.naive - found.leading, dense.g2(variances, model.cov_params().to_numpy()))


def test_a_total_and_its_errors_are_the_means_times_the_size():
    sample, census = households()
    found = terms_of(problem_of(gs.fit(FORMULA, sample), linked(census), ["mean", "total"]))
    sizes = census.groupby("area")["members"].sum()
    for name, power in {"estimate": 1, "leading": 2, "naive": 2, "taylor": 2, "guard": 2}.items():
        mean, total = getattr(found, name).reshape(2, AREAS)
        assert_allclose(total, mean * sizes**power)


def test_sized_means_have_the_terms_of_a_census_whose_units_have_the_samples_mean_variance():
    sample, census = households()
    model = gs.fit("normal ~ x + (1|area)", sample, weights="precision")
    means = census.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))
    alike = census.assign(precision=1 / np.mean(1 / sample["precision"]))
    found = terms_of(problem_of(model, gs.AreaMeans(means, size="size")))
    expected = terms_of(problem_of(model, gs.Census(alike, id="id")))
    for name in ("estimate", "leading", "taylor"):
        assert_allclose(getattr(found, name), getattr(expected, name))


def test_the_bias_takes_off_at_most_half_of_g1():
    sample, census = households()
    problem = problem_of(gs.fit(FORMULA, sample, method="adjusted"), linked(census))
    found = terms_of(problem, area_variance=1e-6)
    assert_allclose(found.naive - found.taylor, found.leading / 2)


def test_one_very_exact_area_does_not_remove_the_guard():
    """At a variance of zero the guarded one is its standard error. The large area counts as one of 4 times 2 units."""
    sample, census = households(sizes=(0, 200, *[2] * 8), units=200)
    problem = problem_of(gs.fit(FORMULA, sample), gs.Census(census, finite=False))
    found = terms_of(problem, area_variance=0.0, dispersion=1.0)
    assert found.guard[0] == pytest.approx(np.sqrt(2 / (8**2 + 8 * 2**2)))
