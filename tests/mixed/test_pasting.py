"""Calls from R, statsmodels and formulaic, and what follows a fit. None of this needs R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import POINTS, quietly, values
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmmsae as gs

F = "normal ~ x + (1|area)"


def test_a_series_is_aligned_by_its_index(data):
    shuffled, weights = data.sort_values("normal"), data["z"]
    expected = gs.fit(F, data, weights="z", offset="x", subset="x > -1").params
    assert_allclose(gs.fit(F, shuffled, weights=weights, offset=data["x"], subset=data["x"] > -1).params, expected)
    for given in (weights, weights.to_numpy()):
        assert_allclose(
            gs.fit(F, data, weights=given, offset="x", subset="x > -1").update(data=shuffled).params, expected
        )
    model = gs.fit(F, data)
    assert_allclose(model.refit(shuffled["normal"]).params, model.params)
    assert_allclose(
        gs.fit(F, {"normal": data["normal"], "x": shuffled["x"], "area": data["area"]}).params, model.params
    )
    assert_allclose(
        gs.fit(F, shuffled, design=gs.SurveyDesign(weights)).params, gs.fit(F, data, design=gs.SurveyDesign("z")).params
    )
    with pytest.raises(gs.InputError, match="by its index, which lacks"):
        gs.fit(F, data, weights=weights.set_axis(weights.index + 5))


@pytest.mark.parametrize("terms", ["(1|area)", "(1|area/cluster)", "(1|area) + (1|rater)", "(x|area)"])
def test_a_level_of_zeros_leaves_the_other_errors_alone(data, terms):
    data = data.assign(f=data["f"].mask(data.index % 29 == 3, "d"))
    data["spread"] *= data["f"] != "d"
    with quietly():
        whole, rest = (gs.fit(f"spread ~ x + f + {terms}", own, "poisson") for own in (data, data[data["f"] != "d"]))
    assert_allclose(whole.bse[:-1], rest.bse, rtol=2e-3)
    assert whole.bse.iloc[-1] > 50


@pytest.mark.parametrize(
    "family",
    [sm.families.NegativeBinomial(alpha=0.5), "negative.binomial(theta=2, link='log')", "MASS::negative.binomial(2)"],
)
def test_a_given_size_is_kept(data, family):
    assert gs.fit("spread ~ x + (1|area)", data, family).size == 2


def test_lme4s_other_arguments(data):
    expected = gs.fit("count ~ x + offset(log(z)) + (1|area)", data, "poisson")
    model = gs.glmer(
        "d$count ~ d$x + (1|d$area)",
        data,
        "stats::poisson",
        offset="log(d$z)",
        verbose=0,
        control={},
        **{"na.action": "na.omit"},
    )
    assert_allclose(model.predict(data[::-1]), expected.predict(data[::-1]))
    assert_allclose(gs.fit(F, data, weights="1/z").params, gs.fit(F, data, weights=1 / data["z"]).params)
    with pytest.warns(gs.GlmmsaeWarning, match="control=, start= has no effect"):
        gs.lmer(F, data, control="lmerControl(optimizer='bobyqa')", start=1)
    with pytest.raises(gs.InputError, match=r"na.fail.*row\(s\) 3"):
        gs.fit(F, data.assign(x=data["x"].mask(data.index == 3)), na_action="na.fail")


def test_structured_terms(data):
    with quietly():
        for term, same in (
            ("us(x|area)", "(x|area)"),
            ("diag(x|area)", "(x||area)"),
            ("diag(f|area)", "(dummy(f, 'B') + dummy(f, 'c') || area)"),
        ):
            model, expected = (gs.fit(f"normal ~ x + {own}", data) for own in (term, same))
            assert_allclose(
                [model.llf, *model.predict(data[:9])], [expected.llf, *expected.predict(data[:9])], atol=1e-5
            )
            assert_allclose(
                values(gs.small_area(model, gs.Census(data), **POINTS)),
                values(gs.small_area(expected, gs.Census(data), **POINTS)),
                atol=1e-5,
            )
    for term in ("cs(x|area)", "ar1(0 + f|area)", "diag(x|area, hom = TRUE)"):
        with pytest.raises(gs.InputError, match="structured covariance, which is not supported"):
            gs.fit(f"normal ~ {term}", data)


@pytest.mark.parametrize(
    "right",
    [
        "C(cluster)",
        "C(cluster, Sum) * x",
        "C(cluster, Treatment(2))",
        "C(cluster, Helmert)",
        "np.log(z) + center(x)",
        "Q('z') + {x**2}",
        "standardize(z)",
        "cr(z, df=4) - 1",
    ],
)
def test_formulaics_spellings_give_its_columns(data, right):
    from formulaic import model_matrix

    X, model = model_matrix(right, data), gs.fit(f"normal ~ {right}", data)
    expected = sm.OLS(data["normal"], X).fit()
    assert_allclose(model.params, expected.params, atol=1e-9)
    assert_allclose(model.predict(data[:7]), expected.fittedvalues[:7], atol=1e-9)
    assert "{" in right or model.params.index[1:].str.replace(" = ", "=").tolist() == X.columns[1:].tolist()


@pytest.mark.parametrize("slope", [False, True])
def test_gaussian_fits_are_those_of_mixedlm(data, slope):
    model = gs.fit(f"normal ~ x + C(cluster) + ({'x' if slope else 1}|area)", data)
    expected = smf.mixedlm("normal ~ x + C(cluster)", data, groups="area", re_formula="~x" if slope else None).fit(
        gtol=1e-8
    )
    assert_allclose(
        [model.llf, model.scale, *model.params.iloc[1:]],
        [expected.llf, expected.scale, *expected.fe_params[model.params.index[1:]]],
        atol=1e-4,
    )


def test_inherited_tests_are_those_of_a_plain_regression(data):
    data = data.assign(f=data["f"].str.lower())
    model, ols = gs.fit("normal ~ f + x", data), smf.ols("normal ~ f + x", data).fit()
    assert_allclose(
        model.wald_test_terms().table["statistic"], ols.wald_test_terms(scalar=True).table["statistic"] * [1, 2, 1]
    )
    assert_allclose(model.f_test(np.eye(4)[1:3]).pvalue, ols.f_test(np.eye(4)[1:3]).pvalue)
    assert_allclose(model.t_test(np.eye(4), use_t=True).pvalue, ols.pvalues)
    assert_allclose(model.t_test(pd.Series({"x": 1, "fb": 0})).effect, model.params["x"])
    assert_allclose(
        model.t_test_pairwise("f").result_frame.iloc[:, :3], ols.t_test_pairwise("f").result_frame.iloc[:, :3]
    )
    assert_allclose(
        model.get_prediction(data[:5]).summary_frame().iloc[:, :2],
        ols.get_prediction(data[:5]).summary_frame().iloc[:, :2],
    )
    assert not hasattr(model, "remove_data") and "Type I (sequential)" in str(model.anova())


def test_a_summary_as_tables_and_latex(data):
    summary = gs.fit("normal ~ `50%_x` + (1|area)", data.rename(columns={"x": "50%_x"})).summary()
    assert r"`50\%\_x` &" in summary.as_latex() and summary.as_latex().count(r"\begin{tabular}") == len(summary.tables)
    assert float(summary.tables[2].loc["`50%_x`", "Estimate"]) == pytest.approx(gs.fit(F, data).params["x"], abs=1e-3)


def test_the_inverse_gaussian_against_integration(data):
    model = gs.fit("amount ~ x + (1|area)", data, "inverse.gaussian(link = log)", nagq=15)
    z, areas = np.linspace(-7, 7, 401)[:, None], pd.factorize(data["area"])[0]

    def deviance(at):
        mean, shape = np.exp(at[0] + at[1] * data["x"].to_numpy() + at[2] * z), 1 / at[3]
        by_area = stats.invgauss(mean / shape, scale=shape).logpdf(data["amount"].to_numpy()) @ np.eye(30)[areas]
        return -2 * np.log((np.exp(by_area) * stats.norm.pdf(z)).sum(axis=0) * 0.035).sum()

    found = np.array([*model.params, *model.theta, model.scale])
    assert deviance(found) == pytest.approx(-2 * model.llf, abs=1e-4)
    assert np.abs(optimize.approx_fprime(found, deviance, 1e-7)).max() < 0.02
    levels, ones = np.linspace(0.001, 0.999, 50), np.ones(50)
    drawn = model.model.family.draw(levels, 2 * ones, 3 * ones, ones, 0.4)
    assert_allclose(stats.invgauss(2 * 0.4 / 3, scale=3 / 0.4).cdf(drawn), levels, atol=1e-9)
    census = gs.Census(pd.concat([data] * 8))
    taylor, bootstrap = (
        values(gs.small_area(model.update(nagq=1), census, mse=name, interval=None, replicates=150), "mse")
        for name in ("taylor", "bootstrap")
    )
    assert np.median(taylor / bootstrap) == pytest.approx(1, abs=0.3)


def test_plots_show_the_fits_own_numbers(data):
    model = gs.fit("normal ~ x + f + (x|area)", data)

    def drawn(kind, term=None):
        return model.plot(kind, term, Figure().subplots())

    assert_allclose(
        drawn("residuals").collections[0].get_offsets(),
        np.column_stack([model.fittedvalues, model.resid / model.sigma]),
    )
    assert_allclose(drawn("qq").collections[0].get_offsets()[:, 1], np.sort(model.resid / model.sigma))
    assert_allclose(drawn("ranef", "area: x").collections[1].get_offsets()[:, 1], np.sort(model.ranef()["area"]["x"]))
    assert_allclose(np.polyfit(*drawn("effects", "x").lines[0].get_data(), 1)[0], model.params["x"])
    assert_allclose(np.diff(drawn("effects", "f").collections[1].get_offsets()[:2, 1]), model.params["fB"])


def test_huge_simulations_are_refused_at_once(data):
    model = gs.fit(F, data)
    for call in (lambda: model.simulate(10**9), lambda: model.bootstrap(replicates=10**9)):
        with pytest.raises(gs.InputError, match="nsim|replicates"):
            call()
