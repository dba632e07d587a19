"""The two Taylor MSEs of an area's predicted total, under a GLMM with one random intercept b.

Both are Prasad and Rao's terms for a working linear model. In it the area's sample measures b with the precision I, its
information. With σ² the area variance, b then has the posterior variance σ²r, where r = 1/(1 + σ²I) is 1 - γ. The total
has the slope h in b. docs/methods.md tabulates the terms. Arrays are (areas, fits), and σ² is (fits,).
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.population.covariates import CovariateError
from glmmsae.runtime.arrays import Floats, block_sums, ratio
from glmmsae.uncertainty.protocol import guarded_variance, lifted_variance, variance_of_variance
from glmmsae.unit_level.means.integrals import Posterior
from glmmsae.unit_level.means.predictor import LARGEST_SHARE_TAKEN_OFF, MseTerms
from glmmsae.unit_level.sampling.samplers import Sampler

# A sample with hardly any information would make Var(σ²) endless. A standard error of 45 is past any link's range.
_LARGEST_VARIANCE_ERROR = 2e3
_LEAST_VARIANCE = 1e-8  # keeps the adjusted likelihood's score finite
# Of Var(σ²) in the inflation under a log link. It was set by simulation; the term vanishes as the areas grow in number.
_CONVEXITY_WEIGHT = 2.0


@dataclass(frozen=True, kw_only=True)
class Expansion:
    """An area's predicted total as a function of b and β: averaged over b's posterior, or else taken at b = 0."""

    units: Floats  # N: (areas, 1)
    total: Floats  # the sum of the units' means
    effect_variance: Floats  # that sum's variance over b's posterior
    other_variance: Floats  # the units' own variation, and a plug-in's squared distance from the MMSE predictor
    slope: Floats  # h
    gradient: Floats  # in β, with b held: (areas, fits, p)
    covariate_error: CovariateError  # what estimated or sampled covariates add to the total's MSE


def about_posterior(sampler: Sampler, parameters: Parameters, posterior: Posterior, expansion: Expansion) -> MseTerms:
    """g1 is the exact posterior variance. The other terms are those of the working model at the effects' modes.

    The mode falls by σ²r s as β rises, where s is the area's X'w. So the predictor's gradient in β is the total's, less
    hσ²r s, and g2 is that gradient's quadratic form in Cov(β).
    """
    variance = parameters.area_variance
    information = posterior.information
    rest = _rest(variance, information)
    beta_covariance = _beta_covariance(sampler, posterior, variance)
    through_mode = (expansion.slope * variance * rest)[:, :, None] * posterior.sums
    g1 = expansion.effect_variance + expansion.other_variance
    g2 = _quadratic_form(expansion.gradient - through_mode, beta_covariance)

    rates = information * rest
    variance_error = _variance_error(rates)
    bias = variance_error * _mean_score(sampler.method, posterior, variance, beta_covariance)
    # Taken at a variance of zero, the second-order terms would overstate how far the shrinkage can move.
    lifted = lifted_variance(variance, variance_error)
    correction = _second_order(expansion.slope, information, lifted, variance_error, bias)
    correction = np.maximum(correction, -LARGEST_SHARE_TAKEN_OFF * expansion.effect_variance)
    from_variance = _CONVEXITY_WEIGHT * rest * variance_error * variance / lifted
    taylor = (g1 + g2 + correction) / _inflation(expansion, sampler.family.is_share, g2, from_variance)

    robust_error = variance_of_variance(rates[sampler.survey.is_sampled].T, spent=1)
    robust_error = np.clip(robust_error, variance_error, _LARGEST_VARIANCE_ERROR)
    return MseTerms(
        leading=g1 + expansion.covariate_error.leading,
        naive=g1 + g2 + expansion.covariate_error.whole,
        taylor=taylor + expansion.covariate_error.whole,
        guard=_guard(expansion.slope, information, variance, robust_error),
    )


def _mean_score(method: str, posterior: Posterior, variance: Floats, beta_covariance: Floats) -> Floats:
    """Of the profile likelihood in σ²: -Σ r² s'Cov(β)s / 2. Times Var(σ²) it is the estimate's bias.

    The adjusted likelihood has the factor √σ², which adds 1 / 2σ².
    """
    shrunk_sums = posterior.sums * _rest(variance, posterior.information)[:, :, None]
    score = -_quadratic_form(shrunk_sums, beta_covariance).sum(axis=0) / 2
    if method == "adjusted":
        score += 1 / (2 * np.maximum(variance, _LEAST_VARIANCE))
    return score


def _second_order(slope: Floats, information: Floats, variance: Floats, variance_error: Floats, bias: Floats) -> Floats:
    """2 g3, less what the bias of σ² adds to g1.

    γ has the slope Ir² in σ², and multiplies a residual whose variance is 1/Ir. So g3 = h²Ir³ Var(σ²). And g1 = h²σ²r
    has the slope h²r².
    """
    rest = _rest(variance, information)
    g1_slope = (slope * rest) ** 2
    g3 = g1_slope * information * rest * variance_error
    return 2 * g3 - g1_slope * bias


def _inflation(expansion: Expansion, is_share: bool, g2: Floats, from_variance: Floats) -> Floats:
    """Where the link is close to a log, the MSE is convex in the parameters, so their errors inflate its estimate.

    With θ the total, or for a share that of the rarer outcome, the factor is 1 + c(g2/θ² + `from_variance`). The
    closeness c = (2h/θ - 1)² is 1 under a log link. Under the logit it fades to 0 as the outcome becomes common.
    """
    rarer = expansion.total
    if is_share:
        rarer = np.minimum(rarer, expansion.units - rarer)
    closeness = np.clip(2 * ratio(expansion.slope, rarer) - 1, 0, 1) ** 2
    return 1 + closeness * (ratio(g2, rarer**2) + from_variance)


def about_zero(
    sampler: Sampler, parameters: Parameters, posterior: Posterior, expansion: Expansion, residual_sums: Floats
) -> MseTerms:
    """Erciulescu (2015), (4.48), with the area variance held at its floor or above.

    The paper has a unit's mean slope h̄ = h/N, and the variance σe² of a unit at the area's mean, (4.72). With n sampled
    units, I = nh̄²/σe². `residual_sums` is Σw(y - μ) at b = 0, and times h̄/σe² it is the area's score S. Then

        g1 = h²σ²r        g2 = r² d'Cov(β)d   (4.49)        g3 = (hSr²)² Var(σ²)   (4.50)

    where d is the total's gradient in β. With m sampled areas, (4.52) multiplies Var(σ²) by m/(m - 1).
    """
    survey = sampler.survey
    variance = np.maximum(parameters.area_variance, sampler.floor)
    slope = expansion.slope
    unit_slope = ratio(slope, expansion.units)
    unit_variance = sampler.family.variance(ratio(expansion.total, expansion.units), parameters.dispersion)
    score_per_residual = ratio(unit_slope, unit_variance)
    sample_sizes = block_sums(sampler.local_weights, survey.starts)[:, None]
    information = score_per_residual * unit_slope * sample_sizes
    score = score_per_residual * residual_sums
    rest = _rest(variance, information)
    n_sampled = np.count_nonzero(survey.is_sampled)
    variance_error = _variance_error(information * rest) * n_sampled / (n_sampled - 1)

    g1 = slope**2 * variance * rest + expansion.other_variance
    g2 = rest**2 * _quadratic_form(expansion.gradient, _beta_covariance(sampler, posterior, variance))
    g3 = (slope * score * rest**2) ** 2 * variance_error
    naive = g1 + g2 + expansion.covariate_error.whole
    return MseTerms(
        leading=g1 + expansion.covariate_error.leading,
        naive=naive,
        taylor=naive + 2 * g3,
        guard=_guard(slope, information, variance, variance_error),
    )


def _rest(variance: Floats, information: Floats) -> Floats:
    """r = 1/(1 + σ²I)."""
    return 1 / (1 + variance * information)


def _variance_error(rates: Floats) -> Floats:
    """Var(σ²) = 2 / Σ(Ir)², the inverse of the information on it: (fits,). The rate Ir is 1/(σ² + 1/I)."""
    information = (rates**2).sum(axis=0) / 2
    return 1 / np.maximum(information, 1 / _LARGEST_VARIANCE_ERROR)


def _beta_covariance(sampler: Sampler, posterior: Posterior, variance: Floats) -> Floats:
    """The working model's, or under survey weights the design's: (fits or 1, p, p)."""
    if sampler.design_covariance is not None:
        return sampler.design_covariance[None]
    return posterior.beta_covariance(variance, sampler.basis)


def _guard(slope: Floats, information: Floats, variance: Floats, variance_error: Floats) -> Floats:
    """The rise of h²σ²r at the guarded area variance."""
    guarded = guarded_variance(variance, variance_error)
    return slope**2 * (guarded * _rest(guarded, information) - variance * _rest(variance, information))


def _quadratic_form(vectors: Floats, covariance: Floats) -> Floats:
    """v'Cv, for (areas, fits, p) and (fits or 1, p, p). Rounding may not make it negative."""
    by_fit = vectors.swapaxes(0, 1)
    return np.maximum(np.einsum("rap,rap->ar", by_fit @ covariance, by_fit), 0.0)
