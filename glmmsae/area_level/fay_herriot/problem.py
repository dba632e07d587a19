"""A Fay-Herriot fit as a resampling problem. Its parameters are the whitened coefficients, then the variance t."""

import copy

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.fay_herriot.structured_problem import StructuredProblem
from glmmsae.area_level.structures import formulas
from glmmsae.area_level.structures.independent import Independent, estimates_of
from glmmsae.area_level.structures.structure import AreaSample
from glmmsae.area_level.structures.targets import AreaFunction, Target
from glmmsae.errors import InputError, UncertaintyWarning, listing, warn
from glmmsae.indicators import Custom, Mean, indicator_names
from glmmsae.io.labels import chosen_positions
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.transforms import bounded
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.distributions import Quantiles
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, SampleSide, Streams
from glmmsae.uncertainty.request import Request, Rows, SetUp


def _joined(parts: list[Floats], shape: tuple[int, ...]) -> Floats:
    return np.concatenate([np.broadcast_to(part, shape) for part in parts], axis=1)


class FayHerriotProblem(Problem):
    def __init__(
        self, results: FayHerriotResults, targets: list[Target], bounds: Range, predictor: str, floor: float | None
    ) -> None:
        model = results.model
        self.targets, self.predictor, self.range = targets, predictor, bounds
        assert isinstance(model.structure, Independent)
        self.structure, self._shrinkage = model.structure, model.structure.shrinkage
        self.regression, self.columns, self.offset = model.structure.regression, model.columns, model.design.offset
        self.is_sampled, self.variances, self.labels = model.sampled, model.variances, model.labels
        self.sampled = np.arange(results.nobs)
        self.sample = model.sample
        self.fitted = Estimates(results._values[None], np.array([False]), np.array([results.singular]))
        self.lower_bounds = np.append(np.full(len(self.columns), -np.inf), 0.0)
        self.block_size = protocol.block_size_for(len(model.y))
        # Half the standard error of the estimate at zero (Wang and Fuller, as Erciulescu 2015 uses it).
        self.floor = float(np.sqrt(self._robust_variance(np.zeros((1, 1)))[0, 0]) / 2) if floor is None else floor
        self.at_floor = results._t <= self.floor and self.floor > 0
        self.quantiles: tuple[Quantiles, Quantiles] = (special.ndtri, special.ndtri)
        self.residuals: tuple[Floats, Floats] | None = None
        has_taylor = all(target.is_linear or (target.is_exponential and predictor != "plugin") for target in targets)
        linear = len(targets) == 1 and targets[0].is_linear
        offered = {
            protocol.TAYLOR: has_taylor,
            protocol.CONDITIONAL_TAYLOR: linear and not self._is_dominated(results._t),
            protocol.LINEAR_FAY_HERRIOT: linear,
            protocol.RESIDUALS: linear,
        }
        always = [protocol.RESAMPLING, protocol.TERMS, protocol.PERTURBABLE, protocol.FAY_HERRIOT]
        self.capabilities = frozenset([*always, *filter(offered.get, offered)])

    def _robust_variance(self, t: Floats) -> Floats:
        regression = self.regression
        return protocol.variance_of_variance(
            regression.slope / (regression.base + t * regression.slope), len(self.columns)
        )[:, None]

    def _is_dominated(self, t: float) -> bool:
        """Whether a few very exact areas would make the Taylor MSE take the variance as known."""
        rates = self.regression.slope / (self.regression.base + t * self.regression.slope)
        return bool((rates**2).sum() * self._robust_variance(np.full((1, 1), t))[0, 0] > 20)

    def sample_side(self, samples: AreaSample, with_variance: bool) -> SampleSide:
        y = np.where(self.is_sampled, samples.y + self.offset, np.nan)
        direct = [y * np.nan if target.function else target(y) for target in self.targets]
        return SampleSide(direct=np.hstack(direct))

    def _eta_variance(self, covariance: Floats) -> Floats:
        return np.einsum("rci,ci->ri", covariance @ self.columns, self.columns)

    def _sampled(self, samples: AreaSample) -> Floats:
        return samples.y if self.is_sampled.all() else samples.y[:, self.is_sampled]

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        eta, m = parameters.values[:, :-1] @ self.columns, len(self.is_sampled)
        if self.residuals is not None:
            residuals, scale = self.residuals
            return AreaSample(eta + scale * np.array([generator.choice(residuals, m) for generator in streams]))
        floored = np.column_stack([parameters.values[:, :-1], np.maximum(parameters.values[:, -1], self.floor)])
        return self.structure.simulate(floored, streams, self.quantiles)

    def estimate(self, samples: AreaSample) -> Estimates:
        return self.structure.fit(samples)

    def leave_out(self, areas: Ints) -> Estimates:
        return estimates_of(self.regression.fit(self._sampled(self.sample), skip=areas))

    def with_variances(self, samples: AreaSample, fits: Estimates) -> Estimates:
        """The coefficients that all of the areas give at the variances of `fits`."""
        return estimates_of(self.regression.fit(self._sampled(samples), held=fits.values[:, -1]))

    def predict(self, samples: AreaSample, estimates: Estimates, terms: bool) -> Predictions:
        t = estimates.values[:, -1]
        s, eta = self._shrinkage(t[:, None]), estimates.values[:, :-1] @ self.columns
        centre = eta + s.gamma * (samples.y - eta) + self.offset
        eta = eta + self.offset
        truth = (
            None if samples.theta is None else _joined([target(samples.theta) for target in self.targets], centre.shape)
        )
        points = [self._point(target, s, eta, centre) for target in self.targets]
        if not terms:
            return Predictions(_joined(points, centre.shape), truth)
        covariance = self.regression.beta_covariance(t)
        eta_variance = self._eta_variance(covariance)
        bias, variance = (part[:, None] for part in self.regression.moments(t, covariance))
        rise = (
            self._shrinkage(
                protocol.guarded_variance(t[:, None], np.maximum(variance, self._robust_variance(t[:, None])))
            ).g1
            - s.g1
        )
        each = []
        for target, point in zip(self.targets, points, strict=True):
            found = target.moments(centre, s.g1 + 1e-9 * eta_variance * (not target.is_linear))
            leading = found.variance + (point - found.mean) ** 2
            naive, guard = leading + ((1 - s.gamma) * found.slope) ** 2 * eta_variance, found.slope**2 * rise
            parts = {"leading": leading, "naive": naive, "guard": guard}
            if protocol.TAYLOR in self.capabilities:
                averaged = (
                    formulas.linear_terms(s, eta_variance, bias, variance)
                    if target.is_linear
                    else formulas.exponential_terms(s, eta, eta_variance, bias, variance)
                )
                parts |= {"leading": averaged.g1, "naive": averaged.g1 + averaged.g2}
                parts["taylor"] = self._corrected(
                    parts["naive"] + averaged.g3, averaged.excess, estimates is self.fitted
                )
                if not target.is_linear:  # Slud and Maiti's terms are averages over the data
                    parts["own"] = naive + guard
            each.append(parts)
        joined = {name: _joined([parts[name] for parts in each], centre.shape) for name in each[0]}
        return Predictions(_joined(points, centre.shape), truth, **joined)

    def _point(self, target: Target, s: formulas.Shrinkage, eta: Floats, centre: Floats) -> Floats:
        if self.predictor == "plugin" or target.is_linear:
            return target(centre)
        if self.predictor == "mmse" or target.is_exponential:
            return target.moments(centre, s.g1).mean  # under a log, Slud and Maiti (2006, 5)
        # Slud and Maiti (2006, 6): the ratio that makes the back-transformed predictor unbiased.
        wanted, given = (target.moments(eta, share * s.area_variance).mean for share in (1.0, s.gamma))
        return np.clip(
            target(centre) * ratio(wanted, given, 1.0),
            *(target.transform.limits if target.transform and not target.function else (None, np.inf)),
        )

    def _corrected(self, uncorrected: Floats, excess: Floats, is_observed: bool) -> Floats:
        negative = uncorrected < excess
        if is_observed and negative.any():
            warn(
                f"The Taylor MSE is negative for {listing(self.labels[negative[0]])}; "
                "its bias correction is left out there.",
                UncertaintyWarning,
            )
        return np.where(negative, uncorrected, uncorrected - excess)

    # What the tilted estimator needs

    def _averaged(self, eta: Floats, t: Floats) -> list[tuple[Floats, Floats]]:
        fitted_t = self.fitted.values[:, -1]
        covariance = self.regression.beta_covariance(fitted_t)
        variance, eta_variance = self.regression.moments(fitted_t, covariance)[1], self._eta_variance(covariance)
        eta, t = (np.broadcast_to(part, (len(self.targets), *part.shape[1:])) for part in (eta + self.offset, t))
        return [
            formulas.averaged_terms(target, self._shrinkage(t[j]), eta[j], eta_variance, variance)
            for j, target in enumerate(self.targets)
        ]

    def leading_at(self, values: Floats) -> Predictions:
        eta = values[:, :-1] @ self.columns
        leading = _joined([first for first, _ in self._averaged(eta[None], values[None, :, -1:])], eta.shape)
        return Predictions(leading, leading=leading)

    def own_leading(self, values: Floats) -> Floats:
        values = values.reshape(len(self.targets), 1, len(self.is_sampled), -1)
        eta = (values[..., :-1] * self.columns.T).sum(axis=-1)
        return _joined([first for first, _ in self._averaged(eta, values[..., -1])], eta.shape[1:])[0]

    def analytic_moments(self) -> tuple[Floats, Floats, Floats]:
        values = self.fitted.values
        covariance = self.regression.beta_covariance(values[:, -1])
        bias, variance = self.regression.moments(values[:, -1], covariance)
        eta = values[:, :-1] @ self.columns
        second = _joined([part for _, part in self._averaged(eta[None], values[None, :, -1:])], eta.shape)[0]
        return np.append(np.zeros(len(self.columns)), bias), linalg.block_diag(covariance[0], variance), second

    # What the jackknives and bootstraps of the area-level papers need

    @property
    def leverages(self) -> Floats:
        return self.regression.leverages

    def squared_residuals(self) -> Floats:
        values = self.fitted.values
        return ((self.sample.y - values[:, :-1] @ self.columns) ** 2 / self._shrinkage(values[:, -1:]).total)[0]

    def jackknife_fallback(self, variance_of_estimate: Floats) -> Floats:
        """g3 with the jackknife's variance (Chen and Lahiri 2003, iii)."""
        if protocol.LINEAR_FAY_HERRIOT not in self.capabilities:
            return super().jackknife_fallback(variance_of_estimate)
        return self._shrinkage(self.fitted.values[:, -1:]).g3_factor[0] * variance_of_estimate[-1]

    def without_floor(self) -> "FayHerriotProblem":
        other = copy.copy(self)
        other.floor, other.at_floor = 0.0, False
        return other

    def with_distributions(self, effects: Quantiles, errors: Quantiles) -> "FayHerriotProblem":
        other = copy.copy(self)
        other.quantiles = effects, errors
        return other

    def resampling_residuals(self) -> "FayHerriotProblem":
        """Pfeffermann and Glickman (2004, 15). An area that its own coefficient fits exactly has no residual."""
        other, values = copy.copy(self), self.fitted.values
        total = self._shrinkage(values[:, -1:]).total[0]
        spread = np.maximum(total - self._eta_variance(self.regression.beta_covariance(values[:, -1]))[0], 0)
        usable = self.is_sampled & (spread > 1e-9 * total)
        residuals = (self.sample.y - values[:, :-1] @ self.columns)[0]
        other.residuals = residuals[usable] / np.sqrt(spread[usable]), np.sqrt(spread)
        return other


def refuse_unit_level_arguments(request: Request, area: str | None) -> None:
    if request.population is not None:
        raise InputError(
            "An area-level model takes no population: its areas are the rows of its data. Add unsampled areas there."
        )
    if request.survey_weights is not None:
        raise InputError(
            "survey_weights is for unit-level models; an area-level model's response is already the direct estimate."
        )
    if request.area not in (None, area):
        raise InputError(f"area={request.area!r} differs from the fit's. Give area= when fitting the model.")


def set_up_fay_herriot(results: FayHerriotResults, request: Request) -> SetUp:
    model, indicators = results.model, request.indicators
    refuse_unit_level_arguments(request, model.call["area"])
    if others := [item.name for item in indicators if not isinstance(item, Mean | Custom)]:
        raise InputError(
            f"The indicator {listing(others)} needs units, which a Fay-Herriot model lacks. Use 'mean', which is the "
            "quantity that the direct estimates measure, or a function of it."
        )
    transform = bounded(model.transform, np.nanmax(model.direct))
    targets = [
        Target(
            transform,
            AreaFunction.of(item.function, results.predict().to_numpy()) if isinstance(item, Custom) else None,
        )
        for item in indicators
    ]
    m = len(model.y)
    response = (-np.inf, np.inf) if model.transform is None else model.transform.limits
    low, high = np.repeat([item.limits(response) for item in indicators], m, axis=0).T
    problem = (FayHerriotProblem if isinstance(model.structure, Independent) else StructuredProblem)(
        results, targets, Range(low, high, np.zeros(len(low))), request.predictor, request.variance_floor
    )
    if isinstance(problem, StructuredProblem) and request.with_errors:
        problem = problem.with_taylor_if_steady()
    direct_se = np.sqrt(model.direct_variances() * results.variance_factor)
    direct, errors = np.full((2, len(targets), m), np.nan)
    for j, target in enumerate(targets):
        if target.function is None:
            direct[j], errors[j] = model.direct, direct_se
        else:
            with np.errstate(all="ignore"):
                direct[j] = np.where(model.sampled, Target(None, target.function)(model.direct), np.nan)
    combines = [item.combines for item in indicators]
    rows = Rows(
        areas=model.labels,
        times=model.panel.times,
        indicators=indicator_names(indicators),
        combines=combines,
        n=model.n,
        sizes=None,
        direct=direct.ravel(),
        direct_se=errors.ravel(),
    )
    return SetUp(problem=problem, rows=rows, shown=shown_areas(request, model.labels))


def shown_areas(request: Request, labels: pd.Index) -> Ints | None:
    if request.areas is None:
        return None
    codes, distinct = pd.factorize(labels)
    return np.flatnonzero(np.isin(codes, chosen_positions(request.areas, distinct.tolist(), "the areas")))
