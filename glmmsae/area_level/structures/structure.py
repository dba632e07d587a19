"""What an area-level model must offer, on arrays.

A fit's `values` are its p whitened coefficients, and then the parameters that the structure `names`.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.numerics.blocks import Blocks
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.uncertainty.protocol import Estimates, Streams, guarded_variance, variance_of_variance

# A target's slope is found from its spread, so a posterior variance of zero gets this share of the regression's.
LEAST_SPREAD = 1e-9


@dataclass(frozen=True, kw_only=True)
class AreaData:
    """What is the same in every replicate."""

    columns: Floats  # the whitened covariates: p by rows
    offset: Floats  # of each row
    sampled: Bools  # whether each row has a direct estimate
    variances: Floats  # D of each row; one, and of no account, where unsampled

    @property
    def precisions(self) -> Floats:
        """1 / D, and zero where unsampled."""
        return np.where(self.sampled, 1 / self.variances, 0.0)


@dataclass(frozen=True)
class AreaSample:
    """Replicates by rows. The observed data are a batch of one."""

    y: Floats  # less the offset, on the model's scale (a binomial share is as it is); of no account where unsampled
    theta: Floats | None = None  # the true parameters, with the offset, in a simulated sample
    columns: Floats | None = None  # covariates that are measured with error: replicates by p by rows

    @property
    def only_y(self) -> Floats:
        """The rows of a batch of one."""
        (y,) = self.y
        return y


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Of each row's theta: replicates by rows. The last two fields are there only if the terms were asked for."""

    centre: Floats  # its mean
    variance: Floats  # g1
    from_beta: Floats | None = None  # g2: what the error in the coefficients adds
    rise: Floats | None = None  # of g1, at the guarded parameters

    def moved(self, rows: Ints, shift: Floats) -> "Posterior":
        """Of some rows, at covariates that change eta by `shift`."""
        return Posterior(centre=self.centre[:, rows] + shift, variance=self.variance[:, rows])

    def moments(self, target: Target) -> Moments:
        """Of h(theta)."""
        if self.from_beta is None:
            return target.moments(self.centre, self.variance)
        return target.moments(self.centre, self.variance + LEAST_SPREAD * self.from_beta)


class Residuals(NamedTuple):
    """Of one fit, on the model's scale."""

    values: Floats  # each row's distance from the regression
    variances: Floats  # their variances, if the parameters were known


class Structure(ABC):
    """A model for theta and y. Its methods take a batch of values, one for each replicate or one for all, unless they
    are for one fit. One with several variances overrides `with_floor` and `prior_variance`."""

    names: tuple[str, ...] = ("area_variance",)
    has_likelihood = True  # so fits can be compared by it
    has_independent_rows = True  # so a jackknife can leave one out

    def __init__(self, data: AreaData, method: str) -> None:
        self.columns = data.columns
        self.offset = data.offset
        self.sampled = data.sampled
        self.variances = data.variances
        self.precisions = data.precisions
        self.method = method
        self.p = len(data.columns)

    @cached_property
    def blocks(self) -> Blocks:
        """The two parts of a fit's values."""
        return Blocks({"beta": self.p, "others": len(self.names)})

    def regression_of(self, values: Floats) -> Floats:
        """x'beta in each row: eta without the offset."""
        return self.blocks.part(values, "beta") @ self.columns

    def guarded(self, variance: Floats, precisions: Floats) -> Floats:
        """(A + sqrt(A^2 + 4 Var A)) / 2, which is one standard error at A = 0. `variance` is a column of A's."""
        inverse_totals = precisions / (1 + variance * precisions)
        return guarded_variance(variance, variance_of_variance(inverse_totals, self.p)[:, None])

    def floor_given(self, precisions: Floats) -> float:
        """Half the standard error of a variance's estimate at zero, when its effects are seen with these precisions."""
        return self.guarded(np.zeros((1, 1)), precisions).item() / 2

    def with_floor(self, values: Floats, floor: float) -> Floats:
        """The values, with the variance raised to the floor."""
        beta, variance = Parameters.unpack(values)
        return Parameters(beta=beta, variance=np.maximum(variance, floor)).pack()

    def direct(self, sample: AreaSample, target: Target) -> Floats:
        """The direct estimates of the target."""
        return target(sample.y + self.offset)

    @abstractmethod
    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        """`near` is the observed fit's values, when replicates are fitted."""

    @abstractmethod
    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        """One sample, with its theta, from each stream."""

    @abstractmethod
    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        """With `terms`, also what the errors in the parameters add."""

    def leave_out(self, sample: AreaSample, rows: Ints, near: Floats) -> Estimates:
        """Fits to the observed sample, each without one of the `rows`."""
        fits = [self._without(row).fit(sample, near) for row in rows]
        return Estimates(
            values=np.concatenate([fit.values for fit in fits]),
            failed=np.concatenate([fit.failed for fit in fits]),
            boundary=np.concatenate([fit.boundary for fit in fits]),
        )

    def _without(self, row: int) -> Self:
        is_kept = np.arange(len(self.sampled)) != row
        other = copy.copy(self)
        other.sampled = self.sampled & is_kept
        other.precisions = np.where(is_kept, self.precisions, 0.0)
        return other

    # For one fit

    def floor(self, values: Floats) -> float:
        """The least area variance to draw replicates from (Wang and Fuller, as Erciulescu 2015 uses it)."""
        return self.floor_given(self.precisions[self.sampled])

    def prior_variance(self, values: Floats) -> float:
        """Of theta in an area that the data do not hold."""
        return Parameters.unpack(values).variance.item()

    @abstractmethod
    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        """Of the whitened coefficients."""

    @abstractmethod
    def residuals(self, sample: AreaSample, values: Floats) -> Residuals:
        """Of every row. Those of the unsampled are of no account."""

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        """Of the full likelihood. For independent normal residuals r with variances V: sum log(2 pi V) + r^2 / V."""
        found = self.residuals(sample, values)
        residuals = found.values[self.sampled]
        variances = found.variances[self.sampled]
        return float((np.log(2 * np.pi * variances) + residuals**2 / variances).sum())
