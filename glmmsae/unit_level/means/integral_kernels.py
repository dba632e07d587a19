"""Each area's posterior as a quadrature rule, and sums over a census at the rule's nodes.

The rule is the trapezoid on equally spaced nodes through the mode. Unlike Gauss-Hermite it stays accurate when the
posterior is skewed or much wider than the inverse link's own bend.
"""

import math

from glmmsae.engines.intercept.area_kernels import (
    add_information,
    add_rows,
    area_loglik,
    area_mode,
    area_slopes,
    linear_predictor,
    open_area,
)
from glmmsae.families.links import LOG, LOGIT, link_terms
from glmmsae.families.row_terms import LOGISTIC, canonical_form, unit_terms
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import dot, exp_in_place, fill, helper, kernel

MODE, SCORE, INFORMATION, FIRST, STEP = range(5)
CHUNK = 512
MOST_NODES_A_SIDE = 2000
_SMALLEST_LOG_WEIGHT = -19.0
# The step must resolve both the density, in its standard deviations, and the link's bend, in the linear predictor.
NORMAL_STEP, SMOOTH_BEND_STEP, SHARP_BEND_STEP = 0.9, 0.55, 0.25


@kernel
def posterior_rules(
    family: int,
    link: int,
    columns: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats,
    starts: Ints,
    beta: Floats,
    sd: Floats,
    dispersion: Floats,
    summary: Floats,
    sums: Floats,
    cross_product: Floats,
    pointers: Ints,
    node_weights: Floats,
    rows: Floats,
    side: Floats,
) -> bool:
    """Rules are stored area by area, and within an area by replicate. False if `node_weights` is too short."""
    bend = SMOOTH_BEND_STEP if link == LOGIT or link == LOG else SHARP_BEND_STEP
    # Under a log link the mean's square grows as exp(2 b), which moves the mass that matters upwards.
    tilt = 2.0 if link == LOG else 0.0
    used = 0
    for i in range(len(starts) - 1):
        low, high = starts[i], starts[i + 1]
        eta, pull = rows[0, : high - low], rows[2, : high - low]
        for r in range(len(beta)):
            own = columns[r % len(columns)]
            linear_predictor(own, beta[r], offset, low, high, eta)
            area = open_area(
                family, link, dispersion[r], y[r % len(y), low:high], weights[low:high], eta, rows[1, : high - low]
            )
            u = area_mode(area, sd[r], 0.0 * sd[r])
            score, _, information, _ = area_slopes(area, sd[r] * u)
            fill(pull, 0.0)
            add_rows(area, sd[r] * u, 0.0, 0.0, 1.0, 0.0, pull)
            add_information(own, low, pull, rows[3], sums[i, r], cross_product[r])

            step = 1.0 / math.sqrt((1.0 + sd[r] ** 2 * max(information, 0.0)) / NORMAL_STEP**2 + (sd[r] / bend) ** 2)
            peak = area_loglik(area, sd[r] * u) - 0.5 * u * u
            middle = below = above = MOST_NODES_A_SIDE
            side[middle], mass = 1.0, 1.0
            for direction in range(-1, 2, 2):
                for k in range(1, MOST_NODES_A_SIDE if sd[r] > 0.0 else 0):
                    node = u + direction * k * step
                    log_weight = area_loglik(area, sd[r] * node) - 0.5 * node * node - peak
                    if not log_weight + tilt * sd[r] * max(node - u, 0.0) > _SMALLEST_LOG_WEIGHT:
                        break
                    side[middle + direction * k] = math.exp(log_weight)
                    mass += side[middle + direction * k]
                    below, above = min(below, middle + direction * k), max(above, middle + direction * k)
            if used + above - below + 1 > len(node_weights):
                return False
            for k in range(below, above + 1):
                node_weights[used] = side[k] / mass
                used += 1
            pointers[i * len(beta) + r + 1] = used
            summary[MODE, i, r], summary[SCORE, i, r], summary[INFORMATION, i, r] = (
                sd[r] * u,
                score,
                max(information, 0.0),
            )
            summary[FIRST, i, r], summary[STEP, i, r] = sd[r] * (u - (middle - below) * step), sd[r] * step
    return True


@helper
def _bounded_exp(values: Floats) -> None:
    for j in range(len(values)):
        values[j] = min(max(values[j], -150.0), 150.0)
    exp_in_place(values)


@helper
def _logit_nodes(
    odds: Floats, counts: Floats, first: float, step: float, weights: Floats, totals: Floats, slopes: Floats
) -> None:
    """Two nodes share one divide: 1/a and 1/b are b and a over their product."""
    scale, growth = math.exp(min(max(first, -150.0), 150.0)), math.exp(step)
    for k in range(0, len(weights), 2):
        paired = k + 1 < len(weights)
        next_scale = min(scale * growth, 1e65)
        weight, next_weight = weights[k], weights[k + 1] if paired else 0.0
        total, next_total = 0.0, 0.0
        for j in range(len(odds)):
            a, b = odds[j] * scale, odds[j] * next_scale
            shared = 1.0 / ((1.0 + a) * (1.0 + b))
            rest, next_rest = (1.0 + b) * shared, (1.0 + a) * shared
            mean, next_mean = counts[j] * (a * rest), counts[j] * (b * next_rest)
            total += mean
            next_total += next_mean
            slopes[j] += weight * (mean * rest) + next_weight * (next_mean * next_rest)
        totals[k] += total
        if paired:
            totals[k + 1] += next_total
        scale = min(next_scale * growth, 1e65)


@kernel
def integrate_cells(
    family: int,
    link: int,
    values: Floats,
    mass: Floats,
    noise: Floats,
    starts: Ints,
    beta: Floats,
    dispersion: Floats,
    variance_coefficients: Floats,
    first: Floats,
    step: Floats,
    pointers: Ints,
    weights: Floats,
    totals: Floats,
    slope_sums: Floats,
    variance_sums: Floats,
    gradients: Floats,
    rows: Floats,
) -> None:
    """Adds up, over each area's units: the mean at each node, and the posterior means of the link's slope, of the
    unit variance, and of the slope times X. All replicates use a chunk of cells while it is in the cache.

    `variance_coefficients` is (replicates, 3): those of 1, the mean and its square. It is empty for any other variance.
    """
    n_replicates, p = beta.shape[1], beta.shape[2]
    for i in range(len(starts) - 1):
        for low in range(starts[i], starts[i + 1], CHUNK):
            high = min(low + CHUNK, starts[i + 1])
            eta, slopes, counts = rows[0, : high - low], rows[1, : high - low], mass[low:high]
            noises = noise[low:high]
            for r in range(n_replicates):
                a, b = pointers[i * n_replicates + r], pointers[i * n_replicates + r + 1]
                linear_predictor(values, beta[i % len(beta), r], values[p], low, high, eta)
                fill(slopes, 0.0)
                variance = 0.0
                variance_per_slope = 0.0
                if canonical_form(family, link) == LOGISTIC:
                    variance_per_slope = 1.0
                    _bounded_exp(eta)
                    _logit_nodes(eta, counts, first[i, r], step[i, r], weights[a:b], totals[a:b], slopes)
                elif link == LOG and len(variance_coefficients) > 0:
                    constant = variance_coefficients[r, 0]
                    variance_per_slope = variance_coefficients[r, 1]  # the slope is the mean
                    square = variance_coefficients[r, 2]
                    _bounded_exp(eta)
                    exposure, once, twice = dot(counts, eta), 0.0, 0.0
                    for k in range(a, b):
                        scale = math.exp(min(first[i, r] + (k - a) * step[i, r], 150.0))
                        totals[k] += exposure * scale
                        once, twice = once + weights[k] * scale, twice + weights[k] * scale * scale
                    for j in range(len(eta)):
                        slopes[j] = counts[j] * eta[j] * once
                        variance += counts[j] * noises[j] * (constant + square * eta[j] * eta[j] * twice)
                else:
                    for k in range(a, b):
                        for j in range(len(eta)):
                            node = eta[j] + first[i, r] + (k - a) * step[i, r]
                            mean, rest, slope, _ = link_terms(link, node)
                            unit = unit_terms(family, link, mean, node, mean, rest, dispersion[r])  # at any y
                            totals[k] += counts[j] * mean
                            slopes[j] += weights[k] * counts[j] * slope
                            variance += weights[k] * counts[j] * noises[j] * unit.variance
                slope_sum, noisy_sum = 0.0, 0.0
                for j in range(len(slopes)):
                    slope_sum += slopes[j]
                    noisy_sum += slopes[j] * noises[j]
                slope_sums[i, r] += slope_sum
                variance_sums[i, r] += variance + variance_per_slope * noisy_sum
                for c in range(gradients.shape[2]):
                    gradients[i, r, c] += dot(slopes, values[c, low:high])
