"""Whether one factor, and residuals that are expanded to second order, describe each area's effects.

Distances are in the scale over which a unit's value bends, or grows e-fold. Variances of an indicator are relative to
that of a shift of the area by that scale.
"""

from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator, Quantile
from glmmsae.runtime.arrays import Bools, Floats, Ints, ratio
from glmmsae.unit_level.general.route import Route
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.spans import block_span
from glmmsae.unit_level.general.worlds import World

# The factor's standard deviation up to which each Gauss-Hermite rule has the variance of exp(xi) within 1%.
FEW_NODES, _WIDEST_FOR_FEW_NODES = 5, 0.7
_MANY_NODES, _WIDEST_FACTOR = 17, 2.2
_MOST_SKEW = 0.25  # the factor's skewness times its standard deviation, which is about what it changes a variance by

_NEGLIGIBLE = 0.02  # the share of a variance that the residuals may give, however they are related
_FEWEST_LEVELS = 5  # effective ones of every term, for their residuals to be expanded
_LARGEST_RESIDUAL = 0.8  # and their variance
_MOST_DOUBT = 0.1  # the share of a variance that the expansion's next terms may give
# What those terms were found to give: times the squares' part and its variance, and times the units' distances' part.
_DOUBT_OF_SQUARES, _DOUBT_OF_UNITS = 0.25, 0.6
_MOST_MISSED = 0.05  # the share that a far row may give


class _Residuals(NamedTuple):
    """Each is (areas,)."""

    variance: Floats  # of one unit's
    concentration: Floats  # the sum of the squared shares of the coarsest levels that they belong to
    bend: Floats  # see OneFactor
    squared_distance: Floats  # of a typical block's expected predictor from its area's


class FactorCheck:
    """Arrays are (areas,)."""

    def __init__(self, scene: Scene, world: World) -> None:
        """`world` is the posterior of one fit."""
        assert world.factor is not None
        self.scene = scene
        groups = scene.groups
        self.scale = np.ones(groups.n_areas)
        if scene.sampler.family.is_linear:
            self.scale = scene.unit / np.maximum(1 / scene.unit_sds(groups.precision.high[0]), scene.tails.growth)
        self.width = block_span(np.abs(world.factor.loading), groups.starts).high[0] / self.scale
        self.skew = np.abs(world.factor.skewness[0]) * self.width
        self.n_nodes = np.where(self.width <= _WIDEST_FOR_FEW_NODES, FEW_NODES, _MANY_NODES)

        means = np.vecdot(groups.Z, world.effects.means[0].take(groups.index, mode="clip"))
        random_distance = means - groups.area_means(means)[groups.areas]
        self.spread = (groups.eta_variance + groups.area_means(random_distance**2)) / self.scale**2  # among the units
        distances = groups.area_sums(groups.concentrated_square + groups.concentration * random_distance**2)
        self.residuals = _Residuals(
            variance=groups.area_means(world.factor.residual[0]) / self.scale**2,
            concentration=groups.term_concentration.max(axis=0, initial=0.0),
            bend=world.factor.bend[0] / self.scale**4,
            squared_distance=ratio(distances, groups.area_sums(groups.concentration)) / self.scale**2,
        )
        shares = scene.areas.cluster_shares
        variance = scene.cluster_variance(world.effects.factors) * (1 - shares) / self.scale**2
        self.of_unlisted_clusters = _Residuals(
            variance=variance,
            concentration=shares,
            bend=shares * variance**2 / 2 + ratio(variance * self.spread, scene.areas.size),
            squared_distance=np.zeros(len(shares)),
        )

    def route(self, indicator: Indicator) -> Ints:
        """The fastest that the effects allow."""
        groups = self.scene.groups
        if self.scene.is_linear(indicator):
            return np.full(groups.n_areas, Route.INTEGRATED)
        has_slopes = (groups.columns.low < groups.columns.high).any(axis=0)
        is_described = ~has_slopes & (self.width <= _WIDEST_FACTOR) & (self.skew <= _MOST_SKEW)
        is_described &= self._hold(self.residuals, indicator)
        # Unlisted clusters are expanded on any grid, whether or not the other effects are drawn.
        clusters_hold = self._hold(self.of_unlisted_clusters, indicator)
        return np.select([is_described, clusters_hold], [Route.INTEGRATED, Route.DRAWN], Route.PLAIN)

    def _hold(self, residuals: _Residuals, indicator: Indicator) -> Bools:
        """Either they add little, or their expansion is good: see `GroupPosterior._bend`."""
        scene = self.scene
        variance, concentration = residuals.variance, residuals.concentration
        # The rest of the indicator's variance. A measure of inequality may not move with the factor at all.
        rest = ratio(1.0, scene.areas.size) if scene.population.finite else np.zeros(len(variance))
        if isinstance(indicator, Quantile) or not indicator.is_of_distribution:
            rest = rest + self.width**2
        add_little = concentration * variance * (variance / 2 + self.spread) <= _NEGLIGIBLE * rest

        # A term that is linear in a distance errs by about its square, over the variance of the area's units. A block's
        # distance is partly the chance mean of its units' own, which lie further out.
        from_squares = np.minimum(concentration * variance**2 / 2, residuals.bend)
        from_units = np.minimum(ratio(variance * self.spread, scene.areas.size), residuals.bend - from_squares)
        from_blocks = residuals.bend - from_squares - from_units
        in_doubt = _DOUBT_OF_SQUARES * from_squares * variance
        in_doubt += (_DOUBT_OF_UNITS * from_units * self.spread + from_blocks * residuals.squared_distance) / (
            1 + self.spread
        )
        are_expanded = (concentration <= 1 / _FEWEST_LEVELS) & (variance <= _LARGEST_RESIDUAL)
        are_expanded &= in_doubt <= _MOST_DOUBT * (rest + residuals.bend)

        # Both take a block's part in the total to be linear in its predictor, which a far row's is not.
        if_linear = scene.origin.growth**2 * scene.groups.area_sums(scene.groups.concentrated_square)
        missed = variance * np.abs(scene.groups.unevenness - if_linear)
        return (add_little | are_expanded) & (missed <= _MOST_MISSED * (rest + from_squares))
