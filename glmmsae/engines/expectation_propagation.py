"""One update of expectation propagation: the normal likelihoods that best stand in for a GLMM's rows.

A row's log-likelihood l is replaced by its site, a parabola about the present mean of its linear predictor:

    site(eta + d) = score d - precision d^2 / 2.

The sites give the predictor a normal posterior, eta + sd z for a standard normal z. Putting the row's own likelihood
back in place of its site tilts that posterior by exp(k (l - site)), where k is the row's local survey weight. The new
site is the one under which the normal posterior has the tilted one's mean and variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.families.row_terms import LOGLIK, OBSERVED, SCORE
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Floats

# One update may halve or double a predictor's standard deviation. Beyond that the nodes do not resolve the tilt.
_LEAST_TILTED_VARIANCE = 0.25
_GREATEST_TILTED_VARIANCE = 4.0
# Below this the tilt is lost in rounding, and Laplace's terms at the mean are as good as exact.
_LEAST_SD = 1e-4
_LEAST_VARIANCE = _LEAST_SD**2

TermsAt = Callable[[Floats], Floats]  # from (rows,) linear predictors to the (terms, rows) of `families.row_terms`


@dataclass(frozen=True, kw_only=True)
class Sites:
    """The normal likelihoods that stand in for a GLMM's rows. Each is (rows,)."""

    eta: Floats  # the linear predictor at the effects' means
    scores: Floats  # the stand-in's slope there
    precisions: Floats  # minus its second derivative
    third_derivatives: Floats  # of the true log-likelihood times its local weight, averaged over the posterior

    def moved(self, change: Floats) -> "Sites":
        """The same parabolas, written about eta + change."""
        return Sites(
            eta=self.eta + change,
            scores=self.scores - self.precisions * change,
            precisions=self.precisions,
            third_derivatives=self.third_derivatives,
        )


class _Cumulants(NamedTuple):
    """Of each row's z under its tilted posterior: (rows,)."""

    mean: Floats
    variance: Floats
    third: Floats


def matched_sites(sites: Sites, variances: Floats, terms_at: TermsAt, local: Floats | float, n_nodes: int) -> Sites:
    """New sites about the same eta. `variances` are the predictors' under the present ones, and `local` is k.

    Let z have the tilted mean m and variance v. A normal density's natural parameters are its precision and its
    precision times its mean, and each changes by k times the change in the site:

        k (new precision - precision) = (1 / v - 1) / sd^2,
        k (new score - score)         = m / (v sd) = m (1 / sd + k (new precision - precision) sd).

    The last form keeps the mean right where a negative precision is raised to zero.

    A log density with a small third derivative t and the variance V has the third cumulant t V^3. Here V = v sd^2, and
    the predictor's third cumulant is sd^3 times that of z, so t is z's third cumulant over (v sd)^3.
    """
    sd = np.sqrt(variances)
    tilted = _tilted_cumulants(sites, sd, terms_at, local, n_nodes)
    tilted_variance = np.clip(tilted.variance, _LEAST_TILTED_VARIANCE, _GREATEST_TILTED_VARIANCE)
    varies = variances > _LEAST_VARIANCE
    inverse_sd = np.where(varies, 1 / np.maximum(sd, _LEAST_SD), 0.0)

    precision_change = (1 / tilted_variance - 1) * inverse_sd**2 / local
    precisions = np.maximum(sites.precisions + precision_change, 0.0)
    score_change = tilted.mean * (inverse_sd / local + (precisions - sites.precisions) * sd)
    per_sd = inverse_sd / tilted_variance
    at_mean = terms_at(sites.eta)
    return Sites(
        eta=sites.eta,
        scores=np.where(varies, sites.scores + score_change, at_mean[SCORE]),
        precisions=np.where(varies, precisions, np.abs(at_mean[OBSERVED])),
        third_derivatives=tilted.third * per_sd * per_sd * per_sd,
    )


def _tilted_cumulants(sites: Sites, sd: Floats, terms_at: TermsAt, local: Floats | float, n_nodes: int) -> _Cumulants:
    """By Gauss-Hermite quadrature. The third cumulant is E z^3 - 3 E z^2 E z + 2 (E z)^3."""
    nodes, weights = hermite_rule(n_nodes)
    log_tilts = np.empty((n_nodes, len(sd)))
    for k, node in enumerate(nodes):
        move = sd * node
        loglik = terms_at(sites.eta + move)[LOGLIK]
        site = move * (sites.scores - sites.precisions * sd * node / 2)
        log_tilts[k] = local * (loglik - site)
    tilts = np.exp(log_tilts - log_tilts.max(axis=0))
    powers = np.arange(3)[:, None]
    mass, first, second = (weights * nodes**powers) @ tilts
    third = (weights * nodes**3) @ tilts
    mean = first / mass
    return _Cumulants(
        mean=mean,
        variance=second / mass - mean**2,
        third=third / mass - mean * (3 * second / mass - 2 * mean * mean),
    )
