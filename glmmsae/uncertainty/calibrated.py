"""The default MSE: each area's own posterior variance, calibrated by the replicates.

The posterior variance follows the area's data, but takes the parameters as known. A plain bootstrap counts the error
in the parameters, but averages over samples that the area did not have. This method takes the good half of each. Its
steps are numbered as in "The calibrated MSE and interval" of docs/methods.md.

For one target, and replicates k = 1, ..., B:

    θ, θ_k    the estimate from the sample, and from replicate k
    v, v_k    their posterior variances at the guarded variance components (step 1, which the model does)
    e_k       the replicate's estimate less its true value
    g         the logit, the log or the identity, as the target's range calls for (`LinkScale`)

Arrays for the sample have one entry per target. Those for the replicates are replicates by targets.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.bootstrap import replicates_for
from glmmsae.uncertainty.link_scale import LinkScale
from glmmsae.uncertainty.method import MSE, Method, standard_error
from glmmsae.uncertainty.protocol import TERMS
from glmmsae.uncertainty.replicates import Evidence, Level, Plan, own_variance

_NAME = "calibrated"
_STEEPEST_OVER_MEDIAN = 2  # so no replicate weighs more than four typical ones
_FADING_POWER = 4  # the weights' exponent halves once the parameters cause a sixth of the error
# A replicate is wild if its posterior variance is this many times that at this quantile of the replicates. A lognormal
# amount whose area effect has a standard deviation of 1 gets there in 3 of 1,000.
_WILD_TIMES, _ORDINARY_QUANTILE = 20, 0.9


@dataclass(frozen=True, kw_only=True)
class ErrorVariances:
    """What the default MSE and the default interval both start from."""

    scale: LinkScale  # g
    replicates: Level  # the first level
    replicate_posterior: Floats  # v_k
    replicate_weights: Floats  # w_k
    is_tame: Bools  # the replicates that the sums and means run over
    of_estimate: Floats  # s²
    of_replicates: Floats  # s_k²


def error_variances(evidence: Evidence) -> ErrorVariances:
    """Step 2: the posterior variances, with the error in the parameters added.

    That error is what the replicates' squared errors hold beyond their posterior variances. On g's scale it hardly
    depends on the area's value, so it is averaged there. By the delta method a variance goes to that scale when it is
    multiplied by w = g'(θ)², and comes back when it is divided by it:

        λ    = max(0, mean of w_k (e_k² - v_k))
        s²   = v   + λ / w
        s_k² = v_k + λ / w_k
    """
    replicates = replicates_for(evidence, Plan(replicates=True), _NAME).first
    posterior = available(own_variance(evidence), _NAME)
    replicate_posterior = available(own_variance(replicates), _NAME)

    scale = LinkScale(evidence.range, link=True)
    slope = scale.slope(evidence.estimate)
    weight = slope**2
    replicate_weights = _capped_slopes(scale.slope(replicates.estimate), slope) ** 2

    excess = replicate_weights * (replicates.error**2 - replicate_posterior)
    is_tame = _are_tame(replicate_weights * replicate_posterior)
    from_parameters = np.maximum(excess.mean(axis=0, where=is_tame), 0)
    return ErrorVariances(
        scale=scale,
        replicates=replicates,
        replicate_posterior=replicate_posterior,
        replicate_weights=replicate_weights,
        is_tame=is_tame,
        of_estimate=posterior + ratio(from_parameters, weight),
        of_replicates=replicate_posterior + ratio(from_parameters, replicate_weights),
    )


def _are_tame(variances: Floats) -> Bools:
    """From the replicates' w_k v_k. A simulated variance of a heavy-tailed indicator is now and then enormous, while
    the replicate's error is not. One such would decide the ratio of step 3, and take the MSE to nothing."""
    ordinary = np.quantile(variances, _ORDINARY_QUANTILE, axis=0)
    return ~(variances > _WILD_TIMES * ordinary) | (ordinary == 0)


def _capped_slopes(replicate_slopes: Floats, slope: Floats) -> Floats:
    """min(g'(θ_k), max(2 median of g'(θ_k), g'(θ))).

    g' has no bound at the edge of the range. A replicate there must not outweigh the rest, unless the estimate is
    there too.
    """
    steepest = np.maximum(_STEEPEST_OVER_MEDIAN * np.median(replicate_slopes, axis=0), slope)
    return np.minimum(replicate_slopes, steepest)


def _faded_weights(variances: ErrorVariances, squared_errors: Floats) -> Floats:
    """u_k = w_k^(κ⁴), where κ = min(1, Σ w_k v_k / Σ w_k e_k²) is the share of the error that the posterior explains.

    Weights steady a ratio of sums where the replicates' values span orders of magnitude. They also bias it upwards,
    as far as it is the parameters' error that moves the estimates. So they go from w_k to 1 as that error grows.
    """
    weights = variances.replicate_weights
    explained = (weights * variances.replicate_posterior).sum(axis=0, where=variances.is_tame)
    whole = (weights * squared_errors).sum(axis=0, where=variances.is_tame)
    explained_share = np.minimum(ratio(explained, whole), 1)
    return np.where(variances.is_tame, weights ** (explained_share**_FADING_POWER), 0.0)


@dataclass(frozen=True)
class Calibrated(Method):
    """The posterior variance, times the ratio of the replicates' squared errors to their own posterior variances."""

    name: ClassVar[str] = _NAME
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        """Step 3: MSE = s² Σ u_k e_k² / Σ u_k s_k².

        The replicates' true errors are known, so the ratio measures how far s² is off. It takes back what the guard
        of step 1 added where that was too much. The Monte Carlo error counts the numerator's noise alone.
        """
        variances = error_variances(evidence)
        squared_errors = variances.replicates.error**2
        weights = _faded_weights(variances, squared_errors)
        stated = (weights * variances.of_replicates).mean(axis=0)
        terms = ratio(weights * squared_errors, stated) * variances.of_estimate
        return MSE(terms.mean(axis=0), standard_error(terms))
