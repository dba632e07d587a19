"""The sample's side of a unit-level problem: drawing responses and fitting them again.

`Estimates.values` holds packed parameters, and `Sampler.unpack` names them. The methods here take a batch of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae.engines.covariances import SINGULAR_TOLERANCE
from glmmsae.engines.parameters import ParameterLayout, Parameters
from glmmsae.engines.transform_search import estimate_unknown
from glmmsae.engines.weighted_fit import WeightedFit
from glmmsae.mixed.model import MixedModel
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.transforms import BoxCox, has_unknown
from glmmsae.uncertainty.protocol import Estimates, Streams
from glmmsae.unit_level.sampling.floors import Floors
from glmmsae.unit_level.sampling.refits import Refitter
from glmmsae.unit_level.sampling.residuals import Residuals, resampled
from glmmsae.unit_level.sampling.unit_law import UnitLaw


class Sampler:
    """A population without `level_slots` belongs to a model whose only term is the areas' intercept."""

    def __init__(
        self,
        model: MixedModel,
        survey: SortedSample,
        population: Population,
        floor: float | None,
        area_term: int | None,
    ) -> None:
        self.survey, self.family, self.transform = survey, model.family, model.specification.transform
        self.method = model.inputs.method
        self.basis = model.inputs.basis
        terms = tuple(term.take(survey.order) for term in model.inputs.terms)
        self.level_slots, self.row_levels = population.level_slots, [term.codes for term in terms]
        if terms and not self.level_slots:
            terms = (terms[0].with_levels_of(survey.areas),)
            self.level_slots, self.row_levels = [np.arange(survey.n_areas)], [survey.areas]
        self.inputs = replace(model.inputs, mean=survey.mean, terms=terms)
        self.blocks = ParameterLayout(
            n_beta=survey.mean.size, covariances=self.inputs.covariances, has_dispersion=True, has_unknown=True
        )
        y, solution = survey.sample.y, model.solution
        self.refitter = Refitter(self.inputs, survey.weights, survey.trials, solution, y[0])
        self.floors = Floors(self.inputs, survey.weights, solution, floor, area_term)
        self.floor = self.floors.values[area_term or 0] if terms else 0.0
        self.largest, self.residuals = float(survey.sample.original.max()), Residuals()
        unknown = 0.0
        if isinstance(self.transform, BoxCox) and isinstance(model.transform, BoxCox):
            unknown = float(model.transform.shift if self.transform.shift is None else model.transform.lam or 0.0)
        values = self.blocks.pack(replace(self.inputs.estimates(solution), unknown=unknown))[None]
        self.parameters = self.unpack(values)  # the fitted ones, as a batch of one
        self.fitted = Estimates(values, np.array([False]), np.array([model.singular]))
        self.weighted, self.local_weights, self.design_covariance = None, survey.weights, None
        if survey.survey_weights is not None:
            self.weighted = WeightedFit(self.inputs, survey.weights, survey.survey_weights)
            self.local_weights, self.design_covariance = (
                survey.weights * self.weighted.weighting.local,
                model.covariance,
            )
            self._reweighted(self.weighted, y, self.parameters)  # it learns its metric from the observed sample

    def unpack(self, values: Floats) -> Parameters:
        return self.blocks.unpack(values)

    @property
    def lower_bounds(self) -> Floats:
        least = Parameters(
            beta=np.full(self.inputs.mean.size, -np.inf),
            terms=[covariance.least_estimates for covariance in self.inputs.covariances],
            dispersion=np.finfo(float).tiny,
            unknown=-np.inf,
        )
        return self.blocks.pack(least)

    def factors(self, parameters: Parameters, fit: int) -> list[Floats]:
        """Each term's, in one fit of the batch."""
        return self.inputs.factors_at([term[fit] for term in parameters.terms])

    def drawing_factors(self, parameters: Parameters) -> list[Floats]:
        """Each term's at its floor or above: (fits, width, width), with one fit if all are equal."""
        count = 1 if parameters.all_equal else len(parameters)
        if self.inputs.is_random_intercept:
            return [np.sqrt(np.maximum(parameters.area_variance[:count], self.floor))[:, None, None]]
        by_fit = [self.floors.floored(self.factors(parameters, fit)) for fit in range(count)]
        return [np.array(own) for own in zip(*by_fit, strict=True)]

    @property
    def at_floor(self) -> bool:
        factors = self.factors(self.parameters, 0)
        return any(not np.array_equal(*pair) for pair in zip(factors, self.floors.floored(factors), strict=True))

    def law(self, parameters: Parameters, spread: Any = 1.0, errors: Floats | None = None) -> UnitLaw:
        return UnitLaw(
            family=self.family,
            transform=self.transform,
            largest=self.largest,
            dispersion=parameters.dispersion * spread,
            unknown=parameters.unknown,
            errors=errors,
        )

    def draw_effects(self, parameters: Parameters, streams: Streams) -> tuple[list[Floats], Floats]:
        """The effects of the population's levels, and their sum in each of the sample's rows."""
        effects, rows = [], np.zeros((len(streams), len(self.survey.areas)))
        for t, (term, factors) in enumerate(zip(self.inputs.terms, self.drawing_factors(parameters), strict=True)):
            shape, pool = (len(self.level_slots[t]), term.width), self.residuals.effects.get(t)
            drawn = np.array(
                [own.standard_normal(shape) if pool is None else own.choice(pool, shape) for own in streams]
            )
            effects.append(term.covariance.effects(drawn, factors)[:, self.level_slots[t]])
            for column in range(term.width):
                rows += term.Z[:, column] * effects[-1][:, self.row_levels[t], column]
        return effects, rows

    def draw_responses(self, parameters: Parameters, eta: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """The response on the model's scale and on its own."""
        survey = self.survey
        advice = ", so there can be no bootstrap. Use another link, or mse=None with interval=None."
        mean = self.family.simulated_mean(eta, advice)
        if self.residuals.errors is None:
            y = self.family.draw(uniforms, mean, survey.weights, survey.trials, parameters.dispersion[:, None])
        else:
            y = mean + resampled(self.residuals.errors, uniforms) * np.sqrt(
                parameters.dispersion[:, None] / survey.weights
            )
        if (transform := self.law(parameters).scale(2)) is None:
            return y, y
        original = transform.inverse(y)
        if isinstance(self.transform, BoxCox) and self.transform.lam is None:
            # A normal draw can fall outside the transform's range, where no power could be estimated.
            shift = self.transform.shift
            original = np.maximum(original, (survey.sample.original.min() + shift) / 1e3 - shift)
        return y, original

    def on_scale(self, samples: UnitSample, parameters: Parameters) -> Floats:
        """The response on the scale of each row's estimated transform."""
        transform = self.law(parameters).scale(2)
        return transform.forward(samples.original) if transform and has_unknown(self.transform) else samples.y

    def estimate(self, samples: UnitSample) -> Estimates:
        columns = None if samples.columns is self.survey.sample.columns else samples.columns
        unknown = np.repeat(self.parameters.unknown, len(samples.y))
        if isinstance(self.transform, BoxCox) and has_unknown(self.transform):
            near = self.parameters.unknown.item()
            unknown = estimate_unknown(self.transform, samples.original, lambda y: self.refitter.fit(y).loglik, near)
        y = self._not_constant(self.on_scale(samples, replace(self.parameters, unknown=unknown)))
        found = self._reweighted(self.weighted, y, self.refitter.fit(y, columns).parameters)
        return self._checked(replace(found, unknown=unknown))

    def _not_constant(self, y: Floats) -> Floats:
        """Counts that are all zero, or trials that all succeed, are fitted as if half an event had gone the other
        way."""
        if not self.family.is_discrete:
            return y
        half = 0.5 / self.survey.weights.sum()
        full = (y.min(axis=1) == 1) & self.family.is_share
        moves = half * ((y.max(axis=1) == 0) * 1.0 - full)
        return y + moves[:, None] if moves.any() else y

    def _reweighted(self, weighted: WeightedFit | None, y: Floats, unweighted: Parameters) -> Parameters:
        """With the coefficients under survey weights, if there are any. A failed fit stays failed."""
        if weighted is None:
            return unweighted
        beta = unweighted.beta.copy()
        fits = np.flatnonzero(np.isfinite(self.refitter.layout.pack(unweighted)).all(axis=1))
        if len(fits):
            factors = [self.factors(unweighted, fit) for fit in fits.tolist()]
            beta[fits] = weighted.coefficients(y[fits], beta[fits], factors, unweighted.dispersion[fits])
        return replace(unweighted, beta=beta)

    def _checked(self, found: Parameters) -> Estimates:
        """A failed fit is flagged, and gets the fitted values."""
        values = self.blocks.pack(found)
        failed = ~np.asarray(np.isfinite(values).all(axis=1))
        values[failed] = self.fitted.values
        parameters = self.unpack(values)
        if self.inputs.is_random_intercept:
            return Estimates(values, failed, parameters.area_variance == 0)
        boundary = [any(map(_is_on_boundary, self.factors(parameters, fit))) for fit in range(len(parameters))]
        return Estimates(values, failed, np.array(boundary))

    def leave_out(self, areas: Ints) -> Estimates:
        survey = self.survey
        found = self.refitter.leave_out(survey.areas, areas).parameters
        if survey.survey_weights is not None:
            for fit, area in enumerate(areas):
                kept = survey.areas != area
                weighted = WeightedFit(self.inputs.take(kept), survey.weights[kept], survey.survey_weights[kept])
                found.beta[fit] = self._reweighted(weighted, survey.sample.y[:, kept], found.take([fit])).beta
        return self._checked(replace(found, unknown=self.parameters.unknown))

    def spread(self, y: Floats, parameters: Parameters) -> Floats:
        """The census units' variance over the fitted one."""
        if self.weighted is None or not self.family.is_linear:
            return np.ones(len(parameters))
        return self.weighted.weighting.spread(y - self.survey.mean.at(parameters))


def _is_on_boundary(factor: Floats) -> bool:
    return bool((factor.diagonal() <= SINGULAR_TOLERANCE * np.abs(factor).max()).any())
