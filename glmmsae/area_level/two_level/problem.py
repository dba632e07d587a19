"""A fitted two-level model as a resampling problem."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.area_level.request import refuse_unit_level_arguments, shown_areas
from glmmsae.area_level.structures.structure import AreaSample
from glmmsae.area_level.two_level.best_predictor import Posterior
from glmmsae.area_level.two_level.model import Columns, TwoLevelResults, subset
from glmmsae.errors import InputError, SingularFitWarning, muted
from glmmsae.indicators import AVERAGE, Mean
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, Streams, rows_of
from glmmsae.uncertainty.request import Request, Rows, SetUp

_AVERAGING_DRAWS = 256  # sets of data, over which M1 is a mean
_AVERAGING_STREAM = 4  # apart from the replicates' streams, and the kernel's
_FEWEST_EFFECTIVE_DRAWS = _AVERAGING_DRAWS / 2  # with fewer, reweighting is noisier than drawing again
# In standard errors. A kernel's predictor is rough in the parameters, so it needs long steps.
_QUADRATURE_STEP = 0.05
_KERNEL_STEP = 0.5


class _Reference(NamedTuple):
    """Sets of data from the fitted model: draws by areas."""

    y: Floats  # missing where unsampled
    log_marginal: Floats  # the log density that each was drawn from


class TwoLevelProblem(Problem):
    capabilities = frozenset([protocol.RESAMPLING, protocol.TERMS, protocol.PERTURBABLE])
    block_size = 10  # replicates are fitted one by one, so larger blocks would save nothing

    def __init__(self, results: TwoLevelResults) -> None:
        model = results.model
        self.model = model
        self.data = results.data
        self.parameters = results.parameters
        self.missing = np.isnan(results.y)
        self.sampled = np.flatnonzero(~self.missing)
        self.sample = AreaSample(results.y[None])
        self.lower_bounds = np.full(len(self.parameters), -np.inf)
        if model.lower_bounds is not None:
            self.lower_bounds = np.array(model.lower_bounds, dtype=np.float64)
        values = self.parameters[None]
        self.fitted = Estimates(values, failed=np.array([False]), boundary=model.on_boundary(values))
        low, high = (np.full(len(results.y), float(limit)) for limit in model.limits)
        self.range = Range(low=low, high=high, grain=np.zeros(len(results.y)))
        self.uses_quadrature = model.uses_quadrature(self.parameters, self.data)
        self.difference_step = _QUADRATURE_STEP if self.uses_quadrature else _KERNEL_STEP

    def _posterior(self, y: Floats, parameters: Floats) -> Posterior:
        rule = self.model.by_quadrature if self.uses_quadrature else self.model.by_kernel
        return rule(y, parameters, self.data)

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        pairs = [
            self.model.simulate(own, self.data, generator, self.missing.shape)
            for own, generator in zip(rows_of(parameters.values, len(streams)), streams, strict=True)
        ]
        theta, y = np.array(pairs).swapaxes(0, 1)
        return AreaSample(y=np.where(self.missing, np.nan, y), theta=theta)

    def _fit_each(self, cases: Iterable[tuple[Floats, Columns]]) -> Estimates:
        """Each case is y and its data. A fit that fails keeps the observed one's values."""
        rows = []
        for y, data in cases:
            try:
                with muted(SingularFitWarning):  # boundary replicates are kept and counted
                    rows.append(self.model.estimate(y, data))
            except (ArithmeticError, ValueError):
                rows.append(np.full(len(self.parameters), np.nan))
        failed = ~np.asarray(np.isfinite(rows).all(axis=1))
        values = np.where(failed[:, None], self.parameters, rows)
        return Estimates(values, failed=failed, boundary=self.model.on_boundary(values))

    def estimate(self, samples: AreaSample) -> Estimates:
        data = subset(self.data, self.sampled)
        return self._fit_each((y, data) for y in samples.y[:, self.sampled])

    def leave_out(self, areas: Ints) -> Estimates:
        kept = (self.sampled[self.sampled != area] for area in areas)
        return self._fit_each((self.sample.only_y[rows], subset(self.data, rows)) for rows in kept)

    def predict(self, samples: AreaSample, estimates: Estimates, terms: bool) -> Predictions:
        """There is no formula for g2, so the naive MSE is the posterior variance alone."""
        each_y = rows_of(samples.y, len(estimates.values))
        posteriors = [self._posterior(y, own) for y, own in zip(each_y, estimates.values, strict=True)]
        variance = np.array([posterior.variance for posterior in posteriors]) if terms else None
        return Predictions(
            estimate=np.array([posterior.mean for posterior in posteriors]),
            truth=None if samples.theta is None else self.model.values_of(samples.theta),
            leading=variance,
            naive=variance,
        )

    # What the tilted estimator needs

    def _draws(self, parameters: Floats) -> Floats:
        """Sets of y, from the same random numbers at any parameters."""
        shape = (_AVERAGING_DRAWS, len(self.missing))
        _, y = self.model.simulate(parameters, self.data, stream(0, _AVERAGING_STREAM), shape)
        return np.where(self.missing, np.nan, y)

    @cached_property
    def _reference(self) -> _Reference:
        y = self._draws(self.parameters)
        return _Reference(y=y, log_marginal=self._posterior(y, self.parameters).log_marginal)

    def _averaged_variance(self, parameters: Floats) -> Floats:
        """M1 (4.8): each area's mean posterior variance, over the data that these parameters give.

        Where there are densities, the fitted model's draws are weighted by the ratio of the two marginal ones. Unlike
        drawing again, that keeps M1 smooth even when y is discrete. Far from the fit, too few keep any weight.
        """
        if self.uses_quadrature:
            posterior = self._posterior(self._reference.y, parameters)
            weights = special.softmax(posterior.log_marginal - self._reference.log_marginal, axis=0)
            effective_draws = 1 / (weights**2).sum(axis=0)
            if (effective_draws > _FEWEST_EFFECTIVE_DRAWS).all():
                return (weights * posterior.variance).sum(axis=0)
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
    unknown = np.full(len(results.y), np.nan)
    direct = unknown
    if results.model.direct is not None:
        direct = np.asarray(results.model.direct(results.y, results.data), dtype=np.float64)
    rows = Rows(
        areas=results.labels,
        indicators=["mean"],
        combines=[AVERAGE],
        n=np.where(np.isnan(results.y), 0.0, 1.0),
        sizes=None,
        direct=direct,
        direct_se=unknown,
    )
    return SetUp(problem=TwoLevelProblem(results), rows=rows, shown=shown_areas(request, results.labels))
