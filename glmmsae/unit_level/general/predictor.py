"""The best predictor of any indicator under any random terms, with its posterior variance.

`prepare` gives each route its areas and indicators, as tasks for the census. `finish` puts their results together.
"""

from dataclasses import replace

import numpy as np

from glmmsae.indicators import Indicator, Ratio
from glmmsae.population.cells import Sums, Task
from glmmsae.population.sample import UnitSample
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.transforms import has_unknown
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions
from glmmsae.uncertainty.request import Request
from glmmsae.unit_level.general import checks
from glmmsae.unit_level.general.assembly import PLUGIN, POSTERIOR, ROWS, TRUTH, Assembly, Context, TrueDraws, task_name
from glmmsae.unit_level.general.ratios import Floors, can_reach_zero, denominator_floors
from glmmsae.unit_level.general.route import Route, draws_effects, on_one_grid
from glmmsae.unit_level.general.routes import choose_routes, plain_routes
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.tasks import Targets, Tasks
from glmmsae.unit_level.general.worlds import Wishes, World, Worlds
from glmmsae.unit_level.problem import Pending, Predictor

# A replicate has few draws, since their noise averages out over the replicates. Small areas can afford more.
_FEWEST_REPLICATE_DRAWS, _MOST_REPLICATE_DRAWS, _UNITS_PER_REPLICATE = 20, 50, 20_000
_DENOMINATOR_DRAWS = 50  # a floor need not be exact
_WORK_PER_GROUP = 100  # for each indicator, in rows


class BestPredictor(Predictor):
    def __init__(self, scene: Scene, request: Request) -> None:
        indicators = request.indicators
        super().__init__(scene.sampler, scene.population, indicators, request.predictor == "plugin")
        self.scene = scene
        self.draws = request.draws
        self.targets = Targets.of(indicators)
        self.worlds = Worlds(scene, request.seed)
        checks.check_model(self.sampler, self.population, self.targets, self.plugin)
        floors = self._floors(request)
        self.tasks = Tasks(scene=scene, targets=self.targets, floors=floors.values, refined=False)
        if request.plain:
            self.routes = plain_routes(scene, self.targets)
        else:
            self.routes = choose_routes(self.tasks, self.worlds, floors.are_near)
        checks.check_sizes(scene, self.targets, self.routes.estimate)
        is_doubtful = floors.are_doubtful(request.with_errors) & (self.routes.estimate != Route.NONE)
        checks.warn_of_denominators(self.population, self.targets, is_doubtful)
        as_asked = [self.targets.all.index(item) for item in indicators]
        self.is_positive = floors.values.T[as_asked] > 0
        self.whole_areas = draws_effects(self.routes.estimate) | draws_effects(self.routes.truth)
        units = self.population.counts + scene.n_observed
        drawn_units = np.where(draws_effects(self.routes.variance), self._replicate_draws() * units, 0).sum()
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
        estimates = draws_effects(self.routes.estimate[:, len(self.targets.sums) :]).sum()
        variances = draws_effects(self.routes.variance).sum()
        if not (estimates or variances):
            return ()
        return (
            f"Simulated from {self.draws:,} draws: estimates in {estimates:,} area(s), variances in {variances:,}.",
        )

    # Setting up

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
        posterior_routes = [] if self.plugin else [estimate_routes]
        if terms:
            posterior_routes.append(self.routes.variance)
        wishes = self._wishes(posterior_routes, draws, is_replicate, terms)
        fits = self.worlds.fits(samples, self.sampler.unpack(estimates.values), wishes)

        maker = replace(self.tasks, refined=not is_replicate)
        plan = self._plan(maker, POSTERIOR, fits.posterior, posterior_routes, draws, with_slope=terms)
        if self.plugin:
            plan |= self._plan(maker, PLUGIN, fits.plugin, [on_one_grid(estimate_routes)], draws)
        true_draws = None
        if truth is not None:
            world = self.worlds.truth(samples, truth, self.sampler)
            plan |= self._plan(maker, TRUTH, world, [on_one_grid(self.routes.truth)], np.ones_like(draws))
            true_draws = TrueDraws(law=world.law, uniforms=truth.uniforms, keys=truth.keys)
        tasks = {name: task for name, (task, _) in plan.items()}
        if self.targets.sums and not is_replicate and not self.routes.is_reference:
            tasks[ROWS] = maker.row_sums(fits, self.plugin)
        context = Context(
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
            is_drawn |= draws_effects(table)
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
            plan[task_name(name, route)] = task, np.flatnonzero(wanted.any(axis=1))
        return plan

    def _observed_total(self, item: Indicator, samples: UnitSample) -> Floats:
        survey = self.sampler.survey
        return survey.totals(item.of_unit(samples.original, survey.columns)) if self.population.linked else np.zeros(1)

    # After it

    def finish(self, context: Context, sums: dict[str, Sums]) -> Predictions:
        if context.is_the_fit:
            checks.warn_of_heavy_tails(self.population, self.targets, self._heavy_tails(context, sums), self.draws)
        is_replicate = context.truth is not None
        assembly = Assembly(
            scene=self.scene,
            targets=self.targets,
            routes=self.routes,
            estimate_routes=self._estimate_routes(is_replicate),
            draws=self._draws(is_replicate),
            plugin=self.plugin,
            context=context,
            sums=sums,
        )
        return self.combine(assembly.predictions(self.indicators))

    def _heavy_tails(self, context: Context, sums: dict[str, Sums]) -> Bools:
        """(areas, indicators): the simulated variances that cannot be trusted."""
        found = np.zeros(self.routes.variance.shape, dtype=bool)
        for route in (Route.DRAWN, Route.PLAIN):
            name = task_name(POSTERIOR, route)
            if name not in sums:
                continue
            served = context.served[name]
            exact_sums = sums[ROWS].mean[served] if ROWS in sums and not self.plugin else None
            is_heavy = checks.has_heavy_tail(sums[name], exact_sums)[:, 0]
            own = np.zeros_like(found)
            own[served, : is_heavy.shape[-1]] = is_heavy
            found |= own & (self.routes.variance == route)
        return found
