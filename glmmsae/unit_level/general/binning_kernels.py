"""Spreads an area's linear predictors over a grid, so that nothing after it depends on the census's size.

Each bin keeps its weight and first three moments, and hands them to four points of the grid. The sum of any smooth
function over the points then has an error of the order of the step's fourth power. Lengths here are in steps.
"""

import math

import numpy as np

from glmmsae.engines.intercept.area_kernels import linear_predictor
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import add_four, add_multiple, fill, helper, kernel

CHUNK = 512  # cells whose predictors stay in the cache between the loops over them
NODE, MARGINAL, SQUARED = range(3)  # the columns of `passes`

_MOMENTS = 4  # of a bin: Σw, Σwf, Σwf² and Σwf³, where f is a cell's distance above the bin's lower point
_WEIGHINGS = 2  # by the cells' mass, and by their squared weights
_BIN_SIZE = _WEIGHINGS * _MOMENTS
_TOP_MARGIN = 2.000001  # the highest bin needs two points above its lower one

_NARROW_VARIANCE = 0.64  # below a standard deviation of 0.8, a density's values at the points miss its moments
_NARROW_REACH = 2  # five points can have a given weight and four given moments
_NORMAL_REACH = 5.2  # standard deviations: 2e-7 of the mass lies beyond


def one_pass(node: float = 0.0, marginal: bool = False, squared: bool = False) -> tuple[float, float, float]:
    """A row of `passes`."""
    return node, float(marginal), float(squared)


def workspace(size: int) -> tuple[Floats, ...]:
    """The last five arguments of `bin_cells`, for a grid of this size."""
    eta = np.empty(CHUNK)
    bins = np.empty(CHUNK, dtype=np.int32)
    moments = np.zeros(_BIN_SIZE * size)
    points = np.empty((_WEIGHINGS, size))
    stencil = np.empty(2 * (size + _NARROW_REACH) + 1)
    return eta, bins, moments, points, stencil


@helper
def _stencil(mean: float, variance: float, longest: int, weights: Floats) -> int:
    """A normal distribution on the points from -reach to reach, for a mean within half a step of 0. Returns the reach.

    A narrow one gets the five weights that have its moments m1 to m4. Those also serve a negative variance:

        at ±2: (m4 - m2)/24 ± (m3 - m1)/12        at ±1: (4 m2 - m4)/6 ± (4 m1 - m3)/6

    A wider one gets its density. From the point k to the next, that is multiplied by exp((mean - k - 1/2) / variance).
    """
    if variance < _NARROW_VARIANCE:
        second = mean * mean + variance
        third = mean * (second + 2.0 * variance)
        fourth = second * second + 2.0 * variance * (second + mean * mean)
        outer = (fourth - second) / 24.0
        outer_skew = (third - mean) / 12.0
        inner = (4.0 * second - fourth) / 6.0
        inner_skew = (4.0 * mean - third) / 6.0
        weights[0] = outer - outer_skew
        weights[1] = inner - inner_skew
        weights[2] = 1.0 - 2.0 * (outer + inner)
        weights[3] = inner + inner_skew
        weights[4] = outer + outer_skew
        return _NARROW_REACH
    reach = int(min(_NORMAL_REACH * math.sqrt(variance) + 1.0, longest))
    density = 1.0
    growth = math.exp((reach + mean - 0.5) / variance)
    decay = math.exp(-1.0 / variance)
    total = 0.0
    for k in range(2 * reach + 1):
        weights[k] = density
        total += density
        density *= growth
        growth *= decay
    for k in range(2 * reach + 1):
        weights[k] /= total
    return reach


@helper
def _hand_to_points(moments: Floats, weighing: int, lowest: int, highest: int, points: Floats) -> None:
    """Sets the points from lowest - 1 to highest + 2, from the bins between those two, which it empties.

    A cell at f gives each of the points -1, 0, 1 and 2 that point's Lagrange polynomial at f, so a cubic's sum is
    exact. The first is -f(f - 1)(f - 2)/6. Their sums over a bin follow from its moments.
    """
    fill(points[lowest - 1 : highest + 3], 0.0)
    for point in range(lowest, highest + 1):
        begin = _BIN_SIZE * point + _MOMENTS * weighing
        own = moments[begin : begin + _MOMENTS]
        weight = own[0]
        first = own[1]
        second = own[2]
        third = own[3]
        points[point - 1] += (3.0 * second - third - 2.0 * first) / 6.0
        points[point] += (third - 2.0 * second - first) / 2.0 + weight
        points[point + 1] += (second - third) / 2.0 + first
        points[point + 2] += (third - first) / 6.0
        fill(own, 0.0)


@kernel
def bin_cells(
    values: Floats,  # the cells' X and offset, as in `Cells`
    Z: Floats,  # (effects of a unit, cells)
    places: Ints,  # the same: where `effects` keeps each. One past its end reads its last, a zero.
    mass: Floats,  # (cells,)
    squares: Floats,  # (cells,): the squared weights; empty where they would equal `mass`
    starts: Ints,  # (groups + 1,)
    areas: Ints,  # (groups,): each one's area in `out`, or -1 to leave it out
    classes: Ints,  # (groups,): each one's class in `out`
    beta: Floats,  # (fits, p)
    origin: Floats,  # (fits,): the linear predictor at the grid's first point
    step: Floats,  # (fits,)
    effects: Floats,  # (fits, effects)
    loading: Floats,  # (fits, groups): on the area's factor
    residual: Floats,  # (fits, groups): the variance that the factor leaves
    passes: Floats,  # (passes, 3)
    out: Floats,  # (fits, areas, passes, classes, points), which is added to
    eta: Floats,  # this and the rest are the `workspace`
    bins: Ints,
    moments: Floats,
    points: Floats,
    stencil: Floats,
) -> None:
    """Each group of cells is binned once for a fit, and then added to `out` once for each pass.

    A pass moves the group by its loading times a node, and smooths it by its residual variance. A marginal pass smooths
    by the loading's square too. Values past the grid's ends stay at those ends.
    """
    size = out.shape[-1]
    n_fits, p = beta.shape
    last_effect = effects.shape[-1] - 1
    n_weighings = _WEIGHINGS if len(squares) else 1
    for group in range(len(areas)):
        group_end = starts[group + 1]
        if areas[group] < 0 or group_end == starts[group]:
            continue
        for fit in range(n_fits):
            per_step = 1.0 / step[fit]
            own_effects = effects[fit]
            lowest = np.int32(size)  # of the bins that are used
            highest = np.int32(0)
            for low in range(starts[group], group_end, CHUNK):
                high = min(low + CHUNK, group_end)

                # The cells' linear predictors.
                x = eta[: high - low]
                linear_predictor(values, beta[fit], values[p], low, high, x)
                for a in range(len(Z)):
                    column = Z[a, low:high]
                    own_places = places[a, low:high]
                    for j in range(len(x)):
                        # An unsigned index spares the test for a negative one.
                        x[j] += column[j] * own_effects[np.uint64(min(own_places[j], last_effect))]

                # Their bins. From here on x holds f.
                for j in range(len(x)):
                    position = (x[j] - origin[fit]) * per_step
                    position = position if position > 1.0 else 1.0  # unlike max(), this also catches a NaN
                    position = min(position, size - _TOP_MARGIN)
                    below = np.int32(position)
                    bins[j] = below
                    x[j] = position - below
                    lowest = min(lowest, below)
                    highest = max(highest, below)

                # The bins' moments.
                for weighing in range(n_weighings):
                    weights = squares[low:high] if weighing else mass[low:high]
                    for j in range(len(x)):
                        f = x[j]
                        w = weights[j]
                        begin = _BIN_SIZE * np.int64(bins[j]) + _MOMENTS * weighing
                        add_four(moments, begin, w, w * f, w * f * f, w * f * f * f)

            for weighing in range(n_weighings):
                _hand_to_points(moments, weighing, lowest, highest, points[weighing])

            # Each pass adds the points, convolved with a normal distribution.
            own_loading = loading[fit, group]
            for q in range(len(passes)):
                weighing = int(passes[q, SQUARED]) if len(squares) else 0
                source = points[weighing, lowest - 1 : highest + 3]
                target = out[fit, areas[group], q, classes[group]]
                move = min(max(own_loading * per_step * passes[q, NODE], -size), size)
                whole_move = math.floor(move + 0.5)
                variance = residual[fit, group]
                if passes[q, MARGINAL]:
                    variance += own_loading**2
                reach = _stencil(move - whole_move, variance * per_step * per_step, size, stencil)
                for k in range(2 * reach + 1):
                    start = lowest - 1 + whole_move + k - reach
                    if start >= 0 and start + len(source) <= size:
                        add_multiple(target[start : start + len(source)], stencil[k], source)
                    else:
                        for j in range(len(source)):
                            target[min(max(start + j, 0), size - 1)] += stencil[k] * source[j]
