"""The plain Fay-Herriot model's problem, which adds the closed forms that the area-level papers' MSEs need."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from glmmsae.area_level.fay_herriot.problem import AreaLevelProblem, side_by_side
from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.structures import formulas
from glmmsae.area_level.structures.estimation import EstimationErrors
from glmmsae.area_level.structures.independent import Independent, ShrunkenPosterior
from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.structure import AreaSample, Posterior
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.errors import UncertaintyWarning, listing, warn
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.distributions import Quantiles
from glmmsae.uncertainty.protocol import Estimates, Predictions, Range, Streams

_MOST_UNDERSTATEMENT = 10  # how many times the robust variance of t may exceed the one that the Taylor MSE uses
_LEAST_RESIDUAL_SHARE = 1e-9  # of an area's variance; below this its residual is rounding


@dataclass(frozen=True, kw_only=True)
class _ResidualPool:
    """What the residual bootstrap draws from."""

    standardised: Floats  # the residuals over their standard deviations
    sds: Floats  # each row's, by which a drawn residual is multiplied


class IndependentProblem(AreaLevelProblem):
    structure: Independent
    has_ratio_predictor = True

    def __init__(
        self, results: FayHerriotResults, targets: list[Target], bounds: Range, predictor: str, floor: float | None
    ) -> None:
        super().__init__(results, targets, bounds, predictor, floor)
        self._labels = results.model.labels
        self._t = Parameters.unpack(self.fitted.values).variance
        self._effects: Quantiles = special.ndtri
        self._sampling_errors: Quantiles = special.ndtri
        self._pool: _ResidualPool | None = None
        self.capabilities |= {protocol.FAY_HERRIOT}
        if all(target.is_linear or (target.is_exponential and predictor != "plugin") for target in targets):
            self.capabilities |= {protocol.TAYLOR}
        if len(targets) == 1 and targets[0].is_linear:
            self.capabilities |= {protocol.LINEAR_FAY_HERRIOT, protocol.RESIDUALS}
            if not self._is_dominated():
                self.capabilities |= {protocol.CONDITIONAL_TAYLOR}

    def _is_dominated(self) -> bool:
        """Whether a few very exact areas would make the Taylor MSE take the variance as known."""
        regression = self.structure.regression
        usual_variance = 2 / (regression.rates(self._t) ** 2).sum()
        return bool(regression.robust_variance(self._t).item() > _MOST_UNDERSTATEMENT * usual_variance)

    @cached_property
    def _errors(self) -> EstimationErrors:
        """Of the observed fit."""
        return self.structure.regression.errors(self._t)

    @cached_property
    def _eta_variance(self) -> Floats:
        """Of the observed fit, as a batch of one."""
        return self.structure.eta_variance(self._errors.beta_covariance)

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        if self._pool is None:
            values = self.structure.with_floor(parameters.values, self.floor)
            return self.structure.simulate(values, streams, effects=self._effects, errors=self._sampling_errors)
        drawn = np.array([generator.choice(self._pool.standardised, len(self._pool.sds)) for generator in streams])
        return AreaSample(self.structure.regression_of(parameters.values) + self._pool.sds * drawn)

    # The predictors and their Taylor MSE

    def _point(self, target: Target, posterior: Posterior, moments: Moments | None = None) -> Floats:
        """Under a log, both the posterior mean and the ratio predictor are Slud and Maiti's (2006, 5)."""
        assert isinstance(posterior, ShrunkenPosterior)
        if self.predictor == "plugin" or target.is_linear:
            return target(posterior.centre)
        if self.predictor == "mmse" or target.is_exponential:
            return target.moments(posterior.centre, posterior.variance).mean
        return _ratio_predictor(target, posterior)

    def _with_terms(self, target: Target, posterior: Posterior, is_observed: bool) -> Predictions:
        given_data = super()._with_terms(target, posterior, is_observed)
        if protocol.TAYLOR not in self.capabilities:
            return given_data
        terms = _second_order(target, posterior)
        naive = terms.g1 + terms.g2
        taylor = self._less_excess(naive + terms.g3, terms.excess, is_observed)
        found = replace(given_data, leading=terms.g1, naive=naive, taylor=taylor)
        if target.is_linear:
            return found
        # Slud and Maiti's terms are averages over the data, so an interval needs the area's own besides.
        assert given_data.naive is not None and given_data.guard is not None
        return replace(found, own=given_data.naive + given_data.guard)

    def _less_excess(self, uncorrected: Floats, excess: Floats, is_observed: bool) -> Floats:
        negative = uncorrected < excess
        if is_observed and negative.any():
            warn(
                f"The Taylor MSE is negative for {listing(self._labels[negative.ravel()])}; "
                "its bias correction is left out there.",
                UncertaintyWarning,
            )
        return np.where(negative, uncorrected, uncorrected - excess)

    # What the tilted estimator needs

    def _averaged(self, target: Target, regression: Floats, t: Floats) -> formulas.AveragedTerms:
        """M1 and M2 at these x'beta and t, with the errors of the observed fit."""
        eta = regression + self.structure.offset
        s = self.structure.shrinkage(t)
        return formulas.averaged_terms(target, s, eta, self._eta_variance, self._errors.t_variance)

    def leading_at(self, values: Floats) -> Predictions:
        regression = self.structure.regression_of(values)
        t = Parameters.unpack(values).variance
        parts = [self._averaged(target, regression, t).leading for target in self.targets]
        leading = side_by_side(parts, regression.shape)
        return Predictions(leading, leading=leading)

    def own_leading(self, values: Floats) -> Floats:
        parts = []
        for target, by_row in zip(self.targets, np.split(values, len(self.targets)), strict=True):
            parameters = Parameters.unpack(by_row)
            regression = (parameters.beta * self.structure.columns.T).sum(axis=1)
            parts.append(self._averaged(target, regression[None], parameters.variance.T).leading)
        return np.concatenate(parts, axis=None)

    def analytic_moments(self) -> tuple[Floats, Floats, Floats]:
        """The coefficients are unbiased, and uncorrelated with t."""
        errors = self._errors
        bias = Parameters(beta=np.zeros(self.structure.p), variance=errors.t_bias.ravel()).pack()
        covariance = linalg.block_diag(errors.beta_covariance.squeeze(axis=0), errors.t_variance)
        regression = self.structure.regression_of(self.fitted.values)
        parts = [self._averaged(target, regression, self._t).from_estimates for target in self.targets]
        return bias, covariance, side_by_side(parts, regression.shape).ravel()

    # What the jackknives and bootstraps of the area-level papers need

    @property
    def leverages(self) -> Floats:
        return self.structure.regression.leverages

    def with_variances(self, samples: AreaSample, fits: Estimates) -> Estimates:
        """The coefficients that all of the areas give at the variances of `fits`."""
        return self.structure.fit_at_variances(samples, fits.values)

    def squared_residuals(self) -> Floats:
        """(y - eta)^2 / V."""
        residuals = self.structure.residuals(self.sample, self.values)
        return residuals.values**2 / residuals.variances

    def jackknife_fallback(self, variance_of_estimate: Floats) -> Floats:
        """g3 with the jackknife's variance (Chen and Lahiri 2003, iii)."""
        if protocol.LINEAR_FAY_HERRIOT not in self.capabilities:
            return super().jackknife_fallback(variance_of_estimate)
        variance_of_t = Parameters.unpack(variance_of_estimate).variance
        return self.structure.shrinkage(self._t).g3_factor.ravel() * variance_of_t

    def without_floor(self) -> Self:
        other = copy.copy(self)
        other.floor = 0.0
        other.at_floor = False
        return other

    def with_distributions(self, effects: Quantiles, errors: Quantiles) -> Self:
        """Replicates are drawn by these quantile functions, which have mean zero and variance one."""
        other = copy.copy(self)
        other._effects = effects
        other._sampling_errors = errors
        return other

    def resampling_residuals(self) -> Self:
        """Pfeffermann and Glickman (2004, 15). A fitted residual has the variance V - Var(eta).

        An area that its own coefficient fits exactly has no residual.
        """
        residuals = self.structure.residuals(self.sample, self.values)
        variances = np.maximum(residuals.variances - self._eta_variance.ravel(), 0)
        usable = self.structure.sampled & (variances > _LEAST_RESIDUAL_SHARE * residuals.variances)
        sds = np.sqrt(variances)
        other = copy.copy(self)
        other._pool = _ResidualPool(standardised=residuals.values[usable] / sds[usable], sds=sds)
        return other


def _ratio_predictor(target: Target, posterior: ShrunkenPosterior) -> Floats:
    """Slud and Maiti (2006, 6): h(centre) E h(theta) / E h(centre), which is unbiased.

    Over the data, theta is N(eta, A) and the centre is N(eta, gamma A).
    """
    s = posterior.shrinkage
    mean_of_truth = target.moments(posterior.eta, s.area_variance).mean
    mean_of_plugin = target.moments(posterior.eta, s.gamma * s.area_variance).mean
    estimate = target(posterior.centre) * ratio(mean_of_truth, mean_of_plugin, 1.0)
    if target.transform is None or target.function is not None:
        return estimate
    return np.clip(estimate, *target.transform.limits)


def _second_order(target: Target, posterior: Posterior) -> formulas.SecondOrder:
    """For a linear or an exponential target."""
    assert isinstance(posterior, ShrunkenPosterior)
    assert posterior.eta_variance is not None and posterior.errors is not None
    if target.is_linear:
        return formulas.linear_terms(posterior.shrinkage, posterior.eta_variance, posterior.errors)
    return formulas.exponential_terms(posterior.shrinkage, posterior.eta, posterior.eta_variance, posterior.errors)
