"""The base of the MSE methods, and the guard against a negative MSE."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, warn
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.protocol import RESAMPLING, Problem
from glmmsae.uncertainty.replicates import Evidence, Plan
from glmmsae.uncertainty.runner import Runner


@dataclass(frozen=True)
class MSE:
    values: Floats
    monte_carlo_se: Floats | None = None
    counts: tuple[int, int] | None = None  # failed and boundary fits, where a method runs fits of its own


@dataclass(frozen=True)
class Method:
    name: ClassVar[str]
    needs: ClassVar[str] = RESAMPLING

    def plan(self) -> Plan:
        return Plan()

    def check_size(self, problem: Problem) -> None:
        """Refuses, before any work, what is past a limit."""

    def from_evidence(self, evidence: Evidence) -> MSE:
        raise InputError(f"mse={self.name!r} needs fits of its own. Pass it to small_area().")

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        return self.from_evidence(evidence)


def not_negative(values: Floats, fallback: Floats, name: str, replacement: str) -> Floats:
    # A fully observed area's zero can come out as minus a rounding error.
    negative = values < -1e-12 * np.abs(fallback)
    if negative.any():
        warn(
            f"The {name} MSE is negative for {negative.sum()} estimate(s); {replacement} is used there.",
            UncertaintyWarning,
        )
    return np.where(negative, fallback, np.maximum(values, 0.0))


def standard_error(terms: Floats, neighbours_correlated: bool = False) -> Floats:
    """Of the mean of the rows."""
    centred = terms - terms.mean(axis=0)
    variance = np.einsum("kt,kt->t", centred, centred)
    if neighbours_correlated:
        variance = np.maximum(variance + 2 * np.einsum("kt,kt->t", centred, np.roll(centred, 1, axis=0)), variance / 4)
    return np.sqrt(variance / (len(terms) * max(len(terms) - 1, 1)))
