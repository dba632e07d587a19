"""The default MSE: each area's own posterior variance, calibrated by the replicates.

The posterior variance follows the area's data, but takes the parameters as known. The replicates show what that
leaves out. It is measured on the logit or log scale, where the quantity's range calls for one, since there it hardly
depends on the area's value.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.runtime.arrays import ratio
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.bootstrap import replicates_for
from glmmsae.uncertainty.intervals import LinkScale
from glmmsae.uncertainty.method import MSE, Method, standard_error
from glmmsae.uncertainty.protocol import TERMS
from glmmsae.uncertainty.replicates import Evidence, Plan, own_variance

_NAME = "calibrated"


class Variances:
    """The posterior variances of the estimates and of the replicates, with the error in the parameters added."""

    def __init__(self, evidence: Evidence) -> None:
        self.first = first = replicates_for(evidence, Plan(True), _NAME).first
        self.scale = LinkScale(evidence.range, True)
        own, replicated = (available(own_variance(source), _NAME) for source in (evidence, first))
        self.slope, self.slopes = (
            self.scale.slope(source.estimate) + 0 * source.estimate for source in (evidence, first)
        )
        # A replicate at the very edge of the range must not outweigh the rest, unless the estimate is there too.
        steepest = np.maximum(2 * np.median(self.slopes, axis=0), self.slope)
        weight, self.weights = (np.minimum(slopes, steepest) ** 2 for slopes in (self.slope, self.slopes))
        lacking = np.maximum((self.weights * (first.error**2 - replicated)).mean(axis=0), 0)
        self.own, self.replicated = own + ratio(lacking, weight), replicated + ratio(lacking, self.weights)


@dataclass(frozen=True)
class Calibrated(Method):
    """The posterior variance, times the ratio of the replicates' squared errors to their own posterior variances."""

    name: ClassVar[str] = _NAME
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(True, terms=True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        found = Variances(evidence)
        squares = found.first.error**2
        # Weights steady the ratio where the areas' values span orders of magnitude. They also bias it upwards, as far
        # as it is the parameters' error that moves the estimates, so they fade as that error's share grows.
        known = ratio((found.weights * own_variance(found.first)).sum(axis=0), (found.weights * squares).sum(axis=0))
        weights = found.weights ** (np.minimum(known, 1) ** 4)
        terms = ratio(weights * squares, (weights * found.replicated).mean(axis=0)) * found.own
        return MSE(terms.mean(axis=0), standard_error(terms))
