"""Weighted regression of area values whose variances are base + t * slope, and the bracketed search for t.

This one kernel fits the nested-error model (where t is the variance ratio and the within-area cross-product is
added) and the Fay-Herriot model. Its cost is linear in the number of areas.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, Ints, floats
from glmmsae.runtime.jit import assign, cholesky, cholesky_solve, dot, helper, kernel

_ML, _REML, _ADJUSTED, _MOMENT, _HELD = range(5)
_METHODS = {"ml": _ML, "reml": _REML, "adjusted": _ADJUSTED, "fh": _MOMENT, "held": _HELD}
_BLOCK = 512

Bundle = tuple[Any, ...]


@helper
def _criterion(data: Bundle, space: Bundle, t: float, with_value: bool) -> tuple[float, float]:
    """The deviance (if asked for) and its slope in t. Leaves the cross-product of [X y] in space[0]."""
    method, dof, X, y, base, slope, within, skip = data
    cross, change, factor, vector, rows = space
    p = len(X)
    for c in range(p + 1):
        for d in range(p + 1):
            cross[c, d], change[c, d] = within[c, d], 0.0
    value, gradient = 0.0, 0.0
    for low in range(0, len(y), _BLOCK):
        high = min(low + _BLOCK, len(y))
        weights, rates, scaled = rows[0, : high - low], rows[1, : high - low], rows[2, : high - low]
        bases, slopes = base[low:high], slope[low:high]
        for i in range(len(weights)):
            weights[i] = 1.0 / (bases[i] + t * slopes[i])
            rates[i] = weights[i] * slopes[i]
        if low <= skip < high:
            weights[skip - low], rates[skip - low] = 0.0, 0.0
        for i in range(len(rates)):
            gradient += rates[i]
        if with_value:
            for i in range(len(weights)):
                value -= math.log(weights[i]) if weights[i] > 0.0 else 0.0
        for c in range(p + 1):
            column = X[c, low:high] if c < p else y[low:high]
            for i in range(len(scaled)):
                scaled[i] = weights[i] * column[i]
            for d in range(c + 1):
                other = X[d, low:high] if d < p else y[low:high]
                first, second = 0.0, 0.0
                for i in range(len(scaled)):
                    first += scaled[i] * other[i]
                    second += scaled[i] * other[i] * rates[i]
                cross[c, d] += first
                change[c, d] += second
    for c in range(p + 1):
        for d in range(c):
            cross[d, c], change[d, c] = cross[c, d], change[c, d]
    for c in range(p):
        assign(factor[c], cross[c])
    if not cholesky(factor, p):
        return np.nan, np.nan
    if method == _REML:
        for c in range(p):
            assign(vector[:p], change[c])
            cholesky_solve(factor, vector[:p])
            gradient -= vector[c]
            value += 2.0 * math.log(factor[c, c])
    assign(vector[:p], cross[p])
    cholesky_solve(factor, vector[:p])
    vector[p] = -1.0
    residual, residual_slope = -dot(vector, cross[p]), 0.0
    for c in range(p + 1):
        residual_slope -= vector[c] * dot(vector, change[c])
    if method == _MOMENT:
        return 0.0, len(y) - (skip >= 0) - p - residual
    if method == _ADJUSTED:
        value, gradient = value - np.log(t), gradient - 1.0 / t
    if dof > 0:
        return value + dof * np.log(residual), gradient + dof * residual_slope / residual
    return value + residual, gradient + residual_slope


@helper
def _root(data: Bundle, space: Bundle, low: float, at_low: float, high: float, at_high: float) -> float:
    """Regula falsi with the Anderson-Bjorck weighting."""
    while at_low == -np.inf and high > 1e-300:
        middle = high / 8.0
        at_middle = _criterion(data, space, middle, high < 0.0)[1]
        if at_middle < 0.0:
            low, at_low = middle, at_middle
        else:
            high, at_high = middle, at_middle
    for _ in range(100):
        t = (low * at_high - high * at_low) / (at_high - at_low)
        if not abs(t - high) > 1e-12 * t:
            return t
        at_t = _criterion(data, space, t, high < 0.0)[1]
        if at_t * at_high < 0.0:
            low, at_low = high, at_high
        else:
            at_low *= 1.0 - at_t / at_high if at_t / at_high < 1.0 else 0.5
        high, at_high = t, at_t
    return high


@kernel
def _search(
    method: int,
    dof: Floats,
    X: Floats,
    y: Floats,
    base: Floats,
    slope: Floats,
    within: Floats,
    skip: Ints,
    smallest: float,
    largest: float,
    t: Floats,
    crosses: Floats,
    matrices: Floats,
    vector: Floats,
    rows: Floats,
) -> None:
    """Walks a geometric grid, since the likelihood can have several peaks, and keeps the highest."""
    for r in range(len(t)):
        data = (method, dof[r], X[r % len(X)], y[r % len(y)], base, slope, within[r % len(within)], skip[r])
        space = (crosses[r], matrices[0], matrices[1], vector, rows)
        always, never = r >= 0, r < 0  # literal flags would compile the criterion once for each
        if method != _HELD:
            low, high = 0.0, smallest
            at_low = _criterion(data, space, low, never)[1]
            best = 0.0 if at_low >= 0.0 else np.nan
            while (at_low < 0.0 or (low < largest and method != _MOMENT)) and low < 1e15 * largest:
                at_high = _criterion(data, space, high, never)[1]
                if at_low < 0.0 <= at_high:
                    root = _root(data, space, low, at_low, high, at_high)
                    if (
                        best != best
                        or _criterion(data, space, root, always)[0] < _criterion(data, space, best, always)[0]
                    ):
                        best = root
                low, at_low, high = high, at_high, 4.0 * high
            t[r] = best
        _criterion(data, space, t[r], never)


@dataclass(frozen=True)
class Regression:
    t: Floats
    beta: Floats
    unscaled_covariance: Floats
    residual: Floats  # the weighted sum of squares
    failed: Bools


def search_variance(
    method: str,
    X: Floats,
    y: Floats,
    base: Floats,
    slope: Floats,
    *,
    within: Floats | None = None,
    dof: Any = 0.0,
    skip: Ints | None = None,
    held: Floats | None = None,
) -> Regression:
    """A batch of fits. X is (fits or 1, p, areas) and y is (fits or 1, areas).

    A positive `dof` profiles out a common scale. `skip` names an area to leave out of each fit. `held` fixes t.
    """
    p = X.shape[1]
    n_fits = max(len(X), len(y), 0 if skip is None else len(skip), 0 if held is None else len(held))
    turning_points = base / slope
    typical = float(np.exp(np.log(turning_points).mean()))
    t = np.zeros(n_fits) + (0.0 if held is None else held)
    crosses = np.empty((n_fits, p + 1, p + 1))
    _search(
        _METHODS[method if held is None else "held"],
        np.zeros(n_fits) + dof,
        floats(X),
        floats(y),
        floats(base),
        floats(slope),
        np.zeros((1, p + 1, p + 1)) if within is None else floats(within),
        np.full(n_fits, -1) if skip is None else np.array(skip, dtype=np.int64),
        max(turning_points.min(), 1e-8 * typical) / 8,
        2 * min(turning_points.max(), 1e8 * typical),
        t,
        crosses,
        np.empty((2, p + 1, p + 1)),
        np.empty(p + 1),
        np.empty((3, _BLOCK)),
    )
    failed = ~np.isfinite(t) | ~np.isfinite(crosses).all(axis=(1, 2))
    crosses[failed], t[failed] = np.eye(p + 1), typical
    if skip is not None and p:
        # Leaving an area out can leave a coefficient without data.
        spectrum = np.linalg.eigvalsh(crosses[:, :p, :p])
        failed |= spectrum[:, 0] < 1e-13 * spectrum[:, -1]
        crosses[failed] = np.eye(p + 1)
    covariance = np.linalg.inv(crosses[:, :p, :p])
    beta = np.einsum("rcd,rd->rc", covariance, crosses[:, p, :p])
    return Regression(
        t=t,
        beta=beta,
        unscaled_covariance=covariance,
        residual=crosses[:, p, p] - (beta * crosses[:, p, :p]).sum(axis=1),
        failed=failed,
    )
