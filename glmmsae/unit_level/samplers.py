"""The sample's side of a unit-level problem: drawing responses and fitting them again.

A parameter vector holds the coefficients, the variance parameters, the dispersion and the Box-Cox power.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.engines.box_cox import estimate_power
from glmmsae.engines.choice import engine_for
from glmmsae.engines.inputs import Effects, Inputs, Solution, is_singular, pack, unpack
from glmmsae.engines.intercept_engine import InterceptLikelihood, has_intercept_kernel
from glmmsae.engines.inversion import draw_response
from glmmsae.engines.nested_error import NestedError
from glmmsae.engines.response import response_of
from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.transforms import BoxCox, inverse_box_cox
from glmmsae.uncertainty.protocol import Estimates, rows_of

VARIANCE, DISPERSION, POWER = -3, -2, -1  # positions; VARIANCE is for one random intercept
_LARGEST_SD = 12.0  # on a logit or log scale, only separation by area gives more
_REPLICATE_TOLERANCE = 1e-10


class Sampler(ABC):
    fitted: Estimates

    def __init__(self, model: MixedModel, survey: SortedSample) -> None:
        self.survey, self.family, self.transform = survey, model.family, model.transform
        self.p, self.solution = model.inputs.X.shape[1], model.solution
        self.estimates_power = model.transform != model.specification.transform
        self.has_intercept = self.estimates_power and model.spans_constant
        terms = tuple(
            Effects(term.codes[survey.order], term.n_levels, term.Z[survey.order]) for term in model.inputs.terms
        )
        self.inputs = replace(model.inputs, X=survey.sample.columns[0].T, offset=survey.offset, terms=terms)
        self.basis = model.inputs.basis
        self.power = float(model.transform.lam or 0.0) if isinstance(model.transform, BoxCox) else 0.0
        self._engine: Any = None

    @abstractmethod
    def draw_effects(self, values: Floats, streams: Any) -> tuple[Any, Floats]:
        """The effects, and their sum in each of the sample's rows."""

    @abstractmethod
    def estimate(self, samples: UnitSample) -> Estimates: ...

    def draw_responses(self, values: Floats, eta: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """The response on the model's scale and on its own."""
        survey, family = self.survey, self.family
        mean = family.mean(eta)
        if not family.accepts_any_predictor and not ((family.limits[0] <= mean) & (mean <= family.limits[1])).all():
            raise InputError(
                f"Under the {family.link} link a simulated effect gave an impossible {family.name} mean, so "
                "there can be "
                "no bootstrap. Use another link, or mse=None with interval=None."
            )
        y = draw_response(family, uniforms, mean, survey.weights, survey.trials, values[:, DISPERSION, None])
        if not self.estimates_power:
            return y, y if self.transform is None else self.transform.inverse(y)
        assert isinstance(self.transform, BoxCox)
        # A normal draw can fall outside the transform's range, where no power could be estimated.
        observed = survey.sample.original + self.transform.shift
        positive = np.clip(inverse_box_cox(y, values[:, POWER, None]), observed.min() / 1e3, observed.max() * 1e3)
        return y, positive - self.transform.shift

    def on_scale(self, samples: UnitSample, power: Floats) -> Floats:
        """The response on the scale of the estimated powers."""
        if not self.estimates_power:
            return samples.y
        assert isinstance(self.transform, BoxCox)
        return special.boxcox(samples.original + self.transform.shift, power[:, None])

    def powers(self, samples: UnitSample, loglik: Any) -> Floats:
        if not self.estimates_power:
            return np.full(len(samples.y), self.power)
        assert isinstance(self.transform, BoxCox)
        return estimate_power(samples.original + self.transform.shift, loglik, self.has_intercept)

    def solve(self, y: Floats, inputs: Inputs | None = None, rows: Any = slice(None)) -> Solution | None:
        """One fit by the model's own engine, or None if it fails."""
        weights, trials = self.survey.weights[rows], self.survey.trials[rows]
        if y.min() == y.max():
            return None
        try:
            if inputs is None and self._engine is None:
                self._engine = engine_for(self.inputs, weights)
            engine = self._engine if inputs is None else engine_for(inputs, weights)
            start = None if self.estimates_power else self.solution
            solution = engine.fit(response_of(y, weights, trials, self.family), start)
        except (InputError, np.linalg.LinAlgError):
            return None
        return solution if solution.converged else None


class InterceptSampler(Sampler):
    """One random intercept, whose levels are the areas."""

    def __init__(self, model: MixedModel, survey: SortedSample, floor: float | None) -> None:
        super().__init__(model, survey)
        self.method = model.inputs.method
        self.fitted = self._from_solutions([model.solution])
        self.columns = self.basis.T @ survey.sample.columns
        self.likelihood: InterceptLikelihood | None = None
        if self.family.is_linear:
            self.nested = NestedError(self.columns, survey.weights, survey.starts, self.method)
        elif model.inputs.nagq > 0 and has_intercept_kernel(self.family):
            self.likelihood = InterceptLikelihood(
                self.family, np.unique(survey.starts), model.inputs.nagq, self.method == "adjusted"
            )
        self.floor = self._automatic_floor() if floor is None else floor

    def _automatic_floor(self) -> float:
        """Half the standard error of the variance estimate at zero (Wang and Fuller, as Erciulescu 2015 uses it)."""
        survey, family, values = self.survey, self.family, self.fitted.values
        eta = survey.linear_predictor(survey.sample.columns, values[:, : self.p])[0]
        variance = family.variance(family.mean(eta), values[0, DISPERSION])
        information = np.bincount(survey.areas, survey.weights * ratio(family.mean_slope(eta) ** 2, variance))
        return float(np.sqrt(0.5 / max(float(information @ information), 1e-2 * (not family.is_linear))))

    def _from_solutions(self, solutions: list[Solution | None]) -> Estimates:
        filled = [solution or self.solution for solution in solutions]
        values = np.array(
            [[*s.beta, s.scaled_factors(self.family)[0].item() ** 2, s.dispersion, self.power] for s in filled]
        )
        return Estimates(values, np.array([solution is None for solution in solutions]), values[:, VARIANCE] == 0)

    def _checked(self, beta: Floats, variance: Floats, dispersion: Any, power: Any, failed: Any) -> Estimates:
        values = np.column_stack([beta @ self.basis.T, *np.broadcast_arrays(variance, dispersion, power)])
        failed = failed | ~np.isfinite(values).all(axis=1)
        return Estimates(np.where(failed[:, None], self.fitted.values, values), failed, variance == 0)

    def draw_effects(self, values: Floats, streams: Any) -> tuple[Floats, Floats]:
        sd = np.sqrt(np.maximum(values[:, VARIANCE, None], self.floor))
        effects = sd * np.array([generator.standard_normal(self.survey.n_areas) for generator in streams])
        return effects, effects[:, self.survey.areas]

    def _whitened(self, samples: UnitSample) -> Floats:
        return self.basis.T @ samples.columns if self.redrawn(samples) else self.columns

    def redrawn(self, samples: UnitSample) -> bool:
        return samples.columns is not self.survey.sample.columns

    def nested_for(self, samples: UnitSample) -> NestedError:
        return (
            NestedError(self._whitened(samples), self.survey.weights, self.survey.starts, self.method)
            if self.redrawn(samples)
            else self.nested
        )

    def _maximise(self, columns: Floats, y: Floats, weights: Floats, start: Floats) -> Estimates:
        assert self.likelihood is not None
        sd = np.clip(np.sqrt(start[:, VARIANCE]), 0.3, 4.0)
        beta = np.linalg.solve(self.basis, start[:, : self.p].T).T
        fits = self.likelihood.maximise(
            columns, y, weights, self.survey.offset[None], np.column_stack([beta, sd]), _REPLICATE_TOLERANCE
        )
        sd = fits.parameters[:, -1]
        failed = (
            ~fits.converged
            | (sd > _LARGEST_SD)
            | (y.max(axis=1) == 0)
            | ((y.min(axis=1) == 1) & (self.family.name == "binomial"))
        )
        return self._checked(fits.parameters[:, :-1], sd**2, 1.0, 0.0, failed)

    def estimate(self, samples: UnitSample) -> Estimates:
        if self.family.is_linear:
            nested, offset = self.nested_for(samples), self.survey.offset
            power = self.powers(samples, lambda y: nested.fit(y - offset).loglik)
            fits = nested.fit(self.on_scale(samples, power) - offset)
            return self._checked(
                fits.beta, fits.variance_ratio * fits.unit_variance, fits.unit_variance, power, fits.failed
            )
        if self.likelihood is not None:
            return self._maximise(
                self._whitened(samples),
                samples.y,
                self.survey.weights[None],
                rows_of(self.fitted.values, len(samples.y)),
            )
        pairs = zip(samples.y, rows_of(samples.columns, len(samples.y)), strict=True)
        return self._from_solutions(
            [
                self.solve(y, replace(self.inputs, X=columns.T) if self.redrawn(samples) else None)
                for y, columns in pairs
            ]
        )

    def leave_out(self, areas: Ints) -> Estimates:
        survey, y = self.survey, self.survey.sample.y
        if self.family.is_linear:
            fits = self.nested.fit(y - survey.offset, areas)
            return self._checked(
                fits.beta, fits.variance_ratio * fits.unit_variance, fits.unit_variance, self.power, fits.failed
            )
        kept = survey.areas != areas[:, None]
        if self.likelihood is not None:
            return self._maximise(self.columns, y, survey.weights * kept, rows_of(self.fitted.values, len(areas)))
        solutions = []
        for rows in kept:
            levels, codes = np.unique(survey.areas[rows], return_inverse=True)
            term = Effects(codes, len(levels), self.inputs.terms[0].Z[rows])
            inputs = replace(self.inputs, X=self.inputs.X[rows], offset=survey.offset[rows], terms=(term,))
            solutions.append(self.solve(y[0, rows], inputs, rows))
        return self._from_solutions(solutions)


@dataclass(frozen=True)
class FittedEffects(Estimates):
    modes: tuple[tuple[Floats, ...], ...] = ()  # per fit and term


class GeneralSampler(Sampler):
    """Any random terms. `level_slots` covers the population's levels, of which the sample's come first."""

    def __init__(self, model: MixedModel, survey: SortedSample, level_slots: list[Ints]) -> None:
        super().__init__(model, survey)
        self.level_slots = level_slots
        self.fitted = self._from_solutions([model.solution], np.array([self.power]))

    def factors(self, values: Floats) -> list[Floats]:
        return unpack(values[self.p : DISPERSION], [term.width for term in self.inputs.terms])

    def _from_solutions(self, solutions: list[Solution | None], powers: Floats) -> FittedEffects:
        filled = [solution or self.solution for solution in solutions]
        failed = np.array([solution is None for solution in solutions])
        powers = np.where(failed, self.power, powers)
        values = np.array(
            [
                [*s.beta, *pack(s.scaled_factors(self.family)), s.dispersion, power]
                for s, power in zip(filled, powers, strict=True)
            ]
        )
        boundary = np.array([is_singular(self.inputs, solution) for solution in filled])
        return FittedEffects(values, failed, boundary, modes=tuple(solution.effects for solution in filled))

    def draw_effects(self, values: Floats, streams: Any) -> tuple[list[list[Floats]], Floats]:
        effects, rows = [], np.zeros((len(streams), len(self.survey.areas)))
        for row, parameters, generator in zip(rows, values, streams, strict=True):
            pairs = zip(self.level_slots, self.factors(parameters), strict=True)
            effects.append(
                [(generator.standard_normal((len(slots), len(factor))) @ factor.T)[slots] for slots, factor in pairs]
            )
            for term, drawn in zip(self.inputs.terms, effects[-1], strict=True):
                row += (term.Z * drawn[term.codes]).sum(axis=1)
        return effects, rows

    def estimate(self, samples: UnitSample) -> Estimates:
        def loglik(responses: Floats) -> Floats:
            return np.array([-1e100 if (solution := self.solve(y)) is None else solution.loglik for y in responses])

        powers = self.powers(samples, loglik)
        return self._from_solutions([self.solve(y) for y in self.on_scale(samples, powers)], powers)
