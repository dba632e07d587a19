"""Functions h of the area parameter, and their moments when that parameter is normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform

_HYPERCUBE = 200


@dataclass(frozen=True)
class Moments:
    mean: Floats
    variance: Floats
    slope: Floats  # E h'
    curve: Floats  # E h''


@dataclass(frozen=True)
class AreaFunction:
    """The user's function of the areas' values. It sees one set of areas at a time, unless more make no difference."""

    function: Callable[[Floats], Floats]
    one_set: bool = True
    across_areas: bool = False  # such as v / v.sum()

    @classmethod
    def of(cls, function: Callable[[Floats], Floats], example: Floats) -> "AreaFunction":
        careful, generator = cls(function), np.random.default_rng(0)
        moved = generator.random((8, len(example))) < 0.5
        trials = np.where(moved, generator.permuted(np.tile(example, (8, 1)), axis=1) * 0.97, example)
        with np.errstate(all="ignore"):
            found, usual = careful(trials), careful(example)
            across = not np.allclose(np.where(moved, usual, found), usual, rtol=1e-12, atol=0, equal_nan=True)
            try:
                same = np.array_equal(function(trials.copy()), found, equal_nan=True)
            except Exception:  # whatever it makes of a matrix, it is then given vectors
                same = False
        return cls(function, across or not same, across)

    def __call__(self, values: Floats) -> Floats:
        sets = values.reshape(-1, values.shape[-1]).copy()
        found = np.asarray([self.function(row) for row in sets] if self.one_set else self.function(sets), np.float64)
        if found.shape != sets.shape:
            raise InputError(
                "For an area-level model an indicator must map an array of area values to an array of the same shape."
            )
        return found.reshape(values.shape)


@dataclass(frozen=True)
class Target:
    """The back-transform, followed by the user's function if there is one."""

    transform: Transform | None
    function: AreaFunction | None = None

    @property
    def is_linear(self) -> bool:
        return self.transform is None and self.function is None

    @property
    def is_exponential(self) -> bool:
        return isinstance(self.transform, BoxCox) and self.transform.lam == 0 and self.function is None

    def __call__(self, theta: Floats) -> Floats:
        value = theta if self.transform is None else self.transform.inverse(theta)
        return value if self.function is None else self.function(value)

    def _rule(self, m: int) -> tuple[Floats, Floats]:
        """A user's function may have jumps, which only a fine grid resolves. One that looks across the areas needs
        them to vary independently: a Latin hypercube."""
        if self.function is None or not self.function.across_areas:
            return normal_grid(0.2 if self.function is None else 0.04, 7.0)
        z = special.ndtri((np.arange(_HYPERCUBE) + 0.5) / _HYPERCUBE)
        nodes = np.random.default_rng(0).permuted(np.tile(z[:, None] / z.std(), m), axis=0)
        return nodes, np.full(_HYPERCUBE, 1 / _HYPERCUBE)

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
        for z, weight in zip(*self._rule(sums.shape[-1]), strict=True):
            change = self(centre + sd * z) - at_centre
            for total, term in zip(sums, (1.0, change, z, z * z - 1), strict=True):
                total += weight * term * change
        # Stein's identity gives the derivatives' means without differentiating h.
        return Moments(at_centre + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0), sums[2] / sd, sums[3] / sd**2)
