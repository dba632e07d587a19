"""Bootstrap MSEs. Equation numbers are those of Erciulescu (2015).

For one target, α*_k is the squared error of replicate k, and α**_k that of a sample drawn from replicate k's own fit.
A, A*_k and A**_k are the Taylor MSEs of the sample and of those two. Arrays are replicates by targets.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, require_integer
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty.analytic import Linearised, available
from glmmsae.uncertainty.method import MSE, Method, not_negative, standard_error
from glmmsae.uncertainty.replicates import INDEPENDENT, TELESCOPING, Evidence, Plan, Replicates

_LEVEL_ONE = "the level-one MSE"  # what replaces a negative one
_LARGEST_SECOND_LEVEL = 10_000  # far past any use, so a larger one is a slip


def replicates_for(evidence: Evidence, plan: Plan, name: str, any_kind: bool = False) -> Replicates:
    """The evidence's replicates, if they are the ones that `plan` asks for. With `any_kind`, any second level does."""
    found = evidence.replicates
    if found is None or (plan.terms and found.first.analytic is None):
        raise InputError(f"This result has no replicates that suit {name!r}. Pass it to small_area().")
    if plan.second is None:
        return found
    as_planned = found.kind == plan.second and plan.second_size in (1, found.second_size)
    suitable = found.second is not None if any_kind else as_planned
    if not suitable:
        raise InputError(f"This result lacks the second-level replicates that {name!r} needs. Pass it to small_area().")
    return found


@dataclass(frozen=True)
class Bootstrap(Method):
    """The mean squared error of the replicates (4.29)."""

    name: ClassVar[str] = "bootstrap"

    def plan(self) -> Plan:
        return Plan(replicates=True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        squared_errors = replicates_for(evidence, self.plan(), self.name).first.error ** 2
        return MSE(squared_errors.mean(axis=0), standard_error(squared_errors))


@dataclass(frozen=True, kw_only=True)
class _Double(Method):
    """`bounds` keep the result between these multiples of the level-one MSE (3.19); None lifts them."""

    bounds: tuple[float, float] | None = (0.83, 1.60)

    def __post_init__(self) -> None:
        if self.bounds is None:
            return
        is_pair = np.shape(self.bounds) == (2,)
        if not (is_pair and 0 <= self.bounds[0] <= 1 <= self.bounds[1]):
            raise InputError(f"bounds must be None or a pair with 0 <= low <= 1 <= high; got {self.bounds!r}.")

    def from_evidence(self, evidence: Evidence) -> MSE:
        """The mean of 2 α*_k - α**_k (4.30) to (4.32).

        Level two falls short of level one by about as much as level one falls short of the true MSE.
        """
        plan = self.plan()
        replicates = replicates_for(evidence, plan, self.name)
        assert replicates.second is not None
        first = replicates.first.error**2
        level_one = first.mean(axis=0)
        if plan.second_size > 1 and replicates.second_mean is not None:
            second = replicates.second_mean
        else:
            second = replicates.second.error**2
        if replicates.telescoped:
            # The mean stays the same. Each term now holds the two errors that share their random numbers.
            first = np.roll(first, -1, axis=0)
        terms = 2 * first - second
        values = terms.mean(axis=0)
        if self.bounds is not None:
            least, most = self.bounds
            values = np.clip(values, least * level_one, most * level_one)
        values = not_negative(values, level_one, self.name, _LEVEL_ONE)
        return MSE(values, standard_error(terms, neighbours_correlated=replicates.telescoped))


@dataclass(frozen=True)
class DoubleBootstrap(_Double):
    """The classic double bootstrap (4.30), with `second_level` samples from each replicate's fit."""

    second_level: int = 10
    name: ClassVar[str] = "double_bootstrap"

    def __post_init__(self) -> None:
        super().__post_init__()
        size = require_integer("second_level", self.second_level, 1, _LARGEST_SECOND_LEVEL)
        object.__setattr__(self, "second_level", size)

    def plan(self) -> Plan:
        return Plan(replicates=True, second=INDEPENDENT, second_size=self.second_level)


@dataclass(frozen=True)
class FastDouble(_Double):
    """One second-level sample for each replicate (4.31)."""

    name: ClassVar[str] = "fast_double"

    def plan(self) -> Plan:
        return Plan(replicates=True, second=INDEPENDENT)


@dataclass(frozen=True)
class Telescoping(_Double):
    """The fast double bootstrap with common random numbers across its levels (4.32)."""

    name: ClassVar[str] = "telescoping"

    def plan(self) -> Plan:
        return Plan(replicates=True, second=TELESCOPING)


@dataclass(frozen=True)
class BootstrapTaylor(Linearised):
    """The level-one MSE, less the bias that the Taylor MSE shows in the replicates (4.34)."""

    name: ClassVar[str] = "bootstrap_taylor"

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True)

    def from_evidence(self, evidence: Evidence) -> MSE:
        """The mean of α*_k - Δ_k, with the bias Δ_k = A*_k - A (4.33).

        A second level corrects the bias for its own bias: Δ_k = 2 (A*_k - A) - (A**_k - A*_k) (4.35), (4.37).
        """
        plan = self.plan()
        replicates = replicates_for(evidence, plan, self.name)
        taylor = available(evidence.taylor, self.name)
        first_taylor = available(replicates.first.analytic, self.name)
        bias = first_taylor - taylor
        second = replicates.second if plan.second else None
        if second is not None and second is not replicates.first:
            second_bias = available(second.analytic, self.name) - first_taylor
            bias = 2 * bias - second_bias
        squared_errors = replicates.first.error**2
        terms = squared_errors - bias
        values = not_negative(terms.mean(axis=0), squared_errors.mean(axis=0), self.name, _LEVEL_ONE)
        telescoped = second is not None and replicates.telescoped
        return MSE(values, standard_error(terms, neighbours_correlated=telescoped))


@dataclass(frozen=True)
class FastDoubleTaylor(BootstrapTaylor):
    """The Taylor correction, itself corrected by a second level (4.36)."""

    name: ClassVar[str] = "fast_double_taylor"

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True, second=INDEPENDENT)


@dataclass(frozen=True)
class TelescopingTaylor(BootstrapTaylor):
    """The same with common random numbers (4.38)."""

    name: ClassVar[str] = "telescoping_taylor"

    def plan(self) -> Plan:
        return Plan(replicates=True, terms=True, second=TELESCOPING)


def best_second_level(replicates: Replicates) -> Floats | None:
    """For each target, the second-level size that gives the least simulation variance for a fixed number of fits.

    A term 2 α*_k - mean of α**_k has the variance `between + within / B2`, and costs 1 + B2 fits. The product of the
    two is least at B2 = √(within / between) (3.23).
    """
    if replicates.second_mean is None or replicates.second_variance is None:
        return None
    within = replicates.second_variance.mean(axis=0)
    terms = 2 * replicates.first.error**2 - replicates.second_mean
    between = terms.var(axis=0, ddof=1) - within / replicates.second_size
    return np.sqrt(ratio(within, np.maximum(between, 0), np.nan))
