"""Area means under the nested-error model: the EBLUP, and Prasad and Rao's MSE."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.engines.intercept.nested_error import NestedError
from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Indicator
from glmmsae.population.covariates import CovariateState, NormalCovariates
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.protocol import Estimates, Predictions, guarded_variance, variance_of_variance
from glmmsae.unit_level.problem import Predictor, taylor_capabilities
from glmmsae.unit_level.sampling.samplers import Sampler


@dataclass(frozen=True)
class NormalPosterior:
    """Of each area's effect: replicates by areas."""

    mean: Floats
    variance: Floats
    gamma: Floats
    nested: NestedError


class LinearMeans(Predictor):
    """The plug-in and MMSE predictors are the same here."""

    def __init__(
        self,
        sampler: Sampler,
        population: Population,
        covariates: NormalCovariates | None,
        indicators: Sequence[Indicator],
    ) -> None:
        super().__init__(sampler, population, indicators, False)
        self.covariates, self.nested = covariates, self._nested(sampler.survey.sample.columns)

    @property
    def capabilities(self) -> frozenset[str]:
        return taylor_capabilities(self.sampler)

    def _nested(self, columns: Floats) -> NestedError:
        sampler = self.sampler
        return NestedError(sampler.basis.T @ columns, sampler.local_weights, sampler.survey.starts, sampler.method)

    def _posterior(self, samples: UnitSample, parameters: Parameters) -> NormalPosterior:
        sampler = self.sampler
        nested = self.nested if samples.columns is sampler.survey.sample.columns else self._nested(samples.columns)
        beta = np.linalg.solve(sampler.basis, parameters.beta.T).T
        residual = nested.area_means(samples.y - sampler.survey.offset) - (beta[:, None] @ nested.means)[:, 0]
        area, unit = parameters.area_variance[:, None], parameters.dispersion[:, None]
        rest = unit / (unit + area * nested.sizes)
        return NormalPosterior((1 - rest) * residual, area * rest, 1 - rest, nested)

    def _column_sums(self, state: CovariateState | None) -> tuple[Floats, Floats | float]:
        """X and the offset, summed over the units that are predicted."""
        population = self.population
        if population.column_sums is not None and population.offset_sums is not None:
            return population.column_sums[None], population.offset_sums
        assert state is not None
        return state.means * self.population.units[:, None], 0.0

    def _total(self, parameters: Parameters, state: CovariateState | None, effects: Floats) -> Floats:
        X, offset = self._column_sums(state)
        return (X @ parameters.beta[:, :, None])[:, :, 0] + offset + self.population.units * effects

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Predictions:
        population = self.population
        parameters = self.sampler.unpack(estimates.values)
        found = self._posterior(samples, parameters)
        observed = self.sampler.survey.totals(samples.y) * population.linked
        estimate, truth = (
            (observed + self._total(parameters, estimates.covariates, found.mean)) / population.divisors,
            None,
        )
        if (known := samples.truth) is not None:
            noise = special.ndtri(known.uniforms) * np.sqrt(
                population.finite * population.noise * known.parameters.dispersion[:, None]
            )
            truth = (
                observed
                + self._total(known.parameters, known.covariates, known.effects[0][:, :, 0] + known.shift)
                + noise
            ) / population.divisors
        parts = [part / population.divisors**2 for part in self._prasad_rao(estimates, found)] if terms else []
        return self.combine([Predictions(estimate, truth, *parts)] * len(self.indicators))

    def _prasad_rao(self, estimates: Estimates, found: NormalPosterior) -> tuple[Floats, ...]:
        """For the predicted total, with the likelihood's information for the variances, and ML's bias (Datta and
        Lahiri)."""
        population, nested, units = self.population, found.nested, self.population.units
        parameters = self.sampler.unpack(estimates.values)
        area, unit, sizes = parameters.area_variance[:, None], parameters.dispersion[:, None], nested.sizes
        precision, rest = sizes / (unit + area * sizes), 1 - found.gamma  # of an area's mean residual
        means = nested.means.swapaxes(1, 2)
        covariance = np.linalg.inv(nested.within / unit[:, :, None] + (nested.means * precision[:, None, :]) @ means)
        if self.sampler.design_covariance is not None:
            unwhiten = np.linalg.inv(self.sampler.basis)
            covariance = unwhiten @ self.sampler.design_covariance @ unwhiten.T + 0 * covariance
        direction = (
            self._column_sums(estimates.covariates)[0] @ self.sampler.basis - (units * found.gamma)[:, :, None] * means
        )
        g2 = np.einsum("rap,rap->ra", direction @ covariance, direction)

        # Each variance's effect on the precision, and the information for (area variance, unit variance).
        rates = np.stack([precision, rest / unit * (sizes > 0)], axis=1)
        information = rates @ rates.swapaxes(1, 2) / 2
        information[:, 1, 1] += np.maximum(nested.counts - 1, 0).sum() / (2 * unit[:, 0] ** 2)
        spread, contrast = np.linalg.inv(information), np.column_stack([unit, -area])
        g3 = precision * (rest / unit) ** 2 * np.einsum("ri,rij,rj->r", contrast, spread, contrast)[:, None]
        g1 = units**2 * found.variance + population.finite * population.noise * unit
        correction = 2 * units**2 * g3
        if self.sampler.method != "reml":
            leverage = np.einsum("rap,rap->ra", means @ covariance, np.broadcast_to(means, direction.shape)) * precision
            pull = -(rates @ leverage[:, :, None])[:, :, 0] / 2
            pull[:, 1] -= (covariance * nested.within).sum(axis=(1, 2)) / (2 * unit[:, 0] ** 2)
            pull[:, 0] += (self.sampler.method == "adjusted") / (2 * np.maximum(area[:, 0], 1e-300))
            bias = (spread @ pull[:, :, None])[:, :, 0]
            slopes = (
                units**2 * rest**2,
                units**2 * area**2 * precision * rest / unit + population.finite * population.noise,
            )
            correction = np.maximum(correction - bias[:, :1] * slopes[0] - bias[:, 1:] * slopes[1], -g1 / 2)
        errors = [0.0 * units if population.shift_variance is None else population.shift_variance] * 2
        if self.covariates is not None:
            errors = list(self.covariates.error_variances(estimates.covariates, parameters.beta))
        naive = g1 + g2 + units**2 * errors[1]
        guarded = guarded_variance(
            area, np.maximum(spread[:, :1, 0], variance_of_variance(precision[:, sizes > 0], 1)[:, None])
        )
        guard = units**2 * (guarded * unit / (unit + guarded * sizes) - found.variance)
        return g1 + units**2 * errors[0], naive, naive + correction, guard
