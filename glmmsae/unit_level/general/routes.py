"""Which route serves each area and indicator. A fast one is taken only where it can vouch for its accuracy.

The choice is made once, at the observed fit, from the area's own units. It aims at an estimate within a twentieth of
the posterior standard deviation, and a variance within a tenth. The limits below were set by comparing the routes on
random populations: `python -m benchmarks.routes` repeats that.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Gini, Indicator, Mean, Quantile
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row, group_sums, ratio
from glmmsae.unit_level.general.grids import MOST_POINTS
from glmmsae.unit_level.general.moments import Moments
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.spans import Span, block_span
from glmmsae.unit_level.general.tasks import Targets, Tasks
from glmmsae.unit_level.general.worlds import Wishes, World, Worlds


class Route(IntEnum):
    """From the fastest to the plainest, so that the greater of two serves both."""

    INTEGRATED = 0  # binned units; the effects are one factor, which is integrated out
    DRAWN = 1  # binned units; the effects are drawn
    PLAIN = 2  # the effects and the units are drawn
    NONE = 3  # the area is not in the table


SMALL_AREA = 500  # unobserved units up to which an estimate from the distribution is cheap to simulate
_FEWEST_UNITS = 40  # effective ones, below which the expansion in 1 / units fails
_MOST_OBSERVED = 0.5  # observed units for each unobserved one. More make the distribution function too rough

# The grid.
# A distribution's matrices have its points squared, times its classes of precision, as entries.
_MOST_ENTRIES = 5_000_000  # 40 MB each
_ENTRIES_PER_UNIT = {Route.INTEGRATED: 900, Route.DRAWN: 90}  # past these, drawing the units is faster
_LEAST_STEPS_PER_SD = 0.7  # of an area's most precise unit
_REPLICATE_ROOM = 1.2  # replicates reach further than the fit
_COEFFICIENT_ERRORS = 4.0  # how far replicates move the coefficients, in the errors of least squares

# The one factor. Distances are in units of that over which a unit's value bends.
_FEW_NODES, _MANY_NODES = 5, 17
_WIDEST_FOR_FEW_NODES, _WIDEST_FACTOR = 0.7, 2.2
_MOST_SKEW = 0.25  # the factor's skewness times its standard deviation
_MOST_SECOND_ORDER = 0.02  # the share of a variance that the residual effects may give, if they have few levels
_MOST_MISSED = 0.05  # the share that the expansion may miss where values are uneven
_FEWEST_LEVELS = 10  # effective ones of every term, for their residuals to be expanded to second order
_LARGEST_RESIDUAL = 1.0  # their variance

# The expansion in the units' noise, for a variance and for an estimate.
_WIDE_NOISE_STEP = 2.2
_MOST_VARIANCE_CHANGE, _MOST_MEAN_CHANGE = 0.1, 0.03  # with the wider step; the latter in standard deviations
_MOST_CV_FOR_VARIANCE, _MOST_CV_FOR_ESTIMATE = 0.1, 0.05  # of the area's total, and of a ratio, from the units' noise
_LEAST_SIZE_TIMES_CV = 11  # a fifth's boundary adds a squared CV of about 6 / size^2, here a twentieth of the whole
_HEAVIEST_TAIL = 0.07  # the total's CV times one unit's. Past it, the largest unit weighs on a ratio's denominator too
_MOST_ROUGHNESS = 0.02  # the observed share, over the standard deviation of the number of units below a quantile
_FEWEST_IN_TAIL = 4  # units beyond a quantile
_LARGEST_TIE = 0.3  # the share of observed units that have one value, times the root of the area's size

# The plain predictor draws a sum's units one by one unless cells hold more than this on average, and in all.
_MOST_UNITS_PER_CELL, _MANY_UNITS = 10, 5_000


@dataclass(frozen=True, kw_only=True)
class Routes:
    """Tables are (areas, indicators), and hold a Route."""

    estimate: Ints  # for the observed sample. A sum is taken over the rows instead, unless every route is plain
    variance: Ints  # for every posterior variance, and the replicates' estimates
    truth: Ints  # for the replicates' true values, where INTEGRATED and DRAWN both mean a grid
    n_nodes: Ints  # (areas,)
    one_by_one: Bools  # (areas,): whether the plain predictor draws its units
    is_reference: bool = False  # every route is plain


def plain_routes(scene: Scene, targets: Targets) -> Routes:
    """The reference that the others are tested against."""
    plain = _hiding(scene, np.full((scene.areas.count, len(targets.all)), Route.PLAIN))
    return Routes(
        estimate=plain,
        variance=plain,
        truth=plain,
        n_nodes=np.full(scene.areas.count, _FEW_NODES),
        one_by_one=_one_by_one(scene, targets, plain),
        is_reference=True,
    )


def choose_routes(tasks: Tasks, worlds: Worlds, near_zero: Bools) -> Routes:
    """`near_zero` marks the ratios whose denominators may come near their floors."""
    scene, targets = tasks.scene, tasks.targets
    if not scene.sampler.family.accepts_any_predictor:
        # A grid would reach predictors that have no valid mean.
        return replace(plain_routes(scene, targets), is_reference=False)
    fitted = _at_fit(scene, worlds, scene.sampler.parameters)
    guarded = _at_fit(scene, worlds, scene.guarded_parameters())
    factor = _FactorCheck(scene, guarded)
    variance = np.full(near_zero.shape, Route.PLAIN)
    for j, item in enumerate((*targets.sums, *targets.others)):
        routes = factor.route(item)
        variance[:, j] = _plain_where(~_grid_serves(tasks, guarded, item, routes), routes)
    variance = _hiding(scene, variance)
    estimate = variance.copy()
    truth = variance.copy()
    if targets.others:
        own = targets.of_others
        is_small = (scene.population.counts <= SMALL_AREA)[:, None]
        # Drawing a small area's units is faster than binning them for every draw.
        rough = ~_is_smooth(scene)[:, None] | near_zero[:, own] | (is_small & (variance[:, own] == Route.DRAWN))
        variance[:, own] = _plain_where(rough, variance[:, own])
        for_variance, for_estimate = _expansion_holds(tasks, fitted, variance[:, own] < Route.PLAIN, factor.n_nodes)
        variance[:, own] = _plain_where(~for_variance, variance[:, own])
        estimate[:, own] = _plain_where(is_small | ~for_estimate, variance[:, own])
        truth[:, own] = _plain_where(is_small, variance[:, own])
    return Routes(
        estimate=estimate,
        variance=variance,
        truth=truth,
        n_nodes=factor.n_nodes,
        one_by_one=_one_by_one(scene, targets, estimate),
    )


def _plain_where(condition: Bools, routes: Ints) -> Ints:
    return np.where(condition, np.maximum(routes, Route.PLAIN), routes)


def _hiding(scene: Scene, routes: Ints) -> Ints:
    shown = scene.population.shown
    if shown is None:
        return routes
    return np.where(np.isin(np.arange(len(routes)), shown)[:, None], routes, Route.NONE)


def _one_by_one(scene: Scene, targets: Targets, routes: Ints) -> Bools:
    population = scene.population
    needs_units = (routes[:, len(targets.sums) :] == Route.PLAIN).any(axis=1)
    is_affordable = population.counts <= np.maximum(_MOST_UNITS_PER_CELL * scene.groups.n_cells, _MANY_UNITS)
    can_be_drawn = population.finite and scene.sampler.family.accepts_any_predictor
    return needs_units | (can_be_drawn & is_affordable & ~scene.groups.has_fractions)


def _at_fit(scene: Scene, worlds: Worlds, parameters: Parameters) -> World:
    """The posterior of the observed sample. A rough one is enough to choose by."""
    wishes = Wishes(is_replicate=True, spread=True, guard=False, n_draws=0, touched=np.zeros(0, dtype=np.int64))
    return worlds.fits(scene.sampler.survey.sample, parameters, wishes).posterior


def _grid_serves(tasks: Tasks, world: World, indicator: Indicator, routes: Ints) -> Bools:
    """Whether a window of the lattice's own step, and of a bearable size, holds the area in every replicate."""
    scene = tasks.scene
    groups = scene.groups
    if not all(map(scene.is_intercept, scene.population.unlisted)):
        return np.zeros(groups.n_areas, dtype=bool)  # a grid spreads all of a group's units alike
    if scene.is_linear(indicator):
        return groups.is_tabulated
    points = _points_needed(tasks, world, indicator)
    is_fine = scene.unit_sds(groups.precision.high[0]) * scene.lattice.steps_per_unit >= _LEAST_STEPS_PER_SD
    serves = groups.is_tabulated & is_fine & (points <= MOST_POINTS)
    if not indicator.is_of_distribution:
        return serves
    per_unit = np.where(routes == Route.DRAWN, _ENTRIES_PER_UNIT[Route.DRAWN], _ENTRIES_PER_UNIT[Route.INTEGRATED])
    return serves & (points**2 * groups.n_precisions <= np.minimum(_MOST_ENTRIES, per_unit * scene.population.counts))


def _points_needed(tasks: Tasks, world: World, indicator: Indicator) -> Floats:
    """By each area, with room for the replicates' coefficients and effects."""
    scene = tasks.scene
    groups = scene.groups
    n_rows, p = scene.sampler.inputs.mean.X.shape
    slack = _COEFFICIENT_ERRORS * scene.unit * np.sqrt(p / n_rows) * groups.radius.high
    span = tasks.span(world, np.full(groups.n_areas, indicator.is_of_distribution)).plus(Span(-slack, slack))
    if scene.effects is not None:
        sds = np.linalg.norm(world.effects.factors[0], axis=1)
        sd = sds @ np.maximum(-groups.columns.low, groups.columns.high)
        span = span.plus(scene.spread_span(sd[None] ** 2, world.law))
    steps = _REPLICATE_ROOM * scene.lattice.steps_per_unit / scene.unit
    return scene.lattice.points(scene.lattice.windows(steps * span.low[0], steps * span.high[0]))


class _FactorCheck:
    """Whether one normal factor, and residuals that are expanded to second order, describe an area's effects.

    Arrays are (areas,). Distances are in the `scale` over which a unit's value bends, or grows e-fold.
    """

    def __init__(self, scene: Scene, world: World) -> None:
        assert world.factor is not None
        self.scene = scene
        groups = scene.groups
        self.scale = np.ones(groups.n_areas)
        if scene.sampler.family.is_linear:
            self.scale = scene.unit / np.maximum(1 / scene.unit_sds(groups.precision.high[0]), scene.tails.growth)
        self.loading = block_span(np.abs(world.factor.loading), groups.starts).high[0]
        self.width = self.loading / self.scale
        self.skew = np.abs(world.factor.skewness[0]) * self.width
        self.residual = groups.area_means(world.factor.residual[0])
        self.cluster_residual = scene.cluster_variance(world.effects.factors) * (1 - scene.areas.cluster_shares)
        self.n_nodes = np.where(self.width <= _WIDEST_FOR_FEW_NODES, _FEW_NODES, _MANY_NODES)

    def route(self, indicator: Indicator) -> Ints:
        scene = self.scene
        groups = scene.groups
        if scene.is_linear(indicator):
            return np.full(groups.n_areas, Route.INTEGRATED)
        has_slopes = (groups.columns.low < groups.columns.high).any(axis=0)
        concentration = groups.term_concentration.max(axis=0, initial=0.0)
        residuals_hold = self._residuals_hold(indicator, self.residual, concentration)
        is_described = ~has_slopes & residuals_hold & (self.width <= _WIDEST_FACTOR) & (self.skew <= _MOST_SKEW)
        # Unlisted clusters are expanded on any grid, whether or not the other effects are drawn.
        clusters_hold = self._residuals_hold(indicator, self.cluster_residual, scene.areas.cluster_shares)
        return np.select([is_described, clusters_hold], [Route.INTEGRATED, Route.DRAWN], Route.PLAIN)

    def _residuals_hold(self, indicator: Indicator, residual: Floats, concentration: Floats) -> Bools:
        """Either they add little, or they belong to many levels: see `GroupPosterior._bend`."""
        scene = self.scene
        groups = scene.groups
        # Variances are relative to that of a total. A measure of inequality may not move with the factor at all.
        from_units = ratio(1.0, scene.areas.size) if scene.population.finite else 0.0
        is_level = isinstance(indicator, Quantile) or not indicator.is_of_distribution
        rest = self.width**2 + from_units if is_level else from_units
        scaled = residual / self.scale**2
        at_most = concentration * scaled * (scaled / 2 + groups.eta_variance / self.scale**2)
        are_many = (concentration <= 1 / _FEWEST_LEVELS) & (scaled <= _LARGEST_RESIDUAL)
        # The expansion takes a block's part in the total to be linear in its predictor, which a far row is not.
        if_linear = scene.origin.growth**2 * groups.area_sums(groups.concentrated_square)
        missed = scaled * np.abs(groups.unevenness - if_linear)
        return (are_many | (at_most <= _MOST_SECOND_ORDER * rest)) & (missed <= _MOST_MISSED * rest)


def _is_smooth(scene: Scene) -> Bools:
    """Whether the area has enough unobserved units for its distribution function to be nearly its expectation."""
    counts = scene.population.counts
    unobserved_size = scene.areas.size * ratio(counts, counts + scene.n_observed)
    return (unobserved_size >= _FEWEST_UNITS) & (scene.n_observed <= _MOST_OBSERVED * counts)


def _expansion_holds(tasks: Tasks, world: World, on_grid: Bools, n_nodes: Ints) -> tuple[Bools, Bools]:
    """Whether the grid's expansion in the units' noise serves for a variance, and for an estimate. Tables are
    (areas, others). It is evaluated twice, with differences of two lengths, in one pass over the census."""
    scene = tasks.scene
    others = tasks.targets.others
    served = any_in_row(on_grid)
    for_variance = np.zeros(on_grid.shape, dtype=bool)
    for_estimate = np.zeros(on_grid.shape, dtype=bool)
    if not served.any():
        return for_variance, for_estimate
    targets = Targets(sums=(Mean(),), others=others, functions=())
    floors = np.column_stack([np.zeros(len(served)), tasks.floors[:, tasks.targets.of_others]])
    narrow_task = replace(tasks, targets=targets, floors=floors, refined=False).binning(
        world, np.column_stack([served, on_grid]), n_nodes
    )
    found = scene.evaluate([narrow_task, replace(narrow_task, noise_step=_WIDE_NOISE_STEP)])
    narrow, wide = (Moments(*(part[:, 0] for part in moments)) for moments in found)

    size = scene.areas.size[served]
    observed_share = (scene.n_observed / np.maximum(scene.population.counts + scene.n_observed, 1))[served]
    has_ties = _largest_ties(scene)[served] * np.sqrt(size) > _LARGEST_TIE
    with np.errstate(all="ignore"):
        variance_change = np.abs(wide.variance / narrow.variance - 1)[:, targets.of_others]
        mean_change = (np.abs(wide.mean - narrow.mean) / np.sqrt(narrow.variance))[:, targets.of_others]
        own_cv = (np.sqrt(narrow.unit_variance) / np.abs(narrow.mean))[:, targets.of_others]
        total = narrow.mean[:, 0] + world.observed.totals[0, served]
        total_cv = np.sqrt(narrow.unit_variance[:, 0]) / np.abs(total)
    for j, item in enumerate(others):
        for_variance[served, j] = variance_change[:, j] <= _MOST_VARIANCE_CHANGE
        for_estimate[served, j] = mean_change[:, j] <= _MOST_MEAN_CHANGE
        if isinstance(item, Quantile):
            units_in_noise = np.sqrt(item.q * (1 - item.q) * size)
            is_smooth = ~has_ties & (observed_share <= _MOST_ROUGHNESS * units_in_noise)
            for_variance[served, j] &= is_smooth & (size * min(item.q, 1 - item.q) >= _FEWEST_IN_TAIL)
            continue
        cv = np.maximum(total_cv, own_cv[:, j] / 2)
        for_variance[served, j] &= (cv <= _MOST_CV_FOR_VARIANCE) & (total_cv**2 * np.sqrt(size) <= _HEAVIEST_TAIL)
        for_estimate[served, j] &= cv <= _MOST_CV_FOR_ESTIMATE
        if not isinstance(item, Gini):
            # With unequal weights, the unit on a fifth's boundary makes its share vary, which the grid leaves out.
            has_exact_fifths = scene.areas.equal[served] | (size * own_cv[:, j] >= _LEAST_SIZE_TIMES_CV)
            for_variance[served, j] &= has_exact_fifths & ~has_ties
    return for_variance, for_variance & for_estimate


def _largest_ties(scene: Scene) -> Floats:
    """The largest share of each area that is observed to have one value. A quantile sticks at such a step."""
    survey = scene.sampler.survey
    largest = np.zeros(survey.n_areas)
    if scene.population.linked:
        values = np.unique(survey.sample.original[0], return_inverse=True)[1]
        _, first, ties = np.unique(survey.areas * len(values) + values, return_index=True, return_inverse=True)
        np.maximum.at(largest, survey.areas[first], group_sums(ties, survey.mass))
    return largest / scene.areas.divisors
