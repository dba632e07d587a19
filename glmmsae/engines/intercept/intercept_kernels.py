"""The random-intercept GLMM: its Laplace or adaptive Gauss-Hermite likelihood, exact gradient and optimiser.

A vector of parameters is the p whitened coefficients and then sd. The likelihood is even in sd, so the search needs no
bound. Each compiled helper costs compile time, so the steps of a function here are marked by comments.
"""

import math
from typing import NamedTuple

import numpy as np

from glmmsae.engines.intercept.area_kernels import (
    NO_DISPERSION,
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

# The rows of the scratch arrays: `rows` is as long as the largest area, and `vectors` as the parameters.
N_ROWS = 4
_ETA, _ODDS, _BY_ETA, _WEIGHTED_COLUMN = range(N_ROWS)
N_VECTORS = 6
_STEP, _TRIAL, _TRIAL_GRADIENT, _GRADIENT_CHANGE, _IMAGE, _COLUMN_SUMS = range(N_VECTORS)

# For the likelihood.
_FURTHEST_WARM_MODE = 40.0  # in standard deviations; one further out is left from a wild trial step
_NEGLIGIBLE_SHARE = 1e-18  # a node with less is lost in rounding, and its score may be infinite
_LEAST_SD_CURVATURE = 0.3  # as a share of the expected one, since the observed one can be negative
_CURVATURE_AT_ZERO = 1e-6  # as a share of the information, where the expected curvature in sd vanishes

# For Newton's step. A ridge grows until the Hessian can be factored.
_FIRST_RIDGE = 1e-13  # as a share of each diagonal entry
_RIDGE_FOR_ZEROS = 1e-3  # stands in for a diagonal entry of zero
_RIDGE_GROWTH = 30.0
_MOST_RIDGES = 40

# For the search.
_LEAST_SEEN_CURVATURE = 1e-3  # as a share of the assumed one; an update with less would be nearly singular
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
_ROUNDING = 1e-13  # of the objective, as a share of its size plus the number of rows
_BACKTRACK = 0.4  # what a failed step's length is multiplied by
_SHORTEST_STEP = 1e-16  # as a share of the first length tried
_ACCEPTABLE = 1e-7  # the decrement, where rounding stops further progress
_LONGEST_STEP = 5.0  # in all parameters: a parabola says little of a logit or a log further off
_FREE_SD_STEP = 0.5  # sd may move by this, or by its own size
_FAR_DECREMENT = 4.0  # two standard errors from the peak, beyond which the Hessian is computed afresh
_FAR_SD_STEP = 0.3  # likewise after a step in sd of this share of its size


class _Sample(NamedTuple):
    """One fit's data, with the rows sorted by area."""

    family: int  # its kernel code
    link: int  # likewise
    adjusted: bool  # whether the likelihood is multiplied by sd
    columns: Floats  # (p, rows): X whitened
    y: Floats  # (rows,)
    weights: Floats  # (rows,)
    offset: Floats  # (rows,)
    starts: Ints  # (areas + 1,): where each area's rows begin
    nodes: Floats  # (nodes,): x; a single one is Laplace's approximation
    log_weights: Floats  # (nodes,): log c, as `product_rule` gives them


class _Space(NamedTuple):
    """What an evaluation writes to."""

    modes: Floats  # (areas,): in standard deviations; they are also the next start
    rows: Floats  # (N_ROWS, the largest area's rows)
    shares: Floats  # (nodes,)
    column_sums: Floats  # (p,)


@helper
def _evaluate(
    sample: _Sample, space: _Space, parameters: Floats, gradient: Floats, hessian: Floats, with_hessian: bool
) -> float:
    """Minus the log-likelihood, without its constant. Sets its gradient, and if asked a Hessian's lower triangle.

    An area has h(u) = loglik(sd u) - u^2 / 2, with the mode m. Write S, O, W and W' for its `AreaSlopes` there, and
    C = 1 + sd^2 W for the curvature. With the nodes u_k = m + x_k / sqrt(C), its log-likelihood is

        log(sum of c_k exp h(u_k)) - log(C) / 2.

    Let E average over the nodes by their shares of that sum. At fixed nodes, the derivative is E[score] in a row's
    predictor and E[score u] in sd. The nodes also follow C and m, in which the derivatives are

        by_curvature = -(1 + E[h'(u) (u - m)]) / (2 C),    E[h'(u)] + by_curvature sd^3 W'.

    The mode solves sd S = m, so it moves by the change in sd S at a fixed m, over 1 + sd^2 O. That change is
    -sd observed for a row's predictor, and S - sd m O for sd. The adjoint is the derivative in m over the same divisor.

    The Hessian is that of the linear model with the rows' weights w. With g = sd^2 W / C, an area adds

        in beta:  X'WX - sd^2 X'w w'X / C,    across:  2 sd S X'w / C,    in sd:  W (1 - 2 g) / C + S^2 (4 g - 1),

    and the last has the mean 2 g W / C.
    """
    columns = sample.columns
    nodes = sample.nodes
    modes = space.modes
    shares = space.shares
    column_sums = space.column_sums
    p = len(parameters) - 1
    sd = parameters[p]
    fill(gradient, 0.0)
    if with_hessian:
        for c in range(p + 1):
            fill(hessian[c], 0.0)
    value = 0.0
    expected_sd_curvature = 0.0
    for i in range(len(modes)):
        # The mode
        low = sample.starts[i]
        high = sample.starts[i + 1]
        eta = space.rows[_ETA, : high - low]
        odds = space.rows[_ODDS, : high - low]
        by_eta = space.rows[_BY_ETA, : high - low]
        linear_predictor(columns, parameters[:p], sample.offset, low, high, eta)
        y = sample.y[low:high]
        area = open_area(sample.family, sample.link, NO_DISPERSION, y, sample.weights[low:high], eta, odds)
        start = modes[i] if abs(modes[i]) < _FURTHEST_WARM_MODE else 0.0
        mode = area_mode(area, sd, start)
        modes[i] = mode
        score, observed, weight, weight_slope = area_slopes(area, sd * mode)
        curvature = 1.0 + sd * sd * weight
        peak = area_loglik(area, sd * mode) - 0.5 * mode * mode

        # The averages over the nodes. Laplace's only node is the mode.
        fill(by_eta, 0.0)
        mass = 1.0  # the sum of c_k exp(h(u_k) - peak)
        mean_slope = 0.0  # E[h'(u)]
        mean_outward_slope = 0.0  # E[h'(u) (u - m)]
        mean_score_by_node = score * mode  # E[score u]
        share_of_mode = 1.0  # what remains to be added of the rows' E[score]
        if len(nodes) > 1:
            spread = 1.0 / math.sqrt(curvature)
            mass = 0.0
            mean_score_by_node = 0.0
            share_of_mode = 0.0
            for k in range(len(nodes)):
                node = mode + spread * nodes[k]
                shares[k] = math.exp(sample.log_weights[k] + area_loglik(area, sd * node) - 0.5 * node * node - peak)
                mass += shares[k]
            for k in range(len(nodes)):
                node = mode + spread * nodes[k]
                share = shares[k] / mass
                if share > _NEGLIGIBLE_SHARE:
                    node_score = area_slopes(area, sd * node).score
                    shared_slope = share * (sd * node_score - node)
                    mean_slope += shared_slope
                    mean_outward_slope += shared_slope * spread * nodes[k]
                    mean_score_by_node += share * node_score * node
                    add_rows(area, sd * node, of_score=share, of_observed=0.0, of_weight=0.0, of_slope=0.0, out=by_eta)
        value -= peak + math.log(mass / math.sqrt(curvature))

        # The gradient
        by_curvature = -0.5 * (1.0 + mean_outward_slope) / curvature
        adjoint = (mean_slope + by_curvature * sd**3 * weight_slope) / (1.0 + sd * sd * observed)
        add_rows(
            area,
            sd * mode,
            of_score=share_of_mode,
            of_observed=-adjoint * sd,
            of_weight=0.0,
            of_slope=by_curvature * sd * sd,
            out=by_eta,
        )
        for c in range(p):
            gradient[c] -= dot(by_eta, columns[c, low:high])
        through_curvature = by_curvature * sd * (sd * weight_slope * mode + 2.0 * weight)
        through_mode = adjoint * (score - sd * mode * observed)
        gradient[p] -= mean_score_by_node + through_curvature + through_mode

        if with_hessian:
            row_weights = by_eta
            fill(row_weights, 0.0)
            add_rows(area, sd * mode, of_score=0.0, of_observed=0.0, of_weight=1.0, of_slope=0.0, out=row_weights)
            add_information(columns, low, row_weights, space.rows[_WEIGHTED_COLUMN], column_sums, hessian)
            for c in range(p):
                add_multiple(hessian[c, : c + 1], -sd * sd * column_sums[c] / curvature, column_sums)
            add_multiple(hessian[p, :p], 2.0 * sd * score / curvature, column_sums)
            shrink = sd * sd * weight / curvature
            hessian[p, p] += weight * (1.0 - 2.0 * shrink) / curvature + score * score * (4.0 * shrink - 1.0)
            expected_sd_curvature += weight * (2.0 * shrink + _CURVATURE_AT_ZERO) / curvature
    if with_hessian:
        hessian[p, p] = max(hessian[p, p], _LEAST_SD_CURVATURE * expected_sd_curvature)
        if sample.adjusted:
            hessian[p, p] += 1.0 / (sd * sd)
    if sample.adjusted:
        value -= math.log(abs(sd))
        gradient[p] -= 1.0 / sd
    return value


@helper
def _newton_step(hessian: Floats, gradient: Floats, factor: Floats, step: Floats) -> None:
    """Sets `step` to -(H + ridge)^-1 g. `factor` is scratch space."""
    size = len(step)
    ridge = _FIRST_RIDGE
    for _ in range(_MOST_RIDGES):
        for c in range(size):
            assign(factor[c], hessian[c])
            factor[c, c] += ridge * abs(hessian[c, c]) + _RIDGE_FOR_ZEROS * ridge
        if cholesky(factor, size):
            break
        ridge *= _RIDGE_GROWTH
    fill(step, 0.0)
    add_multiple(step, -1.0, gradient)
    cholesky_solve(factor, step)


@helper
def _bfgs_update(hessian: Floats, step: Floats, change: Floats, image: Floats) -> bool:
    """H += y y' / (s'y) - H s s'H / (s'H s) on the lower triangle, for the step s and the gradient's change y.

    False, with no update, where the step saw no positive curvature. `image` is scratch space for H s.
    """
    for c in range(len(step)):
        image[c] = dot(hessian[c, : c + 1], step)
        add_multiple(image[:c], step[c], hessian[c])
    seen = dot(step, change)
    assumed = dot(step, image)
    if not (assumed > 0.0 and seen > _LEAST_SEEN_CURVATURE * assumed):
        return False
    for c in range(len(step)):
        add_multiple(hessian[c, : c + 1], change[c] / seen, change)
        add_multiple(hessian[c, : c + 1], -image[c] / assumed, image)
    return True


@helper
def _minimise(
    sample: _Sample,
    space: _Space,
    parameters: Floats,
    gradient: Floats,
    vectors: Floats,
    hessian: Floats,
    factor: Floats,
    tolerance: float,
    max_steps: int,
) -> tuple[float, bool]:
    """Moves `parameters` to the minimum of `_evaluate`. Returns the value there, and whether the search converged.

    It takes Newton steps on the working Hessian while far away, and then BFGS steps, until the decrement g'H^-1 g is
    below `tolerance`. That is the squared distance to the peak, in standard errors.

    The likelihood is evaluated at one place, since each call is inlined at a cost in compile time. So the start is a
    trial step of length zero, and so is the return to the last point after a line search has failed.
    """
    step = vectors[_STEP]
    trial = vectors[_TRIAL]
    trial_gradient = vectors[_TRIAL_GRADIENT]
    change = vectors[_GRADIENT_CHANGE]
    p = len(parameters) - 1
    fill(step, 0.0)
    value = np.inf
    decrement = 0.0
    length = 0.0
    shortest = 0.0
    n_steps = 0
    wants_hessian = max_steps > 0
    while True:
        # Try the step, and shorten it if it gains too little.
        assign(trial, parameters)
        add_multiple(trial, length, step)
        trial_value = _evaluate(sample, space, trial, trial_gradient, hessian, wants_hessian)
        if length == 0.0 and n_steps > 0:
            return trial_value, decrement < _ACCEPTABLE
        rounding = _ROUNDING * (abs(value) + len(sample.y))
        if n_steps > 0 and not trial_value <= value - _SUFFICIENT_GAIN * length * decrement + rounding:
            length = _BACKTRACK * length if length > shortest else 0.0
            continue

        # Take it.
        for c in range(len(step)):
            step[c] *= length
            change[c] = trial_gradient[c] - gradient[c]
        update_failed = False
        if n_steps > 0 and not wants_hessian:
            update_failed = not _bfgs_update(hessian, step, change, vectors[_IMAGE])
        assign(parameters, trial)
        assign(gradient, trial_gradient)
        value = trial_value
        if n_steps == max_steps:
            return value, False

        # Choose the next.
        _newton_step(hessian, gradient, factor, step)
        decrement = -dot(step, gradient)
        if not decrement > tolerance:
            return value, decrement <= tolerance and abs(value) < np.inf
        sd = abs(parameters[p])
        sd_step = abs(step[p])
        length = min(1.0, _LONGEST_STEP / math.sqrt(dot(step, step)), max(_FREE_SD_STEP, sd) / sd_step)
        wants_hessian = update_failed or decrement > _FAR_DECREMENT or length * sd_step > _FAR_SD_STEP * sd
        shortest = _SHORTEST_STEP * length
        n_steps += 1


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
    vectors: Floats,
    hessian: Floats,
    factor: Floats,
    shares: Floats,
) -> None:
    """Fits a batch from the starting `parameters`, in place. Each data array has one entry per fit, or one for all.

    The arguments from `parameters` to `converged` are those of `InterceptFits`, and the rest are scratch space.
    """
    p = columns.shape[1]
    for r in range(len(parameters)):
        sample = _Sample(
            family=family,
            link=link,
            adjusted=adjusted,
            columns=columns[r % len(columns)],
            y=y[r % len(y)],
            weights=weights[r % len(weights)],
            offset=offset[r % len(offset)],
            starts=starts,
            nodes=nodes,
            log_weights=log_weights,
        )
        space = _Space(modes=modes[r], rows=rows, shares=shares, column_sums=vectors[_COLUMN_SUMS, :p])
        values[r], converged[r] = _minimise(
            sample, space, parameters[r], gradients[r], vectors, hessian, factor, tolerance, max_steps
        )
