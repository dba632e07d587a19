"""The population's side of a unit-level problem, and the problem that joins it to the sample's side."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.indicators import SUM, Indicator
from glmmsae.population.cells import Cells, Sums, Task
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Ints
from glmmsae.runtime.random_streams import uniforms
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Deferred, Estimates, Predictions, Problem, Range, Streams, rows_of
from glmmsae.unit_level.samplers import DISPERSION, VARIANCE, InterceptSampler, Sampler


@dataclass
class Pending(Deferred):
    """The sums wanted from the cells, by name, and what else `finish` needs. It holds nothing per sampled row."""

    tasks: Mapping[str, Task]
    context: Any
    cells: Cells | None = None  # where they are not the census's

    def __post_init__(self) -> None:
        self.nbytes = sum(task.nbytes for task in self.tasks.values())


class Predictor(ABC):
    whole_areas = False

    def __init__(self, population: Population, indicators: Sequence[Indicator], plugin: bool) -> None:
        self.population, self.indicators, self.plugin = population, indicators, plugin

    @property
    @abstractmethod
    def capabilities(self) -> frozenset[str]: ...

    @abstractmethod
    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending | Predictions: ...

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        raise NotImplementedError("This predictor needs no pass over cells.")

    def combine(self, each: Sequence[Predictions]) -> Predictions:
        """Each indicator's predictions side by side, with a total's multiplied by the areas' sizes."""
        factors: list[Any] = [self.population.sizes if item.combines == SUM else 1.0 for item in self.indicators]

        def joined(name: str, power: int) -> Any:
            parts = [getattr(found, name) for found in each]
            return (
                None
                if parts[0] is None
                else np.concatenate([part * factor**power for part, factor in zip(parts, factors, strict=True)], axis=1)
            )

        return Predictions(
            estimate=joined("estimate", 1),
            truth=joined("truth", 1),
            leading=joined("leading", 2),
            naive=joined("naive", 2),
            taylor=joined("taylor", 2),
            guard=joined("guard", 2),
        )


class UnitProblem(Problem):
    def __init__(
        self, model: Sampler, predictor: Predictor, covariates: NormalCovariates | None, bounds: Range
    ) -> None:
        self.model, self.predictor, self.covariates, self.range = model, predictor, covariates, bounds
        self.store, survey = predictor.population.store, model.survey
        self.capabilities = predictor.capabilities
        self.sample, self.fitted = survey.sample, model.fitted
        if covariates is not None:
            self.sample = replace(survey.sample, auxiliary=covariates.auxiliary)
            self.fitted = replace(model.fitted, covariates=covariates.estimate(self.sample))
        self.sampled = np.flatnonzero(np.diff(survey.starts))
        small = None if self.store is None else self.store.small
        self.block_size = protocol.block_size_for(
            len(survey.areas) + survey.n_areas + (0 if small is None else len(small.counts) // 4)
        )
        self.lower_bounds = np.full(self.fitted.values.shape[1], -np.inf)
        self.lower_bounds[DISPERSION] = np.finfo(float).tiny
        if isinstance(model, InterceptSampler):
            self.lower_bounds[VARIANCE], self.floor = 0.0, model.floor
            self.at_floor = bool(self.fitted.values[0, VARIANCE] <= model.floor and model.floor > 0)

    def simulate(self, parameters: Estimates, streams: Streams) -> UnitSample:
        model, survey, values = self.model, self.model.survey, rows_of(parameters.values, len(streams))
        effects, random_part = model.draw_effects(values, streams)
        n_rows, m = len(survey.areas), survey.n_areas
        drawn = np.array([uniforms(generator, n_rows + m + 1) for generator in streams])
        variance, shift = self.predictor.population.shift_variance, np.zeros((len(streams), m))
        if variance is not None:
            shift = np.sqrt(variance) * np.array([generator.standard_normal(m) for generator in streams])
        columns, auxiliary, true_covariates = self.sample.columns, self.sample.auxiliary, parameters.covariates
        if self.covariates is not None and self.covariates.redraws:
            columns, auxiliary, true_covariates = self.covariates.simulate(parameters.covariates, streams)
        eta = survey.linear_predictor(columns, values[:, : model.p]) + random_part
        y, original = model.draw_responses(values, eta, drawn[:, :n_rows])
        keys = 1 + (drawn[:, -1] * 2**53).astype(np.int64)
        return UnitSample(
            y=y,
            original=original,
            columns=columns,
            auxiliary=auxiliary,
            truth=Truth(
                values=np.array(values),
                effects=effects,
                shift=shift,
                uniforms=drawn[:, n_rows:-1].copy(),
                keys=keys,
                covariates=true_covariates,
            ),
        )

    def estimate(self, samples: UnitSample) -> Estimates:
        redrawn = self.covariates is not None and self.covariates.redraws
        covariates = self.covariates.estimate(samples) if self.covariates and redrawn else self.fitted.covariates
        return replace(self.model.estimate(samples), covariates=covariates)

    def leave_out(self, areas: Ints) -> Estimates:
        assert isinstance(self.model, InterceptSampler)
        return replace(self.model.leave_out(areas), covariates=self.fitted.covariates)

    def predict(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Predictions | Deferred:
        pending = self.predictor.prepare(samples, estimates, terms and protocol.TERMS in self.capabilities)
        if isinstance(pending, Predictions):
            return pending
        cells = pending.cells or (self.store.small if self.store else None)
        if cells is None:
            return pending
        return self.predictor.finish(
            pending.context, {name: task.evaluate(cells) for name, task in pending.tasks.items()}
        )

    def resolve(self, pending: Sequence[Pending], workers: Workers) -> list[Predictions]:
        assert self.store is not None
        tasks = [task for item in pending for task in item.tasks.values()]
        sums = iter(self.store.evaluate(tasks, workers, self.predictor.whole_areas))
        return [self.predictor.finish(item.context, {name: next(sums) for name in item.tasks}) for item in pending]
