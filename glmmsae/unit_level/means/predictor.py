"""What the linear and the generalised predictor of means share.

Both work on the total over an area's predicted units. An area's mean is that total, plus the total over its observed
units, over its divisor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.covariates import CovariateError, CovariateState, NormalCovariates
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Predictions
from glmmsae.unit_level.problem import Predictor
from glmmsae.unit_level.sampling.samplers import Sampler

# The terms that correct g1 are of lower order than g1. Where they would take off more than this, they are unreliable.
LARGEST_SHARE_TAKEN_OFF = 0.5


class MseTerms(NamedTuple):
    """The analytic MSEs of the predicted totals, under their names in `Predictions`."""

    leading: Floats  # g1: the error if the parameters were known
    naive: Floats  # g1 + g2
    taylor: Floats  # the second-order MSE
    guard: Floats  # how much g1 rises at the guarded area variance


class MeansPredictor(Predictor):
    """`covariates` is None where the population is given as cells. Arrays here are (fits, areas)."""

    def __init__(
        self,
        sampler: Sampler,
        population: Population,
        covariates: NormalCovariates | None,
        indicators: Sequence[Indicator],
        plugin: bool,
    ) -> None:
        super().__init__(sampler, population, indicators, plugin)
        self.covariates = covariates

    @property
    def capabilities(self) -> frozenset[str]:
        """Under survey weights the Taylor formulas are rougher, so the default calibrates them."""
        offered = {protocol.RESAMPLING, protocol.TERMS, protocol.PERTURBABLE, protocol.TAYLOR}
        if self.sampler.weighted is None:
            offered.add(protocol.CONDITIONAL_TAYLOR)
        return frozenset(offered)

    def observed_totals(self, samples: UnitSample) -> Floats:
        """Over the sampled units that keep their values."""
        survey = self.sampler.survey
        if self.population.linked:
            return survey.totals(samples.y)
        return np.zeros((len(samples.y), survey.n_areas))

    def covariate_error(self, state: CovariateState | None, beta: Floats) -> CovariateError:
        """The variance of the error in each area's mean of x'β, where its covariates are estimated or sampled."""
        if self.covariates is not None:
            assert state is not None
            return self.covariates.error_variances(state, beta)
        variance = self.population.shift_variance
        if variance is None:
            variance = np.zeros(len(self.population.units))
        return CovariateError(leading=variance[None], whole=variance[None])

    def predictions(
        self, *, observed: Floats, predicted: Floats, true: Floats | None, terms: MseTerms | None
    ) -> Predictions:
        """From the observed units' totals, and the predicted and true totals of the others."""
        divisors = self.population.divisors
        mses = {} if terms is None else {name: term / divisors**2 for name, term in terms._asdict().items()}
        of_means = Predictions(
            estimate=(observed + predicted) / divisors,
            truth=None if true is None else (observed + true) / divisors,
            **mses,
        )
        return self.combine([of_means] * len(self.indicators))
