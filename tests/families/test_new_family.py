"""The recipe for a family in docs/architecture.md, followed for a beta distribution, and what happens off it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.othermod.betareg import BetaModel

import glmmsae as gs
from glmmsae.families.catalogue import FAMILIES
from glmmsae.families.dispersion import Dispersion
from glmmsae.families.family import Family, Weights
from glmmsae.families.links import LOG
from glmmsae.families.poisson import Poisson
from glmmsae.families.row_terms import N_TERMS, _compiled_terms, kernel_code
from glmmsae.families.terms import DensityTerms

AREAS, PER_AREA, SAMPLED = 15, 40, 6
NODES = np.linspace(-7, 7, 141)


class Proportion(Family):
    """Beta with the shapes mu phi and (1 - mu) phi. It is no exponential family in y, and has no compiled branch."""

    name = "proportion"
    title = "beta"
    links = ("logit", "probit")
    limits = (0.0, 1.0)
    is_discrete = False
    is_exponential = False
    weight_meaning = Weights.FREQUENCIES
    dispersion = Dispersion(label="precision", is_scale=False, largest_log=16.0)
    statsmodels_name = None

    def check_response(self, values, name):
        if not ((values > 0) & (values < 1)).all():
            raise gs.InputError(f"{name!r} must lie strictly between 0 and 1.")

    def variance(self, mean, dispersion):
        return mean * (1 - mean) / (1 + dispersion)

    def density_terms(self, y, mean, rest, dispersion):
        a = mean * dispersion
        b = rest * dispersion
        return DensityTerms(
            loglik=a * np.log(y) + b * np.log1p(-y) - special.gammaln(a) - special.gammaln(b),
            first=dispersion * (special.logit(y) - special.digamma(a) + special.digamma(b)),
            second=-(dispersion**2) * (special.polygamma(1, a) + special.polygamma(1, b)),
            third=-(dispersion**3) * (special.polygamma(2, a) - special.polygamma(2, b)),
        )

    def dispersion_terms(self, y, weights, dispersion):
        return weights.sum() * special.gammaln(dispersion), weights.sum() * dispersion * special.digamma(dispersion)

    def likelihood_constant(self, y, weights, trials):
        return -weights @ np.log(y * (1 - y))

    def starting_dispersion(self, mean, variance):
        return mean * (1 - mean) / variance

    def draw(self, uniform, mean, weights, trials, dispersion):
        return special.betaincinv(mean * dispersion, (1 - mean) * dispersion, uniform)

    def draw_total(self, uniform, units, mean, variance):
        return np.clip(mean + special.ndtri(uniform) * np.sqrt(variance), 0, units)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(FAMILIES, Proportion.name, Proportion)


@pytest.fixture(scope="module")
def census():
    generator = np.random.default_rng(0)
    area = np.repeat(np.arange(AREAS), PER_AREA)
    x = generator.normal(size=len(area))
    mean = special.expit(-0.6 + 0.7 * x + generator.normal(0, 0.6, AREAS)[area])
    return pd.DataFrame({"area": area, "x": x, "y": generator.beta(8 * mean, 8 * (1 - mean))})


@pytest.fixture(scope="module")
def sample(census):
    return census.groupby("area").head(SAMPLED)


def means_at_nodes(frame, intercept, slope, sd):
    """(areas, units, nodes)."""
    return special.expit(intercept + slope * frame["x"].to_numpy().reshape(AREAS, -1, 1) + sd * NODES)


def log_joint(sample, intercept, slope, sd, precision):
    """Of each area's sample and its effect: (areas, nodes)."""
    mean = means_at_nodes(sample, intercept, slope, sd)
    y = sample["y"].to_numpy().reshape(AREAS, -1, 1)
    return stats.beta.logpdf(y, mean * precision, (1 - mean) * precision).sum(axis=1) + stats.norm.logpdf(NODES)


def test_its_fit_is_the_maximum_of_the_likelihood_by_brute_force(sample):
    def minus_loglik(parameters):
        return -(special.logsumexp(log_joint(sample, *parameters), axis=1) + np.log(NODES[1] - NODES[0])).sum()

    best = optimize.minimize(minus_loglik, [-0.6, 0.7, 0.6, 8.0])
    exact = gs.fit("y ~ x + (1|area)", sample, "proportion", nagq=15)
    assert_allclose(exact.model.estimates, best.x, rtol=1e-4)
    assert exact.llf == pytest.approx(-best.fun, abs=1e-6)
    assert "proportion(precision = " in exact.summary().as_text()
    assert_allclose(exact.update(nagq=1).model.estimates, best.x, rtol=0.02)
    assert pickle.loads(pickle.dumps(exact)).model.family == Proportion("logit")


def test_without_random_terms_it_is_statsmodels_beta_regression(sample):
    reference = BetaModel.from_formula("y ~ x", sample).fit(disp=False, gtol=1e-9)
    model = gs.fit("y ~ x", sample, "proportion")
    assert_allclose(model.params, reference.params.iloc[:2], rtol=1e-5)
    assert_allclose(model.bse, reference.bse.iloc[:2], rtol=1e-5)

    # Under a design of single units, the sandwich of the coefficients' scores, with the precision held.
    beta_model = reference.model
    scores = beta_model.score_obs(reference.params.to_numpy())[:, :2]
    bread = np.linalg.inv(beta_model.hessian(reference.params.to_numpy())[:2, :2])
    expected = bread @ np.cov(scores.T) @ bread * len(sample)
    by_design = gs.fit("y ~ x", sample.assign(w=1.0), "proportion", design=gs.SurveyDesign("w"))
    assert_allclose(by_design.cov_params(), expected, rtol=1e-4)


def test_its_weights_are_frequencies(sample):
    counted = sample.assign(times=1 + np.arange(len(sample)) % 3)
    repeated = counted.loc[counted.index.repeat(counted["times"])]
    by_weights = gs.fit("y ~ x + (1|area)", counted, "proportion", weights="times")
    by_rows = gs.fit("y ~ x + (1|area)", repeated, "proportion")
    assert_allclose([*by_weights.model.estimates, by_weights.llf], [*by_rows.model.estimates, by_rows.llf], rtol=1e-5)


def test_its_small_area_estimates_are_the_posterior_means(sample, census):
    model = gs.fit("y ~ x + (1|area)", sample, "proportion")
    table = gs.small_area(model, gs.Census(census, finite=False), replicates=40, n_jobs=1).table
    *fixed_and_sd, _ = estimates = model.model.estimates
    posterior = special.softmax(log_joint(sample, *estimates), axis=1)
    area_means = means_at_nodes(census, *fixed_and_sd).mean(axis=1)
    expected = (posterior * area_means).sum(axis=1)
    assert_allclose(table["estimate"], expected, rtol=1e-5)
    posterior_variance = (posterior * (area_means - expected[:, None]) ** 2).sum(axis=1)
    assert 0.9 < table["mse"].mean() / posterior_variance.mean() < 1.5


@pytest.mark.parametrize("member", sorted(Family.__abstractmethods__))
def test_a_family_that_lacks_a_member_cannot_be_made(member):
    members = {name: value for name, value in vars(Proportion).items() if name != member and name[0] != "_"}
    with pytest.raises(TypeError, match=member):
        type("Incomplete", (Family,), members)("logit")


@pytest.mark.parametrize("method", ["density_terms", "dispersion_terms", "starting_dispersion"])
def test_a_family_that_lacks_a_method_that_it_needs_cannot_be_fitted(sample, monkeypatch, method):
    monkeypatch.delattr(Proportion, method)
    with pytest.raises(NotImplementedError, match=f"Proportion must define {method}"):
        gs.fit("y ~ x + (1|area)", sample, "proportion")


def test_a_subclass_gets_neither_its_parents_name_nor_its_compiled_formulas(sample, monkeypatch):
    class Truncated(Poisson):
        pass

    counts = sample.assign(y=np.ceil(5 * sample["y"]))
    with pytest.raises(gs.InputError, match="Truncated must be listed"):
        gs.fit("y ~ x + (1|area)", counts, Truncated("log"))
    Truncated.name = "truncated"
    monkeypatch.setitem(FAMILIES, Truncated.name, Truncated)
    with pytest.raises(NotImplementedError, match="Truncated must define density_terms"):
        gs.fit("y ~ x + (1|area)", counts, "truncated")
    with pytest.raises(NotImplementedError, match="no compiled branch"):
        kernel_code(Truncated("log"))


@pytest.mark.parametrize("code", [-1, 99])
def test_an_unknown_code_gets_no_formulas(code):
    rows = np.zeros((N_TERMS, 1))
    _compiled_terms(code, LOG, np.ones(1), np.ones(1), np.ones(1), 1.0, rows)
    assert np.isnan(rows).all()
