"""Survey weights in a mixed model, after You and Rao (2002).

A row's log-likelihood is multiplied by its survey weight w, and the log prior of each level's effects by that level's
typical weight

    s = sum(m w^2) / sum(m w),

where m is the row's weight in the model: its trials or its precision. With one intercept, an area's posterior is then
that of rows with weights m w / s, which add up to its effective sample size (sum m w)^2 / sum(m w^2). A cluster counts
towards its area in proportion to its weight, however large the clusters' variance is.
"""

import numpy as np
from scipy import sparse

from glmmsae.engines.inputs import Effects
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio

_LEAST_FREEDOM = 30  # with fewer degrees of freedom within levels, a ratio of two variances is mostly noise


class Weighting:
    """The survey weights on each scale that a fit needs. The units that they were given in do not matter.

    weights    (rows,): m, the model's own
    relative   (rows,): w, scaled so that the whole sample's typical weight is one
    scales     for each term, (levels,): s
    finest     (rows,): each row's level in the first term, which has the most levels
    local      (rows,): w / s at that level, which is what a row tells of the effects that it is nearest to
    """

    def __init__(self, terms: tuple[Effects, ...], weights: Floats, survey_weights: Floats) -> None:
        one_level = np.zeros(len(weights), dtype=np.int64)
        self.weights = weights
        self.relative = survey_weights / _typical_weights(one_level, weights, survey_weights).item()
        self.scales = [_typical_weights(term.codes, weights, self.relative) for term in terms]
        if terms:
            self.finest = terms[0].codes
            self.local = self.relative / self.scales[0][self.finest]
        else:
            self.finest = one_level
            self.local = self.relative

    def spread(self, residuals: Floats) -> Floats:
        """The population's unit variance over the sample's: from (fits, rows) marginal residuals to (fits,).

        Selection on the tails leaves the sample more spread out than the population, which matters for a headcount.
        """
        n_rows = len(self.weights)
        n_levels = self.finest.max() + 1
        if n_rows - n_levels < _LEAST_FREEDOM:
            return np.ones(len(residuals))
        of_population = self._variance_within(residuals, self.relative)
        of_sample = self._variance_within(residuals, np.ones(n_rows))
        return ratio(of_population, of_sample, otherwise=1.0)

    def _variance_within(self, residuals: Floats, survey_weights: Floats) -> Floats:
        """An estimate of the unit variance that is unbiased under the model, whatever the weights.

        The sum of squares within levels is sum(m w r^2) - sum over levels of (sum m w r)^2 / sum(m w).
        A level's effect cancels in it. Errors with variance sigma^2 / m give it the mean

            sigma^2 (sum(w) - sum over levels of sum(m w^2) / sum(m w)),

        so the bracket is its degrees of freedom.
        """
        mass = survey_weights * self.weights
        level_mass = group_sums(self.finest, mass)
        to_level_sums = sparse.csr_array((mass, (self.finest, np.arange(len(mass)))))
        level_sums = to_level_sums @ residuals.T
        squares = residuals**2 @ mass - (1 / level_mass) @ level_sums**2
        spent_on_means = (group_sums(self.finest, mass * survey_weights) / level_mass).sum()
        return squares / (survey_weights.sum() - spent_on_means)


def _typical_weights(codes: Ints, weights: Floats, survey_weights: Floats) -> Floats:
    """sum(m w^2) / sum(m w) at each level, and 1 at a level without rows."""
    squares = group_sums(codes, weights * survey_weights**2)
    totals = group_sums(codes, weights * survey_weights)
    return ratio(squares, totals, otherwise=1.0)
