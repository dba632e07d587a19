"""The power of a Box-Cox transform, or the shift of a log, by profile likelihood.

Scaling by the geometric mean makes the Jacobian one (Box and Cox 1964), under REML too. The intercept absorbs the
constant that this adds.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox

Loglik = Callable[[Floats], Floats]  # of each row of a transformed response


def require_intercept(has_intercept: bool) -> None:
    if not has_intercept:
        raise InputError("Estimating a power or a shift needs a model with an intercept. Add one, or give the value.")


def estimate_unknown(transform: BoxCox, y: Floats, loglik: Loglik, near: float | None = None) -> Floats:
    """One value for each row of `y`. A search from `near` skips the grid."""
    if transform.lam is None:
        positive = y + transform.shift
        scaled = positive / np.exp(np.log(positive).mean(axis=1, keepdims=True))
        low, high = (np.full(len(y), end) for end in BoxCox.POWER_RANGE)
        return _peak(lambda power: loglik(special.boxcox(scaled, power[:, None])), low, high, near)
    least = y.min(axis=1)

    def profile(log_least: Floats) -> Floats:
        logs = np.log(y + (np.exp(log_least) - least)[:, None])
        centre = logs.mean(axis=1, keepdims=True)
        return loglik((logs - centre) * np.exp(centre))

    low, high = (np.log(end + least) for end in shift_range(y))
    start = None if near is None else np.log(np.maximum(near + least, np.exp(low)))
    return np.exp(_peak(profile, low, high, start)) - least


def shift_range(y: Floats) -> tuple[Floats, Floats]:
    """The likelihood is unbounded as the least value nears zero, so the shift keeps it a little above."""
    low = np.maximum(1e-3 * y.std(axis=1) - y.min(axis=1), 0.0)
    return low, low + 10 * np.ptp(y, axis=1)


def _peak(profile: Loglik, low: Floats, high: Floats, start: Floats | float | None) -> Floats:
    """The profile is close to a parabola, so narrowing three-point steps settle it."""
    unit = (high - low) / 3
    if start is None:
        grid = np.linspace(low, high, 7)
        at = grid[np.argmax([profile(values) for values in grid], axis=0), np.arange(len(low))]
    else:
        at = np.clip(start, low, high)
    for width in (0.25, 0.03, 0.002) if start is None else (0.15, 0.02):
        moving = np.ones(len(at), dtype=bool)
        for _ in range(4):
            below, middle, above = (profile(at + sign * width * unit) for sign in (-1, 0, 1))
            step = (above - below) / (2 * np.maximum(2 * middle - above - below, 1e-12))
            at = np.clip(at + moving * width * unit * np.clip(step, -4, 4), low, high)
            moving &= (np.abs(step) > 4) & (low < at) & (at < high)
            if not moving.any():
                break
    return at
