"""The random-intercept GLMM: its Laplace or adaptive Gauss-Hermite likelihood, exact gradient and optimiser.

Parameters are (beta, sd). The likelihood is even in sd, so the search needs no bound.
"""

import math
from typing import Any

import numpy as np

from glmmsae.engines.intercept.area_kernels import (
    add_information,
    add_rows,
    area_loglik,
    area_mode,
    area_slopes,
    linear_predictor,
    open_area,
)
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.jit import add_multiple, assign, cholesky, cholesky_solve, dot, fill, helper, kernel

Bundle = tuple[Any, ...]


@helper
def _evaluate(
    data: Bundle, space: Bundle, parameters: Floats, gradient: Floats, hessian: Floats, curved: bool
) -> float:
    """Minus the log-likelihood and its gradient; if `curved`, also the Hessian of the working linear model."""
    family, link, adjusted, columns, y, weights, offset, starts, nodes, log_weights = data
    modes, rows, shares, sums = space
    p, sd = len(parameters) - 1, parameters[-1]
    fill(gradient, 0.0)
    if curved:
        for c in range(p + 1):
            fill(hessian[c], 0.0)
    value, expected = 0.0, 0.0
    for i in range(len(modes)):
        low, high = starts[i], starts[i + 1]
        eta, pull = rows[0, : high - low], rows[2, : high - low]
        linear_predictor(columns, parameters[:p], offset, low, high, eta)
        area = open_area(family, link, 1.0, y[low:high], weights[low:high], eta, rows[1, : high - low])
        u = modes[i] = area_mode(area, sd, modes[i] if abs(modes[i]) < 40.0 else 0.0)
        score, observed, information, slope = area_slopes(area, sd * u)
        curvature = 1.0 + sd * sd * information
        peak = area_loglik(area, sd * u) - 0.5 * u * u
        fill(pull, 0.0)

        # The nodes follow the mode and the curvature, so the gradient has a term for each of the two.
        along_mode, along_spread, along_sd, mass, at_mode = 0.0, 0.0, score * u, 1.0, 1.0
        if len(nodes) > 1:
            spread, mass, along_sd, at_mode = 1.0 / math.sqrt(curvature), 0.0, 0.0, 0.0
            for k in range(len(nodes)):
                node = u + spread * nodes[k]
                shares[k] = math.exp(log_weights[k] + area_loglik(area, sd * node) - 0.5 * node * node - peak)
                mass += shares[k]
            for k in range(len(nodes)):
                node, share = u + spread * nodes[k], shares[k] / mass
                if share > 1e-18:
                    node_score = area_slopes(area, sd * node)[0]
                    along_mode += share * (sd * node_score - node)
                    along_spread += share * (sd * node_score - node) * spread * nodes[k]
                    along_sd += share * node_score * node
                    add_rows(area, sd * node, share, 0.0, 0.0, 0.0, pull)
        of_curvature = -0.5 * (1.0 + along_spread) / curvature
        of_mode = (along_mode + of_curvature * sd**3 * slope) / (1.0 + sd * sd * observed)
        add_rows(area, sd * u, at_mode, -of_mode * sd, 0.0, of_curvature * sd * sd, pull)
        for c in range(p):
            gradient[c] -= dot(pull, columns[c, low:high])
        gradient[p] -= (
            along_sd + of_curvature * sd * (sd * slope * u + 2.0 * information) + of_mode * (score - sd * u * observed)
        )
        value -= peak + math.log(mass / math.sqrt(curvature))

        if curved:
            fill(pull, 0.0)
            add_rows(area, sd * u, 0.0, 0.0, 1.0, 0.0, pull)
            add_information(columns, low, pull, rows[3], sums, hessian)
            for c in range(p):
                add_multiple(hessian[c, : c + 1], -sd * sd * sums[c] / curvature, sums)
            add_multiple(hessian[p, :p], 2.0 * sd * score / curvature, sums)
            shrink = sd * sd * information / curvature
            hessian[p, p] += information * (1.0 - 2.0 * shrink) / curvature + score * score * (4.0 * shrink - 1.0)
            expected += information * (2.0 * shrink + 1e-6) / curvature
    if curved:
        hessian[p, p] = max(hessian[p, p], 0.3 * expected) + (1.0 / (sd * sd) if adjusted else 0.0)
    if adjusted:
        value -= math.log(abs(sd))
        gradient[p] -= 1.0 / sd
    return value


@helper
def _newton_step(hessian: Floats, gradient: Floats, factor: Floats, step: Floats) -> None:
    size, ridge = len(step), 1e-13
    for _ in range(40):
        for c in range(size):
            assign(factor[c], hessian[c])
            factor[c, c] += ridge * abs(hessian[c, c]) + 1e-3 * ridge
        if cholesky(factor, size):
            break
        ridge *= 30.0
    fill(step, 0.0)
    add_multiple(step, -1.0, gradient)
    cholesky_solve(factor, step)


@helper
def _bfgs_update(hessian: Floats, step: Floats, change: Floats, image: Floats) -> bool:
    """Updates the lower triangle. False, with no update, where the step saw no positive curvature."""
    for c in range(len(step)):
        image[c] = dot(hessian[c, : c + 1], step)
        add_multiple(image[:c], step[c], hessian[c])
    seen, assumed = dot(step, change), dot(step, image)
    if not (assumed > 0.0 and seen > 1e-3 * assumed):
        return False
    for c in range(len(step)):
        add_multiple(hessian[c, : c + 1], change[c] / seen, change)
        add_multiple(hessian[c, : c + 1], -image[c] / assumed, image)
    return True


@helper
def _minimise(
    data: Bundle,
    space: Bundle,
    parameters: Floats,
    gradient: Floats,
    work: Floats,
    matrices: Floats,
    tolerance: float,
    max_steps: int,
) -> tuple[float, bool]:
    """Newton steps on the working Hessian while far away, then BFGS, until the squared distance in standard errors is
    below `tolerance`. The likelihood is evaluated at one place, since each call is inlined at a cost in compile time.
    """
    step, trial, trial_gradient, change, image = work[0], work[1], work[2], work[3], work[4]
    hessian, factor = matrices[0], matrices[1]
    fill(step, 0.0)
    value, decrement, length, steps, refresh = np.inf, 0.0, 0.0, 0, max_steps > 0
    shortest = 0.0
    while True:
        assign(trial, parameters)
        add_multiple(trial, length, step)
        trial_value = _evaluate(data, space, trial, trial_gradient, hessian, refresh)
        if length == 0.0 and steps > 0:
            return trial_value, decrement < 1e-7
        # The slack admits steps whose gain is below the rounding of a large log-likelihood.
        if steps > 0 and not trial_value <= value - 1e-4 * length * decrement + 1e-13 * (abs(value) + len(data[4])):
            length = 0.4 * length if length > shortest else 0.0
            continue
        for c in range(len(step)):
            step[c], change[c] = length * step[c], trial_gradient[c] - gradient[c]
        refresh = steps > 0 and not refresh and not _bfgs_update(hessian, step, change, image)
        assign(parameters, trial)
        assign(gradient, trial_gradient)
        value = trial_value
        if steps == max_steps:
            return value, False
        _newton_step(hessian, gradient, factor, step)
        decrement = -dot(step, gradient)
        if not decrement > tolerance:
            return value, decrement <= tolerance and abs(value) < np.inf
        sd = abs(parameters[-1])
        length = min(1.0, 5.0 / math.sqrt(dot(step, step)), max(0.5, sd) / abs(step[-1]))
        refresh = refresh or decrement > 4.0 or length * abs(step[-1]) > 0.3 * sd
        steps, shortest = steps + 1, 1e-16 * length


@kernel
def fit_intercept_models(
    family: int,
    link: int,
    adjusted: bool,
    columns: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats,
    starts: Ints,
    nodes: Floats,
    log_weights: Floats,
    tolerance: float,
    max_steps: int,
    parameters: Floats,
    gradients: Floats,
    values: Floats,
    modes: Floats,
    converged: Bools,
    rows: Floats,
    work: Floats,
    matrices: Floats,
    shares: Floats,
) -> None:
    """Fits a batch from the starting `parameters`. Each data array has one entry per fit, or one for all."""
    for r in range(len(parameters)):
        data = (
            family,
            link,
            adjusted,
            columns[r % len(columns)],
            y[r % len(y)],
            weights[r % len(weights)],
            offset[r % len(offset)],
            starts,
            nodes,
            log_weights,
        )
        space = (modes[r], rows, shares, work[5, :-1])
        values[r], converged[r] = _minimise(
            data, space, parameters[r], gradients[r], work, matrices, tolerance, max_steps
        )
