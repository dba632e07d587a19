"""The error of covariates that are estimated or sampled, against the paper's formulas and against known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from scipy import special
from unit_level.problems import assert_standard, households, indicators_of, problem_of, replicates, terms_of

import glmmsae as gs

SIZES = (0, 2, 3, 8, 25) * 6
AREAS = len(SIZES)


def second_survey(census):
    """Of 5 units, except in some sampled areas, which it misses."""
    means = census.groupby("area").tail(5).groupby("area", as_index=False)[["x", "z"]].mean()
    return means.assign(n=np.where(means["area"] % 5 == 2, 0, 5))


def extra_error(model, estimated):
    """What each MSE has beyond that at known means of the same value, and the estimates there."""
    problem = problem_of(model, estimated)
    means = pd.DataFrame({"area": range(AREAS), "x": problem.fitted.covariates.means[0, :, 1]})
    found, known = terms_of(problem), terms_of(problem_of(model, gs.AreaMeans(means)))
    return found.leading - known.leading, found.naive - known.naive, found.taylor - known.taylor


def test_an_area_without_a_second_survey_costs_a_degree_of_freedom():
    """The pooled variance is that of a weighted regression on the areas, with the second means as rows."""
    sample, census = households(SIZES)
    second = second_survey(census)
    model = gs.fit("normal ~ x + (1|area)", sample)
    rows = pd.concat([sample.assign(n=1), second[second["n"] > 0]])
    root = np.sqrt(rows["n"].to_numpy())
    _, (squares,), rank, _ = np.linalg.lstsq(root[:, None] * indicators_of(rows, AREAS), root * rows["x"])
    expected = model.params["x"] ** 2 * squares / (len(rows) - rank) / rows.groupby("area")["n"].sum()
    assert_allclose(extra_error(model, gs.EstimatedMeans(second)), [expected] * 3)


@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_random_means_have_the_papers_error(spread):
    """Erciulescu's variance under (4.49), with (4.51). Without spread between the areas, it is taken at the floor."""
    sample, census = households(SIZES)
    second = second_survey(census)
    rows = pd.concat([sample.assign(n=1), second])
    a = rows.groupby("area")["n"].sum().to_numpy()
    pooled = (rows["x"] * rows["n"]).groupby(rows["area"]).sum().to_numpy() / a
    for frame in (sample, second, rows):
        frame["x"] -= (1 - spread) * pooled[frame["area"]]
    with quietly():
        of_x = gs.fit("x ~ 1 + (1|area)", rows[rows["n"] > 0], weights="n")
    noise = of_x.sigma**2 / a
    between = max(variance_of(of_x), np.sqrt(2 / (noise**-2).sum()) / 2)
    gamma = between / (between + noise)
    error = 2 * AREAS / (AREAS - 1) / ((between + noise) ** -2).sum()
    u = spread * pooled - of_x.params.iloc[0]
    g1 = gamma * noise
    whole = g1 + (1 - gamma) ** 2 / (1 / (between + noise)).sum() + 2 * noise**2 * error * u**2 / (between + noise) ** 4
    model = gs.fit("normal ~ x + (1|area)", sample)
    found = extra_error(model, gs.EstimatedMeans(second, random=True))
    assert_allclose(found, model.params["x"] ** 2 * np.array([g1, whole, whole]), rtol=1e-5)


@pytest.mark.parametrize("random", [False, True])
def test_two_covariates_are_drawn_from_their_model_and_their_stated_error_is_the_real_one(random):
    sample, census = households(SIZES)
    second = second_survey(census)
    model = gs.fit("normal ~ x + z + (1|area)", sample)
    problem = problem_of(model, gs.EstimatedMeans(second, random=random))
    fitted = problem.fitted.covariates
    samples = replicates(problem, 300)
    true_means = samples.truth.covariates.means[:, :, 1:]
    whiten = np.linalg.inv(fitted.loadings[0]).T
    assert_standard((samples.columns[:, 1:].swapaxes(1, 2) - true_means[:, sample["area"]]) @ whiten)
    assert_standard(((samples.auxiliary - true_means) @ whiten * np.sqrt(5))[:, second["n"] > 0])
    if random:
        assert_standard((true_means - fitted.centre) @ whiten / np.sqrt(fitted.between))

    found = problem.estimate(samples).covariates
    beta = np.array([[0.0, 1.0, -2.0]])
    errors = (found.means[:, :, 1:] - true_means) @ beta[0, 1:]
    stated = problem.covariates.error_variances(found, beta).whole
    for size in set(SIZES):
        areas = np.array(SIZES) == size
        # 1,800 errors give their mean square to within 3.3%.
        assert np.mean(errors[:, areas] ** 2) == pytest.approx(stated[:, areas].mean(), rel=0.13)


def test_random_means_do_not_depend_on_how_the_covariates_are_mixed():
    sample, census = households(SIZES)
    population = gs.EstimatedMeans(second_survey(census), random=True)
    found, mixed = (
        terms_of(problem_of(gs.fit(f"normal ~ {columns} + (1|area)", sample), population))
        for columns in ("x + z", "I(5 - 3 * z) + x")
    )
    assert_allclose(mixed.estimate, found.estimate, rtol=1e-6)
    assert_allclose(mixed.taylor, found.taylor, rtol=1e-6)


@pytest.mark.parametrize("random", [False, True])
def test_under_a_log_link_the_covariates_give_a_lognormal_mean(random):
    """With no area variance the estimate is exp(m + s²/2), and is its own slope. Only a random mean's error is in s."""
    sample, census = households(SIZES)
    model = gs.fit("count ~ x + (1|area)", sample, "poisson")
    problem = problem_of(model, gs.EstimatedMeans(second_survey(census), random=random))
    state = problem.fitted.covariates
    beta = np.array([-0.5, 2.0])
    within = (beta[1] * state.loadings.item()) ** 2
    of_mean = within * state.leading.ravel()
    expected = np.exp(state.means[0] @ beta + (within + (of_mean if random else 0)) / 2)
    found = terms_of(problem, beta=beta, area_variance=0.0)
    assert_allclose(found.estimate, expected, rtol=1e-6)
    assert_allclose(found.leading, expected**2 * of_mean, rtol=1e-6)

    samples = replicates(problem, 3, beta=beta)
    truth = samples.truth
    true_values = np.exp(truth.covariates.means @ beta + truth.effects[0][:, :, 0] + within / 2)
    assert_allclose(problem.predict(samples, problem.estimate(samples), False).truth, true_values, rtol=1e-6)


def test_cells_for_the_general_predictor_keep_the_normal_distribution_and_its_error():
    sample, census = households(SIZES)
    model = gs.fit("count ~ x + z + (1|area)", sample, "poisson")
    population = gs.EstimatedMeans(second_survey(census))
    state = problem_of(model, population).fitted.covariates
    as_cells = problem_of(model, population, plain=True).predictor.population
    beta = model.params.to_numpy()
    covariance = state.loadings[0] @ state.loadings[0].T
    cells = as_cells.store.small
    for area in (0, 4):
        own = slice(*cells.starts[area : area + 2])
        X, shares = cells.fixed_columns[:, own], cells.counts[own]
        assert_allclose(X @ shares, state.means[0, area])
        assert_allclose(np.cov(X[1:], aweights=shares, ddof=0) @ beta[1:], covariance @ beta[1:], rtol=1e-6)
    sizes = np.array(SIZES) + second_survey(census)["n"]
    assert_allclose(as_cells.shift_variance, beta[1:] @ covariance @ beta[1:] / sizes)


def test_a_weighted_sample_counts_for_its_effective_size_beside_the_second_survey():
    sample, census = households(SIZES)
    second = second_survey(census).assign(n=5)
    with quietly():
        model = gs.fit("normal ~ x + (1|area)", sample, design=gs.SurveyDesign("weight"))
    found = problem_of(model, gs.EstimatedMeans(second)).predictor.population
    rows = sample[sample["area"] == 3]
    size = rows["weight"].sum() ** 2 / (rows["weight"] ** 2).sum()
    own = np.average(rows["x"], weights=rows["weight"])
    assert found.column_sums[3, 1] == pytest.approx((size * own + 5 * second["x"][3]) / (size + 5))
    assert found.shift_variance[3] / found.shift_variance[0] == pytest.approx(5 / (size + 5))


def shift_variance(model, population=None, indicator="mean"):
    return problem_of(model, population, indicator).predictor.population.shift_variance


def test_sampled_covariates_add_a_shrunk_variance_over_the_effective_size():
    sample, _ = households(sizes=(1, 2, 3, 8, 25) * 2)
    model = gs.fit("normal ~ x + (1|area)", sample)
    groups = [rows for _, rows in sample.groupby("area")]
    sizes = np.array([rows["weight"].sum() ** 2 / (rows["weight"] ** 2).sum() for rows in groups])
    own = np.array([np.cov(rows["x"], aweights=rows["weight"]) if len(rows) > 1 else 0.0 for rows in groups])
    pooled = np.average(own, weights=sizes - 1)
    expected = model.params["x"] ** 2 * ((sizes - 1) * own + 8 * pooled) / (sizes - 1 + 8) / sizes
    found = terms_of(problem_of(model, gs.SampleCovariates(weights="weight")))
    known = terms_of(problem_of(model, gs.Census(sample, counts="weight", finite=False)))
    for name in ("leading", "naive", "taylor"):
        assert_allclose(getattr(found, name) - getattr(known, name), expected)


@pytest.mark.parametrize("linearise", ["posterior", "zero"])
def test_under_a_curved_link_the_stated_error_is_that_of_the_mean_of_the_rows_means(linearise):
    """Every area has one distribution of x, so its rows' mean has the variance Var(μ) / 10."""
    generator = np.random.default_rng(0)
    sample = pd.DataFrame({"area": np.repeat(range(400), 10), "x": generator.normal(size=4000)})
    sample["y"] = generator.binomial(1, special.expit(2.5 * sample["x"] - 3))
    with quietly():
        model = gs.fit("y ~ x + (1|area)", sample, "binomial")
    found, known = (
        terms_of(problem_of(model, population, linearise=linearise), area_variance=0.0)
        for population in (None, gs.Census(sample, finite=False))
    )
    means = special.expit(model.model.exog @ model.params)
    for name in ("leading", "naive", "taylor"):
        assert np.mean(getattr(found, name) - getattr(known, name)) == pytest.approx(means.var() / 10, rel=0.1)


def test_a_row_of_trials_counts_as_its_units():
    sample, _ = households(sizes=(2, 3, 8, 25) * 2)
    units = sample.loc[sample.index.repeat(sample["members"])].reset_index(drop=True)
    grouped = gs.fit("cbind(binary * members, (1 - binary) * members) ~ x + (1|area)", sample, "binomial")
    one_by_one = gs.fit("binary ~ x + (1|area)", units, "binomial")
    assert_allclose(shift_variance(grouped), shift_variance(one_by_one), rtol=1e-4)


@pytest.mark.parametrize("column", ["x", "f"])
def test_a_rates_rows_are_weighted_by_their_exposure_unless_they_are_cells_of_units(column):
    sample, _ = households(sizes=(8, 25) * 5)
    if column == "f":
        sample = sample.groupby(["area", "f"], as_index=False)[["count", "members"]].sum()
    with quietly():
        model = gs.fit(f"count ~ {column} + offset(log(members)) + (1|area)", sample, "poisson")
    eta = pd.Series(model.model.exog @ model.params)
    exposure = sample["members"]
    if column == "f":
        eta = eta.repeat(exposure)
        exposure = pd.Series(1, index=eta.index)
    areas = sample["area"][eta.index].to_numpy()
    groups = [(eta[areas == area], exposure[areas == area]) for area in range(10)]
    sizes = np.array([weights.sum() ** 2 / (weights**2).sum() for _, weights in groups])
    own = np.array([np.cov(values, aweights=weights) for values, weights in groups])
    expected = ((sizes - 1) * own + 8 * np.average(own, weights=sizes - 1)) / (sizes - 1 + 8) / sizes
    # The link's curve multiplies all areas alike.
    found = shift_variance(model, indicator="rate")
    assert_allclose(found / found.mean(), expected / expected.mean())
