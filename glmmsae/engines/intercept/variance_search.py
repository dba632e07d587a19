"""Weighted regression of area values whose variances are v = base + t * slope, and the bracketed search for t.

This one kernel fits the Fay-Herriot model and the nested-error model. In the latter t is the variance ratio, and the
cross-product within areas is added. Its cost is linear in the number of areas.

With C = [X y] and the cross-product K = within + C' diag(1 / v) C, the residual sum of squares is r = c'K c at
c = (beta, -1), for the generalised least-squares beta. Up to a constant the deviance is

    ml         sum(log v) + r, or with a common scale profiled out, sum(log v) + dof log r
    reml       that plus log det K_XX
    adjusted   that of ml less log t

and Fay and Herriot's moment equation, "fh", is r = areas - p.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, Ints, floats
from glmmsae.runtime.jit import assign, cholesky, cholesky_solve, dot, helper, kernel

_ML, _REML, _ADJUSTED, _MOMENT, _HELD = range(5)
_METHODS = {"ml": _ML, "reml": _REML, "adjusted": _ADJUSTED, "fh": _MOMENT, "held": _HELD}
_NO_AREA = -1  # in place of an area to leave out

_BLOCK = 512  # areas at a time, so that the scratch rows stay in the cache
_N_ROWS = 3
_PRECISIONS, _RATES, _WEIGHTED_COLUMN = range(_N_ROWS)

# The grid of t. The likelihood bends only near the areas' turning points base / slope, so the grid spans those.
_GRID_RATIO = 4.0
_BELOW_TURNING_POINTS = 8.0  # the first point is this far below the least
_ABOVE_TURNING_POINTS = 2.0  # the last is this far above the greatest, unless the deviance is still falling
_TURNING_POINTS_RANGE = 1e8  # those further than this from the typical one are not followed
_FURTHEST_BEYOND = 1e15  # a deviance that still falls this far beyond the last point has no minimum

_TOWARDS_ZERO = 8.0  # the ratio by which a bracket comes down, where the slope is infinite at zero
_LEAST_T = 1e-300
_MOST_ROOT_STEPS = 100  # about ten are usual
_ROOT_TOLERANCE = 1e-12  # relative
_SINGULAR = 1e-13  # the least eigenvalue of K_XX over the greatest, below which a coefficient has no data


class _Problem(NamedTuple):
    """One fit's data, as `search_variance` describes it."""

    method: int  # one of the five codes
    dof: float  # zero where the variances have no common scale
    X: Floats  # (p, areas)
    y: Floats  # (areas,)
    base: Floats  # (areas,)
    slope: Floats  # (areas,)
    within: Floats  # (p + 1, p + 1)
    skip: int  # the area that is left out, or _NO_AREA


class _Space(NamedTuple):
    """What an evaluation writes to."""

    cross: Floats  # (p + 1, p + 1): K
    fall: Floats  # (p + 1, p + 1): D = -dK / dt = C' diag(slope / v^2) C
    factor: Floats  # (p + 1, p + 1): the Cholesky factor of K_XX
    vector: Floats  # (p + 1,)
    rows: Floats  # (_N_ROWS, _BLOCK)


class _Criterion(NamedTuple):
    deviance: float  # meaningless unless it was asked for
    slope: float  # its derivative in t; for the moment equation, areas - p - r, which also rises through its root


@helper
def _sum_over_areas(problem: _Problem, space: _Space, t: float, with_deviance: bool) -> _Criterion:
    """Writes K to `space.cross` and D to `space.fall`. Returns sum(log v), and its derivative sum(slope / v)."""
    X = problem.X
    y = problem.y
    cross, fall, _, _, rows = space
    p = len(X)

    for c in range(p + 1):
        for d in range(p + 1):
            cross[c, d] = problem.within[c, d]
            fall[c, d] = 0.0
    deviance = 0.0
    gradient = 0.0
    for low in range(0, len(y), _BLOCK):
        high = min(low + _BLOCK, len(y))
        precisions = rows[_PRECISIONS, : high - low]  # 1 / v
        rates = rows[_RATES, : high - low]  # slope / v
        weighted = rows[_WEIGHTED_COLUMN, : high - low]
        bases = problem.base[low:high]
        slopes = problem.slope[low:high]
        for i in range(len(precisions)):
            precisions[i] = 1.0 / (bases[i] + t * slopes[i])
            rates[i] = precisions[i] * slopes[i]
        if low <= problem.skip < high:
            precisions[problem.skip - low] = 0.0
            rates[problem.skip - low] = 0.0
        for i in range(len(rates)):
            gradient += rates[i]
        if with_deviance:
            for i in range(len(precisions)):
                if precisions[i] > 0.0:
                    deviance -= math.log(precisions[i])
        for c in range(p + 1):
            column = X[c, low:high] if c < p else y[low:high]
            for i in range(len(weighted)):
                weighted[i] = precisions[i] * column[i]
            for d in range(c + 1):
                other = X[d, low:high] if d < p else y[low:high]
                cross_sum = 0.0
                fall_sum = 0.0
                for i in range(len(weighted)):
                    cross_sum += weighted[i] * other[i]
                    fall_sum += weighted[i] * other[i] * rates[i]
                cross[c, d] += cross_sum
                fall[c, d] += fall_sum
    for c in range(p + 1):
        for d in range(c):
            cross[d, c] = cross[c, d]
            fall[d, c] = fall[c, d]
    return _Criterion(deviance, gradient)


@helper
def _criterion(problem: _Problem, space: _Space, t: float, with_deviance: bool) -> _Criterion:
    """NaN where K_XX is singular. Leaves K in `space.cross`.

    The derivatives in t are -trace(K_XX^-1 D_XX) for log det K_XX, and -c'D c for r, since r is stationary in beta.
    """
    cross, fall, factor, vector, _ = space
    p = len(problem.X)
    deviance, gradient = _sum_over_areas(problem, space, t, with_deviance)

    # log det K_XX
    for c in range(p):
        assign(factor[c], cross[c])
    if not cholesky(factor, p):
        return _Criterion(np.nan, np.nan)
    if problem.method == _REML:
        for c in range(p):
            assign(vector[:p], fall[c])
            cholesky_solve(factor, vector[:p])
            gradient -= vector[c]
            deviance += 2.0 * math.log(factor[c, c])

    # r, with c in `vector`
    assign(vector[:p], cross[p])
    cholesky_solve(factor, vector[:p])
    vector[p] = -1.0
    residual = -dot(vector, cross[p])
    residual_slope = 0.0
    for c in range(p + 1):
        residual_slope -= vector[c] * dot(vector, fall[c])

    if problem.method == _MOMENT:
        n_areas = len(problem.y) if problem.skip < 0 else len(problem.y) - 1
        return _Criterion(0.0, n_areas - p - residual)
    if problem.method == _ADJUSTED:
        deviance -= np.log(t)
        gradient -= 1.0 / t
    if problem.dof > 0:
        return _Criterion(deviance + problem.dof * np.log(residual), gradient + problem.dof * residual_slope / residual)
    return _Criterion(deviance + residual, gradient + residual_slope)


@helper
def _root(problem: _Problem, space: _Space, low: float, at_low: float, high: float, at_high: float) -> float:
    """The t between `low` and `high` at which the slope is zero, given the slopes there.

    It is regula falsi with the Anderson-Bjorck weighting: an end that is kept has its slope scaled down, so that it
    cannot hold the search back. Once that starts, `high` is the latest point, on whichever side it lies.
    """
    never = high < 0.0  # a literal False would compile the criterion again
    while at_low == -np.inf and high > _LEAST_T:
        middle = high / _TOWARDS_ZERO
        at_middle = _criterion(problem, space, middle, with_deviance=never).slope
        if at_middle < 0.0:
            low = middle
            at_low = at_middle
        else:
            high = middle
            at_high = at_middle
    for _ in range(_MOST_ROOT_STEPS):
        t = (low * at_high - high * at_low) / (at_high - at_low)
        if not abs(t - high) > _ROOT_TOLERANCE * t:
            return t
        at_t = _criterion(problem, space, t, with_deviance=never).slope
        if at_t * at_high < 0.0:
            low = high
            at_low = at_high
        elif at_t / at_high < 1.0:
            at_low *= 1.0 - at_t / at_high
        else:
            at_low *= 0.5
        high = t
        at_high = at_t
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
    first_point: float,
    last_point: float,
    t: Floats,
    crosses: Floats,
    fall: Floats,
    factor: Floats,
    vector: Floats,
    rows: Floats,
) -> None:
    """Sets each fit's `t`, or NaN, and its K in `crosses`.

    The likelihood can have several peaks. So it walks a geometric grid, finds a root wherever the deviance turns from
    falling to rising, and keeps the lowest. Zero counts if the deviance rises from there.
    """
    for r in range(len(t)):
        problem = _Problem(method, dof[r], X[r % len(X)], y[r % len(y)], base, slope, within[r % len(within)], skip[r])
        space = _Space(crosses[r], fall, factor, vector, rows)
        # Literal flags would compile the criterion once for each.
        always = r >= 0
        never = r < 0
        if method != _HELD:
            low = 0.0
            high = first_point
            at_low = _criterion(problem, space, low, with_deviance=never).slope
            best = 0.0 if at_low >= 0.0 else np.nan
            while low < _FURTHEST_BEYOND * last_point:
                may_turn_again = low < last_point and method != _MOMENT  # that equation has one root
                if not (at_low < 0.0 or may_turn_again):
                    break
                at_high = _criterion(problem, space, high, with_deviance=never).slope
                if at_low < 0.0 <= at_high:
                    root = _root(problem, space, low, at_low, high, at_high)
                    if math.isnan(best):
                        best = root
                    else:
                        at_root = _criterion(problem, space, root, with_deviance=always)
                        at_best = _criterion(problem, space, best, with_deviance=always)
                        if at_root.deviance < at_best.deviance:
                            best = root
                low = high
                at_low = at_high
                high *= _GRID_RATIO
            t[r] = best
        _criterion(problem, space, t[r], with_deviance=never)


@dataclass(frozen=True)
class Regression:
    """A batch of fits. A failed one holds finite placeholders."""

    t: Floats  # (fits,)
    beta: Floats  # (fits, p)
    unscaled_covariance: Floats  # (fits, p, p): the inverse of K_XX
    residual: Floats  # (fits,): r, the weighted sum of squares
    failed: Bools  # (fits,)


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
    """A batch of fits. X is (fits or 1, p, areas), y is (fits or 1, areas) and `within` is (fits or 1, p + 1, p + 1).

    A positive `dof` profiles out a common scale. `skip` names an area to leave out of each fit. `held` fixes t.
    """
    p = X.shape[1]
    n_fits = max(len(part) for part in (X, y, skip, held) if part is not None)
    turning_points = base / slope  # the t at which it makes half of an area's variance
    typical = float(np.exp(np.log(turning_points).mean()))
    t = np.zeros(n_fits)
    if held is not None:
        method = "held"
        t += held
    crosses = np.empty((n_fits, p + 1, p + 1))
    _search(
        method=_METHODS[method],
        dof=np.full(n_fits, dof, dtype=float),
        X=floats(X),
        y=floats(y),
        base=floats(base),
        slope=floats(slope),
        within=np.zeros((1, p + 1, p + 1)) if within is None else floats(within),
        skip=np.full(n_fits, _NO_AREA) if skip is None else np.array(skip, dtype=np.int64),
        first_point=max(turning_points.min(), typical / _TURNING_POINTS_RANGE) / _BELOW_TURNING_POINTS,
        last_point=min(turning_points.max(), typical * _TURNING_POINTS_RANGE) * _ABOVE_TURNING_POINTS,
        t=t,
        crosses=crosses,
        fall=np.empty((p + 1, p + 1)),
        factor=np.empty((p + 1, p + 1)),
        vector=np.empty(p + 1),
        rows=np.empty((_N_ROWS, _BLOCK)),
    )
    failed = ~np.isfinite(t) | ~np.isfinite(crosses).all(axis=(1, 2))
    t[failed] = typical
    crosses[failed] = np.eye(p + 1)
    if skip is not None and p:
        # Leaving an area out can leave a coefficient without data.
        spectrum = np.linalg.eigvalsh(crosses[:, :p, :p])
        failed |= spectrum.min(axis=1) < _SINGULAR * spectrum.max(axis=1)
        crosses[failed] = np.eye(p + 1)
    covariance = np.linalg.inv(crosses[:, :p, :p])
    with_y = crosses[:, p, :p]
    beta = np.einsum("rcd,rd->rc", covariance, with_y)
    return Regression(
        t=t,
        beta=beta,
        unscaled_covariance=covariance,
        residual=crosses[:, p, p] - (beta * with_y).sum(axis=1),
        failed=failed,
    )
