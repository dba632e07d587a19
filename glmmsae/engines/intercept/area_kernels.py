"""One area's log-likelihood as a function of its scalar effect b, and the mode of that effect.

Under logit and log links exp(eta + b) = exp(eta) exp(b), so one exp per row serves every b. With t = exp(eta + b), a
row of weight w has the terms of `families.row_terms`:

            LOGLIK / w                    mean mu        OBSERVED / w and WEIGHT / w    WEIGHT_SLOPE / w
    logit   y (eta + b) - log(1 + t)      t / (1 + t)    mu (1 - mu)                    mu (1 - mu) (1 - 2 mu)
    log     y (eta + b) - t               t              mu                             mu

and the score w (y - mu). So each further b costs a multiply and a divide per row (logit), or nothing per row (Poisson).
Everything else takes the row-by-row route.
"""

import math
from typing import NamedTuple

import numpy as np

from glmmsae.families.row_terms import LOG_LINEAR, NOT_CANONICAL, canonical_form, row_terms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import add_multiple, assign, dot, exp_in_place, helper, vector_log

NO_DISPERSION = 1.0  # what is passed for a family without one

# The routes. BERNOULLI is the logit with every weight one.
ROW_BY_ROW, BERNOULLI, BINOMIAL_LOGIT, POISSON_LOG = range(4)
_SAFE_EXPONENT = 300.0  # a product of two such exponentials is finite
_LARGEST_LOG = 700.0  # of a running product; a float overflows a little further on

# For the mode.
_MOST_STEPS = 200  # enough for bisection alone to reach any precision
_AT_MODE = 1e-13  # the squared step, both in posterior standard deviations and in the linear predictor
_FIRST_REACH = 2.0  # the longest step in the linear predictor; it doubles each time that it binds
_LEAST_OBSERVED = 0.1  # as a share of the Laplace weight, for a log-likelihood that is not concave


class Area(NamedTuple):
    """An area's rows at given coefficients."""

    route: int  # one of the four above
    family: int  # its kernel code
    link: int  # likewise
    dispersion: float  # the family's
    y: Floats  # (rows,)
    weights: Floats  # (rows,): w
    eta: Floats  # (rows,): the linear predictor without the effect
    odds: Floats  # (rows,): exp(eta), except on the row-by-row route
    events: float  # sum(w y)
    events_by_eta: float  # sum(w y eta)
    total_odds: float  # sum(w exp(eta)), except on the row-by-row route


class AreaSlopes(NamedTuple):
    """Sums over an area's rows."""

    score: float  # the log-likelihood's derivative in b
    observed: float  # minus its second derivative
    weight: float  # the information that Laplace's approximation uses
    weight_slope: float  # that information's derivative


@helper
def linear_predictor(columns: Floats, beta: Floats, offset: Floats, low: int, high: int, eta: Floats) -> None:
    """Sets `eta` to X beta + offset on the rows from `low` up to `high`. `columns` is (p, all rows)."""
    assign(eta, offset[low:high])
    for c in range(len(beta)):
        add_multiple(eta, beta[c], columns[c, low:high])


@helper
def open_area(family: int, link: int, dispersion: float, y: Floats, weights: Floats, eta: Floats, odds: Floats) -> Area:
    """Chooses the route and takes the sums that do not depend on b. `odds` is scratch space."""
    events = 0.0
    events_by_eta = 0.0
    # Counts, since a loop that sets flags does not vectorise.
    n_extreme = 0
    n_weighted = 0
    for j in range(len(y)):
        events += weights[j] * y[j]
        events_by_eta += weights[j] * y[j] * eta[j]
        n_extreme += not abs(eta[j]) < _SAFE_EXPONENT
        n_weighted += weights[j] != 1.0
    route = ROW_BY_ROW
    total_odds = 0.0
    form = canonical_form(family, link)
    if n_extreme == 0 and form != NOT_CANONICAL:
        assign(odds, eta)
        exp_in_place(odds)
        total_odds = dot(weights, odds)
        if form == LOG_LINEAR:
            route = POISSON_LOG
        elif n_weighted == 0:
            route = BERNOULLI
        else:
            route = BINOMIAL_LOGIT
    return Area(route, family, link, dispersion, y, weights, eta, odds, events, events_by_eta, total_odds)


@helper
def area_loglik(area: Area, b: float) -> float:
    """The sum of the rows' LOGLIK."""
    n_rows = len(area.y)
    if area.route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        loglik = 0.0
        for j in range(n_rows):
            row = row_terms(area.family, area.link, area.y[j], area.weights[j], area.eta[j] + b, area.dispersion)
            loglik += row.loglik
        return loglik
    scale = math.exp(b)
    total_odds = area.total_odds * scale
    normaliser = 0.0  # the sum of w t, or of w log(1 + t)
    if area.route == POISSON_LOG:
        normaliser = total_odds
    elif area.route == BINOMIAL_LOGIT:
        for j in range(n_rows):
            normaliser += area.weights[j] * vector_log(1.0 + area.odds[j] * scale)
    else:
        # The log of a running product, in blocks that cannot overflow. The whole product is below exp(total_odds),
        # and no factor exceeds 1 + total_odds.
        block = n_rows if total_odds < _LARGEST_LOG else max(1, int(_LARGEST_LOG / math.log1p(total_odds)))
        low = 0
        while low < n_rows:
            odds = area.odds[low : low + block]
            product = 1.0
            for j in range(len(odds)):
                product *= 1.0 + odds[j] * scale
            normaliser += math.log(product)
            low += block
    return area.events_by_eta + area.events * b - normaliser


@helper
def area_slopes(area: Area, b: float) -> AreaSlopes:
    weight = 0.0
    weight_slope = 0.0
    if area.route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        score = 0.0
        observed = 0.0
        for j in range(len(area.y)):
            row = row_terms(area.family, area.link, area.y[j], area.weights[j], area.eta[j] + b, area.dispersion)
            score += row.score
            observed += row.observed
            weight += row.weight
            weight_slope += row.weight_slope
        return AreaSlopes(score, observed, weight, weight_slope)
    scale = math.exp(b)
    if area.route == POISSON_LOG:
        expected = area.total_odds * scale
        return AreaSlopes(score=area.events - expected, observed=expected, weight=expected, weight_slope=expected)
    expected = 0.0
    for j in range(len(area.y)):
        odds = area.odds[j] * scale
        rest = 1.0 / (1.0 + odds)  # 1 - mu
        weighted_mean = area.weights[j] * (odds * rest)
        expected += weighted_mean
        weight += weighted_mean * rest
        weight_slope += weighted_mean * rest * (2.0 * rest - 1.0)
    return AreaSlopes(score=area.events - expected, observed=weight, weight=weight, weight_slope=weight_slope)


@helper
def add_rows(
    area: Area, b: float, of_score: float, of_observed: float, of_weight: float, of_slope: float, out: Floats
) -> None:
    """Adds to each row of `out` these multiples of the four terms that `area_slopes` sums."""
    y = area.y
    weights = area.weights
    if area.route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        for j in range(len(y)):
            row = row_terms(area.family, area.link, y[j], weights[j], area.eta[j] + b, area.dispersion)
            out[j] += (
                of_score * row.score + of_observed * row.observed + of_weight * row.weight + of_slope * row.weight_slope
            )
        return
    scale = math.exp(b)
    if area.route == POISSON_LOG:
        for j in range(len(y)):
            mean = area.odds[j] * scale
            out[j] += weights[j] * (of_score * y[j] + mean * (of_observed + of_weight + of_slope - of_score))
        return
    for j in range(len(y)):
        odds = area.odds[j] * scale
        rest = 1.0 / (1.0 + odds)
        mean = odds * rest
        curvatures = mean * rest * (of_observed + of_weight + of_slope * (2.0 * rest - 1.0))
        out[j] += weights[j] * (of_score * (y[j] - mean) + curvatures)


@helper
def area_mode(area: Area, sd: float, u: float) -> float:
    """The u that maximises loglik(sd u) - u^2 / 2, by Newton steps from the given one inside a shrinking bracket."""
    low = -np.inf
    high = np.inf
    reach = _FIRST_REACH
    for _ in range(_MOST_STEPS):
        slopes = area_slopes(area, sd * u)
        curvature = 1.0 + sd * sd * max(slopes.observed, _LEAST_OBSERVED * slopes.weight, 0.0)
        step = (sd * slopes.score - u) / curvature
        if not step * step * max(curvature, sd * sd) > _AT_MODE:
            return u + step
        if step > 0.0:
            low = u
        else:
            high = u
        if abs(sd * step) > reach:
            step *= reach / abs(sd * step)
            reach *= 2.0
        u = u + step if low < u + step < high else 0.5 * (low + high)
    return u


@helper
def add_information(
    columns: Floats, low: int, weights: Floats, work: Floats, sums: Floats, cross_product: Floats
) -> None:
    """Sets `sums` to X'w over an area's rows, and adds their X'WX to the lower triangle of `cross_product`.

    The rows begin at `low` in `columns`, which is (p, all rows). `work` is scratch space.
    """
    high = low + len(weights)
    for c in range(len(sums)):
        column = columns[c, low:high]
        total = 0.0
        for j in range(len(weights)):
            work[j] = weights[j] * column[j]
            total += work[j]
        sums[c] = total
        for d in range(c + 1):
            cross_product[c, d] += dot(work[: len(weights)], columns[d, low:high])
