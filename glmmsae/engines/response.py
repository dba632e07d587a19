"""A response as the engines take it."""

from dataclasses import dataclass

from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True)
class Response:
    """Each array is (rows,)."""

    y: Floats  # for a binomial, the proportion of successes
    weights: Floats  # for a binomial, the trials times any prior weight
    trials: Floats  # 1 for other families
    constant: float  # the part of the log-likelihood that is free of parameters

    @classmethod
    def without_constant(cls, y: Floats, weights: Floats) -> "Response":
        """For finding a peak. Only the constant needs the trials, so both are placeholders."""
        return cls(y=y, weights=weights, trials=y, constant=0.0)


def response_of(y: Floats, weights: Floats, trials: Floats, family: Family) -> Response:
    return Response(y, weights, trials, float(family.likelihood_constant(y, weights, trials)))
