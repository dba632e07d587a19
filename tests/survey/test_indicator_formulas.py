"""Each indicator against its definition, on one area's units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmsae as gs

Y = np.array([1.0, 2, 2, 4, 5, 7, 8, 11, 16, 30, 31])
COPIES = np.array([3, 1, 2, 1, 4, 1, 1, 2, 1, 3, 1])  # whole weights, so that the units can be written out
UNITS = np.repeat(Y, COPIES)


def direct(indicator, weighted, **columns):
    data = pd.DataFrame({"area": 0, "y": Y, "w": COPIES / 10, **columns}).sample(frac=1, random_state=0)
    return gs.direct_estimates("y", data, "area", "w" if weighted else None, indicator=indicator)["direct"].item()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("indicator", "alpha"),
    [(gs.Headcount(5), 0), (gs.PovertyGap(5), 1), (gs.FGT(5, 0), 0), (gs.FGT(5, 0.5), 0.5), (gs.FGT(5, 2), 2)],
)
def test_poverty_counts_only_units_strictly_below_the_line(indicator, alpha, weighted):
    units = UNITS if weighted else Y
    assert direct(indicator, weighted) == pytest.approx(
        sum(((5 - y) / 5) ** alpha for y in units if y < 5) / len(units)
    )


def test_each_unit_may_have_its_own_line():
    lines = np.where(Y > 10, 20.0, 2.0)
    assert direct(gs.PovertyGap("line"), False, line=lines) == pytest.approx((1 / 2 + 9 / 20 + 4 / 20) / 11)


@pytest.mark.parametrize("q", [0.03, 0.15, 0.27, 0.35, 0.5, 0.55, 0.85, 0.97])
def test_quantiles_are_numpys(q):
    """Several of these fall exactly on a step of the weighted distribution."""
    assert direct(gs.Quantile(q), False) == pytest.approx(np.quantile(Y, q))
    assert direct(gs.Quantile(q), True) == UNITS[int(np.ceil(round(q * 20, 9))) - 1]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_gini_coefficient_is_half_the_relative_mean_difference(weighted):
    units = UNITS if weighted else Y
    assert direct("gini", weighted) == pytest.approx(np.abs(units[:, None] - units).mean() / (2 * units.mean()))


def test_the_quintile_share_puts_units_at_a_quantile_below_it():
    assert direct("quintile_share", False) == pytest.approx((30 + 31) / (1 + 2 + 2))
    assert direct("quintile_share", True) == pytest.approx((3 * 30 + 31) / (3 * 1 + 3 * 2))


def test_a_function_gets_the_weights_or_gives_no_weighted_estimate():
    def mean_square(y, weights):
        return np.average(y**2, weights=weights)

    assert direct(mean_square, True) == pytest.approx(np.mean(UNITS**2))
    assert direct(mean_square, False) == pytest.approx(np.mean(Y**2))
    assert direct(lambda y: y[1], False) == 2
    assert np.isnan(direct(np.std, True))


@pytest.mark.parametrize(
    ("indicator", "least_response", "expected"),
    [
        (gs.Headcount(4), -np.inf, (0, 1)),
        (gs.PovertyGap(4), 0, (0, 1)),
        (gs.PovertyGap(4), -np.inf, (0, np.inf)),
        (gs.FGT(4, 2), -2, (0, 1.5**2)),
        (gs.FGT(4, 2), 5, (0, 0)),
        (gs.PovertyGap("line"), 0, (0, 1)),
        (gs.PovertyGap("line"), -1, (0, np.inf)),
        (gs.Gini(), 0, (0, 1)),
        (gs.Gini(), -1, (-np.inf, np.inf)),
        (gs.QuintileShare(), 0, (0, np.inf)),
        (gs.QuintileShare(), -1, (-np.inf, np.inf)),
        (gs.Quantile(0.5), -1, (-1, np.inf)),
    ],
)
def test_an_indicators_range_follows_from_the_responses(indicator, least_response, expected):
    assert_allclose(indicator.limits((least_response, np.inf)), expected)
