"""The Laplace likelihood of a GLMM with two nested intercepts, and its exact gradient.

In one area, with a = cluster_sd and b = area_sd, cluster c has the effect a v_c + b u. The penalised log-likelihood is

    h = sum over clusters of s_c (l_c - v_c^2 / 2) - u^2 / 2,

where s_c is the cluster's scale. Write S, O, W and W' for a cluster's sums of its rows' SCORE, OBSERVED, WEIGHT and
WEIGHT_SLOPE. The curvature of h is an arrow matrix, so each v_c is eliminated by itself. The area's log-likelihood is

    h - (sum of s_c log(1 + a^2 W_c) + log(1 + b^2 I)) / 2,    I = sum of s_c W_c / (1 + a^2 W_c),

at the mode. It is then multiplied by the area's scale.
"""

import math
from typing import NamedTuple

from glmmsae.engines.intercept.area_kernels import NO_DISPERSION, linear_predictor
from glmmsae.families.row_terms import LOGLIK, N_TERMS, OBSERVED, SCORE, WEIGHT, WEIGHT_SLOPE, fill_row_terms
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import dot, fill, helper, kernel

# The rows of `sums`, which has a column for each of an area's clusters. The first ones hold sums of the rows' terms.
_STEP = N_TERMS  # Newton's step in v
_BY_WEIGHT = N_TERMS + 1  # the log-likelihood's derivative in W, over the cluster's scale
N_SUMS = N_TERMS + 2

# The rows of `work`, which has a column for each of an area's rows.
_FIXED = 0  # X beta + offset
_ETA = 1  # the linear predictor; once the mode is found, the log-likelihood's derivative in it
N_WORK_ROWS = 2

_MOST_STEPS = 300  # halvings included; under a log link a distant start comes down by about one a step
_LONGEST_STEP = 4.0  # in a linear predictor: a parabola says little of a logit or a log further off
_ROUNDING = 1e-12  # of h, as a share of its size plus its number of rows


class _Area(NamedTuple):
    family: int  # its kernel code
    link: int  # likewise
    y: Floats  # (rows,)
    weights: Floats  # (rows,)
    fixed: Floats  # (rows,): X beta + offset
    starts: Ints  # (clusters + 1,): where each cluster's rows begin in the whole sample
    scales: Floats  # (clusters,): s


@helper
def _area_mode(
    area: _Area, a: float, b: float, v: Floats, u: float, tolerance: float, eta: Floats, rows: Floats, sums: Floats
) -> tuple[float, float]:
    """Maximises h by Newton's method with step halving. Returns u and the peak, which is NaN on failure.

    `v` is moved in place, and the terms at the mode are left in `rows` and `sums`. With d_c = 1 + a^2 O_c, the step is

        du   = (-u + b sum of s_c (S_c + a O_c v_c) / d_c) / (1 + b^2 sum of s_c O_c / d_c),
        dv_c = (a S_c - v_c - a b O_c du) / d_c.
    """
    starts = area.starts
    scales = area.scales
    best = -math.inf
    u_step = 0.0
    length = 1.0
    for _ in range(_MOST_STEPS):
        for c in range(len(v)):
            for j in range(starts[c] - starts[0], starts[c + 1] - starts[0]):
                eta[j] = area.fixed[j] + (a * v[c] + b * u)
        fill_row_terms(area.family, area.link, area.y, area.weights, eta, NO_DISPERSION, rows)

        # h, and its slope and curvature in u once the clusters are eliminated
        value = -0.5 * u * u
        u_slope = -u
        u_curvature = 1.0
        for c in range(len(v)):
            loglik = 0.0
            score = 0.0
            observed = 0.0
            weight = 0.0
            weight_slope = 0.0
            for j in range(starts[c] - starts[0], starts[c + 1] - starts[0]):
                loglik += rows[LOGLIK, j]
                score += rows[SCORE, j]
                observed += rows[OBSERVED, j]
                weight += rows[WEIGHT, j]
                weight_slope += rows[WEIGHT_SLOPE, j]
            observed = max(observed, 0.0)
            sums[SCORE, c] = score
            sums[OBSERVED, c] = observed
            sums[WEIGHT, c] = weight
            sums[WEIGHT_SLOPE, c] = weight_slope
            passed_on = scales[c] / (1.0 + a * a * observed)
            value += scales[c] * (loglik - 0.5 * v[c] * v[c])
            u_slope += b * passed_on * (score + a * observed * v[c])
            u_curvature += b * b * passed_on * observed

        if not value >= best - _ROUNDING * (abs(best) + len(area.y)):
            # Take back half of the last step.
            length *= 0.5
            u -= length * u_step
            for c in range(len(v)):
                v[c] -= length * sums[_STEP, c]
            continue

        u_step = u_slope / u_curvature
        decrement = u_slope * u_slope / u_curvature
        largest_move = 0.0
        for c in range(len(v)):
            v_slope = a * sums[SCORE, c] - v[c]
            v_curvature = 1.0 + a * a * sums[OBSERVED, c]
            sums[_STEP, c] = (v_slope - a * b * sums[OBSERVED, c] * u_step) / v_curvature
            decrement += scales[c] * v_slope * v_slope / v_curvature
            largest_move = max(largest_move, abs(a * sums[_STEP, c] + b * u_step))
        if not decrement > tolerance:
            return u, value + 0.5 * decrement  # with what the untaken step would gain
        best = value
        length = min(1.0, _LONGEST_STEP / largest_move)
        u += length * u_step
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
    cluster_modes: Floats,
    area_modes: Floats,
    deviances: Floats,
    gradients: Floats,
    work: Floats,
    rows: Floats,
    sums: Floats,
) -> None:
    """Row r of `parameters` is (beta, a, b), for the response and the modes of row fits[r].

    The gradient is that of `general.laplace`, written out for an arrow matrix. With r_c = 1 / (1 + a^2 W_c), the
    determinant's part of the log-likelihood changes with W_c by s_c g_c, where

        g_c = -r_c (a^2 + b^2 r_c / (1 + b^2 I)) / 2

    is minus half the posterior variance of the cluster's effect. Each W_c moves with the mode, and the mode with every
    parameter. The adjoints solve Newton's equations for that gradient, with d_c = 1 + a^2 O_c:

        u* = b (sum of s_c g_c W'_c / d_c) / (1 + b^2 sum of s_c O_c / d_c),    v*_c = a (g_c W'_c - b O_c u*) / d_c.

    The derivative in a row's predictor is then s_c (score + g_c weight_slope - (a v*_c + b u*) observed). Those in a
    and b have three parts: through the predictors, through the equations of the mode, and through the determinant.
    """
    p = len(columns)
    cluster_sd_place = p
    area_sd_place = p + 1
    for r in range(len(parameters)):
        fit = fits[r]
        a = parameters[r, cluster_sd_place]
        b = parameters[r, area_sd_place]
        gradient = gradients[r]
        fill(gradient, 0.0)
        deviances[r] = 0.0
        for i in range(len(area_scales)):
            # The mode
            first = cluster_starts[i]
            last = cluster_starts[i + 1]
            starts = row_starts[first : last + 1]
            scales = cluster_scales[first:last]
            v = cluster_modes[fit, first:last]
            low = row_starts[first]
            high = row_starts[last]
            fixed = work[_FIXED, : high - low]
            eta = work[_ETA, : high - low]
            linear_predictor(columns, parameters[r, :p], offset, low, high, fixed)
            area = _Area(family, link, y[fit % len(y), low:high], weights[low:high], fixed, starts, scales)
            u, loglik = _area_mode(area, a, b, v, area_modes[fit, i], tolerance, eta, rows, sums)
            area_modes[fit, i] = u

            # The determinant, and the area's adjoint
            information = 0.0
            u_curvature = 1.0
            for c in range(len(v)):
                information += scales[c] * sums[WEIGHT, c] / (1.0 + a * a * sums[WEIGHT, c])
                u_curvature += b * b * scales[c] * sums[OBSERVED, c] / (1.0 + a * a * sums[OBSERVED, c])
            pivot = 1.0 + b * b * information
            u_adjoint = 0.0
            for c in range(len(v)):
                rest = 1.0 / (1.0 + a * a * sums[WEIGHT, c])
                loglik += 0.5 * scales[c] * math.log(rest)
                by_weight = -0.5 * rest * (a * a + b * b * rest / pivot)
                sums[_BY_WEIGHT, c] = by_weight
                u_adjoint += scales[c] * by_weight * sums[WEIGHT_SLOPE, c] / (1.0 + a * a * sums[OBSERVED, c])
            u_adjoint *= b / u_curvature

            # The gradient
            by_eta = eta
            by_a = 0.0
            by_b = -b * information / pivot
            for c in range(len(v)):
                score = sums[SCORE, c]
                observed = sums[OBSERVED, c]
                by_weight = sums[_BY_WEIGHT, c]
                through_weight = by_weight * sums[WEIGHT_SLOPE, c]
                v_adjoint = a * (through_weight - b * observed * u_adjoint) / (1.0 + a * a * observed)
                adjoint = a * v_adjoint + b * u_adjoint
                for j in range(starts[c] - low, starts[c + 1] - low):
                    of_row = rows[SCORE, j] + by_weight * rows[WEIGHT_SLOPE, j] - adjoint * rows[OBSERVED, j]
                    by_eta[j] = scales[c] * of_row
                by_effect = score + through_weight - adjoint * observed
                precision = sums[WEIGHT, c] / (1.0 + a * a * sums[WEIGHT, c])
                through_determinant = a * precision * (1.0 - b * b * precision / pivot)
                by_a += scales[c] * (by_effect * v[c] + score * v_adjoint - through_determinant)
                by_b += scales[c] * (by_effect * u + score * u_adjoint)
            to_deviance = -2.0 * area_scales[i]
            for k in range(p):
                gradient[k] += to_deviance * dot(by_eta, columns[k, low:high])
            gradient[cluster_sd_place] += to_deviance * by_a
            gradient[area_sd_place] += to_deviance * by_b
            deviances[r] += to_deviance * (loglik - 0.5 * math.log(pivot))
