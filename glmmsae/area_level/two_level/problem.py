"""A fitted two-level model as a resampling problem."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from glmmsae.area_level.fay_herriot.problem import AreaSample, refuse_unit_level_arguments, shown_areas
from glmmsae.area_level.two_level.model import Columns, Posterior, TwoLevelResults, subset
from glmmsae.errors import InputError, SingularFitWarning, muted
from glmmsae.indicators import AVERAGE, Mean
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, Streams, rows_of
from glmmsae.uncertainty.request import Request, Rows, SetUp

_AVERAGING_DRAWS = 256


class TwoLevelProblem(Problem):
    capabilities = frozenset([protocol.RESAMPLING, protocol.TERMS, protocol.PERTURBABLE])
    block_size = 10

    def __init__(self, results: TwoLevelResults) -> None:
        self.model, self.data, m = results.model, results.data, len(results.y)
        self.missing = np.isnan(results.y)
        self.sampled = np.flatnonzero(~self.missing)
        self.sample = AreaSample(results.y[None])
        bounds = self.model.lower_bounds
        self.lower_bounds = (
            np.full(len(results.parameters), -np.inf) if bounds is None else np.array(bounds, dtype=np.float64)
        )
        self.fitted = Estimates(
            results.parameters[None], np.array([False]), self.model.on_boundary(results.parameters[None])
        )
        self.range = Range(
            np.full(m, float(self.model.limits[0])), np.full(m, float(self.model.limits[1])), np.zeros(m)
        )
        self.quadrature = self.model.uses_quadrature(results.parameters, self.data)
        self.difference_step = 0.05 if self.quadrature else 0.5
        self._reference: tuple[Floats, Floats] | None = None

    def _posterior(self, y: Floats, parameters: Floats) -> Posterior:
        return (self.model.by_quadrature if self.quadrature else self.model.by_kernel)(y, parameters, self.data)

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        pairs = zip(rows_of(parameters.values, len(streams)), streams, strict=True)
        theta, y = np.array(
            [self.model.simulate(row, self.data, generator, self.missing.shape) for row, generator in pairs]
        ).swapaxes(0, 1)
        return AreaSample(np.where(self.missing, np.nan, y), theta)

    def _fit_each(self, cases: Iterable[tuple[Floats, Columns]]) -> Estimates:
        rows = []
        for y, data in cases:
            try:
                with muted(SingularFitWarning):  # boundary replicates are kept and counted
                    rows.append(self.model.estimate(y, data))
            except (ArithmeticError, ValueError):
                rows.append(np.full(len(self.lower_bounds), np.nan))
        failed = ~np.asarray(np.isfinite(rows).all(axis=1))
        values = np.where(failed[:, None], self.fitted.values, rows)
        return Estimates(values, failed, self.model.on_boundary(values))

    def estimate(self, samples: AreaSample) -> Estimates:
        data = subset(self.data, self.sampled)
        return self._fit_each((y, data) for y in samples.y[:, self.sampled])

    def leave_out(self, areas: Ints) -> Estimates:
        kept = (self.sampled[self.sampled != area] for area in areas)
        return self._fit_each((self.sample.y[0, rows], subset(self.data, rows)) for rows in kept)

    def predict(self, samples: AreaSample, estimates: Estimates, terms: bool) -> Predictions:
        values = estimates.values
        found = [self._posterior(y, row) for y, row in zip(rows_of(samples.y, len(values)), values, strict=True)]
        variance = np.array([part.variance for part in found]) if terms else None
        truth = None if samples.theta is None else self.model.values_of(samples.theta)
        return Predictions(np.array([part.mean for part in found]), truth, variance, variance)

    def _draws(self, parameters: Floats) -> Floats:
        y = self.model.simulate(parameters, self.data, stream(0, 4), (_AVERAGING_DRAWS, len(self.missing)))[1]
        return np.where(self.missing, np.nan, y)

    def _averaged_variance(self, parameters: Floats) -> Floats:
        """M1 (4.8), as the mean posterior variance over simulated data with common random numbers."""
        if self.quadrature:
            # Reweighting one set of data, in place of redrawing it, keeps M1 smooth even when y is discrete.
            if self._reference is None:
                y = self._draws(self.fitted.values[0])
                self._reference = y, self._posterior(y, self.fitted.values[0]).log_marginal
            found = self._posterior(self._reference[0], parameters)
            weights = special.softmax(found.log_marginal - self._reference[1], axis=0)
            # Far from the fit, few of the data keep any weight.
            if ((weights**2).sum(axis=0) < 2 / _AVERAGING_DRAWS).all():
                return (weights * found.variance).sum(axis=0)
        return self._posterior(self._draws(parameters), parameters).variance.mean(axis=0)

    def leading_at(self, values: Floats) -> Predictions:
        leading = np.array([self._averaged_variance(row) for row in values])
        return Predictions(leading, leading=leading)


def set_up_two_level(results: TwoLevelResults, request: Request) -> SetUp:
    refuse_unit_level_arguments(request, results.area)
    if request.predictor != "mmse" or request.indicators != [Mean()]:
        raise InputError(
            "A TwoLevelModel gives the best predictor of its own target=; "
            "leave predictor and indicator at their defaults."
        )
    model, blank = results.model, np.full(len(results.y), np.nan)
    direct = blank if model.direct is None else np.asarray(model.direct(results.y, results.data), dtype=np.float64)
    rows = Rows(
        areas=results.labels,
        indicators=["mean"],
        combines=[AVERAGE],
        n=1.0 - np.isnan(results.y),
        sizes=None,
        direct=direct,
        direct_se=blank,
    )
    return SetUp(problem=TwoLevelProblem(results), rows=rows, shown=shown_areas(request, results.labels))
