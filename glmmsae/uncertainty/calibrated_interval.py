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


@dataclass(frozen=True)
class Calibrated(Interval):
    """The bootstrap of the error divided by the posterior standard deviation, with equal tails on the link's scale.

    It is never narrower than the normal interval on that scale, since replicates drawn from a variance near zero
    understate the error.
    """

    name: ClassVar[str] = "calibrated"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(True, terms=True)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        found = Variances(evidence)
        first, scale, tail = found.first, found.scale, (1 - level) / 2
        warn_if_few(len(first.truth), level)
        pivots = ratio(
            scale.forward(first.truth) - scale.forward(first.estimate), np.sqrt(found.replicated) * found.slopes
        )
        # Without an end to its range the error is symmetric, and both tails then serve for one cutoff.
        both = np.quantile(np.abs(pivots), level, axis=0, method="weibull")
        low, high = np.where(
            scale.below, np.quantile(pivots, [tail, 1 - tail], axis=0, method="weibull"), [-both, both]
        )
        short = np.maximum(special.ndtri(1 - tail) - (high - low) / 2, 0)
        centre, unit = scale.forward(evidence.estimate), np.sqrt(found.own) * found.slope
        lower, upper = (
            np.where(unit == 0, evidence.estimate, scale.inverse(centre + cutoff * unit))
            for cutoff in (low - short, high + short)
        )
        return Bounds(lower, upper)
