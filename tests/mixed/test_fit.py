import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import REFERENCE
from helpers import quietly, variance_of
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.base.model import LikelihoodModelResults

import glmmsae as gs
from benchmarks.hard_fits import hard_case
from r_compare.comparison import Comparison, mixed_rows
from r_compare.simulated import CASES

LME4 = json.loads((REFERENCE / "lme4.json").read_text())
LOGIT = "binary ~ x + f + (1|area)"
MODELS = [
    (LOGIT, {"family": "binomial", "nagq": 5}),
    ("count ~ x + (1|area)", {"family": "poisson"}),
    ("normal ~ x + (1|area)", {}),
    ("normal ~ x + (x|area) + (1|rater)", {}),
    ("cbind(successes, trials - successes) ~ x + (x|area)", {"family": "binomial"}),
    ("spread ~ x + (1|area)", {"family": "negative_binomial"}),
    ("amount ~ x + (1|area)", {"family": "gamma", "link": "log"}),
]


@pytest.mark.parametrize("name", CASES)
def test_stored_answers_of_r(data, name):
    formula, options = CASES[name]
    with quietly():
        model = gs.fit(formula, data, **options)
    found = Comparison.of(model, "R", mixed_rows(model, LME4[name]))
    assert model.converged
    # lme4 stops at a lower, singular peak of this one. A live test has R confirm ours.
    assert found.gain > 0.01 if name == "Gaussian, factor effects" else found.agrees, found


def test_the_comparison_fails_on_a_wrong_fit(data):
    wrong = gs.fit("binary ~ x * f + (1|area)", data.assign(x=data["x"] * 1.01), "binomial")
    found = Comparison.of(wrong, "R", mixed_rows(wrong, LME4["logit"]))
    assert not found.ok
    assert "coefficient x" in set(found.failures["quantity"])


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_row_order_labels_and_units_do_not_matter(data, formula, options):
    expected = gs.fit(formula, data, **options)
    changed = data.sample(frac=1, random_state=1).assign(
        x=lambda d: d["x"] * 1e6 + 3e7, area=lambda d: 99 - d["area"].str[1:].astype(int)
    )
    found = gs.fit(formula, changed, **options)
    assert found.params["x"] * 1e6 == pytest.approx(expected.params["x"], rel=1e-5)
    assert found.bse["x"] * 1e6 == pytest.approx(expected.bse["x"], rel=1e-3)
    assert_allclose(found.fittedvalues.sort_index(), expected.fittedvalues, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_the_score_is_the_slope_of_the_likelihood(data, formula, options):
    fit = gs.fit(formula, data, **options)
    model, point = fit.model, fit.model.estimates * 1.1
    assert model.loglike(fit.params) == pytest.approx(fit.llf)
    slopes = [(model.loglike(point + step) - model.loglike(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    assert_allclose(model.score(point), slopes, rtol=1e-4, atol=1e-4)


def test_grouped_and_binary_rows_agree(data):
    grouped = data.groupby(["area", "f"])["binary"].agg(["sum", "size"]).reset_index()
    rows = gs.fit("binary ~ f + (1|area)", data, "binomial", nagq=9)
    cells = gs.fit("cbind(sum, size - sum) ~ f + (1|area)", grouped, "binomial", nagq=9)
    assert_allclose([*cells.params, *cells.bse, *cells.theta], [*rows.params, *rows.bse, *rows.theta], rtol=1e-4)
    assert cells.llf - rows.llf == pytest.approx(np.log(special.comb(grouped["size"], grouped["sum"])).sum())


@pytest.mark.parametrize("nagq", [30, 100])
def test_quadrature_gives_the_integral(data, nagq):
    model = gs.fit("binary ~ x + (1|area)", data, "binomial", nagq=nagq)
    z = np.linspace(-8, 8, 2001)
    eta = model.predict(re_form="NA").to_numpy()[:, None] + model.theta[0] * z
    by_area = pd.DataFrame(stats.bernoulli.logpmf(data[["binary"]], special.expit(eta))).groupby(data["area"]).sum()
    assert model.llf == pytest.approx(
        special.logsumexp(by_area + stats.norm.logpdf(z), b=z[1] - z[0], axis=1).sum(), abs=1e-8
    )


def test_quadrature_for_a_vector_effect_gives_the_integral(data):
    model = gs.fit("cbind(successes, trials - successes) ~ x + (x|area)", data, "binomial", nagq=11)
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 101)] * 2)).reshape(2, -1)
    effects = np.linalg.cholesky(model.varcorr()["area"]) @ z
    eta = model.predict(re_form="NA").to_numpy()[:, None] + effects[0] + data[["x"]].to_numpy() * effects[1]
    by_area = (
        pd.DataFrame(stats.binom.logpmf(data[["successes"]], data[["trials"]], special.expit(eta)))
        .groupby(data["area"])
        .sum()
    )
    assert model.llf == pytest.approx(
        special.logsumexp(by_area + stats.norm.logpdf(z).sum(axis=0), b=0.12**2, axis=1).sum(), abs=1e-4
    )


def test_a_zero_variance_equals_the_glm_and_says_so():
    frame = pd.DataFrame({"y": [0, 1, 0, 1, 1, 0] * 8, "x": [0, 1, 2, 3, 4, 1] * 8, "area": np.repeat(range(8), 6)})
    with pytest.warns(gs.SingularFitWarning, match="plain GLM"):
        model = gs.fit("y ~ x + (1|area)", frame, "binomial")
    plain = sm.GLM(frame["y"], sm.add_constant(frame["x"]), sm.families.Binomial()).fit()
    assert model.singular and model.theta[0] == 0 and "singular" in model.summary()
    assert_allclose([*model.params, *model.bse, model.llf], [*plain.params, *plain.bse, plain.llf], rtol=1e-5)


@pytest.mark.parametrize(("response", "family"), [("flat", "gaussian"), ("rare", "binomial")])
def test_adjusted_maximises_the_likelihood_times_the_standard_deviation(data, response, family):
    fit = gs.fit(f"{response} ~ x + (1|area)", data, family, method="adjusted")

    def objective(point):
        return -fit.model.loglike(point) - np.log(abs(point[2]) * np.sqrt(point[3] if family == "gaussian" else 1))

    best = optimize.minimize(
        objective, fit.model.estimates * 1.05, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}
    )
    assert_allclose(fit.model.estimates, best.x, atol=1e-4)
    assert variance_of(fit) > 0


def test_separation_is_named(data):
    with pytest.warns(gs.ConvergenceWarning, match="Separation: 'fc'"):
        model = gs.fit(LOGIT, data.assign(binary=data["binary"].where(data["f"] != "c", 0)), "binomial")
    assert not model.converged


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"binary": 1}, {}, "constant"),
        ({"area": "only"}, {}, "single level"),
        ({"x": np.inf}, {}, "'x' is infinite"),
        ({"binary": lambda d: d["count"]}, {}, "between 0 and 1"),
        ({}, {"nagq": 101}, "nagq"),
        ({}, {"method": "reml"}, "Gaussian"),
        ({}, {"link": "sqrt"}, "no 'sqrt' link"),
        ({}, {"weights": [1, 2]}, "weights"),
    ],
)
def test_bad_input_names_its_cause(data, change, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fit(LOGIT, data.assign(**change), "binomial", **options)


@pytest.mark.parametrize("terms", ["", "+ (1|area)", "+ (x|area)"])
def test_an_exposure_that_was_not_logged_is_named(data, terms):
    with pytest.raises(gs.InputError, match="enters as its logarithm"):
        gs.fit(f"count ~ x + offset(1000 * z) {terms}", data, "poisson")


def test_a_restart_that_finds_a_distant_peak_is_kept():
    formula, frame, options = hard_case(723)
    model = gs.fit(formula, frame, **options)
    # lme4's deviance function at these estimates. Its own search stops at -430.33.
    assert model.converged and model.llf == pytest.approx(-348.10103, abs=1e-4)


@pytest.mark.parametrize(("number", "peak"), [(34, -27.26082), (1147, -17.95485)])
def test_a_distant_peak_of_two_nested_intercepts_is_found_and_doubted(number, peak):
    formula, frame, options = hard_case(number)
    with pytest.warns(gs.GlmmsaeWarning) as caught:
        model = gs.fit(formula, frame, **options)
    assert model.llf == pytest.approx(peak, abs=1e-3)  # lme4's deviance function at these estimates
    assert any("false peak" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("number", "link"), [(10, "log"), (105, "identity")])
def test_restarts_under_a_restricting_link_end_no_lower_than_the_plain_model(number, link):
    formula, frame, options = hard_case(number)
    with quietly():
        assert (
            gs.fit(formula, frame, link=link, **options).llf > gs.fit("y ~ x", frame, link=link, **options).llf - 1e-6
        )


@pytest.mark.parametrize("number", [1858, 2008])
def test_refit_reaches_the_same_peak_as_a_new_fit(number):
    formula, frame, options = hard_case(number)
    with quietly():
        model = gs.fit(formula, frame, **options)
        assert model.refit(frame["y"]).llf == pytest.approx(model.llf, abs=1e-6)


@pytest.mark.parametrize("link", ["inverse", "identity"])
def test_a_plain_gamma_fit_reaches_the_maximum_among_valid_means(link):
    for seed in range(25):
        generator = np.random.default_rng(seed)
        x = generator.standard_normal(30)
        y = np.exp(generator.normal(x, 1.0))
        model = gs.fit("y ~ x", {"x": x, "y": y}, "gamma", link=link)

        def loss(beta, x=x, y=y):
            mean = (beta[0] + beta[1] * x) ** (-1 if link == "inverse" else 1)
            return np.sum(y / mean + np.log(mean)) if mean.min() > 0 else np.inf

        best = optimize.minimize(loss, [1.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
        assert model.converged and loss(model.params.to_numpy()) < best.fun + 1e-7


@pytest.mark.parametrize(("family", "link"), [("binomial", "log"), ("poisson", "identity"), ("poisson", "sqrt")])
def test_a_plain_fit_on_the_edge_of_valid_means_stays_inside_and_warns(family, link):
    x = np.linspace(-3, 3, 40)
    y = (x > 0) ^ np.isin(np.arange(40), [18, 22]) if family == "binomial" else np.floor(np.exp(1.5 * x))
    with pytest.warns(gs.ConvergenceWarning):
        model = gs.fit("y ~ x", {"x": x, "y": y * 1.0}, family, link=link)
    assert np.isfinite(model.llf) and not model.converged


def test_survey_weights_are_recognised(data):
    with pytest.warns(gs.DataWarning, match="survey weights"):
        gs.fit(LOGIT, data, "binomial", weights="z")


def test_the_result_behaves_as_statsmodels_users_expect(data):
    model = gs.glmer(LOGIT, data, sm.families.Binomial(), nAGQ=3)
    assert isinstance(model, LikelihoodModelResults)
    assert model.t_test("x = 0").tvalue.item() == pytest.approx(model.tvalues["x"])
    assert model.wald_test(np.eye(4)[1:2]).statistic == pytest.approx(model.tvalues["x"] ** 2)
    assert_allclose(model.conf_int()[1], model.params + 1.959964 * model.bse, rtol=1e-6)
    assert model.aic == pytest.approx(10 - 2 * model.llf) and model.bic == pytest.approx(
        5 * np.log(405) - 2 * model.llf
    )
    assert_allclose(model.resid + model.fittedvalues, data["binary"], atol=1e-12)
    assert "Number of obs: 405, groups:  area, 30" in model.summary()
    assert model.tidy()["term"].tolist() == ["(Intercept)", "x", "fB", "fc"]


def test_a_fit_is_immutable_and_leaves_its_input_alone(data):
    before = data.copy()
    model = gs.fit(LOGIT, data, "binomial")
    pd.testing.assert_frame_equal(data, before)
    first, fitted = model.params.iloc[0], model.fittedvalues
    taken = model.params
    taken.iloc[0] = 99
    data.loc[:, "x"] = 0.0
    with pytest.raises(AttributeError):
        model.params = None
    assert model.params.iloc[0] == first
    assert_allclose(model.update().fittedvalues, fitted, rtol=1e-6)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_refit_equals_a_new_fit_and_survives_pickling(data, formula, options):
    model = gs.fit(formula, data, **options)
    y = model.simulate(seed=3)["sim_1"]
    grouped = formula.startswith("cbind")
    with quietly():
        refit = pickle.loads(pickle.dumps(model.refit(y)))
        fresh = model.update(
            data=data.assign(**{"successes": (y * data["trials"]).round()} if grouped else {formula.split()[0]: y})
        )
    assert refit.llf == pytest.approx(fresh.llf, abs=1e-6)
    assert_allclose(refit.bse, fresh.bse, rtol=1e-3)


def test_simulated_responses_have_the_models_moments(data):
    model = gs.fit("count ~ x + (1|area)", data, "poisson")
    expected = np.exp(model.predict(re_form="NA") + variance_of(model) / 2)
    assert model.simulate(1000, seed=1).to_numpy().mean() == pytest.approx(expected.mean(), rel=0.02)
    assert model.simulate(300, seed=1, re_form=None).to_numpy().mean() == pytest.approx(
        model.fittedvalues.mean(), rel=0.01
    )


def test_predict_keeps_the_offset_argument_and_asks_about_new_levels(data):
    model = gs.fit("count ~ x + (1|area)", data, "poisson", offset="z")
    assert_allclose(model.predict(data, type="response"), model.fittedvalues)
    new = {"x": [0.0], "z": [2.0], "area": ["elsewhere"]}
    with pytest.raises(gs.InputError, match="elsewhere"):
        model.predict(new)
    assert model.predict(new, allow_new_levels=True).iloc[0] == pytest.approx(model.params.iloc[0] + 2)


def test_prediction_errors_match_the_mixed_model_equations(data):
    model = gs.fit("normal ~ x + (1|area)", data)
    joint = np.column_stack([model.model.exog, pd.get_dummies(data["area"]).to_numpy(float)])
    precision = joint.T @ joint / model.sigma**2 + np.diag([0, 0] + [1 / variance_of(model)] * 30)
    assert_allclose(model.predict(se_fit=True)["se_fit"] ** 2, np.diag(joint @ np.linalg.solve(precision, joint.T)))


def test_the_bootstrap_reproduces_standard_errors_on_any_number_of_threads(data):
    model = gs.fit("normal ~ x + (1|area)", data)
    one, two = (model.bootstrap(lambda fit: fit.params, replicates=200, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates)
    assert_allclose(one.se, model.bse, rtol=0.15)
    boot, wald = model.confint("beta_", 0.8, "boot", nsim=200), model.confint(level=0.8, method="Wald")
    assert ((boot - wald).abs().max(axis=1) < 0.3 * model.bse).all()


@pytest.mark.parametrize("method", ["wald", "percentile", "pivot", "double_percentile", "double_pivot"])
def test_parameter_intervals_are_close_to_the_profile(method):
    generator = np.random.default_rng(5)
    area, x = np.repeat(np.arange(150), 10), generator.normal(size=1500)
    model = gs.fit(
        "y ~ x + (1|area)", {"y": generator.normal(x + generator.normal(size=150)[area]), "x": x, "area": area}
    )
    found = model.parameter_intervals(method, 0.9, **({} if method == "wald" else {"replicates": 200}))
    profile = model.confint(level=0.9)
    expected = np.vstack([profile.loc[["(Intercept)", "x"]], profile.iloc[0] ** 2])
    assert (np.abs(found[["lower", "upper"]].to_numpy() - expected) < 0.2 * np.diff(expected)).all()


def test_the_box_cox_power_maximises_the_likelihood(data):
    fit = gs.fit("amount ~ x + (1|area)", data, method="ml", transform=gs.BoxCox())

    def loglik(power):
        return (
            gs.fit("amount ~ x + (1|area)", data, method="ml", transform=gs.BoxCox(power)).llf
            + (power - 1) * np.log(data["amount"]).sum()
        )

    assert fit.transform.lam == pytest.approx(
        optimize.minimize_scalar(lambda power: -loglik(power), (0, 1)).x, abs=1e-4
    )


def test_labels_are_escaped_in_notebooks(data):
    page = gs.fit("normal ~ f + (1|area)", data.assign(f=data["f"].replace("c", "z<script>")))._repr_html_()
    assert "<script>" not in page and "z&lt;script&gt;" in page
