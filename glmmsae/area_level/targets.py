"""Functions h of the area parameter, and their moments when that parameter is normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.engines.quadrature import normal_grid
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform


@dataclass(frozen=True)
class Moments:
    mean: Floats
    variance: Floats
    slope: Floats  # E h'
    curve: Floats  # E h''


@dataclass(frozen=True)
class Target:
    """The back-transform, followed by the user's function if there is one."""

    transform: Transform | None
    function: Callable[[Floats], Floats] | None = None

    @property
    def is_linear(self) -> bool:
        return self.transform is None and self.function is None

    @property
    def is_exponential(self) -> bool:
        return isinstance(self.transform, BoxCox) and self.transform.lam == 0 and self.function is None

    def __call__(self, theta: Floats) -> Floats:
        value = theta if self.transform is None else self.transform.inverse(theta)
        if self.function is None:
            return value
        found = np.asarray(self.function(value), dtype=np.float64)
        if found.shape != value.shape:
            raise InputError(
                "For an area-level model an indicator must map an array of area values to an array of the same shape."
            )
        return found

    def moments(self, centre: Floats, variance: Floats) -> Moments:
        """`variance` must be positive where the slope and curve are wanted."""
        if self.is_linear:
            return Moments(centre, variance, np.ones(1), np.zeros(1))
        if self.is_exponential:
            assert isinstance(self.transform, BoxCox)
            mean = np.exp(centre + variance / 2)
            return Moments(mean - self.transform.shift, mean**2 * np.expm1(variance), mean, mean)
        sd, at_centre = np.sqrt(np.maximum(variance, 1e-300)), self(centre)
        sums = np.zeros((4, *np.broadcast_shapes(centre.shape, sd.shape)))
        # A user's function may have jumps, which only a fine grid resolves.
        for z, weight in zip(*normal_grid(0.2 if self.function is None else 0.04, 7.0), strict=True):
            change = self(centre + sd * z) - at_centre
            for total, term in zip(sums, (1.0, change, z, z * z - 1), strict=True):
                total += weight * term * change
        # Stein's identity gives the derivatives' means without differentiating h.
        return Moments(at_centre + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0), sums[2] / sd, sums[3] / sd**2)
