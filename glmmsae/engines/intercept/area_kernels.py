"""One area's log-likelihood as a function of its scalar effect b, and the mode of that effect.

Under logit and log links exp(eta + b) = exp(eta) exp(b), so after one exp per row each further value of b costs a
multiply and a divide per row (logit), or nothing per row (Poisson). Everything else takes the row-by-row route.
"""

import math
from typing import Any

import numpy as np

from glmmsae.families.row_terms import LOG_LINEAR, NOT_CANONICAL, canonical_form, row_terms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import add_multiple, assign, dot, exp_in_place, helper, vector_log

ROW_BY_ROW, BERNOULLI, BINOMIAL_LOGIT, POISSON_LOG = range(4)
_SAFE_EXPONENT = 300.0  # a product of two such exponentials is finite

Area = tuple[Any, ...]


@helper
def linear_predictor(columns: Floats, beta: Floats, offset: Floats, low: int, high: int, eta: Floats) -> None:
    assign(eta, offset[low:high])
    for c in range(len(beta)):
        add_multiple(eta, beta[c], columns[c, low:high])


@helper
def open_area(family: int, link: int, dispersion: float, y: Floats, weights: Floats, eta: Floats, odds: Floats) -> Area:
    """Chooses the route and takes the sums that do not depend on b. `odds` is scratch space."""
    total, linear, extreme, weighted = 0.0, 0.0, 0, 0
    for j in range(len(y)):
        total += weights[j] * y[j]
        linear += weights[j] * y[j] * eta[j]
        extreme += not abs(eta[j]) < _SAFE_EXPONENT
        weighted += weights[j] != 1.0
    route, size = ROW_BY_ROW, 0.0
    form = canonical_form(family, link)
    if extreme == 0 and form != NOT_CANONICAL:
        assign(odds, eta)
        exp_in_place(odds)
        size = dot(weights, odds)
        route = POISSON_LOG if form == LOG_LINEAR else BERNOULLI if weighted == 0 else BINOMIAL_LOGIT
    return route, family, link, dispersion, y, weights, eta, odds, total, linear, size


@helper
def area_loglik(area: Area, b: float) -> float:
    route, family, link, dispersion, y, weights, eta, odds, total, linear, size = area
    value = 0.0
    if route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        for j in range(len(y)):
            value += row_terms(family, link, y[j], weights[j], eta[j] + b, dispersion)[0]
        return value
    scale = math.exp(b)
    if route == POISSON_LOG:
        value = size * scale
    elif route == BINOMIAL_LOGIT:
        for j in range(len(y)):
            value += weights[j] * vector_log(1.0 + odds[j] * scale)
    else:
        # The log of a running product. No factor exceeds 1 + size * scale, which bounds a block that cannot overflow.
        block = len(y) if size * scale < 700.0 else max(1, int(700.0 / math.log1p(size * scale)))
        low = 0
        while low < len(y):
            part, product = odds[low : low + block], 1.0
            for j in range(len(part)):
                product *= 1.0 + part[j] * scale
            value += math.log(product)
            low += block
    return linear + total * b - value


@helper
def area_slopes(area: Area, b: float) -> tuple[float, float, float, float]:
    """Sums of the rows' scores, observed information, Laplace weights and those weights' slopes."""
    route, family, link, dispersion, y, weights, eta, odds, total, _, size = area
    score, observed, information, slope = 0.0, 0.0, 0.0, 0.0
    if route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        for j in range(len(y)):
            row = row_terms(family, link, y[j], weights[j], eta[j] + b, dispersion)
            score, observed, information, slope = (
                score + row[1],
                observed + row[2],
                information + row[3],
                slope + row[4],
            )
        return score, observed, information, slope
    scale = math.exp(b)
    if route == POISSON_LOG:
        return total - size * scale, size * scale, size * scale, size * scale
    for j in range(len(y)):
        rest = 1.0 / (1.0 + odds[j] * scale)
        mean = weights[j] * (odds[j] * scale * rest)
        score += mean
        information += mean * rest
        slope += mean * rest * (2.0 * rest - 1.0)
    return total - score, information, information, slope


@helper
def add_rows(
    area: Area, b: float, of_score: float, of_observed: float, of_weight: float, of_slope: float, out: Floats
) -> None:
    """Adds to each row a combination of the four terms that `area_slopes` sums."""
    route, family, link, dispersion, y, weights, eta, odds, _, _, _ = area
    if route == ROW_BY_ROW or abs(b) > _SAFE_EXPONENT:
        for j in range(len(y)):
            row = row_terms(family, link, y[j], weights[j], eta[j] + b, dispersion)
            out[j] += of_score * row[1] + of_observed * row[2] + of_weight * row[3] + of_slope * row[4]
        return
    scale = math.exp(b)
    if route == POISSON_LOG:
        for j in range(len(y)):
            out[j] += weights[j] * (of_score * y[j] + odds[j] * scale * (of_observed + of_weight + of_slope - of_score))
        return
    for j in range(len(y)):
        rest = 1.0 / (1.0 + odds[j] * scale)
        mean = odds[j] * scale * rest
        curvature = mean * rest * (of_observed + of_weight + of_slope * (2.0 * rest - 1.0))
        out[j] += weights[j] * (of_score * (y[j] - mean) + curvature)


@helper
def area_mode(area: Area, sd: float, u: float) -> float:
    """The mode of u = b / sd, by Newton steps kept inside a shrinking bracket."""
    low, high, reach = -np.inf, np.inf, 2.0
    for _ in range(200):
        score, observed, information, _slope = area_slopes(area, sd * u)
        curvature = 1.0 + sd * sd * max(observed, 0.1 * information, 0.0)
        step = (sd * score - u) / curvature
        if not step * step * max(curvature, sd * sd) > 1e-13:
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
    """Sets `sums` to X'w over an area's rows, and adds their X'WX to the lower triangle of `cross_product`."""
    high = low + len(weights)
    for c in range(len(sums)):
        column, total = columns[c, low:high], 0.0
        for j in range(len(weights)):
            work[j] = weights[j] * column[j]
            total += work[j]
        sums[c] = total
        for d in range(c + 1):
            cross_product[c, d] += dot(work[: len(weights)], columns[d, low:high])
