"""Area means under the nested-error model y = x'β + b + e: the EBLUP of Battese, Harter and Fuller.

The total over an area's N predicted units is (Σx)'β + N b + Σe. The EBLUP puts b's posterior mean in the place of b,
and zero in that of the errors. It is linear in b, so the plug-in and MMSE predictors are the same. Arrays are
(fits, areas).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from glmmsae.engines.intercept.nested_error import NestedError
from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Indicator
from glmmsae.population.covariates import CovariateState, NormalCovariates
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.protocol import Estimates, Predictions
from glmmsae.unit_level.means.prasad_rao import PrasadRao
from glmmsae.unit_level.means.predictor import MeansPredictor
from glmmsae.unit_level.sampling.samplers import Sampler


class LinearMeans(MeansPredictor):
    """It needs only the sums of the population's columns, and so no pass over cells."""

    def __init__(
        self,
        sampler: Sampler,
        population: Population,
        covariates: NormalCovariates | None,
        indicators: Sequence[Indicator],
    ) -> None:
        super().__init__(sampler, population, covariates, indicators, plugin=False)
        self.nested = self._nested(sampler.survey.sample.columns)

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Predictions:
        parameters = self.sampler.unpack(estimates.values)
        state = estimates.covariates
        drawn_columns = self.sampler.drawn_columns(samples)
        nested = self.nested if drawn_columns is None else self._nested(drawn_columns)
        effects = self._effects(nested, samples.y, parameters)
        mse_terms = None
        if terms:
            formulas = PrasadRao(self.sampler, self.population, nested, parameters)
            mse_terms = formulas.terms(self._column_sums(state), self.covariate_error(state, parameters.beta))
        return self.predictions(
            observed=self.observed_totals(samples),
            predicted=self._total(parameters, state, effects),
            true=None if samples.truth is None else self._true_total(samples.truth),
            terms=mse_terms,
        )

    def _nested(self, columns: Floats) -> NestedError:
        """The sample's sums by area, in whitened columns."""
        sampler = self.sampler
        return NestedError(sampler.basis.T @ columns, sampler.local_weights, sampler.survey.starts, sampler.method)

    def _effects(self, nested: NestedError, y: Floats, parameters: Parameters) -> Floats:
        """γ(ȳ - x̄'β), with γ = nσ² / (nσ² + σe²). The means are weighted, and n is the sum of the area's weights."""
        whitened_beta = np.linalg.solve(self.sampler.basis, parameters.beta.T).T
        fitted_means = (whitened_beta[:, None] @ nested.means).squeeze(axis=1)
        mean_residuals = nested.area_means(y - self.sampler.survey.offset) - fitted_means
        signal = nested.sizes * parameters.area_variance[:, None]
        gamma = signal / (signal + parameters.dispersion[:, None])
        return gamma * mean_residuals

    def _column_sums(self, state: CovariateState | None) -> Floats:
        """Σx over the predicted units: (fits or 1, areas, p)."""
        if self.population.column_sums is not None:
            return self.population.column_sums[None]
        assert state is not None
        return state.means * self.population.units[:, None]

    def _total(self, parameters: Parameters, state: CovariateState | None, effects: Floats) -> Floats:
        """(Σx)'β + N b, with the sum of any offsets."""
        summed = self.population.summed_mean
        if summed is None:
            assert state is not None
            fixed = self.population.units * state.mean_predictor(parameters.beta)
        else:
            fixed = summed.at(parameters)
        return fixed + self.population.units * effects

    def _true_total(self, truth: Truth) -> Floats:
        """A finite population has the sum of its units' errors too, which is normal."""
        population = self.population
        total = self._total(truth.parameters, truth.covariates, truth.area_effects)
        if not population.finite:
            return total
        variance = population.noise * truth.parameters.dispersion[:, None]
        return total + special.ndtri(truth.uniforms) * np.sqrt(variance)
