"""Prediction intervals for areas. Equation numbers are those of Erciulescu (2015).

Arrays for the sample have one entry per target. Those for the replicates are replicates by targets.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, warn
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty import cutoffs
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.bootstrap import replicates_for
from glmmsae.uncertainty.link_scale import LinkScale
from glmmsae.uncertainty.protocol import RESAMPLING, TERMS
from glmmsae.uncertainty.replicates import TELESCOPING, Evidence, Level, Plan

_ADVISED_IN_TAILS = 10  # replicates beyond the cutoff, for it to be steady


@dataclass(frozen=True)
class Bounds:
    """The two ends of an interval, for each target."""

    lower: Floats
    upper: Floats
    columns: dict[str, Floats] = field(default_factory=dict)  # further ones for the table


@dataclass(frozen=True)
class Interval:
    """The base of the intervals. A subclass gives `unclipped`, and `plan` if it needs replicates."""

    name: ClassVar[str]  # as `interval=` takes it
    needs: ClassVar[str] = RESAMPLING  # the capability that the problem must have

    def plan(self) -> Plan:
        return Plan()

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        raise NotImplementedError

    def bounds(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        """The interval, cut to the values that the observed units allow, and stretched to hold the estimate."""
        found = self.unclipped(evidence, mse, level)
        limits = evidence.range
        least, most = limits.reachable
        lower = np.minimum(np.maximum(found.lower, least), evidence.estimate)
        upper = np.maximum(np.minimum(found.upper, most), evidence.estimate)
        return Bounds(
            lower=np.clip(lower, limits.low, limits.high),
            upper=np.clip(upper, limits.low, limits.high),
            columns=found.columns,
        )


def warn_if_few(count: int, level: float) -> None:
    """Warns unless at least one of `count` replicates is expected outside the interval."""
    if count * (1 - level) < 1 - cutoffs.RANK_ROUNDING:
        advised = _ADVISED_IN_TAILS / (1 - level)
        warn(
            f"{count} replicates are too few for a {100 * level:g}% interval; use at least {advised:.0f}.",
            UncertaintyWarning,
        )


@dataclass(frozen=True)
class Wald(Interval):
    """The estimate, plus and minus a normal quantile times the root of the MSE (4.55)."""

    name: ClassVar[str] = "wald"

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        if mse is None:
            raise InputError("interval='wald' is built from the MSE, so it cannot go with mse=None.")
        margin = cutoffs.normal(level) * np.sqrt(mse)
        return Bounds(evidence.estimate - margin, evidence.estimate + margin)


@dataclass(frozen=True, kw_only=True)
class _Statistics:
    """The replicates' absolute errors or pivots, sorted down each column."""

    first: Floats  # of level one
    second: Floats | None  # of level two, if the interval uses it
    unit: Floats | float  # what a cutoff is multiplied by to give the sample's margin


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
        return Plan(replicates=True)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        """g⁻¹(g(estimate) ± cutoff × unit). The subclasses differ in their unit and their cutoff."""
        scale = LinkScale(evidence.range, link=self.scale == "link")
        statistics = self._statistics(evidence, scale)
        warn_if_few(len(statistics.first), level)
        margin = self._cutoff(statistics, level) * statistics.unit
        exact = margin == 0
        return Bounds(
            lower=scale.shifted(evidence.estimate, -margin, exact),
            upper=scale.shifted(evidence.estimate, margin, exact),
        )

    @property
    def _is_guarded(self) -> bool:
        return getattr(self, "guarded", False)

    def _statistics(self, evidence: Evidence, scale: LinkScale) -> _Statistics:
        """|g(estimate) - g(truth)| / unit, in each replicate (4.58), (4.62).

        The unit is 1 for a percentile interval. For a pivot it is the root of the analytic MSE, times g'(estimate).
        """
        plan = self.plan()
        replicates = replicates_for(evidence, plan, self.name, any_kind=True)
        remainder = self._beyond_analytic(evidence, replicates.first) if plan.terms else 0.0

        def unit(source: Level | Evidence) -> Floats | float:
            if not plan.terms:
                return 1.0
            variance = available(source.analytic, self.name) + remainder
            if self._is_guarded and source.guard is not None:
                variance = variance + source.guard
            return np.sqrt(variance) * scale.slope(source.estimate)

        def ordered(level: Level) -> Floats:
            distance = np.abs(scale.forward(level.estimate) - scale.forward(level.truth))
            return np.sort(ratio(distance, unit(level)), axis=0)

        second = replicates.second if plan.second else None
        return _Statistics(
            first=ordered(replicates.first),
            second=None if second is None else ordered(second),
            unit=unit(evidence),
        )

    def _beyond_analytic(self, evidence: Evidence, first: Level) -> Floats | float:
        """Without a Taylor MSE, the part of the error that the analytic term lacks. It is taken as constant."""
        if evidence.taylor is not None:
            return 0.0
        excess = first.error**2 - available(first.analytic, self.name)
        return np.maximum(excess.mean(axis=0), 0)

    def _bootstrap_cutoff(self, statistics: _Statistics, level: float) -> Floats:
        return cutoffs.quantile(statistics.first, level)

    def _cutoff(self, statistics: _Statistics, level: float) -> Floats:
        least = cutoffs.normal(level) if self._is_guarded else 0.0
        return np.maximum(self._bootstrap_cutoff(statistics, level), least)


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
        return Plan(replicates=True, terms=True)


@dataclass(frozen=True, kw_only=True)
class _TwoLevels(Percentile):
    """`calibration` is "fast", or one of appendix B's: "averaging" or "local"."""

    calibration: str = "fast"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("calibration", self.calibration, cutoffs.CALIBRATIONS)

    def _bootstrap_cutoff(self, statistics: _Statistics, level: float) -> Floats:
        assert statistics.second is not None
        return cutoffs.CALIBRATIONS[self.calibration](statistics.first, statistics.second, level)


@dataclass(frozen=True)
class DoublePercentile(_TwoLevels):
    """The percentile interval, calibrated by a second level (4.60)."""

    name: ClassVar[str] = "double_percentile"

    def plan(self) -> Plan:
        return Plan(replicates=True, second=TELESCOPING)


@dataclass(frozen=True)
class DoublePivot(_TwoLevels):
    """The pivot interval, calibrated by a second level (4.63)."""

    guarded: bool = True
    name: ClassVar[str] = "double_pivot"
    needs: ClassVar[str] = TERMS

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True, second=TELESCOPING)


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
        if self.double:
            return DoublePivot(guarded=self.guarded)
        return Pivot(guarded=self.guarded)

    def unclipped(self, evidence: Evidence, mse: Floats | None, level: float) -> Bounds:
        pivot = self._pivot()
        statistics = pivot._statistics(evidence, LinkScale(evidence.range, link=False))
        warn_if_few(len(statistics.first), max(cutoffs.STUDENT_LEVELS))
        at_levels = np.array([pivot._cutoff(statistics, each) for each in cutoffs.STUDENT_LEVELS])
        multiplier, df = cutoffs.student_fit(at_levels)
        margin = cutoffs.student(df, level) * multiplier * statistics.unit
        return Bounds(
            lower=evidence.estimate - margin,
            upper=evidence.estimate + margin,
            columns={"scale": multiplier * statistics.unit, "df": df},
        )
