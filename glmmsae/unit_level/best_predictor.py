"""Molina and Rao's empirical best predictor of any indicator, under a nested-error model for the transformed response.

The mean, headcount and gap have closed forms. Only the other indicators are simulated.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.engines.quadrature import hermite_rule
from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Sums, Task
from glmmsae.population.sample import UnitSample
from glmmsae.runtime.arrays import Floats, Ints, block_sums
from glmmsae.runtime.random_streams import stream
from glmmsae.transforms import Transform
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates
from glmmsae.unit_level.indicator_predictor import IndicatorPredictor
from glmmsae.unit_level.linear_means import normal_posterior
from glmmsae.unit_level.samplers import DISPERSION, POWER, InterceptSampler
from glmmsae.unit_level.sorted_populations import (
    PREDICTION_STREAM,
    TRUTH_STREAM,
    VALUES_AT_ONCE,
    indicator_values,
    whole_counts,
)
from glmmsae.unit_level.unit_moments import normal_moments, with_power

_EFFECT_NODES = 9


@dataclass(frozen=True)
class _AreaTask:
    """Each area's effect is normal with `centre` and `variance`: areas by replicates."""

    indicators: tuple[Indicator, ...]
    transform: Transform | None
    values: Floats
    centre: Floats
    variance: Floats

    @property
    def nbytes(self) -> int:
        return self.centre.nbytes * (2 + 2 * _EFFECT_NODES * len(self.indicators))

    def for_areas(self, low: int, high: int) -> Any:
        return replace(self, centre=self.centre[low:high], variance=self.variance[low:high])


@dataclass(frozen=True)
class _ClosedForms(_AreaTask):
    """Sums of the units' means and variances: with the effect integrated out, or `by_node` of its distribution."""

    by_node: bool = False

    def evaluate(self, cells: Cells) -> Sums:
        nodes = hermite_rule(_EFFECT_NODES)[0] if self.by_node else np.zeros(1)
        sums, sizes = np.zeros((2, *self.centre.shape, len(self.indicators), len(nodes))), np.diff(cells.starts)
        for r, values in enumerate(self.values):
            eta, transform = cells.linear_predictor(values[: cells.p]), with_power(self.transform, values[POWER])
            sd = np.repeat(np.sqrt(values[DISPERSION] + self.variance[:, r] * (not self.by_node)), sizes)
            for k, node in enumerate(nodes):
                centre = eta + np.repeat(self.centre[:, r] + node * np.sqrt(self.variance[:, r]), sizes)
                for j, indicator in enumerate(self.indicators):
                    sums[:, :, r, j, k] = block_sums(
                        np.array(normal_moments(indicator, transform, centre, sd)) * cells.counts, cells.starts
                    )
        means, variances = sums if self.by_node else sums[..., 0]
        return means, variances


@dataclass(frozen=True)
class _Simulation(_AreaTask):
    """The mean and variance of each indicator over simulated populations, into which observed values are merged."""

    keys: Ints
    fitted_beta: Floats
    observed: Floats  # replicates by sampled units
    starts: Ints
    draws: int
    seed: int
    purpose: int

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.observed.nbytes

    def for_areas(self, low: int, high: int) -> "_Simulation":
        starts = self.starts[low : high + 1]
        return replace(
            super().for_areas(low, high), observed=self.observed[:, starts[0] : starts[-1]], starts=starts - starts[0]
        )

    def evaluate(self, cells: Cells) -> Sums:
        counts = whole_counts(cells)
        moments = np.zeros((2, *self.centre.shape, len(self.indicators)))
        fitted = cells.linear_predictor(self.fitted_beta)
        for i in range(len(self.centre)):
            # Ordered by their predictor, the units get the same random numbers however the census was sorted.
            own = cells.starts[i] + np.argsort(fitted[cells.starts[i] : cells.starts[i + 1]])
            eta = self.values[:, : cells.p] @ cells.values[: cells.p, own] + cells.values[cells.p, own]
            for r in range(len(self.values)):
                found = self._populations(i, r, cells.low + i, np.repeat(eta[r], counts[own]))
                moments[:, i, r] = found.mean(axis=1), found.var(axis=1)
        return moments[0], moments[1]

    def _populations(self, i: int, r: int, area: int, eta: Floats) -> Floats:
        observed, values = self.observed[r, self.starts[i] : self.starts[i + 1]], self.values[r]
        draws = self.draws if len(eta) else 1
        if self.keys[r] and draws > 10:
            # With the effect stratified, only unit noise is left, and a large area has little. Replicates need fewer
            # draws.
            draws = int(np.clip(20_000 // len(eta), 10, max(draws // 2, 10)))
        scores = special.ndtri((np.arange(draws) + 0.5) / draws)
        effects = self.centre[i, r] + np.sqrt(self.variance[i, r]) * scores / (scores.std() or 1.0)
        generator, transform = (
            stream(self.seed, self.purpose, int(self.keys[r]), area),
            with_power(self.transform, values[POWER]),
        )
        found, batch = [], max(1, VALUES_AT_ONCE // (len(eta) + len(observed)))
        for low in range(0, draws, batch):
            y = generator.standard_normal((len(effects[low : low + batch]), len(eta)))
            y *= np.sqrt(values[DISPERSION])
            y += eta
            y += effects[low : low + batch, None]
            found.append(indicator_values(self.indicators, transform, y, observed))
        return np.concatenate(found, axis=1)


class BestPredictor(IndicatorPredictor[InterceptSampler]):
    @property
    def capabilities(self) -> frozenset[str]:
        # With an estimated power the other parameters change their meaning from fit to fit, so none can be varied
        # alone.
        return frozenset([protocol.RESAMPLING] + [protocol.TERMS] * (not self.model.estimates_power))

    def _tasks_about(
        self, name: str, samples: UnitSample, values: Floats, centre: Floats, variance: Floats
    ) -> dict[str, Task]:
        shared = (self.model.transform, values, centre.T, variance.T)
        tasks: dict[str, Task] = {name: _ClosedForms(self.closed, *shared, name == "posterior")} if self.closed else {}
        if self.simulated:
            keys, observed, starts = self.observed_units(samples, len(values))
            draws, purpose = (1, TRUTH_STREAM) if name == "truth" else (self.draws, PREDICTION_STREAM)
            fitted = self.model.fitted.values[0, : self.model.p]
            tasks[f"simulated {name}"] = _Simulation(
                self.simulated, *shared, keys, fitted, observed, starts, draws, self.seed, purpose
            )
        return tasks

    def tasks(self, samples: UnitSample, estimates: Estimates, terms: bool) -> dict[str, Task]:
        values, truth, population = estimates.values, samples.truth, self.population
        found = normal_posterior(self.model, samples, values)
        tasks = self._tasks_about("point", samples, values, found.mean, found.variance * (not self.plugin))
        if terms:
            extra = 0.0 if population.shift_variance is None else population.shift_variance
            tasks |= self._tasks_about("posterior", samples, values, found.mean, found.variance + extra)
            if self.simulated and not self.plugin:
                del tasks["simulated posterior"]
        if truth is not None:
            tasks |= self._tasks_about(
                "truth", samples, truth.values, truth.effects + truth.shift, np.zeros(truth.effects.shape)
            )
        return tasks

    def leading(self, indicator: Indicator, sums: dict[str, Sums]) -> Floats:
        if indicator in self.simulated:
            j = self.simulated.index(indicator)
            mean, variance = (part[:, :, j].T for part in sums.get("simulated posterior", sums["simulated point"]))
            return variance + (sums["simulated point"][0][:, :, j].T - mean) ** 2
        population, j = self.population, self.closed.index(indicator)
        total = sums["point"][0][:, :, j].T
        means, variances = (part[:, :, j].swapaxes(0, 1) for part in sums["posterior"])
        errors = (means - total[:, :, None]) ** 2 + population.finite * variances
        return errors @ hermite_rule(_EFFECT_NODES)[1] / population.divisors**2
