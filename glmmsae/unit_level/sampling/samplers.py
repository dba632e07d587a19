"""The sample's side of a unit-level problem: drawing responses and fitting them again.

A parameter vector holds the coefficients, the terms' variance parameters, the dispersion, and the transform's
estimated power or shift.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae.engines.inputs import SINGULAR_TOLERANCE, Effects, unpack
from glmmsae.engines.transform_search import estimate_unknown
from glmmsae.engines.weighted_fit import WeightedFit
from glmmsae.mixed.model import MixedModel
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.transforms import BoxCox, has_unknown
from glmmsae.uncertainty.protocol import Estimates, Streams
from glmmsae.unit_level.sampling.floors import Floors
from glmmsae.unit_level.sampling.refits import refitter_for, values_of, without_rows
from glmmsae.unit_level.sampling.residuals import Residuals, resampled
from glmmsae.unit_level.sampling.unit_law import UnitLaw

VARIANCE, DISPERSION, UNKNOWN = -3, -2, -1  # positions; VARIANCE is for one random intercept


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
        self.p, self.method, self.basis = model.inputs.X.shape[1], model.inputs.method, model.inputs.basis
        terms = tuple(
            Effects(term.codes[survey.order], term.n_levels, term.Z[survey.order]) for term in model.inputs.terms
        )
        self.level_slots, self.row_levels = population.level_slots, [term.codes for term in terms]
        if terms and not self.level_slots:
            terms = (
                replace(
                    terms[0],
                    codes=np.unique(survey.areas, return_inverse=True)[1],
                    n_levels=len(np.unique(survey.areas)),
                ),
            )
            self.level_slots, self.row_levels = [np.arange(survey.n_areas)], [survey.areas]
        self.inputs = replace(model.inputs, X=survey.sample.columns[0].T, offset=survey.offset, terms=terms)
        y, solution = survey.sample.y, model.solution
        self.refitter = refitter_for(self.inputs, survey.weights, survey.trials, solution, y[0], model.engine)
        self.floors = Floors(self.inputs, survey.weights, solution, floor, area_term)
        self.floor = self.floors.values[area_term or 0] if terms else 0.0
        self.largest, self.residuals = float(survey.sample.original.max()), Residuals()
        unknown = 0.0
        if isinstance(self.transform, BoxCox) and isinstance(model.transform, BoxCox):
            unknown = float(model.transform.shift if self.transform.shift is None else model.transform.lam or 0.0)
        values = np.append(values_of(self.inputs, solution), unknown)[None]
        self.fitted = Estimates(values, np.array([False]), np.array([model.singular]))
        self.weighted, self.local_weights, self.design_covariance = None, survey.weights, None
        if survey.survey_weights is not None:
            self.weighted = WeightedFit(self.inputs, survey.weights, survey.survey_weights)
            self.local_weights, self.design_covariance = (
                survey.weights * self.weighted.weighting.local,
                model.covariance,
            )
            self._reweighted(self.weighted, y, values[:, :UNKNOWN])  # it learns its metric from the observed sample

    def factors(self, values: Floats) -> list[Floats]:
        factors = unpack(values[self.p :], [term.width for term in self.inputs.terms])
        return [np.sqrt(np.maximum(factor, 0)) if len(factor) == 1 else factor for factor in factors]

    def drawing_factors(self, values: Floats) -> list[Floats]:
        """Each term's, for each row of parameters."""
        distinct = values[:1] if (values == values[0]).all() else values
        if self.inputs.is_random_intercept:
            return [np.sqrt(np.maximum(distinct[:, VARIANCE], self.floor))[:, None, None]]
        return [
            np.array(own) for own in zip(*(self.floors.floored(self.factors(row)) for row in distinct), strict=True)
        ]

    @property
    def at_floor(self) -> bool:
        factors = self.factors(self.fitted.values[0])
        return any(not np.array_equal(*pair) for pair in zip(factors, self.floors.floored(factors), strict=True))

    def law(self, values: Floats, spread: Any = 1.0, errors: Floats | None = None) -> UnitLaw:
        return UnitLaw(
            family=self.family,
            transform=self.transform,
            largest=self.largest,
            dispersion=values[:, DISPERSION] * spread,
            unknown=values[:, UNKNOWN],
            errors=errors,
        )

    def draw_effects(self, values: Floats, streams: Streams) -> tuple[list[Floats], Floats]:
        """The effects of the population's levels, and their sum in each of the sample's rows."""
        effects, rows = [], np.zeros((len(streams), len(self.survey.areas)))
        for t, (term, factors) in enumerate(zip(self.inputs.terms, self.drawing_factors(values), strict=True)):
            shape, pool = (len(self.level_slots[t]), term.width), self.residuals.effects.get(t)
            drawn = np.array(
                [own.standard_normal(shape) if pool is None else own.choice(pool, shape) for own in streams]
            )
            effects.append((drawn * factors if term.width == 1 else drawn @ factors.mT)[:, self.level_slots[t]])
            for column in range(term.width):
                rows += term.Z[:, column] * effects[-1][:, self.row_levels[t], column]
        return effects, rows

    def draw_responses(self, values: Floats, eta: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """The response on the model's scale and on its own."""
        survey = self.survey
        advice = ", so there can be no bootstrap. Use another link, or mse=None with interval=None."
        mean = self.family.simulated_mean(eta, advice)
        if self.residuals.errors is None:
            y = self.family.draw(uniforms, mean, survey.weights, survey.trials, values[:, DISPERSION, None])
        else:
            y = mean + resampled(self.residuals.errors, uniforms) * np.sqrt(
                values[:, DISPERSION, None] / survey.weights
            )
        if (transform := self.law(values).scale(2)) is None:
            return y, y
        original = transform.inverse(y)
        if isinstance(self.transform, BoxCox) and self.transform.lam is None:
            # A normal draw can fall outside the transform's range, where no power could be estimated.
            shift = self.transform.shift
            original = np.maximum(original, (survey.sample.original.min() + shift) / 1e3 - shift)
        return y, original

    def on_scale(self, samples: UnitSample, values: Floats) -> Floats:
        """The response on the scale of each row's estimated transform."""
        transform = self.law(values).scale(2)
        return transform.forward(samples.original) if transform and has_unknown(self.transform) else samples.y

    def estimate(self, samples: UnitSample) -> Estimates:
        columns = None if samples.columns is self.survey.sample.columns else samples.columns
        values = np.repeat(self.fitted.values, len(samples.y), axis=0)
        if isinstance(self.transform, BoxCox) and has_unknown(self.transform):
            near = self.fitted.values[0, UNKNOWN]
            values[:, UNKNOWN] = estimate_unknown(
                self.transform, samples.original, lambda y: self.refitter.fit(y).loglik, near
            )
        y = self._not_constant(self.on_scale(samples, values))
        values[:, :UNKNOWN] = self._reweighted(self.weighted, y, self.refitter.fit(y, columns).values)
        return self._checked(values)

    def _not_constant(self, y: Floats) -> Floats:
        """Counts that are all zero, or trials that all succeed, are fitted as if half an event had gone the other
        way."""
        if not self.family.is_discrete:
            return y
        half = 0.5 / self.survey.weights.sum()
        full = (y.min(axis=1) == 1) & self.family.is_share
        moves = half * ((y.max(axis=1) == 0) * 1.0 - full)
        return y + moves[:, None] if moves.any() else y

    def _reweighted(self, weighted: WeightedFit | None, y: Floats, values: Floats) -> Floats:
        if weighted is not None and len(rows := np.flatnonzero(np.isfinite(values).all(axis=1))):
            values, factors = values.copy(), [self.factors(row) for row in values[rows]]
            values[rows, : self.p] = weighted.coefficients(y[rows], values[rows, : self.p], factors, values[rows, -1])
        return values

    def _checked(self, values: Floats) -> Estimates:
        failed = ~np.asarray(np.isfinite(values).all(axis=1))
        values = np.where(failed[:, None], self.fitted.values, values)
        if self.inputs.is_random_intercept:
            return Estimates(values, failed, values[:, VARIANCE] == 0)
        boundary = [
            any((factor.diagonal() <= SINGULAR_TOLERANCE * np.abs(factor).max()).any() for factor in self.factors(row))
            for row in values
        ]
        return Estimates(values, failed, np.array(boundary))

    def leave_out(self, areas: Ints) -> Estimates:
        survey = self.survey
        values = self.refitter.leave_out(survey.areas, areas).values
        for row, area in enumerate(areas if survey.survey_weights is not None else ()):
            assert survey.survey_weights is not None
            kept = survey.areas != area
            weighted = WeightedFit(without_rows(self.inputs, kept), survey.weights[kept], survey.survey_weights[kept])
            values[row] = self._reweighted(weighted, survey.sample.y[:, kept], values[row : row + 1])
        return self._checked(np.column_stack([values, np.full(len(areas), self.fitted.values[0, UNKNOWN])]))

    def spread(self, y: Floats, values: Floats) -> Floats:
        """The census units' variance over the fitted one."""
        if self.weighted is None or not self.family.is_linear:
            return np.ones(len(values))
        residuals = y - self.survey.linear_predictor(self.survey.sample.columns, values[:, : self.p])
        return self.weighted.weighting.spread(residuals)
