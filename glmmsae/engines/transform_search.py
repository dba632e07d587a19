"""The power of a Box-Cox transform, or the shift of a log, by profile likelihood.

The likelihood of the response is that of its transform times the transform's Jacobian. With g the geometric mean of
y + shift, scaling the transform makes the Jacobian one (Box and Cox 1964), under REML too:

    a power:   ((y + shift)^power - 1) / (power g^(power - 1))
    a shift:   g log(y + shift)

The code transforms (y + shift) / g. That differs from these by an added constant, which the intercept absorbs, and
for a power by the factor g, which is the same at every power.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox

Loglik = Callable[[Floats], Floats]  # from transformed responses, (fits, rows), to (fits,)
Profile = Callable[[Floats], Floats]  # from a value of the unknown for each fit to its log-likelihood

_LEAST_SHIFTED = 1e-3  # the least value of y + shift, in standard deviations of y
_LONGEST_SHIFT = 10  # in ranges of y; the log is then nearly a straight line

_GRID_POINTS = 7
# The spacing of each stage's three points, in thirds of the range. Each stage leaves an error well inside the next.
_SPACINGS_FROM_GRID = (0.25, 0.03, 0.002)
_SPACINGS_FROM_START = (0.15, 0.02)
_LONGEST_STEP = 4  # in spacings: a parabola is not trusted further from its points
_STEPS_PER_SPACING = 4
_LEAST_BEND = 1e-12  # where the profile is not concave, this gives the longest step uphill


def require_intercept(has_intercept: bool) -> None:
    if not has_intercept:
        raise InputError("Estimating a power or a shift needs a model with an intercept. Add one, or give the value.")


def estimate_unknown(transform: BoxCox, y: Floats, loglik: Loglik, near: float | None = None) -> Floats:
    """From (fits, rows) responses to (fits,) powers or shifts. A search from `near` skips the grid."""
    if transform.lam is None:
        return _estimate_power(y + transform.shift, loglik, near)
    return _estimate_shift(y, loglik, near)


def shift_range(y: Floats) -> tuple[Floats, Floats]:
    """The likelihood is unbounded as the least value nears zero, so the shift keeps it a little above."""
    low = np.maximum(_LEAST_SHIFTED * y.std(axis=1) - y.min(axis=1), 0.0)
    return low, low + _LONGEST_SHIFT * np.ptp(y, axis=1)


def _estimate_power(positive: Floats, loglik: Loglik, near: float | None) -> Floats:
    geometric_mean = np.exp(np.log(positive).mean(axis=1, keepdims=True))
    scaled = positive / geometric_mean

    def profile(power: Floats) -> Floats:
        return loglik(special.boxcox(scaled, power[:, None]))

    lowest, highest = BoxCox.POWER_RANGE
    return _peak(profile, np.full(len(scaled), lowest), np.full(len(scaled), highest), near)


def _estimate_shift(y: Floats, loglik: Loglik, near: float | None) -> Floats:
    """The search is in the log of the least shifted value, in which the profile is nearer to a parabola."""
    least = y.min(axis=1)

    def profile(log_least_shifted: Floats) -> Floats:
        shift = np.exp(log_least_shifted) - least
        logs = np.log(y + shift[:, None])
        log_geometric_mean = logs.mean(axis=1, keepdims=True)
        return loglik((logs - log_geometric_mean) * np.exp(log_geometric_mean))

    lowest_shift, highest_shift = shift_range(y)
    low = np.log(lowest_shift + least)
    high = np.log(highest_shift + least)
    start = None if near is None else np.log(np.maximum(near + least, np.exp(low)))
    return np.exp(_peak(profile, low, high, start)) - least


def _peak(profile: Profile, low: Floats, high: Floats, start: Floats | float | None) -> Floats:
    """Each fit's maximum between its `low` and `high`, by parabolas through ever closer points."""
    spacings: tuple[float, ...]
    if start is None:
        grid = np.linspace(low, high, _GRID_POINTS)
        best = np.argmax([profile(values) for values in grid], axis=0)
        at = grid[best, np.arange(len(low))]
        spacings = _SPACINGS_FROM_GRID
    else:
        at = np.clip(start, low, high)
        spacings = _SPACINGS_FROM_START
    third_of_range = (high - low) / 3
    for share in spacings:
        spacing = share * third_of_range
        moving = np.ones(len(at), dtype=bool)
        for _ in range(_STEPS_PER_SPACING):
            to_vertex = _spacings_to_vertex(profile, at, spacing)
            step = spacing * np.clip(to_vertex, -_LONGEST_STEP, _LONGEST_STEP)
            at = np.clip(np.where(moving, at + step, at), low, high)
            moving &= (np.abs(to_vertex) > _LONGEST_STEP) & (low < at) & (at < high)
            if not moving.any():
                break
    return at


def _spacings_to_vertex(profile: Profile, at: Floats, spacing: Floats) -> Floats:
    """The parabola through f(-1), f(0) and f(1) peaks at (f(1) - f(-1)) / (2 (2 f(0) - f(1) - f(-1)))."""
    below = profile(at - spacing)
    middle = profile(at)
    above = profile(at + spacing)
    bend = np.maximum(2 * middle - above - below, _LEAST_BEND)
    return (above - below) / (2 * bend)
