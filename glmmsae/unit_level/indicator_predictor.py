"""What predictors of any indicator share: some indicators are sums over units, and the others are simulated."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from glmmsae.engines.inversion import draw_total
from glmmsae.errors import InputError
from glmmsae.indicators import OTHER, Indicator
from glmmsae.population.cells import Sums, Task
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty.protocol import Estimates, Predictions, rows_of
from glmmsae.unit_level.problem import Pending, Predictor
from glmmsae.unit_level.samplers import Sampler
from glmmsae.unit_level.unit_moments import draw_indicator_total

Model = TypeVar("Model", bound=Sampler)


class IndicatorPredictor(Predictor, Generic[Model]):
    """The tasks "point" and "truth" serve the closed indicators; "simulated point" and "simulated truth" the others.
    Each one's sums are areas by replicates by indicators."""

    def __init__(
        self, model: Model, population: Population, indicators: Sequence[Indicator], plugin: bool, draws: int, seed: int
    ) -> None:
        super().__init__(population, indicators, plugin)
        self.model, self.draws, self.seed = model, draws, seed
        self.closed = tuple(item for item in indicators if item.combines != OTHER)
        self.simulated = tuple(item for item in indicators if item.combines == OTHER)
        self.whole_areas = bool(self.simulated)
        if self.simulated and not population.finite:
            raise InputError(
                f"The indicator {self.simulated[0].name!r} describes a whole population, "
                "so it needs a Census with finite=True."
            )

    @abstractmethod
    def tasks(self, samples: UnitSample, estimates: Estimates, terms: bool) -> dict[str, Task]: ...

    def leading(self, indicator: Indicator, sums: dict[str, Sums]) -> Floats:
        raise NotImplementedError("This predictor has no analytic terms.")

    def observed_units(self, samples: UnitSample, count: int) -> tuple[Ints, Floats, Ints]:
        """The replicates' random keys, the values that join a simulated population, and where each area's begin."""
        survey, linked = self.model.survey, self.population.linked
        keys = np.zeros(count, dtype=np.int64) if samples.truth is None else samples.truth.keys
        return keys, rows_of(samples.original[:, : len(survey.areas) * linked], count), survey.starts * linked

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        survey, linked = self.model.survey, self.population.linked
        observed = [survey.totals(item.of_unit(samples.original)) * linked for item in self.closed]
        uniforms = None if samples.truth is None else samples.truth.uniforms
        return Pending(self.tasks(samples, estimates, terms), (observed, uniforms, terms))

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        (observed, uniforms, terms), divisors, each = context, self.population.divisors, []
        for item in self.indicators:
            if item in self.closed:
                j = self.closed.index(item)
                estimate = (observed[j] + sums["point"][0][:, :, j].T) / divisors
                truth = None if uniforms is None else (observed[j] + self._true_total(j, sums, uniforms)) / divisors
            else:
                j = self.simulated.index(item)
                estimate = sums["simulated point"][0][:, :, j].T
                truth = None if uniforms is None else sums["simulated truth"][0][:, :, j].T
            leading = self.leading(item, sums) if terms else None
            each.append(Predictions(estimate, truth, leading, leading))
        return self.combine(each)

    def _true_total(self, j: int, sums: dict[str, Sums], uniforms: Floats) -> Floats:
        """Over the unobserved units."""
        model, units = self.model, self.population.units
        mean, variance = (part[:, :, j].T for part in sums["truth"])
        if not self.population.finite:
            return mean
        if model.family.is_linear:
            return draw_indicator_total(self.closed[j], model.transform, uniforms, units, mean, variance)
        return draw_total(model.family, uniforms, units, mean, variance)
