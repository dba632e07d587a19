"""One unit's distribution given its linear predictor, and the mean and variance of its part in an indicator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.families.binomial import Binomial
from glmmsae.families.family import Family
from glmmsae.families.inversion import gamma_quantile
from glmmsae.indicators import Headcount, Indicator
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.cells import PRECISION
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.transforms import BoxCox, Transform, bounded
from glmmsae.unit_level.sampling import normal_moments
from glmmsae.unit_level.sampling.normal_moments import UnitMoments
from glmmsae.unit_level.sampling.residuals import resampled

_MOST_ERRORS = 300  # of a pool, in an integral over it: each costs a pass over the units
_LARGEST_LOG_MEAN = 150.0  # keeps the variance finite, even where it is the mean's cube

# The trapezoid rule over a normal effect must resolve both its density and the link's bend.
_NORMAL_STEP = 0.8  # in standard deviations
_LOGIT_STEP = 0.5  # in the linear predictor
_SHARP_BEND_STEP = 0.25  # the same under other links, whose tails fall faster
_NORMAL_REACH = 5.6  # standard deviations: 2e-8 of the mass lies beyond


@dataclass(frozen=True, kw_only=True)
class UnitLaw:
    """For a batch of fits. Arrays have the fits on their first axis, and `columns` are those of the units' cells."""

    family: Family  # of the response on the model's scale
    transform: Transform | None  # as it was asked for, perhaps with an unknown
    largest: float  # observed response, which bounds the back-transform under a negative power
    dispersion: Floats  # (fits,)
    unknown: Floats  # (fits,): the transform's estimated power or shift
    errors: Floats | None = None  # a sorted pool of standardised errors, in place of normal ones

    def take(self, fits: Any) -> "UnitLaw":
        return replace(self, dispersion=self.dispersion[fits], unknown=self.unknown[fits])

    def scale(self, dimensions: int) -> Transform | None:
        """Each fit's transform, for arrays with this many axes."""
        other_axes = (1,) * (dimensions - 1)
        return bounded(self.transform, self.largest, self.unknown.reshape(-1, *other_axes))

    def inverse(self, values: Floats) -> Floats:
        """From the model's scale to the response's own."""
        transform = self.scale(values.ndim)
        return values if transform is None else transform.inverse(values)

    def error_share_below(self, scores: Floats) -> Floats:
        """The distribution function of the standardised errors."""
        if self.errors is None:
            return special.ndtr(scores)
        return np.searchsorted(self.errors, scores) / len(self.errors)

    # Draws

    def draw_on_scale(self, mean: Floats, uniforms: Floats, weights: Floats, trials: Floats) -> Floats:
        """Responses on the model's scale, by inversion. `mean` and `uniforms` are (fits, rows)."""
        dispersion = self.dispersion[:, None]
        if self.errors is None:
            return self.family.draw(uniforms, mean, weights, trials, dispersion)
        return mean + resampled(self.errors, uniforms) * np.sqrt(dispersion / weights)

    def draw(self, eta: Floats, uniforms: Floats, columns: Mapping[str, Any]) -> Floats:
        """A value for each single unit, on the response's own scale. `eta` and `uniforms` are (fits, units)."""
        one = np.ones(1)
        y = self.draw_on_scale(self.family.mean(eta), uniforms, weights=columns.get(PRECISION, one), trials=one)
        return self.inverse(y)

    def draw_total(
        self, indicator: Indicator, uniform: Floats, units: Floats, grain: Floats, mean: Floats, variance: Floats
    ) -> Floats:
        """The sum of the indicator's values over `units`, with the given mean and variance, from one uniform.

        It moves in steps of about `grain`, a unit's typical weight.
        """
        steps = self._plain_total(
            indicator, uniform, ratio(units, grain), ratio(mean, grain), ratio(variance, grain**2)
        )
        return grain * steps

    def _plain_total(
        self, indicator: Indicator, uniform: Floats, units: Floats, mean: Floats, variance: Floats
    ) -> Floats:
        """For units of weight one, in a shape that suits their values: a count, a positive amount, or a normal sum."""
        if not self.family.is_linear:
            return self.family.draw_total(uniform, units, mean, variance)
        if isinstance(indicator, Headcount):
            level = 1 - uniform  # an area whose responses are drawn high has little poverty
            if indicator.exponent == 0:
                return Binomial("logit").draw_total(level, units, mean, variance)
            return gamma_quantile(level, mean, variance)
        transform = self.scale(mean.ndim)
        if isinstance(transform, BoxCox):
            total_shift = units * transform.shift  # which makes the sum positive
            return gamma_quantile(uniform, mean + total_shift, variance) - total_shift
        return mean + special.ndtri(uniform) * np.sqrt(variance)

    # Moments

    def moments(self, indicator: Indicator, centre: Floats, extra: Any, columns: Mapping[str, Any]) -> UnitMoments:
        """Of a unit's value in the indicator. Its linear predictor is normal, about `centre` with the variance `extra`.

        `centre` is (fits, units). In a linear model that variance adds to the error's.
        """
        self._require_known(indicator)
        dispersion = self.dispersion[:, None] / columns.get(PRECISION, 1.0)
        if not self.family.is_linear:
            mean = self._averaged_mean(centre, extra)
            return UnitMoments(mean=mean, variance=self.family.variance(mean, dispersion))
        sd = np.sqrt(dispersion + extra)
        transform = self.scale(dimensions=2)
        with np.errstate(all="ignore"):
            if self.errors is not None:
                values = [indicator.of_unit(self.inverse(centre + sd * error), columns) for error in self._few_errors()]
                return UnitMoments(mean=np.mean(values, axis=0), variance=np.var(values, axis=0))
            if isinstance(indicator, Headcount):
                line = indicator.line_in(columns)
                return normal_moments.of_shortfall(transform, centre, sd, line, indicator.exponent)
            return normal_moments.of_response(transform, centre, sd)

    def _require_known(self, indicator: Indicator) -> None:
        """The moments here are those of the response itself, and in a linear model those of a shortfall."""
        unit_value = type(indicator).of_unit
        is_response = unit_value is Indicator.of_unit and not indicator.is_of_distribution
        is_shortfall = unit_value is Headcount.of_unit and self.family.is_linear
        if not (is_response or is_shortfall):
            raise NotImplementedError(
                f"The indicator {type(indicator).__name__} must have its moments under a {self.family.name} model in "
                "UnitLaw.moments(), since they are not the response's own."
            )

    def require_valid(self, means: Floats) -> None:
        """`means` are from `moments`."""
        if not self.family.accepts_any_predictor and np.isnan(means).any():
            raise InputError(
                f"Under the {self.family.link} link some units of the population get an impossible mean. Use another "
                "link."
            )

    def _few_errors(self) -> Floats:
        """The means of equal slices of the pool, standardised again."""
        assert self.errors is not None
        slices = np.array_split(self.errors, min(len(self.errors), _MOST_ERRORS))
        means = np.array([part.mean() for part in slices])
        return (means - means.mean()) / means.std()

    def _averaged_mean(self, centre: Floats, extra: Any) -> Floats:
        """E μ(η), for a normal η. It is NaN where a restricting link gives no valid mean.

        The unit's variance is then taken as V(E μ). That is exact for a binary unit, and where `extra` is zero.
        """
        family = self.family
        if family.link == "log":
            mean = np.exp(np.minimum(centre + extra / 2, _LARGEST_LOG_MEAN))
        elif np.any(extra):
            sd = np.sqrt(extra)
            bend_step = _LOGIT_STEP if family.link == "logit" else _SHARP_BEND_STEP
            nodes, weights = normal_grid(min(_NORMAL_STEP, bend_step / np.max(sd)), _NORMAL_REACH)
            mean = sum(weight * family.mean(centre + sd * node) for node, weight in zip(nodes, weights, strict=True))
        else:
            mean = family.mean(centre)
        if family.accepts_any_predictor:
            return mean
        return np.where(family.is_valid_mean(mean) & np.isfinite(mean), mean, np.nan)
