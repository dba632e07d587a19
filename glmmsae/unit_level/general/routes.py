"""Which route serves each area and indicator. A fast one is taken only where it can vouch for its accuracy.

The choice is made once, at the observed fit, from the area's own units. It aims at an estimate within a twentieth of
the posterior standard deviation, and a variance within a tenth. The limits here, in `factor_check` and in `noise_check`
were set by comparing the routes on random populations, as `python -m benchmarks.routes --first 1000` does.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Indicator
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.unit_level.general.factor_check import FEW_NODES, FactorCheck
from glmmsae.unit_level.general.grids import MOST_POINTS
from glmmsae.unit_level.general.noise_check import expansion_holds, is_smooth
from glmmsae.unit_level.general.route import Route
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.spans import Span
from glmmsae.unit_level.general.tasks import Targets, Tasks
from glmmsae.unit_level.general.worlds import Wishes, World, Worlds

SMALL_AREA = 500  # unobserved units up to which an estimate from the distribution is cheap to simulate

# A distribution's matrices have its grid's points squared, times its classes of precision, as entries.
_MOST_ENTRIES = 5_000_000  # 40 MB each
_ENTRIES_PER_UNIT = {Route.INTEGRATED: 900, Route.DRAWN: 90}  # past these, drawing the units is faster
_LEAST_STEPS_PER_SD = 0.7  # of an area's most precise unit
_REPLICATE_ROOM = 1.2  # replicates reach further than the fit
_COEFFICIENT_ERRORS = 4.0  # how far replicates move the coefficients, in the errors of least squares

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
        n_nodes=np.full(scene.areas.count, FEW_NODES),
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
    factor = FactorCheck(scene, guarded)
    variance = np.full(near_zero.shape, Route.PLAIN)
    for j, item in enumerate((*targets.sums, *targets.others)):
        routes = np.maximum(factor.route(item), np.where(near_zero[:, j], Route.DRAWN, Route.INTEGRATED))
        variance[:, j] = _plain_where(~_grid_serves(tasks, guarded, item, routes), routes)
    variance = _hiding(scene, variance)
    estimate = variance.copy()
    truth = variance.copy()
    if targets.others:
        own = targets.of_others
        is_small = (scene.population.counts <= SMALL_AREA)[:, None]
        # Drawing a small area's units is faster than binning them for every draw.
        rough = ~is_smooth(scene)[:, None] | (is_small & (variance[:, own] == Route.DRAWN))
        variance[:, own] = _plain_where(rough, variance[:, own])
        for_variance, for_estimate = expansion_holds(tasks, fitted, variance[:, own] < Route.PLAIN, factor.n_nodes)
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
    span = span.plus(scene.spread_span(scene.largest_prior_sd(world.effects.factors[0]) ** 2, world.law))
    steps = _REPLICATE_ROOM * scene.lattice.steps_per_unit / scene.unit
    return scene.lattice.points(scene.lattice.windows(steps * span.low[0], steps * span.high[0]))
