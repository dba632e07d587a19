"""The negative binomial distribution. The dispersion is its size k, and the variance is mu + mu^2 / k.

log f = y log(mu / (mu + k)) - k log(1 + mu / k) + log Gamma(y + k) - log Gamma(k) - log y!
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm_families

from glmmsae.errors import InputError
from glmmsae.families.dispersion import Dispersion
from glmmsae.families.family import QuadraticVariance
from glmmsae.families.inversion import count_quantile
from glmmsae.families.supports import Counts
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper

_LARGEST_SIZE = 1e7  # beyond it a negative binomial is a Poisson
_POISSON_RATIO = 1e4  # a size this many times the largest count adds at most 0.01% to a variance
_STARTING_SIZE = 2.0  # a clear overdispersion: near the Poisson limit the likelihood is too flat to start from
_LEAST_DIVISOR = 1e-300


@helper
def negative_binomial_terms(y: float, mean: float, size: float) -> UnitTerms:
    return UnitTerms(
        is_valid=mean > 0.0,
        loglik=y * math.log(mean / (mean + size)) - size * math.log1p(mean / size),
        residual=y - mean,
        variance=mean + mean * mean / size,
        variance_slope=1.0 + 2.0 * mean / size,
        uses_observed=False,
        variance_power=np.nan,
    )


def require_size(size: Any) -> None:
    if size is not None and not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
        raise InputError(f"The negative binomial's size must be a positive number; got {size!r}.")


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    fixed_size: float | None = None  # None estimates it

    name = "negative_binomial"
    title = "negative binomial"
    is_exponential = True
    dispersion = Dispersion(label="size", is_scale=False, largest_log=float(np.log(_LARGEST_SIZE)))
    statsmodels_name = "NegativeBinomial"
    laplace_uses_observed = False

    def __post_init__(self) -> None:
        require_size(self.fixed_size)
        super().__post_init__()

    @property
    def has_dispersion(self) -> bool:
        return self.fixed_size is None

    @property
    def held_dispersion(self) -> float:
        return self.fixed_size or 1.0

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return mean + mean**2 / dispersion

    def quadratic_variance(self, dispersion: Any) -> QuadraticVariance:
        return QuadraticVariance(linear=1.0, square=1 / dispersion)

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        """Gamma(y + k) / (Gamma(k) y!) is 1 / (y B(y, k)), or 1 at y = 0. That form stays accurate for a large k."""
        counts = y[y > 0]
        frequencies = weights[y > 0]
        value = -frequencies @ (special.betaln(counts, dispersion) + np.log(counts))
        slopes = dispersion * (special.digamma(counts + dispersion) - special.digamma(dispersion))
        return value, frequencies @ slopes

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        return 0.0

    def starting_dispersion(self, mean: float, variance: float) -> float:
        return self.fixed_size or _STARTING_SIZE

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        return count_quantile(uniform, mean, excess=1 / dispersion)

    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        """The negative binomial with these moments. It is exact for identical units."""
        excess = np.maximum(variance - mean, 0) / (mean**2 + _LEAST_DIVISOR)
        return count_quantile(uniform, mean, excess)

    def statsmodels(self, dispersion: float = 1.0) -> Any:
        return sm_families.NegativeBinomial(link=self.link_object, alpha=1 / dispersion, check_link=False)

    def named_parameters(self, dispersion: float) -> dict[str, float]:
        return {"size": dispersion}

    def dispersion_doubt(self, y: Floats, dispersion: float) -> str | None:
        if self.has_dispersion and dispersion > _POISSON_RATIO * y.max():
            return "The counts are not overdispersed: the size is at its limit, and the fit is a Poisson one."
        return None
