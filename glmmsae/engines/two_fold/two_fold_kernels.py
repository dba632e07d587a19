"""The Laplace likelihood of a GLMM with two nested intercepts, and its exact gradient.

A cluster's log-likelihood, its prior included, is multiplied by `cluster_scales`, and an area's by `area_scales`. They
are 1 unless there are survey weights.
"""

import math
from typing import Any

from glmmsae.engines.intercept.area_kernels import linear_predictor
from glmmsae.families.row_terms import fill_row_terms
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import dot, fill, helper, kernel

_SCORE, _OBSERVED, _WEIGHT, _SLOPE, _STEP = range(5)


@helper
def _area_mode(
    data: tuple[Any, ...],
    inner: float,
    outer: float,
    v: Floats,
    u: float,
    tolerance: float,
    eta: Floats,
    rows: Floats,
    sums: Floats,
) -> tuple[float, float]:
    """Newton's method with step halving. Returns u and the peak, and leaves the terms there in `rows` and `sums`."""
    family, link, y, weights, fixed, starts, scales = data
    best, step, length, value = -math.inf, 0.0, 1.0, 0.0
    for _ in range(300):
        for c in range(len(v)):
            for j in range(starts[c] - starts[0], starts[c + 1] - starts[0]):
                eta[j] = fixed[j] + (inner * v[c] + outer * u)
        fill_row_terms(family, link, y, weights, eta, 1.0, rows)
        value, pull, curvature = -0.5 * u * u, -u, 1.0
        for c in range(len(v)):
            loglik, score, observed, weight, slope = 0.0, 0.0, 0.0, 0.0, 0.0
            for j in range(starts[c] - starts[0], starts[c + 1] - starts[0]):
                loglik, score, observed = loglik + rows[0, j], score + rows[1, j], observed + rows[2, j]
                weight, slope = weight + rows[3, j], slope + rows[4, j]
            observed = max(observed, 0.0)
            sums[_SCORE, c], sums[_OBSERVED, c], sums[_WEIGHT, c], sums[_SLOPE, c] = score, observed, weight, slope
            rest = scales[c] / (1.0 + inner * inner * observed)
            value += scales[c] * (loglik - 0.5 * v[c] * v[c])
            pull += outer * rest * (score + inner * observed * v[c])
            curvature += outer * outer * rest * observed
        if not value >= best - 1e-12 * (abs(best) + len(y)):
            length *= 0.5
            u -= length * step
            for c in range(len(v)):
                v[c] -= length * sums[_STEP, c]
            continue
        step, decrement, largest = pull / curvature, pull * pull / curvature, 0.0
        for c in range(len(v)):
            own, bend = inner * sums[_SCORE, c] - v[c], 1.0 + inner * inner * sums[_OBSERVED, c]
            sums[_STEP, c] = (own - inner * outer * sums[_OBSERVED, c] * step) / bend
            decrement += scales[c] * own * own / bend
            largest = max(largest, abs(inner * sums[_STEP, c] + outer * step))
        if not decrement > tolerance:
            return u, value + 0.5 * decrement
        best, length = value, min(1.0, 4.0 / largest)
        u += length * step
        for c in range(len(v)):
            v[c] += length * sums[_STEP, c]
    return u, math.nan


@kernel
def two_fold_deviances(
    family: int,
    link: int,
    columns: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats,
    row_starts: Ints,
    cluster_starts: Ints,
    cluster_scales: Floats,
    area_scales: Floats,
    parameters: Floats,
    fits: Ints,
    tolerance: float,
    modes: Floats,
    values: Floats,
    gradients: Floats,
    work: Floats,
    rows: Floats,
    sums: Floats,
) -> None:
    """A row of `parameters` is beta and the two standard deviations, for the response and the modes of row `fits`."""
    p, n_clusters = len(columns), len(cluster_scales)
    for r in range(len(parameters)):
        inner, outer, gradient, own = parameters[r, p], parameters[r, p + 1], gradients[r], modes[fits[r]]
        fill(gradient, 0.0)
        values[r] = 0.0
        for a in range(len(area_scales)):
            first, last = cluster_starts[a], cluster_starts[a + 1]
            starts, scales, v = row_starts[first : last + 1], cluster_scales[first:last], own[first:last]
            low, high = starts[0], starts[-1]
            fixed, pull = work[0, : high - low], work[1, : high - low]
            linear_predictor(columns, parameters[r, :p], offset, low, high, fixed)
            data = (family, link, y[fits[r] % len(y), low:high], weights[low:high], fixed, starts, scales)
            u, value = _area_mode(data, inner, outer, v, own[n_clusters + a], tolerance, pull, rows, sums)
            own[n_clusters + a] = u

            information, curvature = 0.0, 1.0
            for c in range(len(v)):
                information += scales[c] * sums[_WEIGHT, c] / (1.0 + inner * inner * sums[_WEIGHT, c])
                curvature += outer * outer * scales[c] * sums[_OBSERVED, c] / (1.0 + inner * inner * sums[_OBSERVED, c])
            pivot, adjoint = 1.0 + outer * outer * information, 0.0
            for c in range(len(v)):
                rest = 1.0 / (1.0 + inner * inner * sums[_WEIGHT, c])
                value += 0.5 * scales[c] * math.log(rest)
                sums[_STEP, c] = -0.5 * rest * (inner * inner + outer * outer * rest / pivot)  # half the variance
                adjoint += scales[c] * sums[_STEP, c] * sums[_SLOPE, c] / (1.0 + inner * inner * sums[_OBSERVED, c])
            adjoint *= outer / curvature

            # The weights depend on the modes, and the modes on every parameter: the adjoints carry that.
            by_inner, by_outer = 0.0, -outer * information / pivot
            for c in range(len(v)):
                score, observed, half = sums[_SCORE, c], sums[_OBSERVED, c], sums[_STEP, c]
                inside = (
                    inner * (half * sums[_SLOPE, c] - outer * observed * adjoint) / (1.0 + inner * inner * observed)
                )
                moved = inner * inside + outer * adjoint
                for j in range(starts[c] - low, starts[c + 1] - low):
                    pull[j] = scales[c] * (rows[1, j] + half * rows[4, j] - moved * rows[2, j])
                total = score + half * sums[_SLOPE, c] - moved * observed
                share = sums[_WEIGHT, c] / (1.0 + inner * inner * sums[_WEIGHT, c])
                by_inner += scales[c] * (
                    total * v[c] + score * inside - inner * share * (1.0 - outer * outer * share / pivot)
                )
                by_outer += scales[c] * (total * u + score * adjoint)
            factor = -2.0 * area_scales[a]
            for k in range(p):
                gradient[k] += factor * dot(pull, columns[k, low:high])
            gradient[p] += factor * by_inner
            gradient[p + 1] += factor * by_outer
            values[r] += factor * (value - 0.5 * math.log(pivot))
