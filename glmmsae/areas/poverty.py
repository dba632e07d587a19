"""Molina and Rao's empirical best predictor of any indicator, under a nested-error model for the transformed response.

The mean, headcount and gap have closed forms. Only the other indicators are simulated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.areas.cells import Cells, Sums, Task
from glmmsae.areas.coverage import Coverage
from glmmsae.areas.indicators import Indicator
from glmmsae.areas.linear_means import normal_posterior
from glmmsae.areas.predictor import Pending, Predictor
from glmmsae.areas.simulated import (
    PREDICTION_STREAM,
    TRUTH_STREAM,
    VALUES_AT_ONCE,
    closed_and_simulated,
    indicator_values,
    whole_counts,
)
from glmmsae.areas.survey import UnitSample
from glmmsae.areas.unit_models import DISPERSION, POWER, InterceptModel
from glmmsae.areas.unit_moments import draw_indicator_total, normal_moments, with_power
from glmmsae.arrays import Floats, Ints, block_sums
from glmmsae.mixed.intercept import hermite_rule
from glmmsae.streams import stream
from glmmsae.transforms import Transform
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, rows_of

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
        return sums[0], sums[1]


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


class BestPredictor(Predictor):
    def __init__(
        self,
        model: InterceptModel,
        coverage: Coverage,
        indicators: Sequence[Indicator],
        plugin: bool,
        draws: int,
        seed: int,
    ) -> None:
        super().__init__(coverage, indicators, plugin)
        self.model, self.draws, self.seed = model, draws, seed
        self.closed, self.simulated = closed_and_simulated(indicators, coverage)
        self.whole_areas = bool(self.simulated)
        # With an estimated power the other parameters change their meaning from fit to fit, so none can be varied
        # alone.
        self.capabilities = frozenset([protocol.RESAMPLING] + [protocol.TERMS] * (not model.estimates_power))

    def _tasks(
        self, name: str, samples: UnitSample, values: Floats, centre: Floats, variance: Floats
    ) -> dict[str, Task]:
        survey, linked, shared = (
            self.model.survey,
            self.coverage.linked,
            (self.model.transform, values, centre.T, variance.T),
        )
        tasks: dict[str, Task] = {name: _ClosedForms(self.closed, *shared, name == "posterior")} if self.closed else {}
        if self.simulated:
            keys = np.zeros(len(values), dtype=np.int64) if samples.truth is None else samples.truth.keys
            observed = rows_of(samples.original[:, : len(survey.areas) * linked], len(values))
            draws, purpose = (1, TRUTH_STREAM) if name == "truth" else (self.draws, PREDICTION_STREAM)
            fitted = self.model.fitted.values[0, : self.model.p]
            tasks[f"simulated {name}"] = _Simulation(
                self.simulated, *shared, keys, fitted, observed, survey.starts * linked, draws, self.seed, purpose
            )
        return tasks

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        values, truth, coverage = estimates.values, samples.truth, self.coverage
        found = normal_posterior(self.model, samples, values)
        tasks = self._tasks("point", samples, values, found.mean, found.variance * (not self.plugin))
        if terms:
            extra = 0.0 if coverage.shift_variance is None else coverage.shift_variance
            tasks |= self._tasks("posterior", samples, values, found.mean, found.variance + extra)
            if self.simulated and not self.plugin:
                del tasks["simulated posterior"]
        if truth is not None:
            tasks |= self._tasks(
                "truth", samples, truth.values, truth.effects + truth.shift, np.zeros(truth.effects.shape)
            )
        observed = [self.model.survey.totals(item.of_unit(samples.original)) * coverage.linked for item in self.closed]
        return Pending(tasks, (observed, None if truth is None else truth.uniforms, terms))

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        observed, uniforms, terms = context
        found = {item: self._closed_form(j, sums, observed[j], uniforms, terms) for j, item in enumerate(self.closed)}
        for j, item in enumerate(self.simulated):
            estimate = sums["simulated point"][0][:, :, j].T
            mean, variance = (part[:, :, j].T for part in sums.get("simulated posterior", sums["simulated point"]))
            leading = variance + (estimate - mean) ** 2 if terms else None
            found[item] = Predictions(
                estimate, None if uniforms is None else sums["simulated truth"][0][:, :, j].T, leading, leading
            )
        return self.combine([found[item] for item in self.indicators])

    def _closed_form(
        self, j: int, sums: dict[str, Sums], observed: Floats, uniforms: Floats | None, terms: bool
    ) -> Predictions:
        coverage, total, truth, leading = self.coverage, sums["point"][0][:, :, j, 0].T, None, None
        if uniforms is not None:
            truth, variance = (part[:, :, j, 0].T for part in sums["truth"])
            if coverage.finite:
                truth = draw_indicator_total(
                    self.closed[j], self.model.transform, uniforms, coverage.units, truth, variance
                )
            truth = (observed + truth) / coverage.divisors
        if terms:
            means, variances = (part[:, :, j].swapaxes(0, 1) for part in sums["posterior"])
            leading = (
                ((means - total[:, :, None]) ** 2 + coverage.finite * variances)
                @ hermite_rule(_EFFECT_NODES)[1]
                / coverage.divisors**2
            )
        return Predictions((observed + total) / coverage.divisors, truth, leading, leading)
