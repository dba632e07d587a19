"""One unit's moments against adaptive quadrature, and drawn units and totals against their moments."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from helpers import POINTS, quietly, values, variance_of
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from unit_level.problems import assert_standard, households

import glmmsae as gs
from glmmsae.families.binomial import Binomial
from glmmsae.families.gamma import Gamma
from glmmsae.families.gaussian import Gaussian
from glmmsae.families.poisson import Poisson
from glmmsae.indicators import Indicator, Mean
from glmmsae.population.cells import PRECISION
from glmmsae.transforms import Arcsin, Logit
from glmmsae.unit_level.sampling.unit_law import UnitLaw

LARGEST = 3.0  # so that a negative power's values stop at 10 (3 + shift) - shift

# The transform, its estimated unknown, its inverse, the places where that has a kink, and a poverty line.
TRANSFORMS = {
    "none": (None, 0, lambda t: t, [], 0.8),
    "log": (gs.Log(), 0, np.exp, [], 1.5),
    "estimated shift": (gs.Log(None), 0.7, lambda t: np.exp(t) - 0.7, [], 1.5),
    "root": (gs.BoxCox(0.5, shift=0.2), 0, lambda t: max(1 + t / 2, 0) ** 2 - 0.2, [-2], 1.5),
    "estimated power": (gs.BoxCox(), -0.5, lambda t: max(1 - t / 2, 30**-0.5) ** -2, [2 - 2 * 30**-0.5], 1.5),
    "logit": (Logit(), 0, special.expit, [], 0.4),
    "arcsin": (Arcsin(), 0, lambda t: np.sin(min(max(t, 0), np.pi / 2)) ** 2, [0, np.pi / 2], 0.4),
}


def law_of(family=None, transform=None, unknown=0.0, dispersion=0.6, errors=None):
    return UnitLaw(
        family=family or Gaussian("identity"),
        transform=transform,
        largest=LARGEST,
        dispersion=np.array([dispersion]),
        unknown=np.array([float(unknown)]),
        errors=errors,
    )


def quadrature(function, centre, sd, kinks=()):
    """The mean and variance of a function of a normal variable."""

    def expected(power):
        def integrand(t):
            return function(t) ** power * np.exp(-(((t - centre) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

        return integrate.quad(integrand, centre - 12 * sd, centre + 12 * sd, points=kinks or None, limit=200)[0]

    return expected(1), expected(2) - expected(1) ** 2


@pytest.mark.parametrize("exponent", [None, 0, 1, 2])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_units_moments_under_every_transform(name, exponent):
    """The dispersion 0.6, the precision 2 and an effect of variance 0.19 give a standard deviation of 0.7."""
    transform, unknown, inverse, kinks, line = TRANSFORMS[name]
    law = law_of(transform=transform, unknown=unknown)
    threshold = line if transform is None else law.scale(1).forward(np.array([line])).item()
    assert inverse(threshold) == pytest.approx(line)

    def value(t):
        if exponent is None:
            return inverse(t)
        return (1 - inverse(t) / line) ** exponent if t < threshold else 0.0

    centres = np.array([-0.9, 0.3, 1.2])
    indicator = Mean() if exponent is None else gs.FGT("line", exponent)
    found = law.moments(indicator, centres[None], 0.19, {PRECISION: np.full(3, 2.0), "line": np.full(3, line)})
    expected = [quadrature(value, centre, 0.7, [*kinks, threshold]) for centre in centres]
    assert_allclose(np.vstack(found).T, expected, rtol=1e-6)


@pytest.mark.parametrize(("line", "share"), [(-1.0, 0.0), (0.0, 0.0), (1.5, 1.0)])
def test_a_line_outside_the_transforms_range_has_everyone_on_one_side(line, share):
    found = law_of(transform=Arcsin()).moments(gs.Headcount(line), np.array([[0.1, 1.5]]), 0.0, {})
    assert_allclose(np.vstack(found).T, [[share, 0.0]] * 2)


@pytest.mark.parametrize("extra", [0.0, 0.3, 6.0])
@pytest.mark.parametrize(("link", "inverse"), [("logit", special.expit), ("probit", special.ndtr)])
def test_a_binary_units_moments_average_over_its_effect(link, inverse, extra):
    mean = quadrature(inverse, -0.8, np.sqrt(extra))[0] if extra else inverse(-0.8)
    found = law_of(Binomial(link), dispersion=1.0).moments(Mean(), np.array([[-0.8]]), np.array([extra]), {})
    assert_allclose(np.ravel(found), [mean, mean * (1 - mean)], rtol=1e-6)


def test_a_log_links_mean_averages_over_the_effect_and_a_precision_divides_the_variance():
    found = law_of(Poisson("log")).moments(Mean(), np.array([[0.4]]), 0.5, {})
    assert found.mean.item() == pytest.approx(quadrature(np.exp, 0.4, np.sqrt(0.5))[0])
    found = law_of(Gamma("log")).moments(Mean(), np.array([[0.4]]), 0.0, {PRECISION: np.array([3.0])})
    assert_allclose(np.ravel(found), stats.gamma(3 / 0.6, scale=np.exp(0.4) * 0.6 / 3).stats())


def test_an_impossible_mean_is_refused():
    law = law_of(Poisson("identity"))
    with pytest.raises(gs.InputError, match="impossible mean"):
        law.require_valid(law.moments(Mean(), np.array([[1.0, -0.1]]), 0.0, {}).mean)


def test_a_pool_of_errors_takes_the_place_of_the_normal():
    """A standardised exponential error e has E exp(e / 4) = exp(-1/4) / (1 - 1/4), and is below 0 with 1 - 1/e."""
    pool = stats.expon.ppf((np.arange(6000) + 0.5) / 6000) - 1
    law = law_of(transform=gs.Log(), dispersion=1 / 16, errors=pool)
    centre = np.zeros((1, 1))
    assert law.moments(Mean(), centre, 0.0, {}).mean.item() == pytest.approx(np.exp(-0.25) / 0.75, rel=1e-3)
    poor = 1 - np.exp(-1)
    assert_allclose(np.ravel(law.moments(gs.Headcount(1.0), centre, 0.0, {})), [poor, poor * (1 - poor)], atol=1 / 300)
    assert law.error_share_below(np.zeros(1)).item() == pytest.approx(poor, abs=1 / 6000)
    levels = np.array([[0.1, 0.5, 0.9]])
    drawn = law.draw(np.ones((1, 3)), levels, {PRECISION: np.full(3, 4.0)})
    assert_allclose(np.log(drawn), 1 + (stats.expon.ppf(levels) - 1) / 8, atol=1e-3)


def test_units_are_drawn_by_inversion_with_their_precisions():
    levels = np.array([[0.1, 0.5, 0.9]])
    precisions = {PRECISION: np.array([1.0, 2.0, 4.0])}
    shapes = precisions[PRECISION] / 0.6
    drawn = law_of(transform=gs.Log(1.0)).draw(np.ones((1, 3)), levels, precisions)
    assert_allclose(drawn, stats.lognorm.ppf(levels, shapes**-0.5, loc=-1, scale=np.e))
    drawn = law_of(Gamma("log")).draw(np.ones((1, 3)), levels, precisions)
    assert_allclose(drawn, stats.gamma.ppf(levels, shapes, scale=np.e / shapes))


@pytest.mark.parametrize(
    ("law", "indicator", "mean", "variance", "least", "rises"),
    [
        (law_of(), Mean(), -5.0, 30.0, -np.inf, True),
        (law_of(transform=gs.Log(0.5)), Mean(), -12.0, 90.0, -20.0, True),
        (law_of(), gs.Headcount(1.0), 10.0, 12.0, 0.0, False),
        (law_of(), gs.PovertyGap(1.0), 3.0, 8.0, 0.0, False),
        (law_of(Poisson("log")), Mean(), 7.0, 14.0, 0.0, True),
    ],
)
def test_a_drawn_total_has_its_moments_and_stays_in_its_range(law, indicator, mean, variance, least, rises):
    """Of 20 units of weight 2."""
    uniforms = np.random.default_rng(0).random((1, 20_000))
    given = (np.full(uniforms.shape, value) for value in (40.0, 2.0, mean, variance))
    totals = law.draw_total(indicator, uniforms, *given)
    assert_standard((totals - mean) / np.sqrt(variance))
    assert totals.min() >= least
    assert (np.corrcoef(uniforms, totals)[0, 1] > 0) == rises
    is_count = law.family.is_discrete or type(indicator) is gs.Headcount
    assert (totals % 2 == 0).all() == is_count


@dataclass(frozen=True)
class MeanSquare(Indicator):
    name: ClassVar[str] = "mean_square"

    def of_unit(self, y, columns=None):
        return y**2


@pytest.mark.parametrize(
    ("law", "indicator"), [(law_of(), MeanSquare()), (law_of(), gs.Gini()), (law_of(Gamma("log")), gs.Headcount(1.0))]
)
def test_unknown_moments_are_not_taken_for_the_means(law, indicator):
    with pytest.raises(NotImplementedError, match=type(indicator).__name__):
        law.moments(indicator, np.zeros((1, 1)), 0.0, {})


def test_a_new_indicator_without_moments_gives_no_table():
    sample, census = households()
    with pytest.raises(NotImplementedError, match="MeanSquare"):
        gs.small_area(gs.fit("normal ~ x + (1|area)", sample), gs.Census(census), indicator=MeanSquare())


def test_survey_weights_that_favour_the_middle_narrow_the_census_units():
    """In an unsampled area, a unit's variance is the area's plus the error's times the weights' ratio."""
    sample, census = households()
    sample["weight"] = np.where(np.abs(sample["normal"] - sample["x"]) < 1, 4.0, 1.0)
    with quietly():
        model = gs.fit("normal ~ x + (1|area)", sample, design=gs.SurveyDesign("weight"))
        found = gs.small_area(model, gs.Census(census), indicator=gs.Headcount(-1.0), **POINTS)
    residuals = sample["normal"].to_numpy() - model.model.exog @ model.params
    ratio = model.model.weighted.weighting.spread(residuals[None]).item()
    means = model.params.iloc[0] + model.params["x"] * census.loc[census["area"] == 0, "x"]
    assert ratio < 0.9
    expected = stats.norm.cdf(-1.0, means, np.sqrt(variance_of(model) + ratio * model.sigma**2)).mean()
    assert values(found)[0] == pytest.approx(expected)
