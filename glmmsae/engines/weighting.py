"""Survey weights in a mixed model, after You and Rao (2002).

A row's log-likelihood is multiplied by its weight w, and the log prior of each level's effect by that level's
sum(w^2) / sum(w). With one intercept, an area's posterior is then that of rows whose weights add up to its effective
sample size. A cluster counts towards its area in proportion to its weight, however large the clusters' variance is.
"""

import numpy as np
from scipy import sparse

from glmmsae.engines.inputs import Effects
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio

_LEAST_FREEDOM = 30


class Weighting:
    """`weights` are the model's own: trials or precisions."""

    def __init__(self, terms: tuple[Effects, ...], weights: Floats, survey_weights: Floats) -> None:
        self.weights = weights
        self.relative = survey_weights / _typical(np.zeros(len(weights), dtype=np.int64), weights, survey_weights)[0]
        self.scales = [_typical(term.codes, weights, self.relative) for term in terms]
        self.finest = terms[0].codes if terms else np.zeros(len(weights), dtype=np.int64)
        # What a row tells of the effects that it is nearest to.
        self.local = self.relative / (self.scales[0][self.finest] if terms else 1.0)

    def spread(self, residuals: Floats) -> Floats:
        """The population's unit variance over the sample's, from each row of marginal residuals.

        Selection on the tails leaves the sample more spread out than the population, which matters for a headcount.
        """
        if len(self.weights) - self.finest.max() - 1 < _LEAST_FREEDOM:
            return np.ones(len(residuals))
        return ratio(self._within(residuals, self.relative), self._within(residuals, np.ones(len(self.weights))), 1.0)

    def _within(self, residuals: Floats, survey_weights: Floats) -> Floats:
        """Unbiased for the unit variance, under the model, whatever the weights."""
        mass, rows = survey_weights * self.weights, np.arange(len(self.weights))
        totals = group_sums(self.finest, mass)
        sums = sparse.csr_array((mass, (self.finest, rows))) @ residuals.T
        freedom = survey_weights.sum() - (group_sums(self.finest, mass * survey_weights) / totals).sum()
        return (residuals**2 @ mass - (1 / totals) @ sums**2) / freedom


def _typical(codes: Ints, weights: Floats, survey_weights: Floats) -> Floats:
    return ratio(group_sums(codes, weights * survey_weights**2), group_sums(codes, weights * survey_weights), 1.0)
