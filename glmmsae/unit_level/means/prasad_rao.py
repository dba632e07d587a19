"""Prasad and Rao's MSE of the EBLUP, g1 + g2 + 2 g3, with Datta and Lahiri's term for the bias of ML.

σ² is the area variance and σe² the unit variance. An area's sample has weights that add up to n, and the weighted mean
x̄ of its columns. The target is the total over its N predicted units.

The likelihood splits into independent parts. Each area has a mean residual, whose variance is 1/P = σ² + σe²/n, and
one contrast fewer than it has rows, whose variances are proportional to σe². Every formula here follows from that.
"""

from typing import NamedTuple

import numpy as np

from glmmsae.engines.intercept.nested_error import NestedError
from glmmsae.engines.parameters import Parameters
from glmmsae.population.covariates import CovariateError
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.protocol import guarded_variance, variance_of_variance
from glmmsae.unit_level.means.predictor import LARGEST_SHARE_TAKEN_OFF, MseTerms
from glmmsae.unit_level.sampling.samplers import Sampler

_LEAST_VARIANCE = 1e-300  # keeps the adjusted likelihood's score finite


class _VarianceCovariance(NamedTuple):
    """Of the estimates of σ² and σe². Each is (fits, 1)."""

    area: Floats  # Var(σ²)
    cross: Floats  # Cov(σ², σe²)
    unit: Floats  # Var(σe²)


class PrasadRao:
    """For a batch of fits. Arrays are (fits, areas), or (fits, 1), and columns are whitened as in `nested`."""

    def __init__(self, sampler: Sampler, population: Population, nested: NestedError, parameters: Parameters) -> None:
        self.sampler = sampler
        self.nested = nested
        self.units = population.units  # N
        # The variance of the predicted units' summed errors, over σe².
        self.noise = population.noise if population.finite else np.zeros(len(population.noise))
        self.area_variance = parameters.area_variance[:, None]
        self.unit_variance = parameters.dispersion[:, None]
        self.sample_means = nested.means.swapaxes(1, 2)  # x̄: (fits or 1, areas, p)
        self.divisor = self.unit_variance + nested.sizes * self.area_variance  # σe² + nσ²
        self.rest = self.unit_variance / self.divisor  # 1 - γ
        self.precision = nested.sizes / self.divisor  # P, which is also the slope of log(1/P) in σ²
        self.unit_rate = np.where(nested.sizes > 0, 1 / self.divisor, 0.0)  # the slope of log(1/P) in σe²
        self.beta_covariance = self._beta_covariance()
        self.variance_covariance = self._variance_covariance()

    def terms(self, column_sums: Floats, covariates: CovariateError) -> MseTerms:
        """`column_sums` is Σx over the predicted units: (fits or 1, areas, p).

        g3 counts twice: once as an error, and once since g1 at the estimated variances is too low by as much.
        """
        g1 = self.g1()
        naive = g1 + self.g2(column_sums) + self.units**2 * covariates.whole
        correction = 2 * self.g3()
        if self.sampler.method != "reml":
            correction = np.maximum(correction - self.g1_bias(), -LARGEST_SHARE_TAKEN_OFF * g1)
        return MseTerms(
            leading=g1 + self.units**2 * covariates.leading,
            naive=naive,
            taylor=naive + correction,
            guard=self._guard(),
        )

    def g1(self) -> Floats:
        """N² times the effect's posterior variance, plus the variance of the units' own errors."""
        return self.units**2 * self._effect_variance(self.area_variance) + self.noise * self.unit_variance

    def _effect_variance(self, area_variance: Floats) -> Floats:
        """σ²(1 - γ) = σ²σe² / (σe² + nσ²)."""
        return area_variance * self.unit_variance / (self.unit_variance + self.nested.sizes * area_variance)

    def g2(self, column_sums: Floats) -> Floats:
        """d' Cov(β) d, where d = Σx - Nγx̄ is the EBLUP's gradient in β."""
        gamma = 1 - self.rest
        gradient = column_sums @ self.sampler.basis - (self.units * gamma)[:, :, None] * self.sample_means
        return np.einsum("rap,rap->ra", gradient @ self.beta_covariance, gradient)

    def g3(self) -> Floats:
        """N² Var(γ) / P, since γ multiplies the mean residual.

        γ has the gradient (σe², -σ²) n / (σe² + nσ²)² in (σ², σe²). So g3 = N² n Var(c) / (σe² + nσ²)³, where c is σe²
        times the estimate of σ², less σ² times that of σe².
        """
        covariance = self.variance_covariance
        contrast_variance = (
            self.unit_variance**2 * covariance.area
            - 2 * self.unit_variance * self.area_variance * covariance.cross
            + self.area_variance**2 * covariance.unit
        )
        return self.units**2 * self.precision * contrast_variance / self.divisor**2

    def g1_bias(self) -> Floats:
        """What the bias of the estimated variances adds to g1. That bias is their covariance times the mean score."""
        covariance = self.variance_covariance
        area_score, unit_score = self._mean_scores()
        area_bias = covariance.area * area_score + covariance.cross * unit_score
        unit_bias = covariance.cross * area_score + covariance.unit * unit_score
        slope_in_area = self.units**2 * self.rest**2
        slope_in_unit = self.units**2 * self.area_variance**2 * self.precision / self.divisor + self.noise
        return area_bias * slope_in_area + unit_bias * slope_in_unit

    def _mean_scores(self) -> tuple[Floats, Floats]:
        """Of the profile likelihood, in σ² and in σe²: -tr(Cov(β) X'V⁻¹ (∂V) V⁻¹X) / 2, where V = Cov(y).

        Each independent part adds its leverage, times the slope of its log variance. The adjusted likelihood has the
        factor √σ², which adds 1 / 2σ² to the first.
        """
        leverages = self.precision * np.vecdot(self.sample_means @ self.beta_covariance, self.sample_means)
        within_leverage = (self.beta_covariance * self.nested.within).sum(axis=(1, 2))[:, None] / self.unit_variance
        area_score = -_over_areas(self.precision * leverages) / 2
        unit_score = -(_over_areas(self.unit_rate * leverages) + within_leverage / self.unit_variance) / 2
        if self.sampler.method == "adjusted":
            area_score += 1 / (2 * np.maximum(self.area_variance, _LEAST_VARIANCE))
        return area_score, unit_score

    def _beta_covariance(self) -> Floats:
        """(W / σe² + Σ P x̄x̄')⁻¹, where W is X'X within areas; or the design's. It is (fits or 1, p, p)."""
        by_design = self.sampler.design_covariance
        if by_design is not None:
            to_whitened = np.linalg.inv(self.sampler.basis)
            return (to_whitened @ by_design @ to_whitened.T)[None]
        within = self.nested.within / self.unit_variance[:, :, None]
        between = (self.nested.means * self.precision[:, None, :]) @ self.sample_means
        return np.linalg.inv(within + between)

    def _variance_covariance(self) -> _VarianceCovariance:
        """The inverse of the information, to which each part adds half the product of its log variance's slopes."""
        n_contrasts = np.maximum(self.nested.counts - 1, 0).sum()
        on_area = _over_areas(self.precision**2) / 2
        on_both = _over_areas(self.precision * self.unit_rate) / 2
        on_unit = (_over_areas(self.unit_rate**2) + n_contrasts / self.unit_variance**2) / 2
        # Each variance's information, less what the other takes. A determinant could overflow in extreme units.
        area = 1 / (on_area - on_both * (on_both / on_unit))
        unit = 1 / (on_unit - on_both * (on_both / on_area))
        return _VarianceCovariance(area=area, cross=-area * (on_both / on_unit), unit=unit)

    def _guard(self) -> Floats:
        """The rise of g1 at the guarded area variance. A few very exact areas may not make Var(σ²) small."""
        robust = variance_of_variance(self.precision[:, self.nested.sizes > 0], spent=1)
        error = np.maximum(self.variance_covariance.area, robust[:, None])
        guarded = guarded_variance(self.area_variance, error)
        return self.units**2 * (self._effect_variance(guarded) - self._effect_variance(self.area_variance))


def _over_areas(values: Floats) -> Floats:
    return values.sum(axis=1, keepdims=True)
