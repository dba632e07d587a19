"""The default interval: step 4 of "The calibrated MSE and interval" in docs/methods.md.

The symbols and the arrays' shapes are those of `calibrated.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.uncertainty.calibrated import ErrorVariances, error_variances
from glmmsae.uncertainty.intervals import Bounds, Interval, warn_if_few
from glmmsae.uncertainty.link_scale import LinkScale
from glmmsae.uncertainty.protocol import TERMS
from glmmsae.uncertainty.replicates import Evidence, Plan

# The shares of 1 - level that may lie below the interval. The most even come first, so that they win a tie. Neither
# tail gets less than a fifth, since the replicates say little of rarer errors.
_LOWER_TAIL_SHARES = np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8])


@dataclass(frozen=True)
class Calibrated(Interval):
    """The bootstrap of the error divided by the posterior standard deviation, on the link's scale.

    It is never narrower than the normal interval on that scale, since replicates drawn from a variance near zero
    understate the error. Its tails are shared out so that it is short on the estimate's own scale, but neither gets
    less than a fifth.
    """

    name: ClassVar[str] = "calibrated"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        """g⁻¹(g(θ) + c s g'(θ)), for a lower and an upper cutoff c.

        If the pivot (g(truth) - g(θ)) / (s g'(θ)) lies between the cutoffs, the truth lies between these ends.
        """
        variances = error_variances(evidence)
        scale = variances.scale
        estimate = evidence.estimate
        pivots = _pivots(variances)
        warn_if_few(len(pivots), level)
        link_sd = np.sqrt(variances.of_estimate) * scale.slope(estimate)

        lower_tails = (1 - level) * _LOWER_TAIL_SHARES
        normal = Bounds(lower=special.ndtri(lower_tails), upper=special.ndtri(lower_tails + level))
        chosen = _shortest(normal, scale, estimate, link_sd)

        cutoffs = _equal_cutoffs(pivots, level)
        if scale.has_low.any():
            skewed = _tail_cutoffs(pivots, lower_tails, chosen, level)
            cutoffs = Bounds(
                lower=np.where(scale.has_low, skewed.lower, cutoffs.lower),
                upper=np.where(scale.has_low, skewed.upper, cutoffs.upper),
            )
        cutoffs = _widened(cutoffs, least_width=(normal.upper - normal.lower)[chosen])

        exact = link_sd == 0
        return Bounds(
            lower=scale.shifted(estimate, cutoffs.lower * link_sd, exact),
            upper=scale.shifted(estimate, cutoffs.upper * link_sd, exact),
        )


def _pivots(variances: ErrorVariances) -> Floats:
    """T_k = (g(truth_k) - g(θ_k)) / (s_k g'(θ_k)).

    The truth comes first: where it tends to lie above the estimates, the interval must reach upwards.
    """
    scale = variances.scale
    replicates = variances.replicates
    distance = scale.forward(replicates.truth) - scale.forward(replicates.estimate)
    link_sd = np.sqrt(variances.of_replicates) * scale.slope(replicates.estimate)
    return ratio(distance, link_sd)


def _shortest(normal: Bounds, scale: LinkScale, estimate: Floats, link_sd: Floats) -> Ints:
    """For each target, which of the pairs of `normal` cutoffs gives the shortest interval on its own scale.

    The normal distribution chooses, since a choice among the replicates' own cutoffs would favour their noise.
    """
    centre = scale.forward(estimate)
    lower = scale.inverse(centre + np.outer(normal.lower, link_sd))
    upper = scale.inverse(centre + np.outer(normal.upper, link_sd))
    return (upper - lower).argmin(axis=0)


def _quantiles(values: Floats, chances: Floats | float) -> Floats:
    """Order statistic p (B + 1), interpolated. One more draw falls below it with chance p, however small B is."""
    return np.quantile(values, chances, axis=0, method="weibull")


def _equal_cutoffs(pivots: Floats, level: float) -> Bounds:
    """± the `level` quantile of |T_k|.

    Without an end to its range a target's error is taken as symmetric, so both tails serve for one steadier cutoff.
    """
    cutoff = _quantiles(np.abs(pivots), level)
    return Bounds(lower=-cutoff, upper=cutoff)


def _tail_cutoffs(pivots: Floats, lower_tails: Floats, chosen: Ints, level: float) -> Bounds:
    """The quantiles of T_k at p and at p + level, where p is the lower tail that is `chosen` for the target."""
    targets = np.arange(len(chosen))
    lower, upper = _quantiles(pivots, np.array([lower_tails, lower_tails + level]))
    return Bounds(lower=lower[chosen, targets], upper=upper[chosen, targets])


def _widened(cutoffs: Bounds, least_width: Floats) -> Bounds:
    """Cutoffs that are closer together than `least_width` move apart, each by half of what is lacking."""
    lacking = np.maximum(least_width - (cutoffs.upper - cutoffs.lower), 0)
    return Bounds(lower=cutoffs.lower - lacking / 2, upper=cutoffs.upper + lacking / 2)
