"""The default interval."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty.calibrated import Variances
from glmmsae.uncertainty.intervals import Bounds, Interval, warn_if_few
from glmmsae.uncertainty.protocol import TERMS
from glmmsae.uncertainty.replicates import Evidence, Plan

_LOWER_SHARES = np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8])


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
        return Plan(True, terms=True)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        found = Variances(evidence)
        first, scale = found.first, found.scale
        warn_if_few(len(first.truth), level)
        pivots = ratio(
            scale.forward(first.truth) - scale.forward(first.estimate), np.sqrt(found.replicated) * found.slopes
        )
        centre, unit = scale.forward(evidence.estimate), np.sqrt(found.own) * found.slope
        chances = (1 - level) * _LOWER_SHARES + np.array([[0], [level]])
        normal, each = special.ndtri(chances), np.arange(len(centre))
        ends = scale.inverse(centre + normal[:, :, None] * unit)
        best = (ends[1] - ends[0]).argmin(axis=0)
        # Without an end to its range the error is symmetric, and both tails then serve for one cutoff.
        both = np.quantile(np.abs(pivots), level, axis=0, method="weibull")
        low, high = np.where(
            scale.below, np.quantile(pivots, chances, axis=0, method="weibull")[:, best, each], [-both, both]
        )
        short = np.maximum((normal[1] - normal[0])[best] - (high - low), 0) / 2
        lower, upper = (
            np.where(unit == 0, evidence.estimate, scale.inverse(centre + cutoff * unit))
            for cutoff in (low - short, high + short)
        )
        return Bounds(lower, upper)
