"""Closed forms of the Fay-Herriot model. Arrays broadcast to (replicates, areas)."""

from dataclasses import dataclass

import numpy as np

from glmmsae.area_level.structures.targets import Target
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Bools, Floats

_OUTER_NODES = 24


@dataclass(frozen=True)
class Shrinkage:
    """The weight on the direct estimate and the best predictor's error, with their slopes in the variance parameter."""

    area_variance: Floats
    area_slope: float
    total: Floats  # the variance of y; of no account where the area is unsampled
    gamma: Floats
    gamma_slope: Floats
    g1: Floats
    g1_slope: Floats

    @property
    def g3_factor(self) -> Floats:
        """g3 over the variance of the variance estimate; also minus half of g1's second derivative."""
        return self.gamma_slope**2 * self.total


def shrinkage(t: Floats, variances: Floats, sampled: Bools, known_area_variance: float | None) -> Shrinkage:
    given = np.where(sampled, variances, 1.0)
    if known_area_variance is None:
        area, error, area_slope, error_slope = t, given, 1.0, np.zeros(1)
    else:
        area, error, area_slope, error_slope = np.full(t.shape, known_area_variance), t * given, 0.0, given
    total = area + error
    gamma = sampled * area / total
    rest = np.where(sampled, error / total, 1.0)
    gamma_slope = sampled * (area_slope * rest - gamma * error_slope) / total
    return Shrinkage(
        area_variance=area,
        area_slope=area_slope,
        total=total,
        gamma=gamma,
        gamma_slope=gamma_slope,
        g1=area * rest,
        g1_slope=area_slope * rest**2 + error_slope * gamma**2,
    )


@dataclass(frozen=True)
class SecondOrder:
    """The MSE is g1 + g2 + g3, and the estimate of g1 is too large by `excess`."""

    g1: Floats
    g2: Floats
    g3: Floats
    excess: Floats


def linear_terms(s: Shrinkage, eta_variance: Floats, bias: Floats, variance: Floats) -> SecondOrder:
    """Prasad and Rao's terms, with the bias term of Datta and Lahiri, or of Datta, Rao and Smith."""
    g3 = s.g3_factor * variance
    return SecondOrder(s.g1, (1 - s.gamma) ** 2 * eta_variance, g3, bias * s.g1_slope - g3)


def exponential_terms(s: Shrinkage, eta: Floats, eta_variance: Floats, bias: Floats, variance: Floats) -> SecondOrder:
    """Slud and Maiti (2006, 23), with the 2 that its sum over areas lacks in print, for either variance parameter."""
    squared_truth = np.exp(2 * eta + 2 * s.area_variance)
    squared_predictor = squared_truth * np.exp(-s.g1)
    g1 = -squared_truth * np.expm1(-s.g1)
    g3 = squared_predictor * variance * ((2 * s.area_variance * s.gamma_slope + s.g1_slope / 2) ** 2 + s.g3_factor)
    rate = 2 * s.area_slope - s.g1_slope
    slope = 2 * s.area_slope * squared_truth - rate * squared_predictor
    curve = 4 * s.area_slope**2 * squared_truth - (rate**2 + 2 * s.g3_factor) * squared_predictor
    excess = 2 * eta_variance * g1 + bias * slope + variance * curve / 2
    return SecondOrder(g1, squared_predictor * (1 - s.gamma) ** 2 * eta_variance, g3, excess)


def averaged_terms(
    target: Target, s: Shrinkage, eta: Floats, eta_variance: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """M1 and M2 of Lahiri et al. (2007, 4.1) for any target: quadrature over y, and the delta method."""
    if target.is_linear:
        return s.g1, (1 - s.gamma) ** 2 * eta_variance + s.g3_factor * variance
    first, second = np.zeros(1), np.zeros(1)
    for z, weight in zip(*hermite_rule(_OUTER_NODES), strict=True):
        residual = z * np.sqrt(s.total)
        found = target.moments(eta + s.gamma * residual, s.g1 + 1e-6 * eta_variance)
        by_t = s.gamma_slope * residual * found.slope + s.g1_slope * found.curve / 2
        first = first + weight * found.variance
        second = second + weight * (((1 - s.gamma) * found.slope) ** 2 * eta_variance + by_t**2 * variance)
    return first, second
