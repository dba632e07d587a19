"""Puts the routes' results together: estimates, true values and posterior variances.

Arrays are (areas, fits, indicators) until the last step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Sums
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.runtime.random_streams import uniforms_at
from glmmsae.uncertainty.protocol import Predictions
from glmmsae.unit_level.general.moments import Moments
from glmmsae.unit_level.general.route import Route, is_drawn, on_one_grid
from glmmsae.unit_level.general.routes import Routes
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.tasks import Targets
from glmmsae.unit_level.sampling.unit_law import UnitLaw

POSTERIOR, PLUGIN, TRUTH = "posterior", "plugin", "truth"  # the worlds
ROWS = "rows"  # the task that sums estimates over the census's rows
_BEND_STREAM = 7


def task_name(world: str, route: Route) -> str:
    return f"{world}: {route.name}"


class TrueDraws(NamedTuple):
    """The random numbers of the replicates' true values."""

    law: UnitLaw
    uniforms: Floats  # (fits, areas)
    keys: Ints  # (fits,)


@dataclass(frozen=True, kw_only=True)
class Context:
    """What waits for the pass over the census, beside the tasks."""

    n_fits: int
    served: dict[str, Ints]  # each task's areas
    observed: list[Floats]  # for each sum, (fits, areas): its part that is known
    rise: Floats  # (fits, areas): of the variance of the area's mean random part, at the guarded variances
    truth: TrueDraws | None  # None for the observed sample
    terms: bool
    is_the_fit: bool  # these are the estimates that the table shows


@dataclass(frozen=True, kw_only=True)
class Assembly:
    scene: Scene
    targets: Targets
    routes: Routes
    estimate_routes: Ints  # (areas, indicators): of these fits' estimates
    draws: Ints  # (areas,): that these fits had
    plugin: bool
    context: Context
    sums: dict[str, Sums]  # each task's result

    def predictions(self, indicators: Sequence[Indicator]) -> list[Predictions]:
        context = self.context
        routes = on_one_grid(self.estimate_routes) if self.plugin else self.estimate_routes
        point = self._gathered(PLUGIN if self.plugin else POSTERIOR, routes)
        estimate = point.mean
        if ROWS in self.sums:
            estimate[:, :, self.targets.of_sums] = self.sums[ROWS].mean
        truth = variance = guard = None
        if context.truth is not None:
            given_effects = self._gathered(TRUTH, on_one_grid(self.routes.truth))
            truth = self._without_simulation_error(self._true_values(context.truth, given_effects), point, routes)
        if context.terms:
            is_same = context.truth is not None and not self.plugin
            posterior = point if is_same else self._gathered(POSTERIOR, self.routes.variance)
            variance = self._posterior_variance(posterior, estimate)
            guard = posterior.slope**2 * context.rise.T[:, :, None]  # the delta method
        return [self._per_unit(item, estimate, truth, variance, guard) for item in indicators]

    def _gathered(self, name: str, routes: Ints) -> Moments:
        """Each area's and indicator's moments, from the task of its route."""
        n_areas, n_indicators = routes.shape
        found = Moments.zeros(n_areas, self.context.n_fits, n_indicators)
        for route in Route:
            task = task_name(name, route)
            if task not in self.sums:
                continue
            served = self.context.served[task]
            places, indicators = np.nonzero(routes[served] == route)
            for field, whole in zip(Moments._fields, found, strict=True):
                whole[served[places], :, indicators] = getattr(self.sums[task], field)[places, :, indicators]
        if not self.scene.population.finite:
            found.unit_variance[:] = 0.0
        return found

    def _true_values(self, draws: TrueDraws, given: Moments) -> Floats:
        """(areas, fits, indicators): the values given the effects, with whatever noise was not drawn already."""
        population = self.scene.population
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
        if not is_drawn(routes).any():
            return truth
        added = np.where(is_drawn(routes)[:, None], point.effect_variance / self.draws[:, None, None], 0.0)
        kept = np.sqrt(1 - ratio(added, point.variance + added))
        return np.where(added > 0, point.mean + (truth - point.mean) * kept, truth)

    def _posterior_variance(self, posterior: Moments, estimate: Floats) -> Floats:
        """With the error of covariates that come from the sample, and a plug-in's squared distance from the mean."""
        variance = posterior.variance
        if self.scene.population.shift_variance is not None:
            variance += posterior.slope**2 * self.scene.population.shift_variance[:, None, None]
        if self.plugin:
            variance += (estimate - posterior.mean) ** 2
        return variance

    def _per_unit(
        self,
        item: Indicator,
        estimate: Floats,
        truth: Floats | None,
        variance: Floats | None,
        guard: Floats | None,
    ) -> Predictions:
        """One indicator's (fits, areas), from (areas, fits, indicators). A sum becomes its area's mean."""
        j = self.targets.all.index(item)
        is_sum = j < len(self.targets.sums)
        known = self.context.observed[j] if is_sum else 0.0
        divisors = self.scene.population.divisors if is_sum else 1.0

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
