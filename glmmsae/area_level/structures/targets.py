"""Functions h of the area parameter, and their moments when that parameter is normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.area_level.structures.parameters import TINY
from glmmsae.errors import InputError
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform

# The rules for a normal variable, in standard deviations.
_REACH = 7.0  # under 1e-11 of the mass lies beyond
_SMOOTH_STEP = 0.2  # enough for a back-transform
_FINE_STEP = 0.04  # a user's function may have jumps, which only a fine grid resolves
_HYPERCUBE_POINTS = 200  # for a function that looks across the areas

# The trials that find out how a user's function behaves.
_TRIALS = 8  # each moves half of the areas, so a dependence between two is all but sure to show
_TRIAL_FACTOR = 0.97  # so that moved values differ even if all of the areas' are equal
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Of h(theta). Arrays broadcast to replicates by rows."""

    mean: Floats  # E h
    variance: Floats  # Var h
    slope: Floats  # E h': how the mean moves with the centre of theta
    curve: Floats  # E h'': twice how it moves with the variance of theta


@dataclass(frozen=True)
class AreaFunction:
    """The user's function of the areas' values."""

    function: Callable[[Floats], Floats]  # from an array with a value for each area, to another
    one_set: bool = True  # it is given one set of areas at a time, unless a matrix of them makes no difference
    across_areas: bool = False  # an area's result depends on the others' values, as in v / v.sum()

    @classmethod
    def of(cls, function: Callable[[Floats], Floats], example: Floats) -> "AreaFunction":
        """Tries the function on copies of the `example` values, in which some areas are moved and the rest are not."""
        generator = np.random.default_rng(0)
        is_moved = generator.random((_TRIALS, len(example))) < 0.5
        shuffled = generator.permuted(np.tile(example, (_TRIALS, 1)), axis=1)
        trials = np.where(is_moved, shuffled * _TRIAL_FACTOR, example)
        set_by_set = cls(function)
        with np.errstate(all="ignore"):
            found = set_by_set(trials)
            usual = set_by_set(example)
            is_usual = np.isclose(found, usual, rtol=_ROUNDING, atol=0, equal_nan=True)
            try:
                takes_a_matrix = np.array_equal(function(trials.copy()), found, equal_nan=True)
            except Exception:  # whatever it makes of a matrix, it is then given vectors
                takes_a_matrix = False
        across_areas = not is_usual[~is_moved].all()
        return cls(function, one_set=across_areas or not takes_a_matrix, across_areas=across_areas)

    def __call__(self, values: Floats) -> Floats:
        """The areas are on the last axis."""
        sets = values.reshape(-1, values.shape[-1]).copy()  # the function may write to its argument
        results = [self.function(one) for one in sets] if self.one_set else self.function(sets)
        found = np.asarray(results, np.float64)
        if found.shape != sets.shape:
            raise InputError(
                "For an area-level model an indicator must map an array of area values to an array of the same shape."
            )
        return found.reshape(values.shape)


@dataclass(frozen=True)
class Target:
    """h: the back-transform, followed by the user's function."""

    transform: Transform | None  # from the original scale to the model's, if they differ
    function: AreaFunction | None = None  # of the values on the original scale

    @property
    def is_linear(self) -> bool:
        return self.transform is None and self.function is None

    @property
    def is_exponential(self) -> bool:
        return isinstance(self.transform, BoxCox) and self.transform.lam == 0 and self.function is None

    def __call__(self, theta: Floats) -> Floats:
        value = theta if self.transform is None else self.transform.inverse(theta)
        return value if self.function is None else self.function(value)

    def moments(self, centre: Floats, variance: Floats) -> Moments:
        """When theta is N(centre, variance). The variance must be positive where the slope and curve are wanted."""
        if self.is_linear:
            return Moments(mean=centre, variance=variance, slope=np.ones(1), curve=np.zeros(1))
        if self.is_exponential:
            return self._lognormal_moments(centre, variance)
        return self._integrated_moments(centre, variance)

    def _lognormal_moments(self, centre: Floats, variance: Floats) -> Moments:
        """Of exp(theta) - shift. E exp(theta) = exp(centre + variance / 2), and its squared CV is exp(variance) - 1."""
        assert isinstance(self.transform, BoxCox)
        mean = np.exp(centre + variance / 2)
        return Moments(mean=mean - self.transform.shift, variance=mean**2 * np.expm1(variance), slope=mean, curve=mean)

    def _integrated_moments(self, centre: Floats, variance: Floats) -> Moments:
        """By quadrature over theta = centre + sd z, of the change d = h(theta) - h(centre).

        Stein's identity gives the derivatives' means without differentiating h:

            E h' = E[z d] / sd,    E h'' = E[(z^2 - 1) d] / sd^2.
        """
        sd = np.sqrt(np.maximum(variance, TINY))
        at_centre = self(centre)
        shape = np.broadcast_shapes(centre.shape, sd.shape)
        mean_change = np.zeros(shape)
        mean_square = np.zeros(shape)
        for_slope = np.zeros(shape)
        for_curve = np.zeros(shape)
        for z, weight in zip(*self._rule(n_areas=shape[-1]), strict=True):
            change = self(centre + sd * z) - at_centre
            mean_change += weight * change
            mean_square += weight * change * change
            for_slope += weight * z * change
            for_curve += weight * (z * z - 1) * change
        return Moments(
            mean=at_centre + mean_change,
            variance=np.maximum(mean_square - mean_change**2, 0),
            slope=for_slope / sd,
            curve=for_curve / sd**2,
        )

    def _rule(self, n_areas: int) -> tuple[Floats, Floats]:
        """Nodes z and weights. A function that looks across the areas needs them to vary independently, so then each
        node has a z for each area: a Latin hypercube."""
        if self.function is None:
            return normal_grid(_SMOOTH_STEP, _REACH)
        if not self.function.across_areas:
            return normal_grid(_FINE_STEP, _REACH)
        scores = special.ndtri((np.arange(_HYPERCUBE_POINTS) + 0.5) / _HYPERCUBE_POINTS)
        standardised = scores[:, None] / scores.std()
        nodes = np.random.default_rng(0).permuted(np.tile(standardised, n_areas), axis=0)
        return nodes, np.full(_HYPERCUBE_POINTS, 1 / _HYPERCUBE_POINTS)
