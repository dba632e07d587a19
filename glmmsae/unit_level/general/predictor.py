"""The best predictor of any indicator under any random terms, with its posterior variance.

`prepare` gives each route its areas and indicators, as tasks for the census. `finish` puts their results together.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.errors import InputError, UncertaintyWarning, listing, warn
from glmmsae.indicators import Indicator, Ratio
from glmmsae.population.cells import Sums, Task
from glmmsae.population.sample import UnitSample
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats, Ints, ratio
from glmmsae.runtime.random_streams import uniforms_at
from glmmsae.transforms import has_unknown
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions
from glmmsae.uncertainty.request import Request
from glmmsae.unit_level.general.moments import Moments
from glmmsae.unit_level.general.ratios import Floors, can_reach_zero, denominator_floors
from glmmsae.unit_level.general.route import Route
from glmmsae.unit_level.general.routes import SMALL_AREA, choose_routes, plain_routes
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.tasks import Targets, Tasks
from glmmsae.unit_level.general.worlds import Wishes, World, Worlds
from glmmsae.unit_level.problem import Pending, Predictor
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_POSTERIOR, _PLUGIN, _TRUTH, _ROWS = "posterior", "plugin", "truth", "rows"
# A replicate has few draws, since their noise averages out over the replicates. Small areas can afford more.
_FEWEST_REPLICATE_DRAWS, _MOST_REPLICATE_DRAWS, _UNITS_PER_REPLICATE = 20, 50, 20_000
_DENOMINATOR_DRAWS = 50  # a floor need not be exact
# One draw of many that gives this much of a variance shows that the variance cannot be simulated.
_MOST_DOMINANCE, _DRAWS_TO_JUDGE = 0.8, 100
_BEND_STREAM = 7
_WORK_PER_GROUP = 100  # for each indicator, in rows


class _Draws(NamedTuple):
    """The random numbers of the replicates' true values."""

    law: UnitLaw
    uniforms: Floats  # (fits, areas)
    keys: Ints  # (fits,)


@dataclass(frozen=True, kw_only=True)
class _Context:
    n_fits: int
    served: dict[str, Ints]  # each task's areas
    observed: list[Floats]  # for each sum, (fits, areas): its part that is known
    rise: Floats  # (fits, areas): of the variance of the area's mean random part, at the guarded variances
    truth: _Draws | None  # None for the observed sample
    terms: bool
    is_the_fit: bool  # these are the estimates that the table shows


class BestPredictor(Predictor):
    def __init__(self, scene: Scene, request: Request) -> None:
        indicators = request.indicators
        super().__init__(scene.sampler, scene.population, indicators, request.predictor == "plugin")
        self.scene = scene
        self.draws = request.draws
        self.targets = Targets.of(indicators)
        self.worlds = Worlds(scene, request.seed)
        self._check_model()
        floors = self._floors(request)
        self.tasks = Tasks(scene=scene, targets=self.targets, floors=floors.values, refined=False)
        if request.plain:
            self.routes = plain_routes(scene, self.targets)
        else:
            self.routes = choose_routes(self.tasks, self.worlds, floors.are_near)
        self._check_sizes()
        self._warn_of_denominators(floors.are_doubtful(request.with_errors))
        self.is_positive = (floors.values > 0).T[[self.targets.all.index(item) for item in indicators]]
        self.whole_areas = self._draws_effects(self.routes.estimate) | self._draws_effects(self.routes.truth)
        units = self.population.counts + scene.n_observed
        drawn_units = np.where(self._draws_effects(self.routes.variance), self._replicate_draws() * units, 0).sum()
        self.work = int(drawn_units) + _WORK_PER_GROUP * len(scene.groups.keys) * len(indicators)

    @property
    def capabilities(self) -> frozenset[str]:
        offered = {protocol.RESAMPLING}
        if self.sampler.family.accepts_any_predictor:
            offered.add(protocol.TERMS)
            # With an estimated transform the other parameters change their meaning from fit to fit.
            if not has_unknown(self.sampler.transform):
                offered.add(protocol.PERTURBABLE)
        return frozenset(offered)

    @property
    def notes(self) -> tuple[str, ...]:
        """The estimate of a sum is never simulated, so only the other indicators' are counted."""
        estimates = self._draws_effects(self.routes.estimate[:, len(self.targets.sums) :]).sum()
        variances = self._draws_effects(self.routes.variance).sum()
        if not (estimates or variances):
            return ()
        return (
            f"Simulated from {self.draws:,} draws: estimates in {estimates:,} area(s), variances in {variances:,}.",
        )

    # Setting up

    def _check_model(self) -> None:
        family = self.sampler.family
        if (whole := (*self.targets.others, *self.targets.functions)) and not self.population.finite:
            raise InputError(
                f"The indicator {whole[0].name!r} describes a whole population, so it needs a Census with finite=True."
            )
        if not (self.plugin or family.accepts_any_predictor or not self.sampler.inputs.terms):
            raise InputError(
                f"Under the {family.link} link a normal effect can give an impossible mean, so there is no MMSE "
                "predictor. Use predictor='plugin'."
            )

    def _check_sizes(self) -> None:
        counts = self.population.counts
        is_simulated = (self.routes.estimate[:, len(self.targets.sums) :] == Route.PLAIN).any(axis=1)
        has_functions = bool(self.targets.functions)
        if (too_large := is_simulated & (counts > limits.SIMULATED_UNITS)).any():
            what, hint = "A function", ""
            if not has_functions:
                what = "An indicator that no grid can vouch for"
                hint = " The usual causes are extreme rows, and a cluster_size that leaves few clusters in an area."
            raise InputError(
                f"{what} is simulated unit by unit, and {self._named(too_large)} has {counts[too_large].max():,.0f} "
                f"units; the limit is {limits.SIMULATED_UNITS:,}.{hint}"
            )
        # In a large area, what is left of each cell can stand as a unit of less weight.
        if (is_simulated & self.scene.groups.has_fractions & (has_functions | (counts <= SMALL_AREA))).any():
            raise InputError(
                "Quantiles, the Gini coefficient and functions are simulated unit by unit, so counts must be whole "
                "numbers. For units that count for a fraction, use Census(weights=)."
            )

    def _named(self, areas: Bools) -> str:
        return listing(self.population.labels[area] for area in np.flatnonzero(areas))

    def _floors(self, request: Request) -> Floors:
        """(areas, indicators). The denominators of the ratios are predicted like any other indicator."""
        shape = (self.scene.areas.count, len(self.targets.all))
        floors = Floors(values=np.zeros(shape), distance=np.full(shape, np.inf))
        transform = self.scene.transform
        if not can_reach_zero(transform):
            return floors
        # The seed is fixed, so that every seed estimates the same quantity.
        simple = replace(request, predictor="mmse", draws=_DENOMINATOR_DRAWS, seed=0, plain=False)
        for j, item in enumerate(self.targets.all):
            if isinstance(item, Ratio):
                found = BestPredictor(self.scene, replace(simple, indicators=[item.denominator])).at_fit()
                assert found.naive is not None
                own = denominator_floors(found.estimate[0], found.naive[0], item.denominator_share, transform)
                floors.values[:, j] = own.values
                floors.distance[:, j] = own.distance
        return floors

    def _warn_of_denominators(self, doubtful: Bools) -> None:
        for item, areas in zip(self.targets.all, (doubtful & (self.routes.estimate != Route.NONE)).T, strict=True):
            if areas.any():
                warn(
                    f"The model allows values of zero or less, so in the area(s) {self._named(areas)} the denominator "
                    f"of {item.name!r} may be near zero, and the true ratio far beyond its interval. The denominator "
                    "was held off zero. Use a plain log transform, or quantiles instead.",
                    UncertaintyWarning,
                )

    @staticmethod
    def _draws_effects(routes: Ints) -> Bools:
        return ((routes == Route.DRAWN) | (routes == Route.PLAIN)).any(axis=1)

    def _replicate_draws(self) -> Ints:
        """For each area. In a GLMM every draw is a chain over the whole sample, so all areas get the fewest."""
        most = min(max(self.draws // 2, 2), _MOST_REPLICATE_DRAWS)
        fewest = min(_FEWEST_REPLICATE_DRAWS, most)
        affordable = _UNITS_PER_REPLICATE // np.maximum(self.population.counts, 1)
        return np.clip(affordable, fewest, most if self.sampler.family.is_linear else fewest).astype(np.int64)

    # Before the pass over the census

    def at_fit(self) -> Predictions:
        """The estimates and their posterior variances, in a pass of their own."""
        pending = self.prepare(self.sampler.survey.sample, self.sampler.fitted, True)
        sums = self.scene.evaluate(list(pending.tasks.values()), self.whole_areas)
        return self.finish(pending.context, dict(zip(pending.tasks, sums, strict=True)))

    def _estimate_routes(self, is_replicate: bool) -> Ints:
        if is_replicate:
            return self.routes.variance
        routes = self.routes.estimate.copy()
        if not self.routes.is_reference:
            routes[:, self.targets.of_sums] = Route.NONE  # they are taken over the rows
        return routes

    def _draws(self, is_replicate: bool) -> Ints:
        return self._replicate_draws() if is_replicate else np.full(self.scene.areas.count, self.draws)

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        truth = samples.truth
        is_replicate = truth is not None
        draws = self._draws(is_replicate)
        estimate_routes = self._estimate_routes(is_replicate)
        posterior_routes = ([] if self.plugin else [estimate_routes]) + ([self.routes.variance] if terms else [])
        wishes = self._wishes(posterior_routes, draws, is_replicate, terms)
        fits = self.worlds.fits(samples, self.sampler.unpack(estimates.values), wishes)

        maker = replace(self.tasks, refined=not is_replicate)
        plan = self._plan(maker, _POSTERIOR, fits.posterior, posterior_routes, draws, with_slope=terms)
        if self.plugin:
            plan |= self._plan(maker, _PLUGIN, fits.plugin, [_on_one_grid(estimate_routes)], draws)
        true_draws = None
        if truth is not None:
            world = self.worlds.truth(samples, truth, self.sampler)
            plan |= self._plan(maker, _TRUTH, world, [_on_one_grid(self.routes.truth)], np.ones_like(draws))
            true_draws = _Draws(law=world.law, uniforms=truth.uniforms, keys=truth.keys)
        tasks = {name: task for name, (task, _) in plan.items()}
        if self.targets.sums and not is_replicate and not self.routes.is_reference:
            tasks[_ROWS] = maker.row_sums(fits, self.plugin)
        context = _Context(
            n_fits=len(estimates.values),
            served={name: served for name, (_, served) in plan.items()},
            observed=[self._observed_total(item, samples) for item in self.targets.sums],
            rise=fits.rise,
            truth=true_draws,
            terms=terms,
            is_the_fit=not is_replicate and np.array_equal(estimates.values, self.sampler.fitted.values),
        )
        return Pending(tasks, context)

    def _wishes(self, routes: list[Ints], draws: Ints, is_replicate: bool, terms: bool) -> Wishes:
        groups = self.scene.groups
        is_drawn = np.zeros(len(draws), dtype=bool)
        for table in routes:
            is_drawn |= self._draws_effects(table)
        places = groups.index[is_drawn[groups.areas]]
        return Wishes(
            is_replicate=is_replicate,
            spread=terms or not self.plugin,
            guard=terms,
            n_draws=int(draws[is_drawn].max(initial=0)),
            touched=np.unique(places[places < groups.grouping.n_sampled]),
        )

    def _plan(
        self, maker: Tasks, name: str, world: World, routes: list[Ints], draws: Ints, with_slope: bool = False
    ) -> dict[str, tuple[Task, Ints]]:
        """A task for each route that any of these tables names, with the areas that it serves."""
        plan: dict[str, tuple[Task, Ints]] = {}
        for route in (Route.INTEGRATED, Route.DRAWN, Route.PLAIN):
            wanted = np.zeros(self.routes.estimate.shape, dtype=bool)
            for table in routes:
                wanted |= table == route
            if not wanted.any():
                continue
            task: Task
            if route == Route.INTEGRATED:
                task = maker.binning(world, wanted, self.routes.n_nodes)
            elif route == Route.DRAWN:
                task = maker.drawn_binning(world, wanted, draws)
            else:
                task = maker.plain(world, wanted, draws, self.routes.one_by_one, with_slope)
            plan[_task_name(name, route)] = task, np.flatnonzero(wanted.any(axis=1))
        return plan

    def _observed_total(self, item: Indicator, samples: UnitSample) -> Floats:
        survey = self.sampler.survey
        return survey.totals(item.of_unit(samples.original, survey.columns)) if self.population.linked else np.zeros(1)

    # After it

    def finish(self, context: _Context, sums: dict[str, Sums]) -> Predictions:
        is_replicate = context.truth is not None
        routes = self._estimate_routes(is_replicate)
        if self.plugin:
            routes = _on_one_grid(routes)
        point = self._gathered(context, sums, _PLUGIN if self.plugin else _POSTERIOR, routes)
        estimate = point.mean
        if _ROWS in sums:
            estimate[:, :, self.targets.of_sums] = sums[_ROWS].mean
        truth = variance = guard = None
        if context.truth is not None:
            truth = self._true_values(
                context.truth, self._gathered(context, sums, _TRUTH, _on_one_grid(self.routes.truth))
            )
            truth = self._without_simulation_error(truth, point, routes)
        if context.terms:
            is_same = is_replicate and not self.plugin
            posterior = point if is_same else self._gathered(context, sums, _POSTERIOR, self.routes.variance)
            variance = self._posterior_variance(posterior, estimate)
            guard = posterior.slope**2 * context.rise.T[:, :, None]
        if context.is_the_fit:
            self._warn_of_dominant_draws(context, sums)
        each = [self._per_unit(item, context, estimate, truth, variance, guard) for item in self.indicators]
        return self.combine(each)

    def _gathered(self, context: _Context, sums: dict[str, Sums], name: str, routes: Ints) -> Moments:
        """Each area's and indicator's moments, from the task of its route."""
        n_areas, n_indicators = routes.shape
        found = Moments.zeros(n_areas, context.n_fits, n_indicators)
        for route in Route:
            if (task_name := _task_name(name, route)) not in sums:
                continue
            served = context.served[task_name]
            places, indicators = np.nonzero(routes[served] == route)
            for field, whole in zip(Moments._fields, found, strict=True):
                whole[served[places], :, indicators] = getattr(sums[task_name], field)[places, :, indicators]
        if not self.population.finite:
            found.unit_variance[:] = 0.0
        return found

    def _true_values(self, draws: _Draws, given: Moments) -> Floats:
        """(areas, fits, indicators): the values given the effects, with whatever noise was not drawn already."""
        population = self.population
        uniforms = draws.uniforms.T[:, :, None]
        values = given.mean + np.sqrt(given.unit_variance) * special.ndtri(uniforms)
        # A sum's noise has the shape of a count or an amount. It moves in steps of a unit's typical weight.
        grain = ratio(self.scene.groups.squared_weights, population.units)
        for j, item in enumerate(self.targets.sums if population.finite else ()):
            mean, variance = given.mean[:, :, j].T, given.unit_variance[:, :, j].T
            if item.limits(draws.law.family.limits)[0] == 0:
                mean = np.maximum(mean, 0)
            total = draws.law.draw_total(item, draws.uniforms, population.units, grain, mean, variance)
            values[:, :, j] = np.where(variance > 0, total, mean).T
        if population.finite and given.effect_variance.any():
            normals = special.ndtri(uniforms_at(draws.keys, _BEND_STREAM, np.arange(len(values))[:, None]))
            values += np.sqrt(given.effect_variance) * normals[:, :, None]
        return values

    def _without_simulation_error(self, truth: Floats, point: Moments, routes: Ints) -> Floats:
        """A replicate's estimate is the mean of a few draws, which adds their variance over their number to its
        squared error. The error is shrunk by as much."""
        is_drawn = (routes == Route.DRAWN) | (routes == Route.PLAIN)
        if not is_drawn.any():
            return truth
        added = np.where(is_drawn[:, None], point.effect_variance / self._replicate_draws()[:, None, None], 0.0)
        kept = np.sqrt(1 - ratio(added, point.variance + added))
        return np.where(added > 0, point.mean + (truth - point.mean) * kept, truth)

    def _posterior_variance(self, posterior: Moments, estimate: Floats) -> Floats:
        variance = posterior.variance
        if self.population.shift_variance is not None:
            variance += posterior.slope**2 * self.population.shift_variance[:, None, None]
        if self.plugin:
            variance += (estimate - posterior.mean) ** 2
        return variance

    def _per_unit(
        self,
        item: Indicator,
        context: _Context,
        estimate: Floats,
        truth: Floats | None,
        variance: Floats | None,
        guard: Floats | None,
    ) -> Predictions:
        """One indicator's (fits, areas), from (areas, fits, indicators). A sum becomes its area's mean."""
        j = self.targets.all.index(item)
        is_sum = j < len(self.targets.sums)
        known = context.observed[j] if is_sum else 0.0
        divisors = self.population.divisors if is_sum else 1.0

        def value(values: Floats) -> Floats:
            return (known + values[:, :, j].T) / divisors

        def squared(values: Floats | None) -> Floats | None:
            return None if values is None else values[:, :, j].T / divisors**2

        return Predictions(
            estimate=value(estimate),
            truth=None if truth is None else value(truth),
            leading=squared(variance),
            naive=squared(variance),
            guard=squared(guard),
        )

    def _warn_of_dominant_draws(self, context: _Context, sums: dict[str, Sums]) -> None:
        name = _task_name(_POSTERIOR, Route.PLAIN)
        if name not in sums or self.draws < _DRAWS_TO_JUDGE:
            return
        for item, dominance in zip(self.targets.all, sums[name].dominance[:, 0].T, strict=True):
            areas = np.isin(np.arange(self.scene.areas.count), context.served[name][dominance > _MOST_DOMINANCE])
            if areas.any():
                warn(
                    f"In the area(s) {self._named(areas)}, one of {self.draws} simulated populations decides the "
                    f"variance of {item.name!r}, so its numbers depend on the seed. Give more draws=. If that does not "
                    "help, the indicator has no variance under this model, as when a denominator can reach zero.",
                    UncertaintyWarning,
                )


def _task_name(world: str, route: Route) -> str:
    return f"{world}: {route.name}"


def _on_one_grid(routes: Ints) -> Ints:
    """Where the effects are given, there is nothing to draw before the units are binned."""
    return np.where(routes == Route.DRAWN, Route.INTEGRATED, routes)
