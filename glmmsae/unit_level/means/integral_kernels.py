"""Each area's posterior as a quadrature rule, and sums over a census at the rule's nodes.

The rule is the trapezoid on equally spaced nodes through the mode. Unlike Gauss-Hermite it stays accurate when the
posterior is skewed or much wider than the inverse link's own bend. `integrals.py` gives the arrays' shapes.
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

CHUNK = 512  # cells whose columns stay in the cache while every fit uses them
SAMPLE_SCRATCH_ROWS = 4
_ETA, _ODDS, _ROW_INFORMATION, _WORK = range(SAMPLE_SCRATCH_ROWS)
_CONSTANT, _LINEAR, _SQUARE = range(3)  # the columns of `variance_coefficients`

# A step must resolve both the density and the link's bend. With these the rule is within 1e-6 of brute force.
NORMAL_STEP = 0.9  # in the density's standard deviations
SMOOTH_BEND_STEP = 0.55  # in the linear predictor, under the logit and log links
SHARP_BEND_STEP = 0.25  # the same under the others, whose tails fall faster
MOST_NODES_A_SIDE = 2000  # ends a rule whose variance has run off
_SMALLEST_LOG_WEIGHT = -19.0  # against the mode's: a normal density gets there 6.2 standard deviations out

_LARGEST_EXPONENT = 150.0  # a product of four such exponentials is finite
_LARGEST_SCALE = 1e65  # about exp(150)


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
    sds: Floats,
    dispersion: Floats,
    modes: Floats,
    information: Floats,
    sums: Floats,
    cross_product: Floats,
    first: Floats,
    steps: Floats,
    pointers: Ints,
    node_weights: Floats,
    row_space: Floats,
    node_space: Floats,
) -> bool:
    """Fills in the arrays from `modes` to `node_weights`. It returns False if the last is too short.

    The work is in u = b / σ, whose log posterior is the area's log-likelihood less u²/2. At the mode that has the
    curvature 1 + σ²I. The density alone would allow a step of NORMAL_STEP / √(1 + σ²I), and the link alone one of
    its bend's step / σ. The two are combined by adding their inverse squares.
    """
    n_fits = len(beta)
    bend_step = SMOOTH_BEND_STEP if link == LOGIT or link == LOG else SHARP_BEND_STEP
    # Under a log link the mean's square grows as exp(2 b), which moves the mass that matters upwards.
    tilt = 2.0 if link == LOG else 0.0
    used = 0
    for i in range(len(starts) - 1):
        low = starts[i]
        high = starts[i + 1]
        eta = row_space[_ETA, : high - low]
        odds = row_space[_ODDS, : high - low]
        row_information = row_space[_ROW_INFORMATION, : high - low]
        for fit in range(n_fits):
            sd = sds[fit]
            own_columns = columns[fit % len(columns)]
            own_y = y[fit % len(y), low:high]

            # The mode, and the working linear model there.
            linear_predictor(own_columns, beta[fit], offset, low, high, eta)
            area = open_area(family, link, dispersion[fit], own_y, weights[low:high], eta, odds)
            u = area_mode(area, sd, u=0.0)
            mode = sd * u
            _score, _observed, area_information, _slope = area_slopes(area, mode)
            area_information = max(area_information, 0.0)
            fill(row_information, 0.0)
            add_rows(area, mode, of_score=0.0, of_observed=0.0, of_weight=1.0, of_slope=0.0, out=row_information)
            add_information(own_columns, low, row_information, row_space[_WORK], sums[i, fit], cross_product[fit])
            modes[i, fit] = mode
            information[i, fit] = area_information

            # The density over the mode's, at nodes that go down and then up until it no longer matters.
            curvature = 1.0 + sd**2 * area_information
            step = 1.0 / math.sqrt(curvature / NORMAL_STEP**2 + (sd / bend_step) ** 2)
            peak = area_loglik(area, mode) - 0.5 * u * u
            middle = lowest = highest = MOST_NODES_A_SIDE
            node_space[middle] = 1.0
            mass = 1.0
            reach = MOST_NODES_A_SIDE if sd > 0.0 else 0
            for direction in range(-1, 2, 2):
                for k in range(1, reach):
                    node = u + direction * k * step
                    log_weight = area_loglik(area, sd * node) - 0.5 * node * node - peak
                    if not log_weight + tilt * sd * max(node - u, 0.0) > _SMALLEST_LOG_WEIGHT:
                        break
                    place = middle + direction * k
                    node_space[place] = math.exp(log_weight)
                    mass += node_space[place]
                    lowest = min(lowest, place)
                    highest = max(highest, place)

            # The rule, in b.
            if used + highest - lowest + 1 > len(node_weights):
                return False
            for place in range(lowest, highest + 1):
                node_weights[used] = node_space[place] / mass
                used += 1
            pointers[i * n_fits + fit + 1] = used
            first[i, fit] = sd * (u - (middle - lowest) * step)
            steps[i, fit] = sd * step
    return True


@helper
def _bounded_exp(values: Floats) -> None:
    for j in range(len(values)):
        values[j] = min(max(values[j], -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    exp_in_place(values)


@helper
def _logit_nodes(
    odds: Floats, mass: Floats, first: float, step: float, weights: Floats, totals: Floats, slopes: Floats
) -> None:
    """Adds the cells' Σμ to each node's total, and the rule's mean of μ(1 - μ) to each cell's slope.

    A cell's odds at the node b are o = `odds` exp(b), and then 1 - μ = 1/(1 + o). Two nodes share one divide, since
    1/a and 1/c are c and a over their product.
    """
    scale = math.exp(min(max(first, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
    growth = math.exp(step)
    for k in range(0, len(weights), 2):
        has_next = k + 1 < len(weights)
        next_scale = min(scale * growth, _LARGEST_SCALE)
        weight = weights[k]
        next_weight = weights[k + 1] if has_next else 0.0
        total = 0.0
        next_total = 0.0
        for j in range(len(odds)):
            node_odds = odds[j] * scale
            next_odds = odds[j] * next_scale
            shared = 1.0 / ((1.0 + node_odds) * (1.0 + next_odds))
            rest = (1.0 + next_odds) * shared
            next_rest = (1.0 + node_odds) * shared
            successes = mass[j] * (node_odds * rest)
            next_successes = mass[j] * (next_odds * next_rest)
            total += successes
            next_total += next_successes
            slopes[j] += weight * (successes * rest) + next_weight * (next_successes * next_rest)
        totals[k] += total
        if has_next:
            totals[k + 1] += next_total
        scale = min(next_scale * growth, _LARGEST_SCALE)


@kernel
def integrate_cells(
    family: int,
    link: int,
    columns: Floats,
    offset: Floats,
    mass: Floats,
    noise: Floats,
    starts: Ints,
    beta: Floats,
    dispersion: Floats,
    variance_coefficients: Floats,
    first: Floats,
    steps: Floats,
    pointers: Ints,
    node_weights: Floats,
    totals: Floats,
    slope_sums: Floats,
    variance_sums: Floats,
    gradients: Floats,
    eta_space: Floats,
    slope_space: Floats,
) -> None:
    """Adds to `totals`, `slope_sums`, `variance_sums` and `gradients`, which are the fields of `CellSums`.

    `variance_coefficients` is (fits, 3): those of 1, the mean and its square. It is empty for any other variance.
    Each of the three routes adds to the nodes' totals, and sets each cell's mass times its mean slope. The part of a
    unit's variance that is a multiple of its slope is summed from those, in `variance_per_slope`.
    """
    _, n_fits, _ = beta.shape
    for i in range(len(starts) - 1):
        for low in range(starts[i], starts[i + 1], CHUNK):
            high = min(low + CHUNK, starts[i + 1])
            eta = eta_space[: high - low]
            slopes = slope_space[: high - low]
            masses = mass[low:high]
            noises = noise[low:high]
            for fit in range(n_fits):
                begin = pointers[i * n_fits + fit]
                end = pointers[i * n_fits + fit + 1]
                weights = node_weights[begin:end]
                node_totals = totals[begin:end]
                lowest = first[i, fit]
                step = steps[i, fit]
                linear_predictor(columns, beta[i % len(beta), fit], offset, low, high, eta)
                fill(slopes, 0.0)
                variance = 0.0
                variance_per_slope = 0.0

                if canonical_form(family, link) == LOGISTIC:
                    variance_per_slope = 1.0  # both are μ(1 - μ)
                    _bounded_exp(eta)
                    _logit_nodes(eta, masses, lowest, step, weights, node_totals, slopes)

                elif link == LOG and len(variance_coefficients) > 0:
                    # μ = exp(eta) exp(b), so the sums over the cells and over the nodes are taken apart.
                    constant = variance_coefficients[fit, _CONSTANT]
                    variance_per_slope = variance_coefficients[fit, _LINEAR]  # the slope is the mean
                    square = variance_coefficients[fit, _SQUARE]
                    _bounded_exp(eta)
                    total_at_zero = dot(masses, eta)
                    mean_scale = 0.0
                    mean_squared_scale = 0.0
                    for k in range(len(weights)):
                        scale = math.exp(min(lowest + k * step, _LARGEST_EXPONENT))
                        node_totals[k] += total_at_zero * scale
                        mean_scale += weights[k] * scale
                        mean_squared_scale += weights[k] * scale * scale
                    for j in range(len(eta)):
                        slopes[j] = masses[j] * eta[j] * mean_scale
                        variance += masses[j] * noises[j] * (constant + square * eta[j] * eta[j] * mean_squared_scale)

                else:
                    for k in range(len(weights)):
                        for j in range(len(eta)):
                            predictor = eta[j] + lowest + k * step
                            mean, rest, slope, _curve = link_terms(link, predictor)
                            unit = unit_terms(family, link, mean, predictor, mean, rest, dispersion[fit])  # at any y
                            node_totals[k] += masses[j] * mean
                            slopes[j] += weights[k] * masses[j] * slope
                            variance += weights[k] * masses[j] * noises[j] * unit.variance

                slope_sum = 0.0
                noisy_slope_sum = 0.0
                for j in range(len(slopes)):
                    slope_sum += slopes[j]
                    noisy_slope_sum += slopes[j] * noises[j]
                slope_sums[i, fit] += slope_sum
                variance_sums[i, fit] += variance + variance_per_slope * noisy_slope_sum
                gradient = gradients[i, fit]
                for c in range(len(gradient)):
                    gradient[c] += dot(slopes, columns[c, low:high])
