"""The mean and variance of an indicator that depends on an area's whole distribution, from its binned predictors.

Given the effects, a finite area's distribution function is its expectation F plus noise, whose variance at each point
is V = sum(share^2 P (1 - P)) over the units, where P is a unit's chance of lying below the point. The indicator is
expanded in that noise:

- Half the sum of its values at F + sqrt(V) and F - sqrt(V), less that at F, is its bias, to the order of 1 / units.
- A quantile depends on F at one point, so half their difference is its standard deviation.
- Any other has the variance sum(share^2 var(psi)), where the influence psi is the running sum of its gradient in F.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.unit_level.general.grid_indicators import Distributions, OnGrid, value_of
from glmmsae.unit_level.general.grids import ErrorMatrices, five_point_slope
from glmmsae.unit_level.general.moments import Moments

# The variants of F. The factor's nodes follow these three, and its centre comes last.
_MORE_NOISE, _LESS_NOISE, _SHIFTED = range(3)
_NODES, _CENTRE = slice(3, None), -1
_SHIFT = 0.01  # of a step, for the indicator's slope


@dataclass(frozen=True, kw_only=True)
class BinnedAreas:
    """Shares are of all of an area's units. Sources are the classes times the points."""

    shares: Floats  # (fits, areas, nodes, sources): of the unobserved units' predictors
    squared_shares: Floats  # (fits, areas, sources): at the centre
    node_weights: Floats  # (nodes,)
    means: Floats  # (fits, areas, nodes): of the response
    mean_slope: Floats  # (fits, areas): at the centre, in a shift of the predictor
    observed_below: Floats | None  # (fits, areas, points): the observed units' share below each point
    bend: Floats  # (fits, areas): see OneFactor
    step: Floats  # (fits,)
    y: Floats  # (fits, points)
    dy: Floats
    size: Floats  # (areas,)
    equal: Bools


class Expansion:
    """`noise_step` is how many standard deviations of noise the differences span. If the expansion holds, the results
    do not depend on it."""

    def __init__(self, binned: BinnedAreas, matrices: ErrorMatrices, noise_step: float) -> None:
        self.binned = binned
        self.matrices = matrices
        self.noise_step = noise_step
        at_nodes = _product(binned.shares, matrices.below)
        centre = at_nodes[:, :, _CENTRE]
        # F's second derivative in a shift of the predictor, which is how the residual effects move it.
        self.curve = np.zeros(centre.shape)
        self.curve[..., 1:-1] = np.diff(centre, 2) / binned.step[:, None, None] ** 2
        unit_noise = np.maximum(_product(binned.squared_shares, matrices.variance), 0)
        noise = noise_step * np.sqrt(unit_noise + binned.bend[:, :, None] * self.curve**2)

        n_fits, n_areas, n_nodes, n_points = at_nodes.shape
        F = np.empty((n_fits, n_areas, _NODES.start + n_nodes, n_points))
        F[:, :, _MORE_NOISE] = centre + noise
        F[:, :, _LESS_NOISE] = centre - noise
        F[:, :, _SHIFTED] = centre
        F[:, :, _SHIFTED, 2:-2] -= _SHIFT * five_point_slope(centre)
        F[:, :, _NODES] = at_nodes
        if binned.observed_below is not None:
            F += binned.observed_below[:, :, None]
        mean = np.empty(F.shape[:-1])
        mean[:, :, _MORE_NOISE] = mean[:, :, _LESS_NOISE] = binned.means[:, :, _CENTRE]
        mean[:, :, _SHIFTED] = binned.means[:, :, _CENTRE] + _SHIFT * binned.step[:, None] * binned.mean_slope
        mean[:, :, _NODES] = binned.means
        self.distributions = Distributions(
            F=F,
            mean=mean,
            central=_CENTRE,
            y=binned.y[:, None, None],
            dy=binned.dy[:, None, None],
            size=binned.size[None, :, None, None],
            equal=binned.equal[None, :, None, None],
        )

    def moments(self, indicator: Indicator, floor: Floats) -> Moments:
        """Each (fits, areas). `floor` is (areas,): see `held_off_zero`."""
        weights = self.binned.node_weights
        with np.errstate(all="ignore"):
            found = value_of(indicator, self.distributions, floor[:, None])
            values = found.values
            centre = values[..., _CENTRE]
            bias = ((values[..., _MORE_NOISE] + values[..., _LESS_NOISE]) / 2 - centre) / self.noise_step**2
            mean = values[..., _NODES] @ weights
            return Moments(
                mean=mean + bias,
                effect_variance=(values[..., _NODES] - mean[..., None]) ** 2 @ weights,
                unit_variance=self._unit_variance(found),
                slope=(values[..., _SHIFTED] - centre) / (_SHIFT * self.binned.step[:, None]),
            )

    def _unit_variance(self, found: OnGrid) -> Floats:
        """With what the residual effects add, since they are part of the noise."""
        if found.gradient is None:
            difference = found.values[..., _MORE_NOISE] - found.values[..., _LESS_NOISE]
            return (difference / (2 * self.noise_step)) ** 2
        influence = np.cumsum(found.gradient, axis=-1) - found.gradient / 2
        # Measured from its value at the median, it loses no digits in the variance.
        median = np.abs(self.distributions.central_F - 0.5).argmin(axis=-1, keepdims=True)
        influence -= np.take_along_axis(influence, median, axis=-1)
        density = self.matrices.density
        of_one_unit = _product(influence**2, density) - _product(influence, density) ** 2
        of_units = np.maximum(np.vecdot(self.binned.squared_shares, of_one_unit), 0)
        return of_units + self.binned.bend * np.vecdot(found.gradient, self.curve) ** 2


def _product(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix as one product, which is much faster than a stack of small ones."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], -1)
