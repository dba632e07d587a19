"""The power of a Box-Cox transform, by profile likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox


def estimate_power(positive: Floats, loglik: Callable[[Floats], Floats], has_intercept: bool) -> Floats:
    """One power for each row of `positive`, given the model's log-likelihood for each row of a transformed response.

    Dividing by the geometric mean makes the Jacobian one (Box and Cox 1964), under REML too. The intercept absorbs
    the constant that this adds.
    """
    if not has_intercept:
        raise InputError("Estimating a Box-Cox power needs a model with an intercept. Add one, or give BoxCox(lam=).")
    scaled = positive / np.exp(np.log(positive).mean(axis=1, keepdims=True))

    def profile(power: Floats) -> Floats:
        return loglik(special.boxcox(scaled, power[:, None]))

    # The profile is close to a parabola, so a coarse grid and two narrowing three-point steps settle it.
    low, high = BoxCox.POWER_RANGE
    grid = np.linspace(low, high, 7)
    power = grid[np.argmax([profile(np.full(len(scaled), value)) for value in grid], axis=0)]
    for width in (0.25, 0.03, 0.002):
        below, middle, above = (profile(power + sign * width) for sign in (-1, 0, 1))
        step = width * (above - below) / (2 * np.maximum(2 * middle - above - below, 1e-12))
        power = np.clip(power + np.clip(step, -4 * width, 4 * width), low, high)
    return power
