"""Prediction intervals for areas. Equation numbers are those of Erciulescu (2015)."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, warn
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty import cutoffs
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.bootstrap import replicates_for
from glmmsae.uncertainty.protocol import RESAMPLING, TERMS, Range
from glmmsae.uncertainty.replicates import TELESCOPING, Evidence, Level, Plan


@dataclass(frozen=True)
class Bounds:
    lower: Floats
    upper: Floats
    columns: dict[str, Floats] = field(default_factory=dict)


class LinkScale:
    """The logit or log that opens a target's range to the whole line; with `link` false, the identity.

    The range is widened by half a count, since a finite population's mean can be exactly zero.
    """

    def __init__(self, bounds: Range, link: bool) -> None:
        self.below = np.isfinite(bounds.low) & (bounds.high > bounds.low) & link
        self.above = np.isfinite(bounds.high) & self.below
        self.low = np.where(self.below, bounds.low - bounds.grain / 2, 0.0)
        self.high = np.where(self.above, bounds.high + bounds.grain / 2, 0.0)

    def _gaps(self, values: Floats) -> tuple[Floats, Floats]:
        return np.where(self.below, np.maximum(values - self.low, 1e-100), 1.0), np.where(
            self.above, np.maximum(self.high - values, 1e-100), 1.0
        )

    def forward(self, values: Floats) -> Floats:
        return np.where(self.below, np.log(np.divide(*self._gaps(values))), values) if self.below.any() else values

    def slope(self, values: Floats) -> Floats | float:
        if not self.below.any():
            return 1.0
        rise, room = self._gaps(values)
        return 1 / rise + self.above / room

    def inverse(self, values: Floats) -> Floats:
        opened = np.where(self.above, (self.high - self.low) * special.expit(values), np.exp(np.minimum(values, 700)))
        return np.where(self.below, self.low + opened, values)


@dataclass(frozen=True)
class Interval:
    name: ClassVar[str]
    needs: ClassVar[str] = RESAMPLING

    def plan(self) -> Plan:
        return Plan()

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        raise NotImplementedError

    def bounds(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        found, estimate, limits = self.unclipped(evidence, mse, level), evidence.estimate, evidence.range
        least, most = limits.attainable or (limits.low, limits.high)
        lower, upper = (
            np.minimum(np.maximum(found.lower, least), estimate),
            np.maximum(np.minimum(found.upper, most), estimate),
        )
        return Bounds(np.clip(lower, limits.low, limits.high), np.clip(upper, limits.low, limits.high), found.columns)


@dataclass(frozen=True)
class Wald(Interval):
    """The estimate, plus and minus a normal quantile times the root of the MSE."""

    name: ClassVar[str] = "wald"

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        if mse is None:
            raise InputError("interval='wald' is built from the MSE, so it cannot go with mse=None.")
        margin = special.ndtri((1 + level) / 2) * np.sqrt(mse)
        return Bounds(evidence.estimate - margin, evidence.estimate + margin)


@dataclass(frozen=True)
class Percentile(Interval):
    """The estimate, plus and minus a quantile of the replicates' absolute errors (4.56).

    With `scale="link"` errors are measured on the logit or log scale, where the quantity's range calls for one.
    """

    scale: str = "response"
    name: ClassVar[str] = "percentile"

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("response", "link"))

    def plan(self) -> Plan:
        return Plan(True)

    @property
    def _is_guarded(self) -> bool:
        return getattr(self, "guarded", False)

    def _bootstrap_cutoff(self, ordered: list[Floats], level: float) -> Floats:
        return cutoffs.quantile(ordered[0], level)

    def _cutoff(self, ordered: list[Floats], level: float) -> Floats:
        return np.maximum(self._bootstrap_cutoff(ordered, level), special.ndtri((1 + level) / 2) * self._is_guarded)

    def _statistics(self, evidence: Evidence, scale: LinkScale) -> tuple[list[Floats], Floats | float]:
        """Each level's sorted absolute statistics, and what a cutoff must be multiplied by."""
        plan = self.plan()
        found = replicates_for(evidence, plan, self.name, any_kind=True)
        remainder: Floats | float = 0.0
        if plan.terms and evidence.taylor is None:
            # Without a Taylor MSE, the part of the error that the analytic term lacks is taken as constant.
            remainder = np.maximum((found.first.error**2 - available(found.first.analytic, self.name)).mean(axis=0), 0)

        def unit(source: Level | Evidence) -> Floats | float:
            if not plan.terms:
                return 1.0
            guard = source.guard if self._is_guarded and source.guard is not None else 0.0
            return np.sqrt(available(source.analytic, self.name) + remainder + guard) * scale.slope(source.estimate)

        def ordered(level: Level) -> Floats:
            distance = np.abs(scale.forward(level.estimate) - scale.forward(level.truth))
            return np.sort(ratio(distance, unit(level)), axis=0)

        levels = [found.first, found.second] if plan.second and found.second else [found.first]
        return [ordered(level) for level in levels], unit(evidence)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        scale = LinkScale(evidence.range, self.scale == "link")
        ordered, unit = self._statistics(evidence, scale)
        warn_if_few(len(ordered[0]), level)
        centre, margin = scale.forward(evidence.estimate), self._cutoff(ordered, level) * unit
        exact = margin == 0
        lower, upper = (np.where(exact, evidence.estimate, scale.inverse(centre + sign * margin)) for sign in (-1, 1))
        return Bounds(lower, upper)


def warn_if_few(count: int, level: float) -> None:
    if count * (1 - level) < 1 - 1e-9:
        warn(
            f"{count} replicates are too few for a {100 * level:g}% interval; use at least {10 / (1 - level):.0f}.",
            UncertaintyWarning,
        )


@dataclass(frozen=True)
class Pivot(Percentile):
    """The bootstrap of the error divided by the root of the Taylor MSE (4.59).

    When the area variance is estimated near zero, replicates drawn from it understate the error. `guarded` therefore
    takes the MSE at a variance lifted off zero, and never lets the cutoff fall below the normal one. The paper's
    interval is `Pivot(guarded=False)`.
    """

    guarded: bool = True
    name: ClassVar[str] = "pivot"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(True, terms=True)


@dataclass(frozen=True, kw_only=True)
class _Calibrated(Percentile):
    """`calibration` is "fast", or one of appendix B's: "averaging" or "local"."""

    calibration: str = "fast"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("calibration", self.calibration, cutoffs.CALIBRATIONS)

    def _bootstrap_cutoff(self, ordered: list[Floats], level: float) -> Floats:
        return cutoffs.calibrated(ordered[0], ordered[1], level, self.calibration)


@dataclass(frozen=True)
class DoublePercentile(_Calibrated):
    """The percentile interval, calibrated by a second level (4.60)."""

    name: ClassVar[str] = "double_percentile"

    def plan(self) -> Plan:
        return Plan(True, second=TELESCOPING)


@dataclass(frozen=True)
class DoublePivot(_Calibrated):
    """The pivot interval, calibrated by a second level (4.63)."""

    guarded: bool = True
    name: ClassVar[str] = "double_pivot"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(True, terms=True, second=TELESCOPING)


@dataclass(frozen=True)
class Student(Interval):
    """A t distribution fitted to the pivot's cutoffs (4.68), or with `double`, to the calibrated ones (4.70).

    It adds the columns `scale` and `df`: the interval at any level is estimate +- scale * t(df).
    """

    double: bool = False
    guarded: bool = True
    name: ClassVar[str] = "student"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return self._pivot().plan()

    def _pivot(self) -> Percentile:
        return (DoublePivot if self.double else Pivot)(guarded=self.guarded)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        pivot = self._pivot()
        ordered, unit = pivot._statistics(evidence, LinkScale(evidence.range, False))
        warn_if_few(len(ordered[0]), cutoffs.STUDENT_LEVELS[-1])
        multiplier, df = cutoffs.student_fit(
            np.array([pivot._cutoff(ordered, each) for each in cutoffs.STUDENT_LEVELS])
        )
        margin = special.stdtrit(df, (1 + level) / 2) * multiplier * unit
        return Bounds(evidence.estimate - margin, evidence.estimate + margin, {"scale": multiplier * unit, "df": df})
