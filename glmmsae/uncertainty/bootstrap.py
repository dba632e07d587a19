"""Bootstrap MSEs. Equation numbers are those of Erciulescu (2015)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, require_integer
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty.analytic import Linearised, available
from glmmsae.uncertainty.method import MSE, Method, not_negative, standard_error
from glmmsae.uncertainty.replicates import INDEPENDENT, TELESCOPING, Evidence, Plan, Replicates


def replicates_for(evidence: Evidence, plan: Plan, name: str, any_kind: bool = False) -> Replicates:
    """The evidence's replicates, if they are the ones that `plan` asks for."""
    found = evidence.replicates
    if found is None or (plan.terms and found.first.analytic is None):
        raise InputError(f"This result has no replicates that suit {name!r}. Pass it to small_area().")
    same = found.kind == plan.second and plan.second_size in (1, found.second_size)
    if plan.second and not (found.second is not None if any_kind else same):
        raise InputError(f"This result lacks the second-level replicates that {name!r} needs. Pass it to small_area().")
    return found


@dataclass(frozen=True)
class Bootstrap(Method):
    """The mean squared error of the replicates (4.29)."""

    name: ClassVar[str] = "bootstrap"

    def plan(self) -> Plan:
        return Plan(True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        squares = replicates_for(evidence, self.plan(), self.name).first.error ** 2
        return MSE(squares.mean(axis=0), standard_error(squares))


@dataclass(frozen=True, kw_only=True)
class _Double(Method):
    """`bounds` keep the result between these multiples of the level-one MSE (3.19); None lifts them."""

    bounds: tuple[float, float] | None = (0.83, 1.60)

    def __post_init__(self) -> None:
        if self.bounds is not None and not (
            np.shape(self.bounds) == (2,) and 0 <= self.bounds[0] <= 1 <= self.bounds[1]
        ):
            raise InputError(f"bounds must be None or a pair with 0 <= low <= 1 <= high; got {self.bounds!r}.")

    def from_evidence(self, evidence: Evidence) -> MSE:
        plan = self.plan()
        found = replicates_for(evidence, plan, self.name)
        assert found.second is not None
        first = found.first.error**2
        second = found.second_mean if plan.second_size > 1 and found.second_mean is not None else found.second.error**2
        paired = found.kind == TELESCOPING and found.second is not found.first
        terms = 2 * (np.roll(first, -1, axis=0) if paired else first) - second
        values, level_one = terms.mean(axis=0), first.mean(axis=0)
        if self.bounds is not None:
            values = np.clip(values, self.bounds[0] * level_one, self.bounds[1] * level_one)
        return MSE(not_negative(values, level_one, self.name, "the level-one MSE"), standard_error(terms, paired))


@dataclass(frozen=True)
class DoubleBootstrap(_Double):
    """The classic double bootstrap (4.30), with `second_level` samples from each replicate's fit."""

    second_level: int = 10
    name: ClassVar[str] = "double_bootstrap"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "second_level", require_integer("second_level", self.second_level, 1, 10_000))

    def plan(self) -> Plan:
        return Plan(True, second=INDEPENDENT, second_size=self.second_level)


@dataclass(frozen=True)
class FastDouble(_Double):
    """One second-level sample for each replicate (4.31)."""

    name: ClassVar[str] = "fast_double"

    def plan(self) -> Plan:
        return Plan(True, second=INDEPENDENT)


@dataclass(frozen=True)
class Telescoping(_Double):
    """The fast double bootstrap with common random numbers across its levels (4.32)."""

    name: ClassVar[str] = "telescoping"

    def plan(self) -> Plan:
        return Plan(True, second=TELESCOPING)


@dataclass(frozen=True)
class BootstrapTaylor(Linearised):
    """The level-one MSE, less the bias that the Taylor MSE shows in the replicates (4.34)."""

    name: ClassVar[str] = "bootstrap_taylor"

    def plan(self) -> Plan:
        return Plan(True, terms=True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        plan = self.plan()
        found, taylor = replicates_for(evidence, plan, self.name), available(evidence.taylor, self.name)
        squares, first = found.first.error**2, available(found.first.analytic, self.name)
        bias, paired = first - taylor, False
        if plan.second and found.second is not None:
            # The bias, corrected for its own bias: (4.36) and (4.38).
            paired = found.kind == TELESCOPING and found.second is not found.first
            second = available(found.second.analytic, self.name)
            bias = bias if found.second is found.first else 2 * bias - (second - first)
        terms = squares - bias
        values = not_negative(terms.mean(axis=0), squares.mean(axis=0), self.name, "the level-one MSE")
        return MSE(values, standard_error(terms, paired))


@dataclass(frozen=True)
class FastDoubleTaylor(BootstrapTaylor):
    """The Taylor correction, itself corrected by a second level (4.36)."""

    name: ClassVar[str] = "fast_double_taylor"

    def plan(self) -> Plan:
        return Plan(True, terms=True, second=INDEPENDENT)


@dataclass(frozen=True)
class TelescopingTaylor(BootstrapTaylor):
    """The same with common random numbers (4.38)."""

    name: ClassVar[str] = "telescoping_taylor"

    def plan(self) -> Plan:
        return Plan(True, terms=True, second=TELESCOPING)


def best_second_level(found: Replicates) -> Floats | None:
    """The second-level size that gives the least simulation variance for a fixed number of fits (3.23)."""
    if found.second_mean is None or found.second_variance is None:
        return None
    within = found.second_variance.mean(axis=0)
    between = (2 * found.first.error**2 - found.second_mean).var(axis=0, ddof=1) - within / found.second_size
    return np.sqrt(ratio(within, np.maximum(between, 0), np.nan))
