"""The base of the MSE methods, and the guard against a negative MSE."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, warn
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.protocol import RESAMPLING, Problem
from glmmsae.uncertainty.replicates import Evidence, Plan
from glmmsae.uncertainty.runner import Runner

_ROUNDING = 1e-12  # relative: a fully observed area's zero can come out as minus a rounding error
_LEAST_VARIANCE_SHARE = 0.25  # a noisy covariance between neighbours may at most halve a standard error


@dataclass(frozen=True)
class MSE:
    """What a method found."""

    values: Floats  # per target
    monte_carlo_se: Floats | None = None  # of the values, where they are means over replicates
    counts: tuple[int, int] | None = None  # failed and boundary fits, where a method runs fits of its own


@dataclass(frozen=True)
class Method:
    """A subclass gives `from_evidence` if the shared replicates are enough for it, and otherwise `compute`."""

    name: ClassVar[str]  # as `mse=` takes it
    needs: ClassVar[str] = RESAMPLING  # the capability that the problem must have

    def plan(self) -> Plan:
        """The shared replicates that it needs."""
        return Plan()

    def check_size(self, problem: Problem) -> None:
        """Refuses, before any work, what is past a limit."""

    def from_evidence(self, evidence: Evidence) -> MSE:
        """The MSE without any new fit, so that a stored or derived result can give it too."""
        raise InputError(f"mse={self.name!r} needs fits of its own. Pass it to small_area().")

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        """The MSE, with the problem at hand for further fits."""
        return self.from_evidence(evidence)


def not_negative(values: Floats, fallback: Floats, name: str, replacement: str) -> Floats:
    """A bias correction can overshoot. `fallback` then stands in, and a warning calls it `replacement`."""
    negative = values < -_ROUNDING * np.abs(fallback)
    if negative.any():
        warn(
            f"The {name} MSE is negative for {negative.sum()} estimate(s); {replacement} is used there.",
            UncertaintyWarning,
        )
    return np.where(negative, fallback, np.maximum(values, 0.0))


def standard_error(terms: Floats, neighbours_correlated: bool = False) -> Floats:
    """Of the mean of the rows of `terms`, which is replicates by targets.

    With d_k a row less the mean, it is √(Σ d_k² / (B (B - 1))). Telescoping makes neighbouring rows share random
    numbers, cyclically, which adds 2 Σ d_k d_(k-1) to the sum.
    """
    count = len(terms)
    centred = terms - terms.mean(axis=0)
    squares = np.einsum("kt,kt->t", centred, centred)
    if neighbours_correlated:
        products = np.einsum("kt,kt->t", centred, np.roll(centred, 1, axis=0))
        squares = np.maximum(squares + 2 * products, _LEAST_VARIANCE_SHARE * squares)
    return np.sqrt(squares / (count * max(count - 1, 1)))
