"""The population's side of a unit-level problem, and the problem that joins it to the sample's side."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Sums, Task
from glmmsae.population.covariates import DrawnCovariates, NormalCovariates
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.random_streams import uniforms
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Deferred, Estimates, Predictions, Problem, Range, SampleSide, Streams, rows_of
from glmmsae.unit_level.area_direct import AreaDirect, per_mean
from glmmsae.unit_level.sampling.residuals import residuals_of
from glmmsae.unit_level.sampling.samplers import Sampler

# For the size of a block of replicates: how many of each count for one sampled row.
_CELLS_PER_ROW = 4
_WORK_PER_ROW = 80  # the predictor bounds its own memory, and small blocks repeat its overhead for each area
_UNIFORM_STEPS = 2**53  # a uniform is a whole multiple of one over this


@dataclass
class Pending(Deferred):
    """Predictions that wait for sums over the cells. It holds nothing per sampled row."""

    tasks: Mapping[str, Task]  # the sums that are wanted, by name
    context: Any  # what else the predictor's `finish` needs
    cells: Cells | None = None  # where they are not the census's

    def __post_init__(self) -> None:
        self.nbytes = sum(task.nbytes for task in self.tasks.values())


class Predictor(ABC):
    """From samples and their fits to every target. With `plugin`, the effects are taken at their modes."""

    whole_areas: Bools | None = None  # the areas that must not be split between partitions
    is_positive: Bools | None = None  # (indicators, areas): ratios that a floor keeps positive
    work = 0  # per replicate, beyond the sample and the cells, in rows

    def __init__(self, sampler: Sampler, population: Population, indicators: Sequence[Indicator], plugin: bool) -> None:
        self.sampler = sampler
        self.population = population
        self.indicators = indicators
        self.plugin = plugin

    @property
    @abstractmethod
    def capabilities(self) -> frozenset[str]:
        """Of those in `protocol`."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What a summary should say of how the numbers were found."""
        return ()

    @abstractmethod
    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending | Predictions:
        """The predictions, or what they need from the cells. With `terms`, the analytic MSEs are wanted too."""

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        """From a `Pending`'s context, and its tasks' sums."""
        raise NotImplementedError("This predictor needs no pass over cells.")

    def combine(self, each: Sequence[Predictions]) -> Predictions:
        """Each indicator's predictions side by side. A total or a rate is a multiple of the mean that `each` holds."""
        factors = [per_mean(item, self.population) for item in self.indicators]

        def joined(name: str, power: int) -> Any:
            parts = [getattr(of_means, name) for of_means in each]
            if parts[0] is None:
                return None
            return np.concatenate([part * factor**power for part, factor in zip(parts, factors, strict=True)], axis=1)

        return Predictions(
            estimate=joined("estimate", power=1),
            truth=joined("truth", power=1),
            leading=joined("leading", power=2),
            naive=joined("naive", power=2),
            taylor=joined("taylor", power=2),
            guard=joined("guard", power=2),
        )


class UnitProblem(Problem):
    """`covariates` is the model of normal covariates, for a population that is known by its means."""

    def __init__(
        self,
        sampler: Sampler,
        predictor: Predictor,
        covariates: NormalCovariates | None,
        bounds: Range,
        direct: AreaDirect,
    ) -> None:
        self.sampler = sampler
        self.predictor = predictor
        self.covariates = covariates
        self.range = bounds
        self.direct = direct
        self.store = predictor.population.store
        self.capabilities = predictor.capabilities
        if sampler.family.is_linear:
            self.capabilities |= {protocol.RESIDUALS}
        self.sample = sampler.survey.sample
        self.fitted = sampler.fitted
        if covariates is not None:
            self.sample = covariates.observed_sample
            self.fitted = replace(sampler.fitted, covariates=covariates.estimate(self.sample))
        self.sampled = np.flatnonzero(sampler.survey.is_sampled)
        self.block_size = protocol.block_size_for(self._rows_per_replicate())
        self.lower_bounds = sampler.lower_bounds
        self.floor = sampler.floor
        self.at_floor = sampler.at_floor

    def _rows_per_replicate(self) -> int:
        """A replicate's work, in sampled rows. A large census is passed over later, for many blocks at once."""
        survey = self.sampler.survey
        rows = len(survey.areas) + survey.n_areas
        if self.store is not None and self.store.small is not None:
            rows += len(self.store.small.counts) // _CELLS_PER_ROW + self.predictor.work // _WORK_PER_ROW
        return rows

    def sample_side(self, samples: UnitSample, with_variance: bool) -> SampleSide:
        return self.direct.side(samples.original, with_variance)

    def resampling_residuals(self) -> "UnitProblem":
        sampler = copy.copy(self.sampler)
        fitted = sampler.parameters.take(0)
        sampler.residuals = residuals_of(
            inputs=sampler.inputs,
            weights=sampler.survey.weights,
            y=self.sample.y[0],
            beta=fitted.beta,
            factors=sampler.inputs.factors_at(fitted.terms),
            dispersion=fitted.dispersion,
        )
        other = copy.copy(self)
        other.sampler = sampler
        other.predictor = copy.copy(self.predictor)
        other.predictor.sampler = sampler
        return other

    def simulate(self, parameters: Estimates, streams: Streams) -> UnitSample:
        """Each stream gives, in this order: the effects, the uniforms, the areas' shifts and the covariates."""
        sampler = self.sampler
        survey = sampler.survey
        true = sampler.unpack(np.array(rows_of(parameters.values, len(streams))))
        effects, random_part = sampler.draw_effects(true, streams)
        n_rows = len(survey.areas)
        drawn = np.array([uniforms(stream, n_rows + survey.n_areas + 1) for stream in streams])
        for_rows, for_areas, for_key = np.split(drawn, [n_rows, n_rows + survey.n_areas], axis=1)
        shift = self._draw_shifts(streams)
        covariates = self._draw_covariates(parameters, streams)
        eta = survey.mean.with_drawn_columns(covariates.columns, true.beta) + random_part
        y, original = sampler.draw_responses(true, eta, for_rows)
        truth = Truth(
            parameters=true,
            effects=effects,
            shift=shift,
            uniforms=for_areas.copy(),  # a view would keep the rows' uniforms in memory
            keys=1 + (for_key.ravel() * _UNIFORM_STEPS).astype(np.int64),
            covariates=covariates.truth,
        )
        return UnitSample(
            y=y, original=original, columns=covariates.columns, auxiliary=covariates.auxiliary, truth=truth
        )

    def _draw_shifts(self, streams: Streams) -> Floats:
        """The error in each area's mean of x'β, where the cells only stand for its covariates: (replicates, areas)."""
        variance = self.predictor.population.shift_variance
        n_areas = self.sampler.survey.n_areas
        if variance is None:
            return np.zeros((len(streams), n_areas))
        return np.sqrt(variance) * np.array([stream.standard_normal(n_areas) for stream in streams])

    def _draw_covariates(self, parameters: Estimates, streams: Streams) -> DrawnCovariates:
        if self.covariates is not None and self.covariates.redraws:
            return self.covariates.simulate(parameters.covariates, streams)
        return DrawnCovariates(
            columns=self.sample.columns, auxiliary=self.sample.auxiliary, truth=parameters.covariates
        )

    def estimate(self, samples: UnitSample) -> Estimates:
        covariates = self.fitted.covariates
        if self.covariates is not None and self.covariates.redraws:
            covariates = self.covariates.estimate(samples)
        return replace(self.sampler.estimate(samples), covariates=covariates)

    def leave_out(self, areas: Ints) -> Estimates:
        return replace(self.sampler.leave_out(areas), covariates=self.fitted.covariates)

    def predict(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Predictions | Deferred:
        """Cells that are in memory are summed at once. A large census waits for `resolve`."""
        pending = self.predictor.prepare(samples, estimates, terms and protocol.TERMS in self.capabilities)
        if isinstance(pending, Predictions):
            return pending
        cells = pending.cells
        if cells is None and self.store is not None:
            cells = self.store.small
        if cells is None:
            return pending
        sums = {name: task.evaluate(cells) for name, task in pending.tasks.items()}
        return self.predictor.finish(pending.context, sums)

    def resolve(self, pending: Sequence[Pending], workers: Workers) -> list[Predictions]:
        assert self.store is not None
        tasks = [task for item in pending for task in item.tasks.values()]
        sums = iter(self.store.evaluate(tasks, workers, self.predictor.whole_areas))
        return [self.predictor.finish(item.context, {name: next(sums) for name in item.tasks}) for item in pending]
