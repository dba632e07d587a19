"""The binomial distribution of the share y of successes in n trials. It has no dispersion.

log f = n (y log mu + (1 - y) log(1 - mu)) + log choose(n, n y)
"""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmsae.errors import DataWarning, InputError, warn
from glmmsae.families.family import Family, Observations, Weights, is_whole
from glmmsae.families.inversion import binomial_quantile
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.runtime.jit import helper

# Of the logistic, the normal and the two extreme-value distributions.
_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "loglog": np.pi**2 / 6}
_LATE_DIGITS = 2**20  # a uniform's digits from here on are a second uniform, all but independent of the first
_LEAST_MEAN = 1e-100  # its square is still positive
_LEAST_DIVISOR = 1e-300


@helper
def binomial_terms(y: float, mean: float, rest: float) -> UnitTerms:
    """`rest` is 1 - mean."""
    of_successes = y * math.log(mean) if y > 0.0 else 0.0
    of_failures = (1.0 - y) * math.log(rest) if y < 1.0 else 0.0
    return UnitTerms(
        is_valid=mean > 0.0 and rest > 0.0,
        loglik=of_successes + of_failures,
        residual=y * rest - (1.0 - y) * mean,  # y - mean, without rounding where both are near one
        variance=mean * rest,
        variance_slope=rest - mean,
        uses_observed=False,
        variance_power=np.nan,
    )


class Binomial(Family):
    name = "binomial"
    title = "binomial"
    links = ("logit", "probit", "cloglog", "loglog", "cauchit", "log", "logc", "identity")
    limits = (0.0, 1.0)
    is_discrete = True
    is_exponential = True
    weight_meaning = Weights.TRIALS
    dispersion = None
    statsmodels_name = "Binomial"

    @property
    def latent_variance(self) -> float | None:
        return _LATENT_VARIANCES.get(self.link)

    @property
    def laplace_uses_observed(self) -> bool:
        """The weight is the expected information, which equals the observed one under the canonical link."""
        return self.link == "logit"

    def check_response(self, values: Floats, name: str) -> None:
        if values.min() < 0 or values.max() > 1:
            raise InputError(
                f"A binomial response must lie between 0 and 1, but {name!r} runs from {values.min():g} to "
                f"{values.max():g}. For counts, write cbind(successes, failures)."
            )

    def observations(self, values: Floats, prior_weights: Floats, name: str) -> Observations:
        """From columns of successes and failures; or from shares, whose weights are then the trials."""
        if values.ndim > 1:
            return _from_counts(values, prior_weights, name)
        self.check_response(values, name)
        if is_whole(prior_weights) and not is_whole(values * prior_weights):
            warn(
                f"{name!r} times weights= is not a whole number of successes. Give the trials as weights=.", DataWarning
            )
        return Observations(y=values, weights=prior_weights, trials=prior_weights)

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return mean * (1 - mean)

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        """The sum of log choose(n, n y), each times the row's prior weight. It is zero where y is 0 or 1."""
        mixed = (y > 0) & (y < 1)
        if not mixed.any():
            return 0.0
        size = trials[mixed]
        successes = size * y[mixed]
        failures = size * (1 - y[mixed])
        log_ways = special.gammaln(size + 1) - special.gammaln(successes + 1) - special.gammaln(failures + 1)
        return (weights[mixed] / size) @ log_ways

    def starting_mean(self, y: Floats, weights: Floats) -> float:
        """Half a success and half a failure are added, which keeps it off 0 and 1."""
        return (weights @ y + 0.5) / (weights.sum() + 1)

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        if (trials == 1).all():
            return (uniform > 1 - mean).astype(np.float64)
        whole_trials = np.maximum(np.rint(trials), 1)
        return binomial_quantile(uniform, whole_trials, mean) / whole_trials

    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        """Units with unequal chances vary less than a binomial count of them would, so fewer trials are drawn.

        The rarer outcome is counted. With n trials and the mean m, its variance is m - m^2 / n, so the given variance v
        needs n = m^2 / (m - v). That is linear in 1 / n, so the two whole numbers around n are mixed to keep 1 / n.
        """
        counts_failures = mean > units / 2
        rare = np.maximum(np.where(counts_failures, units - mean, mean), _LEAST_MEAN)
        trials = np.clip(rare**2 / np.maximum(rare - variance, _LEAST_DIVISOR), 1, np.maximum(units, 1))
        fewer = np.floor(trials)
        chance_of_more = (1 / fewer - 1 / trials) * fewer * (fewer + 1)
        chance_of_more = np.where(fewer < rare, 1.0, chance_of_more)  # so few trials cannot have that mean
        second_uniform = uniform * _LATE_DIGITS % 1
        whole_trials = np.where(second_uniform < chance_of_more, fewer + 1, fewer)
        level = np.where(counts_failures, 1 - uniform, uniform)
        counts = binomial_quantile(level, whole_trials, np.minimum(rare / whole_trials, 1))
        return np.where(counts_failures, units - counts, counts)


def _from_counts(values: Floats, prior_weights: Floats, name: str) -> Observations:
    if values.shape[1] != 2 or (values < 0).any():
        raise InputError(f"The response {name} needs two columns, successes and failures, and neither can be negative.")
    if not is_whole(values):
        warn(f"The response {name} has counts that are not whole numbers.", DataWarning)
    successes, failures = values.T
    trials = successes + failures
    return Observations(y=ratio(successes, trials), weights=trials * prior_weights, trials=trials)
