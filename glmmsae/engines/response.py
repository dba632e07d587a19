"""A response as the engines take it."""

from dataclasses import dataclass

from scipy import special

from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True)
class Response:
    y: Floats  # for a binomial, the proportion of successes
    weights: Floats  # for a binomial, the trials times any prior weight
    trials: Floats  # 1 for other families
    constant: float  # the part of the log-likelihood that is free of parameters


def response_of(y: Floats, weights: Floats, trials: Floats, family: Family) -> Response:
    constant = 0.0
    if family.name == "poisson":
        constant = -weights @ special.gammaln(y + 1)
    elif family.name == "binomial" and (mixed := (y > 0) & (y < 1)).any():
        size, share = trials[mixed], y[mixed]
        ways = special.gammaln(size + 1) - special.gammaln(size * share + 1) - special.gammaln(size * (1 - share) + 1)
        constant = (weights[mixed] / size) @ ways
    return Response(y, weights, trials, float(constant))
