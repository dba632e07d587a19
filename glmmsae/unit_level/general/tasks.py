"""Each route's task for the census, in a given world."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row
from glmmsae.unit_level.general.binning import GIVEN, Binning
from glmmsae.unit_level.general.drawn_binning import DrawnBinning, given_factor
from glmmsae.unit_level.general.effect_draws import stand_in_levels, standard_normals
from glmmsae.unit_level.general.effect_rules import EffectRule, rule_for
from glmmsae.unit_level.general.grid_indicators import ON_GRID
from glmmsae.unit_level.general.grids import Grids, Window
from glmmsae.unit_level.general.group_posterior import OneFactor
from glmmsae.unit_level.general.plain import Plain
from glmmsae.unit_level.general.row_sums import RowSums
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.spans import Span, block_span
from glmmsae.unit_level.general.worlds import Fits, World

# An estimate from a distribution gets a shorter step, as far as its grid stays within this size. The work grows with
# the size's square, times the classes of precision.
_REFINED_POINTS, _MOST_REFINEMENT = 1200, 4


@dataclass(frozen=True, kw_only=True)
class Targets:
    """The indicators in the order of the tasks' results. Tables of areas by indicators have that order too."""

    sums: tuple[Indicator, ...]  # means and totals of unit values
    others: tuple[Indicator, ...]  # built-in indicators of an area's distribution
    functions: tuple[Indicator, ...]  # any others, such as the user's

    @staticmethod
    def of(indicators: Sequence[Indicator]) -> "Targets":
        return Targets(
            sums=tuple(item for item in indicators if not item.is_of_distribution),
            others=tuple(item for item in indicators if type(item) in ON_GRID),
            functions=tuple(item for item in indicators if item.is_of_distribution and type(item) not in ON_GRID),
        )

    @property
    def all(self) -> tuple[Indicator, ...]:
        return (*self.sums, *self.others, *self.functions)

    @property
    def of_sums(self) -> slice:
        return slice(len(self.sums))

    @property
    def of_others(self) -> slice:
        return slice(len(self.sums), len(self.sums) + len(self.others))


@dataclass(frozen=True, kw_only=True)
class Tasks:
    """`wanted` is always (areas, indicators), and `draws` is (areas,)."""

    scene: Scene
    targets: Targets
    floors: Floats  # (areas, indicators): see `held_off_zero`
    refined: bool  # whether a distribution gets a shorter step, where its effects are not drawn

    def row_sums(self, fits: Fits, plugin: bool) -> RowSums:
        scene = self.scene
        world = fits.plugin if plugin else fits.posterior
        parameters = fits.parameters
        rules: list[EffectRule | None] = [None] * len(parameters)
        if scene.effects is not None and scene.has_rule and not plugin:
            for r, y in enumerate(fits.y):
                factors = scene.sampler.factors(parameters, r)
                rules[r] = rule_for(scene.effects, y, parameters.beta[r], factors, parameters.dispersion[r])
        return RowSums(
            areas=scene.areas,
            indicators=self.targets.sums,
            law=world.law,
            beta=world.beta,
            effects=world.effects.means,
            covariances=np.zeros(fits.covariances.shape) if plugin else fits.covariances,
            rules=rules,
        )

    def binning(self, world: World, wanted: Bools, n_nodes: Ints) -> Binning:
        """A posterior's factor is integrated out with `n_nodes` in each area."""
        scene = self.scene
        starts = scene.groups.starts
        if world.factor is None:
            factor = self._given_factor(world)
            n_nodes = np.full(len(wanted), GIVEN)
            spread = scene.spread_span(block_span(factor.residual, starts).high, world.law)
            spread = spread.plus(block_span(factor.loading, starts))
        else:
            factor = world.factor
            spread = scene.spread_span(block_span(factor.loading**2 + factor.residual, starts).high, world.law)
        served = any_in_row(wanted)
        with_distribution = any_in_row(wanted[:, self.targets.of_others])
        grids = self._grids(world, with_distribution)
        span = self.span(world, with_distribution).plus(scene.effect_span(world.effects.means)).plus(spread)
        windows = span.windows(scene.lattice, grids.step)
        if self.refined:
            affordable = _REFINED_POINTS / np.sqrt(np.maximum(scene.groups.n_precisions, 1))
            refinement = np.clip(affordable // scene.lattice.points(windows), 1, _MOST_REFINEMENT)
            windows = windows._replace(refinement=np.where(with_distribution, refinement, 1).astype(np.uint8))
        else:
            grids.make(Window(below=0, above=0))  # once here, and not by every worker
        return Binning(
            areas=scene.areas,
            served=served,
            with_distribution=with_distribution,
            n_nodes=n_nodes,
            others=self.targets.others,
            floors=self.floors[:, self.targets.of_others],
            grids=grids,
            beta=world.beta,
            observed=world.observed,
            fits=np.arange(len(world.beta)),
            effects=world.effects.means,
            factor=factor,
            windows=windows,
        )

    def drawn_binning(self, world: World, wanted: Bools, draws: Ints) -> DrawnBinning:
        scene = self.scene
        with_distribution = any_in_row(wanted[:, self.targets.of_others])
        # An unlisted cluster's effect is partly a shift of the area and partly a spread, so it gets room for both.
        clusters = scene.spread_span(self.scene.cluster_variance(world.effects.factors)[:, None], world.law)
        return DrawnBinning(
            areas=scene.areas,
            served=any_in_row(wanted),
            with_distribution=with_distribution,
            others=self.targets.others,
            floors=self.floors[:, self.targets.of_others],
            grids=self._grids(world, with_distribution),
            beta=world.beta,
            observed=world.observed,
            effects=world.effects,
            draws=draws,
            span=self.span(world, with_distribution).plus(clusters),
        )

    def plain(self, world: World, wanted: Bools, draws: Ints, one_by_one: Bools, with_slope: bool) -> Plain:
        return Plain(
            areas=self.scene.areas,
            indicators=self.targets.all,
            wanted=wanted,
            floors=self.floors,
            draws=draws,
            one_by_one=one_by_one,
            cluster_size=self.scene.population.cluster_size,
            law=world.law,
            beta=world.beta,
            effects=world.effects,
            observed=world.original,
            with_slope=with_slope,
        )

    def span(self, world: World, with_distribution: Bools) -> Span:
        """Of the units before their effects are added. A distribution has their errors, and the observed units."""
        scene = self.scene
        fixed = scene.fixed_span(world.beta, world.stretch)
        if not with_distribution.any():
            return fixed
        whole = fixed.plus(scene.error_span(world.law))
        if world.observed.on_scale.size:
            from_origin = world.observed.on_scale - scene.origin.predictor(world.beta)[:, None]
            whole = whole.hull(
                block_span(np.where(np.isfinite(from_origin), from_origin, 0), scene.areas.sample_starts)
            )
        return Span(*np.where(with_distribution, whole, fixed))

    def _grids(self, world: World, with_distribution: Bools) -> Grids:
        law = world.law
        centre = self.scene.origin.predictor(world.beta)
        if all((values == values[0]).all() for values in (centre, law.dispersion, law.unknown)):
            # The replicates' truths all have the fitted parameters, so one grid serves them.
            law = law.take(slice(1))
            centre = centre[:1]
        return Grids(
            lattice=self.scene.lattice,
            law=law,
            centre=centre,
            class_columns=self.scene.groups.class_columns,
            sums=self.targets.sums,
            with_distribution=bool(with_distribution.any()),
        )

    def _given_factor(self, world: World) -> OneFactor:
        areas = self.scene.areas
        keys = world.effects.keys
        variance = self.scene.cluster_variance(world.effects.factors)
        cluster_effects = np.zeros((len(keys), areas.count))
        if variance.any():
            levels = stand_in_levels(0, 0, np.arange(areas.count))
            normals = standard_normals(keys, np.zeros(len(keys), dtype=np.int64), levels, 1, 0)[:, :, 0]
            cluster_effects = np.sqrt(variance)[:, None] * normals
        shifts = np.zeros(1) if world.effects.shifts is None else world.effects.shifts
        return given_factor(areas, shifts, cluster_effects, variance)
