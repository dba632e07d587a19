"""What replicates are drawn from, and their true values. Each check uses the drawn effects, so little noise is left."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from scipy import special
from unit_level.problems import (
    assert_standard,
    estimates_at,
    guarded,
    households,
    indicators_of,
    problem_of,
    replicates,
)

import glmmsae as gs

# The response, the arguments of the fit, the inverse link, and the variance of a unit of precision one.
MODELS = {
    "linear": ("normal", {"weights": "precision"}, lambda eta: eta, lambda fit, mean: fit.sigma**2 + 0 * mean),
    "logit": ("binary", {"family": "binomial"}, special.expit, lambda fit, mean: mean * (1 - mean)),
    "poisson": ("count", {"family": "poisson"}, np.exp, lambda fit, mean: mean),
    "gamma": (
        "income",
        {"family": "gamma", "link": "log", "weights": "precision"},
        np.exp,
        lambda fit, mean: mean**2 / fit.shape,
    ),
}


def fitted(name, sample):
    response, options, _, _ = MODELS[name]
    return gs.fit(f"{response} ~ x + offset(known) + (1|area)", sample, **options)


def unit_moments(name, model, frame, effects):
    """(replicates, units)"""
    _, options, inverse, variance = MODELS[name]
    fixed = model.params.iloc[0] + model.params["x"] * frame["x"] + frame["known"]
    mean = inverse(fixed.to_numpy() + effects[:, frame["area"]])
    return mean, variance(model, mean) / (frame["precision"].to_numpy() if "weights" in options else 1)


def truths(problem, samples):
    """Predicted at parameters that are not the true ones, which must not matter."""
    other = estimates_at(problem, beta=np.zeros(2), area_variance=0.1, dispersion=3.0)
    return problem.predict(samples, other.with_values(np.repeat(other.values, len(samples.y), axis=0)), False).truth


@pytest.mark.parametrize("name", MODELS)
def test_responses_and_true_values_vary_as_the_model_says(name):
    sample, census = households()
    model = fitted(name, sample)
    problem = problem_of(model, gs.Census(census, id="id", weights="members"))
    samples = replicates(problem, 500)
    effects = samples.truth.effects[0][:, :, 0]
    assert_standard(effects / np.sqrt(variance_of(model)))
    mean, variance = unit_moments(name, model, sample, effects)
    assert_standard((samples.y - mean) / np.sqrt(variance))

    rest = census[~census["id"].isin(sample["id"])]
    members = indicators_of(rest) * rest[["members"]].to_numpy()
    mean, variance = unit_moments(name, model, rest, effects)
    observed = samples.y @ (indicators_of(sample) * sample[["members"]].to_numpy())
    totals = truths(problem, samples) * census.groupby("area")["members"].sum().to_numpy() - observed
    assert_standard((totals - mean @ members) / np.sqrt(variance @ members**2))


@pytest.mark.parametrize("name", ["linear", "logit"])
def test_a_model_means_true_value_has_the_effect_and_the_error_of_sampled_covariates(name):
    sample, _ = households(sizes=(2, 3, 5, 8, 25) * 2)
    model = fitted(name, sample)
    problem = problem_of(model, gs.SampleCovariates())
    samples = replicates(problem, 300)
    truth = samples.truth
    assert_standard(truth.shift / np.sqrt(problem.predictor.population.shift_variance))
    mean, _ = unit_moments(name, model, sample, truth.effects[0][:, :, 0] + truth.shift)
    assert_allclose(truths(problem, samples), mean @ indicators_of(sample) / indicators_of(sample).sum(axis=0))


def test_the_units_left_to_predict_do_not_share_the_samples_uniforms():
    sample, census = households()
    samples = replicates(problem_of(fitted("linear", sample), gs.Census(census, id="id")), 400)
    correlations = np.corrcoef(samples.truth.uniforms, np.diff(samples.y), rowvar=False)[:10, 10:]
    assert np.abs(correlations).max() < 5 / np.sqrt(400)


def test_slopes_are_drawn_with_their_covariance_and_reach_the_sampled_rows():
    sample, census = households(sizes=(4, 12) * 10)
    sample["y"] = sample["normal"] + (sample["area"] % 3 - 1) * (sample["x"] + 1)
    model = gs.fit("y ~ x + (x|area)", sample)
    samples = replicates(problem_of(model, gs.Census(census), variance_floor=0.0), 200)
    (effects,) = samples.truth.effects
    assert_standard(effects @ np.linalg.inv(np.linalg.cholesky(model.varcorr()["area"])).T)
    coefficients = model.params.to_numpy() + effects[:, sample["area"]]
    assert_standard((samples.y - (coefficients * model.model.exog).sum(axis=2)) / model.sigma)


@pytest.mark.parametrize("name", ["linear", "logit", "poisson"])
def test_the_floor_is_half_the_standard_error_at_zero(name):
    sample, census = households()
    model = fitted(name, sample)
    _, variance = unit_moments(name, model, sample, np.zeros((1, 10)))
    working_weights = 1 / variance[0] if name == "linear" else variance[0]
    Z = indicators_of(sample)
    information = np.trace(np.linalg.matrix_power(working_weights[:, None] * Z @ Z.T, 2)) / 2
    problem = problem_of(model, gs.Census(census))
    assert problem.floor == pytest.approx(information**-0.5 / 2)
    assert not problem.at_floor
    assert_standard(replicates(problem, 200, area_variance=0.0).truth.effects[0] / np.sqrt(problem.floor))


def crossed(response, family="gaussian", **options):
    sample, census = (frame.assign(rater=frame["id"] % 7) for frame in households(sizes=(6, 12) * 12))
    sample["normal"] += np.sin(sample["rater"])
    with quietly():
        model = gs.fit(f"{response} ~ x + (1|area) + (1|rater)", sample, family)
    return sample, model, problem_of(model, gs.Census(census), **options)


@pytest.mark.parametrize(("response", "family", "allowance"), [("normal", "gaussian", 1), ("count", "poisson", 2)])
def test_floors_and_guards_of_crossed_terms_integrate_the_other_term_out(response, family, allowance):
    sample, model, problem = crossed(response, family)
    floors = problem.sampler.floors
    is_linear = family == "gaussian"
    noise = np.full(len(sample), model.sigma**2) if is_linear else np.exp(-model.model.exog @ model.params)
    columns = [np.eye(24)[sample["area"]], np.eye(7)[sample["rater"]]]
    variances = [model.varcorr()[name].iloc[0, 0] for name in ("area", "rater")]
    factors = floors.guarded([np.sqrt([[variance]]) for variance in variances], problem.sampler.floors.dispersion)
    for own, other in ((0, 1), (1, 0)):
        V = np.diag(noise) + variances[other] * columns[other] @ columns[other].T
        information = np.diag(columns[own].T @ np.linalg.solve(V, columns[own]))
        assert floors.values[own] == pytest.approx(np.sqrt(2 / (information**2).sum()) / 2, rel=2e-3)
        error = allowance * 2 / ((variances[own] + 1 / information) ** -2).sum()
        assert factors[own].item() ** 2 == pytest.approx(guarded(variances[own], error), rel=2e-3)


def test_a_linear_models_guard_scales_with_the_fits_own_variances():
    _, model, problem = crossed("normal")
    guard = problem.sampler.floors.guarded
    factors = [np.array([[0.3]]), np.array([[0.1]])]
    tripled = guard([3 * factor for factor in factors], 9 * model.sigma**2)
    assert_allclose(tripled, 3 * np.array(guard(factors, model.sigma**2)))


def test_a_given_floor_is_the_areas_own_and_zero_removes_all():
    automatic, given, none = (crossed("normal", variance_floor=floor)[2] for floor in (None, 5.0, 0.0))
    assert given.sampler.floors.values == [5.0, automatic.sampler.floors.values[1]]
    assert given.at_floor and not automatic.at_floor
    assert none.sampler.floors.values == [0.0, 0.0]


def test_a_singular_covariance_is_lifted_only_along_the_axis_that_it_lacks():
    sample, census = households(sizes=(4, 12) * 10)
    with quietly():
        model = gs.fit("normal ~ x + (x|area)", sample)
    floors = problem_of(model, gs.Census(census), variance_floor=0.05).sampler.floors
    singular = np.array([[1.0, 0.0], [2.0, 0.0]])
    (factor,) = floors.floored([singular])
    second_moments = model.model.exog.T @ model.model.exog / len(sample)
    own = np.trace(singular @ singular.T @ second_moments)
    assert_allclose(np.sort(np.linalg.eigvals(factor @ factor.T @ second_moments)), [0.05, own])


def test_residual_pools_hold_each_prediction_over_its_own_standard_deviation():
    sample, census = households(sizes=(1, 3, 8, 25) * 6)
    model = fitted("linear", sample)
    plain = problem_of(model, gs.Census(census))
    problem = plain.resampling_residuals()
    Z = indicators_of(sample, 24)
    noise = np.diag(model.sigma**2 / sample["precision"])
    V = variance_of(model) * Z @ Z.T + noise
    residuals = sample["normal"] - sample["known"] - model.model.exog @ model.params

    def pool(covariance_with_y):
        predictor = covariance_with_y @ np.linalg.inv(V)
        scores = predictor @ residuals / np.sqrt(np.diag(predictor @ V @ predictor.T))
        return np.sort(scores - scores.mean()) / scores.std()

    errors, effects = pool(noise), pool(Z.T)
    assert_allclose(problem.sampler.residuals.errors, errors)
    assert_allclose(problem.sampler.residuals.effects[0], effects)
    assert plain.sampler.residuals.errors is None

    samples = replicates(problem, 40)
    drawn_effects = samples.truth.effects[0][:, :, 0]
    mean, variance = unit_moments("linear", model, sample, drawn_effects)
    drawn_errors = (samples.y - mean) / np.sqrt(variance)
    for drawn, expected in ((drawn_errors, errors), (drawn_effects / np.sqrt(variance_of(model)), effects)):
        distances = np.abs(drawn.ravel()[:, None] - expected)
        assert distances.min(axis=1).max() < 1e-6  # only the pool is drawn
        assert distances.min(axis=0).max() < 1e-6  # and all of it


def test_few_areas_keep_normal_effects_in_a_residual_bootstrap():
    sample, census = households()
    assert not problem_of(fitted("linear", sample), gs.Census(census)).resampling_residuals().sampler.residuals.effects


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_constant_response_is_fitted_as_if_half_an_event_had_gone_the_other_way(constant):
    sample, census = households()
    problem = problem_of(gs.fit("binary ~ x + (1|area)", sample, "binomial"), gs.Census(census))
    y = np.full((1, len(sample)), constant)
    found = problem.estimate(replace(problem.sample, y=y, original=y))
    intercept, _ = problem.sampler.unpack(found.values).beta[0]
    assert abs(special.expit(intercept) - constant) * len(sample) == pytest.approx(0.5, rel=1e-3)
    assert found.boundary[0] and not found.failed[0]


@pytest.mark.parametrize("options", [{"design": gs.SurveyDesign("weight")}, {"transform": "boxcox"}])
def test_a_replicate_is_fitted_as_the_sample_was(options):
    sample, census = households()
    with quietly():
        problem = problem_of(gs.fit("income ~ x + (1|area)", sample, **options), gs.Census(census))
        samples = replicates(problem, 2)
        again = gs.fit("income ~ x + (1|area)", sample.assign(income=samples.original[1]), **options)
    found = problem.sampler.unpack(problem.estimate(samples).values).take(1)
    assert_allclose([*found.beta, found.dispersion], [*again.params, again.sigma**2], rtol=5e-3)


def test_a_jackknife_weights_the_areas_that_it_keeps():
    sample, census = households()
    with quietly():
        model, without = (
            gs.fit("normal ~ x + (1|area)", rows, design=gs.SurveyDesign("weight"))
            for rows in (sample, sample[sample["area"] != 4])
        )
    problem = problem_of(model, gs.Census(census))
    assert_allclose(problem.sampler.unpack(problem.leave_out(np.array([3, 4])).values).beta[1], without.params)
