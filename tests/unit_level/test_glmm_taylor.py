"""Each term of a GLMM's Taylor MSEs, from brute-force integrals and the working linear model in dense matrices."""

import numpy as np
import pytest
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from unit_level.problems import AREAS, guarded, households, indicators_of, problem_of, terms_of

import glmmsae as gs

# The response, the family, the link, its inverse, a unit's variance and its log density.
BERNOULLI = (lambda mean: mean * (1 - mean), lambda y, mean: special.xlogy(y, mean) + special.xlog1py(1 - y, -mean))
MODELS = {
    "logit": ("binary", "binomial", "logit", special.expit, *BERNOULLI),
    "probit": ("binary", "binomial", "probit", special.ndtr, *BERNOULLI),
    "poisson": ("count", "poisson", "log", np.exp, lambda mean: mean, stats.poisson.logpmf),
}


class BruteForce:
    """The households' weighted mean in each area, where the sampled ones keep their values."""

    def __init__(self, name, method="ml"):
        response, family, link, self.inverse, self.unit_variance, self.log_density = MODELS[name]
        self.sample, self.census = households()
        self.model = gs.fit(f"{response} ~ x + (1|area)", self.sample, family, link=link, method=method)
        self.beta = self.model.params.to_numpy()
        self.variance = variance_of(self.model)
        self.y = self.sample[response].to_numpy()
        self.X = self.model.model.exog
        self.Z = indicators_of(self.sample)
        rest = self.census[~self.census["id"].isin(self.sample["id"])]
        sizes = self.census.groupby("area")["members"].sum().to_numpy()[:, None]
        self.shares = indicators_of(rest).T * rest["members"].to_numpy() / sizes
        self.columns = np.column_stack([np.ones(len(rest)), rest["x"]])
        self.effects = np.sqrt(self.variance) * np.linspace(-9, 9, 721)
        self.chances = special.softmax(self.log_posterior(self.effects), axis=1)

    def problem(self, **options):
        return problem_of(self.model, gs.Census(self.census, id="id", weights="members"), **options)

    def log_posterior(self, effects):
        means = np.minimum(self.inverse((self.X @ self.beta)[:, None] + effects), 1e300)
        logliks = np.maximum(self.log_density(self.y[:, None], means), -1e300)
        return self.Z.T @ logliks - effects**2 / (2 * self.variance)

    def means(self, move=0.0):
        """(units, effects)"""
        return self.inverse((self.columns @ (self.beta + move))[:, None] + self.effects)

    def averaged(self, by_area):
        return (self.chances * by_area).sum(axis=1)

    def gradient(self):
        """(areas, 2): in the coefficients, with the effect's posterior held. The first is also the slope in it."""
        changes = [self.shares @ (self.means(move) - self.means(-move)) / 2e-5 for move in 1e-5 * np.eye(2)]
        return np.column_stack([self.averaged(change) for change in changes])

    def working_weights(self):
        modes = [
            optimize.minimize_scalar(lambda b, i=i: -self.log_posterior(np.array([b]))[i, 0], (-1, 1), tol=1e-10).x
            for i in range(AREAS)
        ]
        eta = self.X @ self.beta + self.Z @ modes
        slopes = (self.inverse(eta + 1e-5) - self.inverse(eta - 1e-5)) / 2e-5
        return slopes**2 / self.unit_variance(self.inverse(eta))


@pytest.mark.parametrize(
    ("name", "method"), [("logit", "ml"), ("logit", "adjusted"), ("probit", "ml"), ("poisson", "ml")]
)
def test_each_term_about_the_posterior(name, method):
    brute = BruteForce(name, method)
    X, Z, variance = brute.X, brute.Z, brute.variance
    values = brute.shares @ brute.means()
    predicted = brute.averaged(values)
    g1 = brute.averaged((values - predicted[:, None]) ** 2 + brute.shares**2 @ brute.unit_variance(brute.means()))
    gradient = brute.gradient()
    slope = gradient[:, 0]
    noise = np.diag(1 / brute.working_weights())

    def shrinkage(at):
        return at * Z.T @ np.linalg.inv(at * Z @ Z.T + noise)

    def working_g1(at):
        return slope**2 * at * (1 - np.diag(shrinkage(at) @ Z))

    def change(function, at):
        return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5

    P = np.linalg.inv(variance * Z @ Z.T + noise)
    beta_covariance = np.linalg.inv(X.T @ P @ X)
    direction = gradient - slope[:, None] * shrinkage(variance) @ X
    g2 = np.diag(direction @ beta_covariance @ direction.T)
    error = 2 / np.trace(P @ Z @ Z.T @ P @ Z @ Z.T)
    score = -np.trace(beta_covariance @ X.T @ P @ Z @ Z.T @ P @ X) / 2
    if method == "adjusted":
        score += change(lambda at: np.log(at) / 2, variance)
    lifted = guarded(variance, error / 4)
    moves = change(shrinkage, lifted)
    g3 = slope**2 * np.diag(moves @ (lifted * Z @ Z.T + noise) @ moves.T) * error
    correction = 2 * g3 - error * score * change(working_g1, lifted)
    least = -brute.averaged((values - predicted[:, None]) ** 2) / 2
    rarer = predicted if name == "poisson" else np.minimum(predicted, brute.shares.sum(axis=1) - predicted)
    rest = working_g1(variance) / (slope**2 * variance)
    closeness = np.clip(2 * slope / rarer - 1, 0, 1) ** 2
    inflation = 1 + closeness * (g2 / rarer**2 + 2 * rest * error * variance / lifted)

    found = terms_of(brute.problem())
    assert_allclose(found.leading, g1, rtol=1e-5)
    assert_allclose(found.naive - found.leading, g2, rtol=1e-5)
    assert_allclose(found.taylor, (g1 + g2 + np.maximum(correction, least)) / inflation, rtol=1e-5)
    assert_allclose(found.guard, working_g1(guarded(variance, error)) - working_g1(variance), rtol=1e-5)


@pytest.mark.parametrize("floor", [0.0, 3.0])
def test_about_zero_is_the_papers_formula_as_printed(floor):
    """Erciulescu's (4.48) to (4.52) and (4.72), for the sampled areas. The floor of 3 is above the estimate."""
    sample, census = households()
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    problem = problem_of(model, gs.Census(census, finite=False), linearise="zero", variance_floor=floor)
    variance = max(variance_of(model), floor)
    sampled = np.unique(sample["area"])
    n = sample.groupby("area").size()

    def area_means(frame, values):
        return values.groupby(frame["area"]).mean()[sampled]

    def chances(frame):
        return special.expit(model.params.iloc[0] + model.params["x"] * frame["x"])

    slopes = chances(census) * (1 - chances(census))
    h = area_means(census, slopes)
    h_beta = np.column_stack([h, area_means(census, slopes * census["x"])])
    share = area_means(census, chances(census))
    noise = share * (1 - share) / n
    u = area_means(sample, sample["binary"] - chances(sample))
    gamma = h**2 * variance / (h**2 * variance + noise)
    m = len(sampled)
    error = 2 * m / (m - 1) / (h**4 / (h**2 * variance + noise) ** 2).sum()
    X, Z = model.model.exog, indicators_of(sample)
    V = variance * Z @ Z.T + np.diag(1 / (model.fittedvalues * (1 - model.fittedvalues)))
    g2 = (1 - gamma) ** 2 * np.diag(h_beta @ np.linalg.inv(X.T @ np.linalg.solve(V, X)) @ h_beta.T)
    g3 = noise**2 * h**4 * error * u**2 / (h**2 * variance + noise) ** 4
    at_guard = h**2 * guarded(variance, error)

    found = terms_of(problem)
    assert_allclose(found.leading[sampled], gamma * noise)
    assert_allclose((found.naive - found.leading)[sampled], g2, rtol=1e-5)
    assert_allclose((found.taylor - found.naive)[sampled], 2 * g3)
    assert_allclose(found.guard[sampled], at_guard * noise / (at_guard + noise) - gamma * noise)


@pytest.mark.parametrize("linearise", ["posterior", "zero"])
def test_the_plugin_adds_its_squared_distance_from_the_best_predictor(linearise):
    brute = BruteForce("poisson")
    best, plugin = (
        terms_of(brute.problem(predictor=name, linearise=linearise), area_variance=1.0) for name in ("mmse", "plugin")
    )
    assert_allclose(plugin.naive - best.naive, (plugin.estimate - best.estimate) ** 2, atol=1e-14)
    assert np.abs(plugin.estimate - best.estimate).max() > 0.01


@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("count", "poisson")])
def test_sized_means_add_the_variance_of_the_unsampled_units(response, family):
    """With no area variance, each is a Bernoulli or a Poisson variable with the area's mean."""
    sample, census = households()
    model = gs.fit(f"{response} ~ x + (1|area)", sample, family)
    means = census.groupby("area", as_index=False)["x"].mean()
    mean = terms_of(problem_of(model, gs.AreaMeans(means)), area_variance=0.0).estimate
    found = terms_of(problem_of(model, gs.AreaMeans(means, size=60)), area_variance=0.0)
    unsampled = 60 - indicators_of(sample).sum(axis=0)
    unit_variance = mean * (1 - mean) if family == "binomial" else mean
    assert_allclose(found.estimate, (indicators_of(sample).T @ sample[response] + unsampled * mean) / 60)
    assert_allclose(found.leading, unsampled * unit_variance / 60**2)


def test_normal_covariates_have_the_terms_of_identical_units_when_their_coefficient_is_zero():
    sample, census = households()
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    means = census.groupby("area", as_index=False)["x"].mean()
    found, expected = (
        terms_of(problem_of(model, population), beta=np.array([-0.5, 0.0]))
        for population in (gs.AreaMeans(means), gs.Census(means, finite=False))
    )
    assert_allclose(found.taylor, expected.taylor)


def test_survey_weights_give_g2_the_designs_covariance():
    """In an unsampled area, under a log link, the estimate's gradient is its units' means times their columns."""
    sample, census = households()
    with quietly():
        model = gs.fit("count ~ x + (1|area)", sample, "poisson", design=gs.SurveyDesign("weight"))
    found = terms_of(problem_of(model, gs.Census(census, finite=False)))
    X = np.column_stack([np.ones(60), census.loc[census["area"] == 0, "x"]])
    gradient = np.exp(X @ model.params + variance_of(model) / 2) @ X / 60
    assert (found.naive - found.leading)[0] == pytest.approx(gradient @ model.cov_params() @ gradient, rel=1e-6)


def test_a_share_is_not_off_by_more_than_its_distance_from_the_further_end():
    sample, census = households()
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    problem = problem_of(model, gs.Census(census.assign(x=1e4), finite=False))
    found = terms_of(problem, beta=np.array([-0.5, 0.0]))
    assert_allclose(found.naive, np.maximum(found.estimate, 1 - found.estimate) ** 2)


def test_the_bias_takes_off_at_most_half_of_the_posterior_variance():
    """At a share of one half nothing is inflated."""
    sample, census = households()
    model = gs.fit("binary ~ x + (1|area)", sample, "binomial", method="adjusted")
    found = terms_of(problem_of(model, gs.Census(census, finite=False)), beta=np.zeros(2), area_variance=1e-6)
    assert_allclose(found.naive - found.taylor, found.leading / 2, rtol=1e-4)


def test_one_very_exact_area_does_not_remove_the_guard():
    """At a share of one half a unit's slope and information are 1/4. The large area counts as 4 times 2 units."""
    sample, census = households(sizes=(0, 200, *[2] * 8), units=200)
    with quietly():
        model = gs.fit("binary ~ x + (1|area)", sample, "binomial")
    found = terms_of(problem_of(model, gs.Census(census, finite=False)), beta=np.zeros(2), area_variance=0.0)
    assert found.guard[0] == pytest.approx(np.sqrt(2 / ((8 / 4) ** 2 + 8 * (2 / 4) ** 2)) / 4**2)


@pytest.mark.parametrize("linearise", ["posterior", "zero"])
def test_rows_of_trials_have_the_terms_of_their_units(linearise):
    sample, census = households()
    grouped = gs.fit("cbind(binary * members, (1 - binary) * members) ~ x + (1|area)", sample, "binomial")
    units = gs.fit("binary ~ x + (1|area)", sample.loc[sample.index.repeat(sample["members"])], "binomial")
    found, expected = (
        terms_of(problem_of(model, gs.Census(census), linearise=linearise), beta=np.array([-1, 0.5]), area_variance=1)
        for model in (grouped, units)
    )
    assert_allclose(found.taylor, expected.taylor, rtol=1e-6)


def test_sized_means_give_unsampled_amounts_the_samples_mean_variance():
    sample, census = households()
    model = gs.fit("income ~ x + (1|area)", sample, "gamma", link="log", weights="precision")
    means = gs.AreaMeans(census.groupby("area", as_index=False)["x"].mean(), size=60)
    found = terms_of(problem_of(model, means), beta=np.array([8.0, 0.0]), area_variance=0.0)
    unit_variance = np.exp(8) ** 2 / model.shape * np.mean(1 / sample["precision"])
    assert_allclose(found.leading, (60 - indicators_of(sample).sum(axis=0)) * unit_variance / 60**2)
