"""Spreads an area's linear predictors over a grid, so that nothing after it depends on the census's size.

Each bin keeps its weight and first three moments, and hands them to four points of the grid. The sum of any smooth
function over the points then has an error of the order of the step's fourth power.
"""

import math

import numpy as np

from glmmsae.engines.intercept.area_kernels import linear_predictor
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import add_four, add_multiple, fill, helper, kernel

CHUNK = 512
NODE, MARGINAL, SQUARED = range(3)  # the columns of `passes`


def one_pass(node: float = 0.0, marginal: bool = False, squared: bool = False) -> tuple[float, float, float]:
    """A row of `passes`."""
    return node, float(marginal), float(squared)


def workspace(size: int) -> tuple[Floats, ...]:
    """The last five arguments of `bin_cells`, for a grid of this size."""
    return (
        np.empty(CHUNK),
        np.empty(CHUNK, dtype=np.int32),
        np.zeros(8 * size),
        np.empty((2, size)),
        np.empty(2 * size + 5),
    )


@helper
def _stencil(mean: float, variance: float, longest: int, weights: Floats) -> int:
    """A normal distribution on the grid, about a point within half a step of its mean. Returns its reach."""
    if variance < 0.64:
        # Too narrow to sample: five points get its first four moments.
        second = mean * mean + variance
        third, fourth = mean * (second + 2.0 * variance), second * second + 2.0 * variance * (second + mean * mean)
        outer, inner = (fourth - second) / 24.0, (4.0 * second - fourth) / 6.0
        weights[0], weights[4] = outer - (third - mean) / 12.0, outer + (third - mean) / 12.0
        weights[1], weights[3] = inner + (third - 4.0 * mean) / 6.0, inner - (third - 4.0 * mean) / 6.0
        weights[2] = 1.0 - 2.0 * (outer + inner)
        return 2
    reach = int(min(5.2 * math.sqrt(variance) + 1.0, longest))
    value, growth, decay, total = 1.0, math.exp((reach + mean - 0.5) / variance), math.exp(-1.0 / variance), 0.0
    for k in range(2 * reach + 1):
        weights[k] = value
        total += value
        value, growth = value * growth, growth * decay
    for k in range(2 * reach + 1):
        weights[k] /= total
    return reach


@kernel
def bin_cells(
    values: Floats,
    Z: Floats,
    index: Ints,
    mass: Floats,
    squares: Floats,
    starts: Ints,
    areas: Ints,
    classes: Ints,
    beta: Floats,
    origin: Floats,
    step: Floats,
    effects: Floats,
    loading: Floats,
    residual: Floats,
    passes: Floats,
    out: Floats,
    eta: Floats,
    bins: Ints,
    moments: Floats,
    points: Floats,
    stencil: Floats,
) -> None:
    """`out` is replicates by areas by passes by classes by points. A pass moves each group by its loading times a
    node, and smooths it by its residual; a marginal pass smooths by the loading too. Values past the grid's ends stay
    at those ends. `squares` is empty where it would equal `mass`."""
    size, p, last = out.shape[4], beta.shape[1], effects.shape[1] - 1
    for g in range(len(areas)):
        for r in range(len(beta) if areas[g] >= 0 and starts[g + 1] > starts[g] else 0):
            least, most, scale, own = np.int32(size), np.int32(0), 1.0 / step[r], effects[r]
            for low in range(starts[g], starts[g + 1], CHUNK):
                high = min(low + CHUNK, starts[g + 1])
                x = eta[: high - low]
                linear_predictor(values, beta[r], values[p], low, high, x)
                for a in range(len(Z)):
                    column, at = Z[a, low:high], index[a, low:high]
                    for j in range(len(x)):
                        x[j] += column[j] * own[np.uint64(min(at[j], last))]
                for j in range(len(x)):
                    position = (x[j] - origin[r]) * scale
                    position = min(position if position > 1.0 else 1.0, size - 2.000001)
                    bins[j] = i = np.int32(position)
                    x[j], least, most = position - i, min(least, i), max(most, i)
                for copy in range(2 if len(squares) else 1):
                    weights = squares[low:high] if copy else mass[low:high]
                    for j in range(len(x)):
                        f, w = x[j], weights[j]
                        add_four(moments, 8 * np.int64(bins[j]) + 4 * copy, w, w * f, w * f * f, w * f * f * f)
            for copy in range(2 if len(squares) else 1):
                spread = points[copy]
                fill(spread[least - 1 : most + 3], 0.0)
                for point in range(least, most + 1):
                    m = moments[8 * point + 4 * copy : 8 * point + 4 * copy + 4]
                    spread[point - 1] += (3.0 * m[2] - m[3] - 2.0 * m[1]) / 6.0
                    spread[point] += (m[3] - 2.0 * m[2] - m[1]) / 2.0 + m[0]
                    spread[point + 1] += (m[2] - m[3]) / 2.0 + m[1]
                    spread[point + 2] += (m[3] - m[1]) / 6.0
                    fill(m, 0.0)
            for q in range(len(passes)):
                source, target = (
                    points[int(passes[q, SQUARED]) if len(squares) else 0, least - 1 : most + 3],
                    out[r, areas[g], q, classes[g]],
                )
                moved = min(max(loading[r, g] * scale * passes[q, NODE], -size), size)
                variance = (residual[r, g] + passes[q, MARGINAL] * loading[r, g] ** 2) * scale * scale
                whole = math.floor(moved + 0.5)
                reach = _stencil(moved - whole, variance, size, stencil)
                for k in range(2 * reach + 1):
                    first = least - 1 + whole + k - reach
                    if first >= 0 and first + len(source) <= size:
                        add_multiple(target[first : first + len(source)], stencil[k], source)
                    else:
                        for j in range(len(source)):
                            target[min(max(first + j, 0), size - 1)] += stencil[k] * source[j]
