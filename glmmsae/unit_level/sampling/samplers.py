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
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.transforms import BoxCox, has_unknown
from glmmsae.uncertainty.protocol import Estimates, Streams
from glmmsae.unit_level.sampling.floors import Floors
from glmmsae.unit_level.sampling.refits import Refitter
from glmmsae.unit_level.sampling.residuals import Residuals
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_NO_BOOTSTRAP = ", so there can be no bootstrap. Use another link, or mse=None with interval=None."
_EVENTS_TURNED = 0.5  # in a constant response: the usual correction for a count of zero
_RANGE_BELOW_LEAST = 1e3  # under an estimated power, a drawn value is at most this many times below the least observed


class Sampler:
    """A population without `level_slots` belongs to a model whose only term is the areas' intercept.

    `floor` is the user's `variance_floor`, and `area_term` the place of the areas' own term, if they have one.
    """

    def __init__(
        self,
        model: MixedModel,
        survey: SortedSample,
        population: Population,
        floor: float | None,
        area_term: int | None,
    ) -> None:
        self.survey = survey
        self.family = model.family
        self.transform = model.specification.transform  # as it was asked for, perhaps with an unknown
        self.method = model.inputs.method
        self.basis = model.inputs.basis
        self.largest = float(survey.sample.original.max())
        self.residuals = Residuals()  # the pools to draw from; none, except in a residual bootstrap

        terms = tuple(term.take(survey.order) for term in model.inputs.terms)
        self.level_slots = population.level_slots  # for each term: each of the population's levels' place in a draw
        self.row_levels = [term.codes for term in terms]  # for each term: each row's level among those
        if terms and not self.level_slots:
            (intercept,) = terms
            terms = (intercept.with_levels_of(survey.areas),)
            self.level_slots = [np.arange(survey.n_areas)]
            self.row_levels = [survey.areas]
        self.inputs = replace(model.inputs, mean=survey.mean, terms=terms)

        solution = model.solution
        self.layout = ParameterLayout(
            n_beta=survey.mean.size, covariances=self.inputs.covariances, has_dispersion=True, has_unknown=True
        )
        values = self.layout.pack(replace(self.inputs.estimates(solution), unknown=_fitted_unknown(model)))[None]
        self.parameters = self.unpack(values)  # the fitted ones, as a batch of one
        self.fitted = Estimates(values, failed=np.array([False]), boundary=np.array([model.singular]))
        self.refitter = Refitter(self.inputs, survey.weights, survey.trials, solution, survey.sample.y[0])
        self.floors = Floors(self.inputs, survey.weights, solution, floor, area_term)
        self.floor = self.floors.values[area_term or 0] if terms else 0.0

        self.weighted: WeightedFit | None = None
        self.local_weights = survey.weights  # what each row tells of its effects
        self.design_covariance: Floats | None = None  # of β
        if survey.survey_weights is not None:
            self.weighted = WeightedFit(self.inputs, survey.weights, survey.survey_weights)
            self.local_weights = survey.weights * self.weighted.weighting.local
            self.design_covariance = model.covariance
            # The weighted fit learns its metric from the first sample that it sees, which must be the observed one.
            self._reweighted(self.weighted, survey.sample.y, self.parameters)

    # The parameters

    def unpack(self, values: Floats) -> Parameters:
        return self.layout.unpack(values)

    @property
    def lower_bounds(self) -> Floats:
        least = Parameters(
            beta=np.full(self.inputs.mean.size, -np.inf),
            terms=[covariance.least_estimates for covariance in self.inputs.covariances],
            dispersion=np.finfo(float).tiny,
            unknown=-np.inf,
        )
        return self.layout.pack(least)

    def factors(self, parameters: Parameters, fit: int) -> list[Floats]:
        """Each term's covariance factor, in one fit of the batch."""
        return self.inputs.factors_at([term[fit] for term in parameters.terms])

    def drawing_factors(self, parameters: Parameters) -> list[Floats]:
        """Each term's at its floor or above: (fits, width, width), with one fit if all are equal."""
        count = 1 if parameters.all_equal else len(parameters)
        if self.inputs.is_random_intercept:
            variances = np.maximum(parameters.area_variance[:count], self.floor)
            return [np.sqrt(variances)[:, None, None]]
        by_fit = [self.floors.floored(self.factors(parameters, fit)) for fit in range(count)]
        return [np.array(of_term) for of_term in zip(*by_fit, strict=True)]

    @property
    def at_floor(self) -> bool:
        """Whether a floor lifts any of the fitted variances."""
        factors = self.factors(self.parameters, 0)
        floored = self.floors.floored(factors)
        return not all(map(np.array_equal, factors, floored))

    def law(self, parameters: Parameters, spread: Any = 1.0, errors: Floats | None = None) -> UnitLaw:
        """`spread` multiplies the dispersion, and `errors` is a pool that takes the place of normal errors."""
        return UnitLaw(
            family=self.family,
            transform=self.transform,
            largest=self.largest,
            dispersion=parameters.dispersion * spread,
            unknown=parameters.unknown,
            errors=errors,
        )

    def spread(self, y: Floats, parameters: Parameters) -> Floats:
        """The census units' variance over the fitted one, which only survey weights can show: (fits,)."""
        if self.weighted is None or not self.family.is_linear:
            return np.ones(len(parameters))
        return self.weighted.weighting.spread(y - self.survey.mean.at(parameters))

    # Drawing

    def draw_effects(self, parameters: Parameters, streams: Streams) -> tuple[list[Floats], Floats]:
        """Each term's effects in the population, (replicates, levels, width); and z'b, (replicates, sampled rows)."""
        by_term = []
        random_part = np.zeros((len(streams), len(self.survey.areas)))
        for t, (term, factors) in enumerate(zip(self.inputs.terms, self.drawing_factors(parameters), strict=True)):
            slots = self.level_slots[t]
            shape = (len(slots), term.width)
            pool = self.residuals.effects.get(t)
            if pool is None:
                spherical = [stream.standard_normal(shape) for stream in streams]
            else:
                spherical = [stream.choice(pool, shape) for stream in streams]
            effects = term.covariance.effects(np.array(spherical), factors)[:, slots]
            for column in range(term.width):
                random_part += term.Z[:, column] * effects[:, self.row_levels[t], column]
            by_term.append(effects)
        return by_term, random_part

    def draw_responses(self, parameters: Parameters, eta: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """The response on the model's scale and on its own. All arrays are (replicates, sampled rows)."""
        survey = self.survey
        law = self.law(parameters, errors=self.residuals.errors)
        mean = self.family.simulated_mean(eta, _NO_BOOTSTRAP)
        y = law.draw_on_scale(mean, uniforms, survey.weights, survey.trials)
        original = law.inverse(y)
        if isinstance(self.transform, BoxCox) and self.transform.lam is None:
            # A normal draw can fall outside the transform's range, where no power could be estimated.
            shift = self.transform.shift
            least_shifted = (survey.sample.original.min() + shift) / _RANGE_BELOW_LEAST
            original = np.maximum(original, least_shifted - shift)
        return y, original

    # Fitting again

    def drawn_columns(self, samples: UnitSample) -> Floats | None:
        """The samples' own X, or None where it is the observed one."""
        return None if samples.columns is self.survey.sample.columns else samples.columns

    def on_scale(self, samples: UnitSample, parameters: Parameters) -> Floats:
        """The response on the scale of each fit's estimated transform."""
        if not has_unknown(self.transform):
            return samples.y
        transform = self.law(parameters).scale(samples.original.ndim)
        assert transform is not None
        return transform.forward(samples.original)

    def estimate(self, samples: UnitSample) -> Estimates:
        """As the observed sample was fitted: the transform's unknown, the unweighted fit, then β under the weights."""
        unknown = self._estimate_unknown(samples)
        y = self._not_constant(self.on_scale(samples, replace(self.parameters, unknown=unknown)))
        unweighted = self.refitter.fit(y, self.drawn_columns(samples)).parameters
        found = self._reweighted(self.weighted, y, unweighted)
        return self._checked(replace(found, unknown=unknown))

    def _estimate_unknown(self, samples: UnitSample) -> Floats:
        """Each sample's power or shift. Where there is none to estimate, the fitted value is repeated."""
        fitted = self.parameters.unknown.item()
        if not (isinstance(self.transform, BoxCox) and has_unknown(self.transform)):
            return np.full(len(samples.y), fitted)
        return estimate_unknown(self.transform, samples.original, lambda y: self.refitter.fit(y).loglik, fitted)

    def _not_constant(self, y: Floats) -> Floats:
        """Counts that are all zero, or trials that all succeed, have no finite fit. They are fitted as if half an event
        had gone the other way, shared among the rows."""
        if not self.family.is_discrete:
            return y
        per_unit = _EVENTS_TURNED / self.survey.weights.sum()
        moves = np.zeros(len(y))
        moves[y.max(axis=1) == 0] = per_unit
        if self.family.is_share:
            moves[y.min(axis=1) == 1] = -per_unit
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
        values = self.layout.pack(found)
        failed = ~np.asarray(np.isfinite(values).all(axis=1))
        values[failed] = self.fitted.values
        return Estimates(values, failed=failed, boundary=self._on_boundary(self.unpack(values)))

    def _on_boundary(self, parameters: Parameters) -> Bools:
        """Whether each fit has a term with a singular covariance."""
        if self.inputs.is_random_intercept:
            return parameters.area_variance == 0
        return np.array([any(map(_is_singular, self.factors(parameters, fit))) for fit in range(len(parameters))])

    def leave_out(self, areas: Ints) -> Estimates:
        """Fits to the observed sample, each without one area. The transform stays as it was fitted."""
        survey = self.survey
        found = self.refitter.leave_out(survey.areas, areas).parameters
        if survey.survey_weights is not None:
            for fit, area in enumerate(areas):
                kept = survey.areas != area
                weighted = WeightedFit(self.inputs.take(kept), survey.weights[kept], survey.survey_weights[kept])
                found.beta[fit] = self._reweighted(weighted, survey.sample.y[:, kept], found.take([fit])).beta
        return self._checked(replace(found, unknown=self.parameters.unknown))


def _fitted_unknown(model: MixedModel) -> float:
    """The transform's estimated shift, or else its power. It is zero for a model that has neither."""
    asked = model.specification.transform
    fitted = model.transform
    if not (isinstance(asked, BoxCox) and isinstance(fitted, BoxCox)):
        return 0.0
    if asked.shift is None:
        return float(fitted.shift)
    return float(fitted.lam or 0.0)


def _is_singular(factor: Floats) -> bool:
    return bool((factor.diagonal() <= SINGULAR_TOLERANCE * np.abs(factor).max()).any())
