"""What a model and population pair must offer for every resampling method to work on it.

Everything is batched: arrays have a leading axis with one entry per replicate, or one for all. A target is one
indicator in one area. The terms of an analytic MSE have their usual names: g1 is the error if the parameters were
known, g2 what the estimated coefficients add, and g3 what the estimated variances add.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.workers import Workers

Streams = Sequence[np.random.Generator]  # one for each replicate

# Capabilities. Each MSE method and interval names the one that it needs.
RESAMPLING = "resampling"  # samples can be drawn and fitted again
TERMS = "terms"  # the best predictor's own error variance
PERTURBABLE = "perturbable"  # the same, at parameters that keep their meaning when one is moved
TAYLOR = "taylor"  # a second-order MSE
CONDITIONAL_TAYLOR = "conditional_taylor"  # the Taylor MSE follows each area's own data, so it needs no calibration
RESIDUALS = "residuals"  # replicates can be drawn from the residuals
FAY_HERRIOT = "fay_herriot"  # independent areas with one variance, as the area-level papers assume
LINEAR_FAY_HERRIOT = "linear_fay_herriot"  # the same, where the target is the area's value on the model's scale

_EXACT_AREAS_SHARE = 10  # one area in this many may be far more exact than the typical exact one
_LARGEST_OVER_TYPICAL = 4  # how many typical exact areas' rates one area's may count for
_LEAST_INFORMATION = 1e-300  # keeps the variance finite where no area has any

_ROWS_PER_BLOCK = 200_000  # over all of a block's replicates: enough to outweigh Python's cost per call
_LARGEST_BLOCK = 50  # leaves blocks for several workers
_SMALLEST_BLOCK = 4  # still shares the cost of setting a block up
_ROWS_FITTED_SINGLY = 2_000_000  # past this, several copies of the sample take too much memory


@dataclass(frozen=True)
class Estimates:
    """The fits to a batch of samples."""

    values: Floats  # replicates by parameters
    failed: Bools  # the replicate has no finite fit
    boundary: Bools  # it has a variance of zero
    covariates: Any = None  # the parameters of the covariates' own model, if there is one

    def with_values(self, values: Floats) -> "Estimates":
        """Sound fits at these parameters."""
        flags = np.zeros(len(values), dtype=bool)
        return replace(self, values=values, failed=flags, boundary=flags)


@dataclass(frozen=True)
class Predictions:
    """Replicates by targets."""

    estimate: Floats  # from the sample and its fit
    truth: Floats | None = None  # known for a simulated sample
    leading: Floats | None = None  # g1: the error if the parameters were known
    naive: Floats | None = None  # g1 + g2
    taylor: Floats | None = None  # the second-order MSE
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

    direct: Floats  # the direct estimate
    direct_variance: Floats | None = None  # its estimated variance
    observed: Floats | None = None  # the part of a target that is known, where sampled units keep their values


@dataclass(frozen=True)
class Range:
    """The values that each target can take."""

    low: Floats  # perhaps minus infinity
    high: Floats  # perhaps infinity
    grain: Floats  # the step between the values of a count's mean, or zero
    attainable: tuple[Floats, Floats] | None = None  # narrower, given the observed units; replicates have their own

    @property
    def reachable(self) -> tuple[Floats, Floats]:
        """The least and the most that each target can be, given whatever was observed."""
        return self.attainable or (self.low, self.high)


class Deferred(ABC):
    """Predictions that wait for a pass over a large census."""

    nbytes: int  # the memory that they hold meanwhile


class Problem(ABC):
    """A model and a population: something that can simulate a sample, fit it again and predict every target."""

    sample: Any  # the observed data, as a batch of one
    fitted: Estimates  # the fit to it
    range: Range  # of the targets
    capabilities: frozenset[str]  # of those above
    sampled: Ints  # the areas that a jackknife leaves out in turn
    lower_bounds: Floats  # of the parameters
    block_size: int  # replicates in a batch
    floor: float = 0.0  # the least area variance that replicates are drawn from
    at_floor: bool = False  # the fit's own variance is no larger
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
        """The samples' direct estimates, if the problem has any."""
        return None

    def resampling_residuals(self) -> "Problem":
        """The problem with replicates that are drawn from its residuals."""
        raise NotImplementedError("This problem has no residuals to draw from.")

    def resolve(self, pending: Sequence[Any], workers: Workers) -> list[Predictions]:
        """The deferred predictions, in order, from one pass over the census."""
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
    """(σ² + √(σ⁴ + V)) / 2, for an estimate σ² whose own variance is V.

    It is a smooth floor: half a standard error when the estimate is zero, and close to the estimate when that is clear
    of zero.
    """
    return (variance + np.sqrt(variance**2 + variance_of_estimate)) / 2


def guarded_variance(variance: Floats, variance_of_estimate: Floats) -> Floats:
    """(σ² + √(σ⁴ + 4V)) / 2, which rises to a whole standard error at zero.

    The calibrated MSE and interval, and the pivot interval, take the posterior variance here.
    """
    return lifted_variance(variance, 4 * variance_of_estimate)


def variance_of_variance(rates: Floats, spent: int) -> Floats:
    """V = 2 / Σ rate², the inverse of the information on an area variance.

    `rates` holds each area's 1 / (area variance + sampling variance) on its last axis, which the result lacks.

    A few very exact areas would make V tiny at a variance of zero, although the `spent` coefficients can fit them
    exactly. So no rate counts for more than four times the typical exact one. That is the largest after setting aside
    a tenth of the areas, or `spent` + 1 if that is more, but at most half.
    """
    n_areas = rates.shape[-1]
    set_aside = min(max(spent + 1, n_areas // _EXACT_AREAS_SHARE), n_areas // 2)
    rank = n_areas - 1 - set_aside
    typical = np.partition(rates, rank, axis=-1)[..., rank, None]
    largest = np.where(typical > 0, _LARGEST_OVER_TYPICAL * typical, np.inf)
    squares = (np.minimum(rates, largest) ** 2).sum(axis=-1)
    return 2 / np.maximum(squares, _LEAST_INFORMATION)


def block_size_for(n_rows: int) -> int:
    """Depends on the data alone, so that results do not depend on the number of workers."""
    smallest = 1 if n_rows > _ROWS_FITTED_SINGLY else _SMALLEST_BLOCK
    return int(np.clip(_ROWS_PER_BLOCK // max(n_rows, 1), smallest, _LARGEST_BLOCK))


def rows_of(values: Floats, count: int) -> Floats:
    """A batch of one, or of `count`, as a batch of `count`."""
    return np.broadcast_to(values, (count, *values.shape[1:]))
