"""Tests of terms and of nested fits, and the stepwise search's guide, against least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm

import glmmsae as gs
from glmmsae.mixed.inference.stepwise import TermFit, _Guide


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_each_type_is_that_of_an_unbalanced_analysis_of_variance(data, kind):
    data["h"] = np.where(data["x"] + (data["f"] == "c") > 0.5, "u", "v")
    found = gs.fit("normal ~ f * h", data).anova(type=kind)
    expected = anova_lm(smf.ols("normal ~ C(f, Sum) * C(h, Sum)", data).fit(), typ=kind).iloc[-4:-1]
    assert_allclose(
        found[["npar", "Sum Sq", "F value", "Pr(>F)"]], expected[["df", "sum_sq", "F", "PR(>F)"]], rtol=1e-6
    )
    assert_allclose(found["Mean Sq"], expected["sum_sq"] / expected["df"])


def test_likelihood_ratios_of_a_plain_regression(data):
    statistic, p_value, count = smf.ols("normal ~ x + f", data).fit().compare_lr_test(smf.ols("normal ~ x", data).fit())
    large = gs.fit("normal ~ x + f", data)
    table = gs.anova(large, gs.fit("normal ~ x", data))
    assert_allclose(table[["Chisq", "Df", "Pr(>Chisq)"]].iloc[1], [statistic, count, p_value])
    assert_allclose(large.drop1().loc["f", ["LRT", "npar", "Pr(Chi)"]], [statistic, count, p_value])


def test_weighted_fits_are_compared_by_what_the_larger_adds(data):
    design = gs.SurveyDesign("trials")
    large = gs.fit("normal ~ x + z + f + (1|area)", data, design=design)

    def wald(contrasts):
        values = contrasts @ large.params.to_numpy()
        statistic = values @ np.linalg.solve(contrasts @ large.cov_params().to_numpy() @ contrasts.T, values)
        return [statistic, len(contrasts), stats.chi2.sf(statistic, len(contrasts))]

    of_f = np.eye(5)[3:]
    assert_allclose(large.drop1().loc["f", ["Wald", "npar", "Pr(Chi)"]], wald(of_f))
    table = gs.anova(large, gs.fit("normal ~ I(x + 3 * z) + (1|area)", data, design=design))
    assert_allclose(table[["Chisq", "Df", "Pr(>Chisq)"]].iloc[1], wald(np.vstack([[0, 3, -1, 0, 0], of_f])))
    with pytest.raises(gs.InputError, match="nested"):
        gs.anova(large, gs.fit("normal ~ I(x^2) + (1|area)", data, design=design))
    with pytest.raises(gs.InputError, match="same survey weights"):
        gs.anova(large, gs.fit("normal ~ x + (1|area)", data, design=gs.SurveyDesign("z")))


def test_a_term_that_is_added_under_a_design_gains_its_wald_statistic(data):
    chosen = gs.fit("normal ~ 1 + (1|area)", data, design=gs.SurveyDesign("trials")).step("aic", scope="x")
    assert_allclose(chosen.steps["aic"], [0, 2 - chosen.tvalues["x"] ** 2])


@pytest.fixture
def regression():
    """Correlated terms, of which "c" has two columns. The residual variance is known, so the deviance is quadratic."""
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.normal(size=(50, 6)) + generator.normal(size=(50, 1))) * [0, 1, 10, 1, 1, 0.1]
    X = X.to_numpy() + np.eye(6)[0]
    y = generator.normal(X @ [1, 0.5, 0.02, 0.3, 0, 2])
    owners = [(), ("a",), ("b",), ("c",), ("c",), ("d",)]

    def deviance(terms):
        return np.linalg.lstsq(X[:, [not owner or owner in terms for owner in owners]], y)[1].item()

    covariance = np.linalg.inv(X.T @ X)
    whole = TermFit(deviance=0.0, beta=covariance @ X.T @ y, covariance=lambda: covariance, owners=owners, others=0)
    terms = [("a",), ("b",), ("c",), ("d",)]
    return _Guide(whole, terms), terms, deviance


@pytest.mark.parametrize("present", [[("a",), ("b",)], [("c",), ("d",)]])
def test_the_guide_is_exact_for_a_quadratic_deviance(regression, present):
    guide, terms, deviance = regression
    rises = np.array([deviance(set(present) ^ {term}) - deviance(present) for term in terms])
    assert_allclose(guide.statistics(present, terms), np.abs(rises))
    for penalty in np.geomspace(0.1, 100, 30):
        prices = -np.sign(rises) * penalty * [1, 1, 2, 1]
        at_best = np.minimum(rises / 2, 2 * rises) + prices
        (first,), others = guide.shortlist(present, terms, penalty)
        assert first == terms[np.argmin(rises + prices)]
        assert set(others) == {term for term, change in zip(terms, at_best, strict=True) if change < 0} - {first}
