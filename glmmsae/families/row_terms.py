"""Each row's log-likelihood and its derivatives in the linear predictor eta, for every family and link.

A row has five terms, each of which is multiplied by its weight:

LOGLIK        the part of the log density that has the mean; minus infinity at an impossible mean
SCORE         its first derivative
OBSERVED      minus its second derivative
WEIGHT        the information that Laplace's approximation uses. It is the expected one for binomial and count
              responses, as in lme4. Elsewhere it is the observed one, as in glmmTMB, since lme4 is no reference there
WEIGHT_SLOPE  that weight's derivative

`unit_terms` is the one place where a code chooses a family's formulas. A family that is not in `_CODES` has no code: it
gives `density_terms` in numpy, and runs on everything but the fast kernels.
"""

import numpy as np

from glmmsae.families.binomial import Binomial, binomial_terms
from glmmsae.families.family import Family
from glmmsae.families.gamma import Gamma, gamma_terms
from glmmsae.families.gaussian import Gaussian, gaussian_terms
from glmmsae.families.inverse_gaussian import InverseGaussian, inverse_gaussian_terms
from glmmsae.families.links import LARGEST_EXPONENT, LOG, LOGIT, inverse_link, link_terms
from glmmsae.families.negative_binomial import NegativeBinomial, negative_binomial_terms
from glmmsae.families.poisson import Poisson, poisson_terms
from glmmsae.families.terms import RowTerms, UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import assign, exp_in_place, helper, kernel, vector_log

N_TERMS = 5
LOGLIK, SCORE, OBSERVED, WEIGHT, WEIGHT_SLOPE = range(N_TERMS)

# The two canonical pairs of a family and a link, which the kernels have shorter formulas for.
NOT_CANONICAL, LOGISTIC, LOG_LINEAR = range(3)

_GAUSSIAN, _BINOMIAL, _POISSON, _NEGATIVE_BINOMIAL, _GAMMA, _INVERSE_GAUSSIAN = range(6)
# By exact class, since a subclass may have another density.
_CODES: dict[type[Family], int] = {
    Gaussian: _GAUSSIAN,
    Binomial: _BINOMIAL,
    Poisson: _POISSON,
    NegativeBinomial: _NEGATIVE_BINOMIAL,
    Gamma: _GAMMA,
    InverseGaussian: _INVERSE_GAUSSIAN,
}


def is_compiled(family: Family) -> bool:
    return type(family) in _CODES


def kernel_code(family: Family) -> int:
    """What a kernel passes on to the helpers here. It must not test the code itself."""
    if not is_compiled(family):
        raise NotImplementedError(
            f"The family {type(family).__name__} has no compiled branch in families/row_terms.py."
        )
    return _CODES[type(family)]


@helper
def unit_terms(family: int, link: int, y: float, eta: float, mean: float, rest: float, dispersion: float) -> UnitTerms:
    """`rest` is 1 - mean. An unknown code gives NaN."""
    if family == _BINOMIAL:
        return binomial_terms(y, mean, rest)
    if family == _POISSON:
        return poisson_terms(link, y, eta, mean)
    if family == _NEGATIVE_BINOMIAL:
        return negative_binomial_terms(y, mean, dispersion)
    if family == _GAMMA:
        return gamma_terms(y, mean, dispersion)
    if family == _INVERSE_GAUSSIAN:
        return inverse_gaussian_terms(y, mean, dispersion)
    if family == _GAUSSIAN:
        return gaussian_terms(link, y, mean, dispersion)
    return UnitTerms(True, np.nan, np.nan, np.nan, np.nan, False, np.nan)


@helper
def canonical_form(family: int, link: int) -> int:
    """Under a canonical link the unit variance is the mean's slope, and the score is y - mu."""
    if family == _BINOMIAL and link == LOGIT:
        return LOGISTIC
    if family == _POISSON and link == LOG:
        return LOG_LINEAR
    return NOT_CANONICAL


@helper
def row_terms(family: int, link: int, y: float, weight: float, eta: float, dispersion: float) -> RowTerms:
    """The five terms of one row of an exponential family. Primes are derivatives in eta.

    With the gain g = mu' / V(mu), the score is (y - mu) g. The expected information is mu' g, and the observed one is
    mu' g - (y - mu) g'.

    The observed information's slope needs g''. Under a power link or the log link, mu' is proportional to mu^a, with
    a = mu'' mu / mu'^2. If V is proportional to mu^p, then g' is proportional to mu^(2a - p - 1), and so
    g'' = (2a - p - 1) g' mu' / mu.
    """
    mean, rest, slope, curve = link_terms(link, eta)
    unit = unit_terms(family, link, y, eta, mean, rest, dispersion)
    if not unit.is_valid:
        return RowTerms(-np.inf, 0.0, 0.0, 0.0, 0.0)
    gain = slope / unit.variance
    gain_slope = curve / unit.variance - gain * gain * unit.variance_slope
    observed = slope * gain - unit.residual * gain_slope
    information = slope * gain
    information_slope = curve * gain + slope * gain_slope
    if unit.uses_observed:
        exponent = 2.0 * curve * mean / (slope * slope) - (unit.variance_power + 1.0)
        information = observed
        information_slope += gain_slope * slope * (1.0 - unit.residual * exponent / mean)
    return RowTerms(
        loglik=weight * unit.loglik,
        score=weight * unit.residual * gain,
        observed=weight * observed,
        weight=weight * information,
        weight_slope=weight * information_slope,
    )


@helper
def _canonical_terms(form: int, y: Floats, weights: Floats, eta: Floats, out: Floats) -> None:
    """`row_terms` for the two canonical pairs, in short loops that vectorise.

    For a Poisson count the last three terms are all mu. For a share, with t = exp(-|eta|), the larger of mu and 1 - mu
    is 1 / (1 + t), and the log-likelihood is min(y eta, (y - 1) eta) - log(1 + t).
    """
    n = len(y)
    loglik = out[LOGLIK, :n]
    score = out[SCORE, :n]
    observed = out[OBSERVED, :n]
    slope = out[WEIGHT_SLOPE, :n]  # it holds the exponentials until it is filled
    for j in range(n):
        slope[j] = min(eta[j], LARGEST_EXPONENT) if form == LOG_LINEAR else -abs(eta[j])
    exp_in_place(slope)
    if form == LOG_LINEAR:
        for j in range(n):
            weighted_mean = slope[j] * weights[j]
            weighted_count = weights[j] * y[j]
            slope[j] = weighted_mean
            loglik[j] = weighted_count * eta[j] - weighted_mean
            score[j] = weighted_count - weighted_mean
        assign(observed, slope)
    else:
        for j in range(n):
            loglik[j] = vector_log(1.0 + slope[j])
        for j in range(n):
            loglik[j] = weights[j] * (min(y[j] * eta[j], (y[j] - 1.0) * eta[j]) - loglik[j])
        for j in range(n):
            larger = 1.0 / (1.0 + slope[j])
            smaller = larger * slope[j]
            mean = larger if eta[j] > 0.0 else smaller
            rest = smaller if eta[j] > 0.0 else larger
            weight = weights[j]
            score[j] = weight * (y[j] * rest - (1.0 - y[j]) * mean)
            observed[j] = weight * mean * rest
            slope[j] = weights[j] * mean * rest * (rest - mean)
    assign(out[WEIGHT, :n], observed)


@helper
def fill_row_terms(
    family: int, link: int, y: Floats, weights: Floats, eta: Floats, dispersion: float, out: Floats
) -> float:
    """Fills `out`, which is (terms, at least rows), and returns the total log-likelihood."""
    form = canonical_form(family, link)
    if form != NOT_CANONICAL:
        _canonical_terms(form, y, weights, eta, out)
    else:
        for j in range(len(y)):
            out[LOGLIK, j], out[SCORE, j], out[OBSERVED, j], out[WEIGHT, j], out[WEIGHT_SLOPE, j] = row_terms(
                family, link, y[j], weights[j], eta[j], dispersion
            )
    total = 0.0
    for j in range(len(y)):
        total += out[LOGLIK, j]
    return total


@kernel
def _compiled_terms(
    family: int, link: int, y: Floats, weights: Floats, eta: Floats, dispersion: float, out: Floats
) -> float:
    return fill_row_terms(family, link, y, weights, eta, dispersion, out)


def _terms_by_chain_rule(family: Family, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> Floats:
    """With l1, l2 and l3 the log density's derivatives in the mean, those in eta are

    l1 mu',   l2 mu'^2 + l1 mu'',   l3 mu'^3 + 3 l2 mu' mu'' + l1 mu'''.
    """
    link = inverse_link(family.link, eta)
    lowest, highest = family.limits
    is_below_highest = link.rest > 0 if family.is_share else link.mean < highest
    is_valid = (link.mean > lowest) & is_below_highest
    rows = np.empty((N_TERMS, len(y)))
    with np.errstate(all="ignore"):
        density = family.density_terms(y, link.mean, link.rest, dispersion)
        third = density.third * link.first**3 + 3 * density.second * link.first * link.second
        third += density.first * link.third
        rows[LOGLIK] = density.loglik
        rows[SCORE] = density.first * link.first
        rows[OBSERVED] = -(density.second * link.first**2 + density.first * link.second)
        rows[WEIGHT] = rows[OBSERVED]
        rows[WEIGHT_SLOPE] = -third
        rows *= weights
    rows[:, ~is_valid] = 0.0
    rows[LOGLIK, ~is_valid] = -np.inf
    return rows


def all_row_terms(family: Family, y: Floats, weights: Floats, eta: Floats, dispersion: float) -> tuple[float, Floats]:
    """The total log-likelihood of the rows, and their terms as (terms, rows)."""
    code = _CODES.get(type(family))
    if code is None:
        rows = _terms_by_chain_rule(family, y, weights, eta, dispersion)
        return float(rows[LOGLIK].sum()), rows
    rows = np.empty((N_TERMS, len(y)))
    return _compiled_terms(code, family.link_code, y, weights, eta, float(dispersion), rows), rows
