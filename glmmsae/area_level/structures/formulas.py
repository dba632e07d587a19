"""Closed forms of the Fay-Herriot model. Arrays broadcast to replicates by areas.

Given y, theta is normal with the mean eta + gamma (y - eta) and the variance g1, where

    V = A + D,    gamma = A / V,    g1 = A (1 - gamma).

An unsampled area has gamma = 0. A prime, or `slope` in a name, is the derivative in the variance parameter t.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.area_level.structures.estimation import EstimationErrors
from glmmsae.area_level.structures.targets import Target
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Bools, Floats

_NODES_FOR_Y = 24  # what is averaged over y is a posterior moment, and so is smooth
# A target's curve is found from its spread, so a posterior variance of zero gets this share of the regression's.
_LEAST_SPREAD_FOR_CURVE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Shrinkage:
    """The weight on the direct estimate and the best predictor's error, with their slopes in t."""

    area_variance: Floats  # A
    area_slope: float  # A': one, or zero if A is known
    total: Floats  # V; of no account where the area is unsampled
    gamma: Floats  # the weight
    gamma_slope: Floats  # (A' (1 - gamma) - D' gamma) / V
    g1: Floats  # the error's variance
    g1_slope: Floats  # A' (1 - gamma)^2 + D' gamma^2

    @property
    def g3_factor(self) -> Floats:
        """gamma'^2 V, which is g3 over the variance of the estimate of t. It is also -g1'' / 2."""
        return self.gamma_slope**2 * self.total

    def g2(self, eta_variance: Floats) -> Floats:
        """(1 - gamma)^2 Var(eta): the error in the regression, by its weight in the predictor."""
        return (1 - self.gamma) ** 2 * eta_variance


def shrinkage(t: Floats, variances: Floats, sampled: Bools, known_area_variance: float | None) -> Shrinkage:
    """`t` is A and the `variances` are D; or, if A is known, D is t times the `variances`."""
    error_slope: Floats | float
    if known_area_variance is None:
        area_variance = t
        area_slope = 1.0
        error_variance = variances
        error_slope = 0.0
    else:
        area_variance = np.full(t.shape, known_area_variance)
        area_slope = 0.0
        error_variance = t * variances
        error_slope = variances
    total = area_variance + error_variance
    gamma = np.where(sampled, area_variance / total, 0.0)
    rest = np.where(sampled, error_variance / total, 1.0)  # 1 - gamma, without its rounding
    return Shrinkage(
        area_variance=area_variance,
        area_slope=area_slope,
        total=total,
        gamma=gamma,
        gamma_slope=np.where(sampled, (area_slope * rest - error_slope * gamma) / total, 0.0),
        g1=area_variance * rest,
        g1_slope=area_slope * rest**2 + error_slope * gamma**2,
    )


@dataclass(frozen=True, kw_only=True)
class SecondOrder:
    """The MSE is g1 + g2 + g3, to order 1 / m. Its estimate is that sum less the excess."""

    g1: Floats  # the error if the parameters were known
    g2: Floats  # what estimating beta adds
    g3: Floats  # what estimating t adds
    excess: Floats  # the bias of g1 when it is taken at the estimates


def linear_terms(s: Shrinkage, eta_variance: Floats, errors: EstimationErrors) -> SecondOrder:
    """Prasad and Rao's terms, with the bias term of Datta and Lahiri, or of Datta, Rao and Smith.

    The excess is Bias(t) g1' + Var(t) g1'' / 2, and its second term is -g3.
    """
    g3 = s.g3_factor * errors.t_variance
    return SecondOrder(g1=s.g1, g2=s.g2(eta_variance), g3=g3, excess=errors.t_bias * s.g1_slope - g3)


def exponential_terms(s: Shrinkage, eta: Floats, eta_variance: Floats, errors: EstimationErrors) -> SecondOrder:
    """Slud and Maiti (2006, 23), with the 2 that its sum over areas lacks in print, for either variance parameter.

    The target exp(theta) has the predictor exp(eta + gamma (y - eta) + g1 / 2). Their mean squares are

        T = exp(2 eta + 2 A)  and  P = T exp(-g1),

    and the leading term is G1 = T - P. The others follow by the delta method. The predictor's log has the slope
    1 - gamma in eta, and gamma' (y - eta) + g1' / 2 in t. Weighted by the squared predictor, y - eta is N(2 A, V). So

        G2 = P (1 - gamma)^2 Var(eta),
        G3 = P Var(t) ((2 A gamma' + g1' / 2)^2 + gamma'^2 V),
        excess = 2 Var(eta) G1 + Bias(t) G1' + Var(t) G1'' / 2.
    """
    squared_truth = np.exp(2 * eta + 2 * s.area_variance)
    squared_predictor = squared_truth * np.exp(-s.g1)
    leading = -squared_truth * np.expm1(-s.g1)
    mean_log_slope = 2 * s.area_variance * s.gamma_slope + s.g1_slope / 2
    truth_rate = 2 * s.area_slope  # (log T)'
    predictor_rate = truth_rate - s.g1_slope  # (log P)', whose own slope is -g1''
    leading_slope = truth_rate * squared_truth - predictor_rate * squared_predictor
    leading_curve = truth_rate**2 * squared_truth - (predictor_rate**2 + 2 * s.g3_factor) * squared_predictor
    return SecondOrder(
        g1=leading,
        g2=squared_predictor * s.g2(eta_variance),
        g3=squared_predictor * errors.t_variance * (mean_log_slope**2 + s.g3_factor),
        excess=2 * eta_variance * leading + errors.t_bias * leading_slope + errors.t_variance * leading_curve / 2,
    )


@dataclass(frozen=True, kw_only=True)
class AveragedTerms:
    """The two parts of the MSE in Lahiri et al. (2007, 4.1). Both are means over y."""

    leading: Floats  # M1: the posterior variance of the target
    from_estimates: Floats  # M2: the squared change in the predictor that estimating the parameters makes


def averaged_terms(
    target: Target, s: Shrinkage, eta: Floats, eta_variance: Floats, t_variance: Floats
) -> AveragedTerms:
    """For any target h, by quadrature over y ~ N(eta, V).

    M2 is by the delta method. The predictor E h has the slope (1 - gamma) E h' in eta, and the slope
    gamma' (y - eta) E h' + g1' E h'' / 2 in t.
    """
    if target.is_linear:
        return AveragedTerms(leading=s.g1, from_estimates=s.g2(eta_variance) + s.g3_factor * t_variance)
    leading = np.zeros(1)
    from_estimates = np.zeros(1)
    posterior_variance = s.g1 + _LEAST_SPREAD_FOR_CURVE * eta_variance
    for z, weight in zip(*hermite_rule(_NODES_FOR_Y), strict=True):
        residual = z * np.sqrt(s.total)
        moments = target.moments(eta + s.gamma * residual, posterior_variance)
        by_eta = (1 - s.gamma) * moments.slope
        by_t = s.gamma_slope * residual * moments.slope + s.g1_slope * moments.curve / 2
        leading = leading + weight * moments.variance
        from_estimates = from_estimates + weight * (by_eta**2 * eta_variance + by_t**2 * t_variance)
    return AveragedTerms(leading=leading, from_estimates=from_estimates)
