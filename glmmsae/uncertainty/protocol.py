"""What a model and population pair must offer for every resampling method to work on it.

Everything is batched: arrays have a leading axis with one entry per replicate, or one for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.workers import Workers

Streams = Sequence[np.random.Generator]

# Capabilities. Each MSE method and interval names the one that it needs.
RESAMPLING = "resampling"
TERMS = "terms"  # the best predictor's own error variance
PERTURBABLE = "perturbable"  # the same, at parameters that keep their meaning when one is moved
TAYLOR = "taylor"
CONDITIONAL_TAYLOR = "conditional_taylor"  # the Taylor MSE follows each area's own data, so it needs no calibration
RESIDUALS = "residuals"  # replicates can be drawn from the residuals
FAY_HERRIOT = "fay_herriot"
LINEAR_FAY_HERRIOT = "linear_fay_herriot"


@dataclass(frozen=True)
class Estimates:
    values: Floats
    failed: Bools
    boundary: Bools
    covariates: Any = None  # the parameters of the covariates' own model, if there is one

    def with_values(self, values: Floats) -> "Estimates":
        flags = np.zeros(len(values), dtype=bool)
        return replace(self, values=values, failed=flags, boundary=flags)


@dataclass(frozen=True)
class Predictions:
    """Replicates by targets. A target is one indicator in one area."""

    estimate: Floats
    truth: Floats | None = None
    leading: Floats | None = None  # g1: the error if the parameters were known
    naive: Floats | None = None  # g1 + g2
    taylor: Floats | None = None
    guard: Floats | None = None  # how much g1 rises at the guarded variance
    own: Floats | None = None  # the guarded error variance given the area's own data, where the terms above are not

    @property
    def error(self) -> Floats:
        assert self.truth is not None
        return self.estimate - self.truth

    @property
    def analytic(self) -> Floats | None:
        """The best analytic MSE that there is."""
        return self.naive if self.taylor is None else self.taylor


@dataclass(frozen=True, kw_only=True)
class SampleSide:
    """What a sample says by itself. Replicates by targets."""

    direct: Floats
    direct_variance: Floats | None = None
    observed: Floats | None = None  # the part of a target that is known, where sampled units keep their values


@dataclass(frozen=True)
class Range:
    """The values that each target can take. `grain` is the step between the values of a count's mean, or zero."""

    low: Floats
    high: Floats
    grain: Floats
    attainable: tuple[Floats, Floats] | None = None  # narrower, given the observed units; replicates have their own


class Deferred(ABC):
    """Predictions that wait for a pass over a large census."""

    nbytes: int


class Problem(ABC):
    sample: Any  # the observed data, as a batch of one
    fitted: Estimates
    range: Range
    capabilities: frozenset[str]
    sampled: Ints  # the areas that a jackknife leaves out in turn
    lower_bounds: Floats  # of the parameters
    block_size: int
    floor: float = 0.0
    at_floor: bool = False
    difference_step: float = 0.02  # in standard errors, for derivatives of `leading_at`

    @abstractmethod
    def simulate(self, parameters: Estimates, streams: Streams) -> Any:
        """One sample, with its true area values, from each stream."""

    @abstractmethod
    def estimate(self, samples: Any) -> Estimates:
        """A failed fit is flagged, and holds finite stand-in values."""

    @abstractmethod
    def leave_out(self, areas: Ints) -> Estimates:
        """Fits to the observed data, each without one area."""

    @abstractmethod
    def predict(self, samples: Any, estimates: Estimates, terms: bool) -> Predictions | Deferred:
        """With `terms`, the analytic MSE terms too."""

    def sample_side(self, samples: Any, with_variance: bool) -> SampleSide | None:
        return None

    def resampling_residuals(self) -> "Problem":
        raise NotImplementedError("This problem has no residuals to draw from.")

    def resolve(self, pending: Sequence[Any], workers: Workers) -> list[Predictions]:
        raise NotImplementedError("This problem never defers its predictions.")

    def leading_at(self, values: Floats) -> Predictions | Deferred:
        """M1 of Lahiri et al. (2007, 4.1) at other parameter values, in `leading`. By default, given the sample."""
        return self.predict(self.sample, self.fitted.with_values(values), True)

    def own_leading(self, values: Floats) -> Floats | None:
        """M1 of target i at values[i], if that can be had for less than `leading_at` of every row."""
        return None

    def analytic_moments(self) -> tuple[Floats, Floats, Floats] | None:
        """The estimates' bias and covariance, and M2 of Lahiri et al. (2007, 4.1), if there are formulas."""
        return None

    def jackknife_fallback(self, variance_of_estimate: Floats) -> Floats:
        """A positive stand-in for a jackknife's bias correction, given each parameter's jackknife variance."""
        return np.zeros(len(self.range.low))

    def without_floor(self) -> "Problem":
        """The problem as the area-level papers resample it."""
        return self


def lifted_variance(variance: Floats, variance_of_estimate: Floats) -> Floats:
    """A smooth floor: half a standard error when the estimate is zero, and close to the estimate when that is clear of
    zero."""
    return (variance + np.sqrt(variance**2 + variance_of_estimate)) / 2


def guarded_variance(variance: Floats, variance_of_estimate: Floats) -> Floats:
    """The same for the pivot interval, rising to a whole standard error at zero."""
    return lifted_variance(variance, 4 * variance_of_estimate)


def variance_of_variance(rates: Floats, spent: int) -> Floats:
    """Of the estimate of an area variance, from each area's 1 / (area variance + sampling variance) on the last axis.

    A few very exact areas would make it tiny at a variance of zero, although the `spent` coefficients can fit them
    exactly. So none counts for more than four times the typical exact one.
    """
    m = rates.shape[-1]
    rank = m - 1 - min(max(spent + 1, m // 10), m // 2)
    typical = np.partition(rates, rank, axis=-1)[..., rank, None]
    return 2 / np.maximum((np.minimum(rates, np.where(typical > 0, 4 * typical, np.inf)) ** 2).sum(axis=-1), 1e-300)


def block_size_for(n_rows: int) -> int:
    """Depends on the data alone, so that results do not depend on the number of workers."""
    return int(np.clip(200_000 // max(n_rows, 1), 1 if n_rows > 2_000_000 else 4, 50))


def rows_of(values: Floats, count: int) -> Floats:
    """A batch of one, or of `count`, as a batch of `count`."""
    return np.broadcast_to(values, (count, *values.shape[1:]))
