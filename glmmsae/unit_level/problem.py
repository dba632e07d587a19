"""The population's side of a unit-level problem, and the problem that joins it to the sample's side."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Sums, Task
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Ints
from glmmsae.runtime.random_streams import uniforms
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Deferred, Estimates, Predictions, Problem, Range, SampleSide, Streams, rows_of
from glmmsae.unit_level.area_direct import AreaDirect, per_mean
from glmmsae.unit_level.sampling.residuals import residuals_of
from glmmsae.unit_level.sampling.samplers import Sampler


@dataclass
class Pending(Deferred):
    """The sums wanted from the cells, by name, and what else `finish` needs. It holds nothing per sampled row."""

    tasks: Mapping[str, Task]
    context: Any
    cells: Cells | None = None  # where they are not the census's

    def __post_init__(self) -> None:
        self.nbytes = sum(task.nbytes for task in self.tasks.values())


class Predictor(ABC):
    whole_areas: Bools | None = None  # the areas that must not be split between partitions
    is_positive: Bools | None = None  # (indicators, areas): ratios that a floor keeps positive
    work = 0  # per replicate, beyond the sample and the cells, in rows

    def __init__(self, sampler: Sampler, population: Population, indicators: Sequence[Indicator], plugin: bool) -> None:
        self.sampler, self.population, self.indicators, self.plugin = sampler, population, indicators, plugin

    @property
    @abstractmethod
    def capabilities(self) -> frozenset[str]: ...

    @abstractmethod
    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending | Predictions: ...

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        raise NotImplementedError("This predictor needs no pass over cells.")

    def combine(self, each: Sequence[Predictions]) -> Predictions:
        """Each indicator's predictions side by side, from those of the areas' means."""
        factors = [per_mean(item, self.population) for item in self.indicators]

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
        self,
        model: Sampler,
        predictor: Predictor,
        covariates: NormalCovariates | None,
        bounds: Range,
        direct: AreaDirect,
    ) -> None:
        self.model, self.predictor, self.covariates, self.range, self.direct = (
            model,
            predictor,
            covariates,
            bounds,
            direct,
        )
        self.store, survey = predictor.population.store, model.survey
        self.capabilities = predictor.capabilities | ({protocol.RESIDUALS} if model.family.is_linear else set())
        self.sample, self.fitted = survey.sample, model.fitted
        if covariates is not None:
            self.sample = replace(survey.sample, auxiliary=covariates.auxiliary)
            self.fitted = replace(model.fitted, covariates=covariates.estimate(self.sample))
        self.sampled = np.flatnonzero(np.diff(survey.starts))
        small = None if self.store is None else self.store.small
        census = 0 if small is None else len(small.counts) // 4 + predictor.work // 20
        self.block_size = protocol.block_size_for(len(survey.areas) + survey.n_areas + census)
        self.lower_bounds = model.lower_bounds
        self.floor, self.at_floor = model.floor, model.at_floor

    def sample_side(self, samples: UnitSample, with_variance: bool) -> SampleSide:
        return self.direct.side(samples.original, with_variance)

    def resampling_residuals(self) -> "UnitProblem":
        other = copy.copy(self)
        model = copy.copy(self.model)
        fitted = model.parameters.take(0)
        model.residuals = residuals_of(
            model.inputs,
            model.survey.weights,
            self.sample.y[0],
            fitted.beta,
            model.factors(model.parameters, 0),
            fitted.dispersion,
        )
        other.model, other.predictor = model, copy.copy(self.predictor)
        other.predictor.sampler = model
        return other

    def simulate(self, parameters: Estimates, streams: Streams) -> UnitSample:
        model = self.model
        survey = model.survey
        true = model.unpack(np.array(rows_of(parameters.values, len(streams))))
        effects, random_part = model.draw_effects(true, streams)
        n_rows, m = len(survey.areas), survey.n_areas
        drawn = np.array([uniforms(generator, n_rows + m + 1) for generator in streams])
        variance, shift = self.predictor.population.shift_variance, np.zeros((len(streams), m))
        if variance is not None:
            shift = np.sqrt(variance) * np.array([generator.standard_normal(m) for generator in streams])
        columns, auxiliary, true_covariates = self.sample.columns, self.sample.auxiliary, parameters.covariates
        if self.covariates is not None and self.covariates.redraws:
            columns, auxiliary, true_covariates = self.covariates.simulate(parameters.covariates, streams)
        eta = survey.mean.with_drawn_columns(columns, true.beta) + random_part
        y, original = model.draw_responses(true, eta, drawn[:, :n_rows])
        keys = 1 + (drawn[:, -1] * 2**53).astype(np.int64)
        return UnitSample(
            y=y,
            original=original,
            columns=columns,
            auxiliary=auxiliary,
            truth=Truth(
                parameters=true,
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


def taylor_capabilities(sampler: Sampler) -> frozenset[str]:
    """Under survey weights the formulas are rougher, so the default calibrates them."""
    unweighted = [protocol.CONDITIONAL_TAYLOR] * (sampler.weighted is None)
    return frozenset([protocol.RESAMPLING, protocol.TERMS, protocol.PERTURBABLE, protocol.TAYLOR, *unweighted])
