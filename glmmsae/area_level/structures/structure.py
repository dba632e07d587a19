"""What an area-level model must offer, on arrays. Its values are the whitened coefficients, then `names`."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.uncertainty.protocol import Estimates, Streams, guarded_variance, variance_of_variance


@dataclass(frozen=True)
class AreaSample:
    """Replicates by rows."""

    y: Floats  # less the offset, on the model's scale (a binomial share is as it is); zero where unsampled
    theta: Floats | None = None
    columns: Floats | None = None  # covariates that are measured with error: replicates by p by rows


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Of each row's parameter, on the model's scale. Variances are there only if the terms were asked for."""

    centre: Floats
    variance: Floats
    from_beta: Floats | None = None  # g2
    rise: Floats | None = None  # of the variance, at the guarded parameters

    def moved(self, rows: Ints, shift: Floats) -> "Posterior":
        """Of some rows, at other covariates."""
        return Posterior(centre=self.centre[:, rows] + shift, variance=self.variance[:, rows])

    def moments(self, target: Target) -> Moments:
        return target.moments(self.centre, self.variance + (0 if self.from_beta is None else 1e-9 * self.from_beta))


class Structure(ABC):
    names: tuple[str, ...] = ("area_variance",)
    has_likelihood = True
    has_independent_rows = True

    def __init__(self, columns: Floats, offset: Floats, sampled: Bools, variances: Floats, method: str) -> None:
        """`columns` is p by rows."""
        self.columns, self.offset, self.sampled, self.method, self.p = columns, offset, sampled, method, len(columns)
        self.variances = np.where(sampled, variances, 1.0)

    @property
    def precisions(self) -> Floats:
        return self.sampled / self.variances

    def without(self, row: int) -> Self:
        other = copy.copy(self)
        other.sampled = self.sampled & (np.arange(len(self.sampled)) != row)
        return other

    def guarded(self, variance: Floats, precisions: Floats) -> Floats:
        """`variance` is a column. At zero the result is one standard error."""
        return guarded_variance(
            variance, variance_of_variance(precisions / (1 + variance * precisions), self.p)[:, None]
        )

    def floor(self, values: Floats) -> float:
        """Half the standard error of the area variance's estimate at zero."""
        return float(self.guarded(np.zeros((1, 1)), self.precisions[self.sampled])[0, 0] / 2)

    def prior_variance(self, values: Floats) -> float:
        """Of an area that the data do not hold."""
        return float(values[self.p])

    def direct(self, sample: AreaSample, target: Target) -> Floats:
        return target(sample.y + self.offset)

    @abstractmethod
    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        """`near` is the observed fit's values, when replicates are fitted."""

    @abstractmethod
    def simulate(self, values: Floats, streams: Streams) -> AreaSample: ...

    @abstractmethod
    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior: ...

    # For one fit

    @abstractmethod
    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        """Of the whitened coefficients."""

    @abstractmethod
    def residuals(self, sample: AreaSample, values: Floats) -> tuple[Floats, Floats]:
        """Each row's distance from the regression on the model's scale, and its variance."""

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        """Of the full likelihood."""
        residuals, variances = (part[self.sampled] for part in self.residuals(sample, values))
        return float((np.log(2 * np.pi * variances) + residuals**2 / variances).sum())
