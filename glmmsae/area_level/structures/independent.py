"""Fay and Herriot's model: independent normal area effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmsae.area_level.structures import formulas
from glmmsae.area_level.structures.estimation import AreaRegression, EstimationErrors
from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.structure import (
    LEAST_SPREAD,
    AreaData,
    AreaSample,
    Posterior,
    Residuals,
    Structure,
)
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.engines.intercept.variance_search import Regression
from glmmsae.runtime.arrays import Floats, Ints, floats
from glmmsae.runtime.random_streams import uniforms
from glmmsae.uncertainty.distributions import Quantiles
from glmmsae.uncertainty.protocol import Estimates, Streams, guarded_variance


@dataclass(frozen=True, kw_only=True)
class ShrunkenPosterior(Posterior):
    """It keeps what the closed forms of the MSE need. The last two fields come with the terms."""

    eta: Floats  # with the offset
    shrinkage: formulas.Shrinkage  # at each replicate's t
    eta_variance: Floats | None = None  # x' Cov(beta) x
    errors: EstimationErrors | None = None  # of each replicate's estimates

    def moments(self, target: Target) -> Moments:
        if self.eta_variance is None or target.is_linear:
            return target.moments(self.centre, self.variance)
        return target.moments(self.centre, self.variance + LEAST_SPREAD * self.eta_variance)


def _estimates_of(found: Regression) -> Estimates:
    values = Parameters(beta=found.beta, variance=found.t[:, None]).pack()
    return Estimates(values=values, failed=found.failed, boundary=found.t == 0)


class Independent(Structure):
    """Its variance parameter t is the area variance; or, if that is known, the factor of the sampling variances."""

    def __init__(self, data: AreaData, method: str, known_area_variance: float | None) -> None:
        super().__init__(data, method)
        self.known_area_variance = known_area_variance
        self.regression = AreaRegression(
            columns=floats(self._of_sampled(self.columns)),
            given_variances=self.variances[self.sampled],
            method=method,
            known_area_variance=known_area_variance,
        )

    def _of_sampled(self, values: Floats) -> Floats:
        """Without a copy, where every area is sampled."""
        return values if self.sampled.all() else values[:, self.sampled]

    def shrinkage(self, t: Floats) -> formulas.Shrinkage:
        return formulas.shrinkage(t, self.variances, self.sampled, self.known_area_variance)

    def eta_variance(self, beta_covariance: Floats) -> Floats:
        """x' Cov(beta) x: fits by rows."""
        return np.einsum("rci,ci->ri", beta_covariance @ self.columns, self.columns)

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        return _estimates_of(self.regression.fit(self._of_sampled(sample.y)))

    def fit_at_variances(self, sample: AreaSample, values: Floats) -> Estimates:
        """The coefficients that the sample gives when t is held at that of each of the `values`."""
        held = Parameters.unpack(values).variance.ravel()
        return _estimates_of(self.regression.fit(self._of_sampled(sample.y), held=held))

    def leave_out(self, sample: AreaSample, rows: Ints, near: Floats) -> Estimates:
        among_sampled = np.searchsorted(np.flatnonzero(self.sampled), rows)
        return _estimates_of(self.regression.fit(self._of_sampled(sample.y), skip=among_sampled))

    def simulate(
        self, values: Floats, streams: Streams, effects: Quantiles = special.ndtri, errors: Quantiles = special.ndtri
    ) -> AreaSample:
        """`effects` and `errors` are the quantile functions of u / sqrt(A) and of e / sqrt(D)."""
        s = self.shrinkage(Parameters.unpack(values).variance)
        drawn = np.array([uniforms(generator, (2, len(self.sampled))) for generator in streams])
        for_effects, for_errors = drawn.swapaxes(0, 1)
        theta = self.regression_of(values) + np.sqrt(s.area_variance) * effects(for_effects)
        y = theta + np.sqrt(s.total - s.area_variance) * errors(for_errors)
        return AreaSample(y=y, theta=theta + self.offset)

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> ShrunkenPosterior:
        """N(eta + gamma (y - eta), g1)."""
        t = Parameters.unpack(values).variance
        s = self.shrinkage(t)
        regression = self.regression_of(values)
        posterior = ShrunkenPosterior(
            centre=regression + s.gamma * (sample.y - regression) + self.offset,
            variance=s.g1,
            eta=regression + self.offset,
            shrinkage=s,
        )
        if not terms:
            return posterior
        errors = self.regression.errors(t)
        eta_variance = self.eta_variance(errors.beta_covariance)
        guarded = guarded_variance(t, np.maximum(errors.t_variance, self.regression.robust_variance(t)))
        rise = self.shrinkage(guarded).g1 - s.g1
        return replace(posterior, from_beta=s.g2(eta_variance), rise=rise, eta_variance=eta_variance, errors=errors)

    # For one fit

    def floor(self, values: Floats) -> float:
        """Of t, whichever variance that is."""
        return float(np.sqrt(self.regression.robust_variance(np.zeros((1, 1))).item()) / 2)

    def prior_variance(self, values: Floats) -> float:
        return float(self.known_area_variance or super().prior_variance(values))

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        (covariance,) = self.regression.beta_covariance(Parameters.unpack(values[None]).variance)
        return covariance

    def residuals(self, sample: AreaSample, values: Floats) -> Residuals:
        """y - eta, with V."""
        total = self.shrinkage(Parameters.unpack(values).variance).total
        return Residuals(values=sample.only_y - self.regression_of(values), variances=total)
