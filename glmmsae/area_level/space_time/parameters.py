"""The variance parameters of a model in space and time: their names, their vector, and the scale of their search."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from glmmsae.runtime.arrays import Floats

T = TypeVar("T")

LARGEST_CORRELATION = 0.999  # at 1 the effects' variance is infinite


class SpaceTime(NamedTuple):
    """Each field has one entry for each set of parameters. What a model lacks is zero."""

    area_variance: Floats  # A: of the areas' effects, or in space of their innovations
    rho: Floats  # the spatial autoregression
    innovation_variance: Floats  # of what is new in a period's effect; users know it as `time_variance`
    time_rho: Floats  # phi: the correlation of the effects of successive periods

    @property
    def stationary_variance(self) -> Floats:
        """S, the variance of a period's effect. It solves S = phi^2 S + the innovation variance."""
        return self.innovation_variance / (1 - self.time_rho**2)


class SearchPoint(NamedTuple, Generic[T]):
    """The coordinates of the search, in the order of `SpaceTime`; or one setting for each of them."""

    area_sd: T  # the root of A, in units of a typical effect
    rho_angle: T  # the arcsine of rho over its largest value
    stationary_sd: T  # the root of S, in the same units
    time_angle: T  # the arcsine of phi over its largest value


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Which of the four parameters a model has. Its vectors hold only those."""

    in_space: bool  # whether it has rho
    in_time: bool  # whether it has the periods' two parameters

    @property
    def _is_free(self) -> SearchPoint[bool]:
        return SearchPoint(area_sd=True, rho_angle=self.in_space, stationary_sd=self.in_time, time_angle=self.in_time)

    @property
    def names(self) -> tuple[str, ...]:
        """As users know them."""
        return tuple(self.free(("area_variance", "rho", "time_variance", "time_rho")))

    def free(self, record: Iterable[T]) -> list[T]:
        """The fields of a `SpaceTime` or a `SearchPoint` that the model has."""
        return list(itertools.compress(record, self._is_free))

    def pack(self, record: Iterable[Floats]) -> Floats:
        """Sets by free parameters."""
        return np.column_stack(self.free(record))

    def unpack(self, kind: Callable[..., T], vectors: Floats) -> T:
        """The record of class `kind` that `vectors`, sets by free parameters, stand for."""
        columns = iter(vectors.T)
        absent = np.zeros(len(vectors))
        return kind(*[next(columns) if is_free else absent for is_free in self._is_free])


@dataclass(frozen=True, kw_only=True)
class SearchScale:
    """Squares keep variances positive and sines keep correlations in range, so the search needs no bounds, and the
    deviance is smooth through the boundaries of both. Points `x` are sets by free parameters."""

    layout: Layout  # which coordinates there are
    typical_variance: float  # of an effect; it makes the standard deviations of order one
    largest_rho: float  # below which I - rho W has an inverse

    def parameters_at(self, x: Floats) -> SpaceTime:
        point: SearchPoint[Floats] = self.layout.unpack(SearchPoint, x)
        time_rho = LARGEST_CORRELATION * np.sin(point.time_angle)
        stationary_variance = self.typical_variance * point.stationary_sd**2
        return SpaceTime(
            area_variance=self.typical_variance * point.area_sd**2,
            rho=self.largest_rho * np.sin(point.rho_angle),
            innovation_variance=stationary_variance * (1 - time_rho**2),
            time_rho=time_rho,
        )

    def point_of(self, parameters: SpaceTime) -> Floats:
        """The inverse of `parameters_at`."""
        point = SearchPoint(
            area_sd=np.sqrt(parameters.area_variance / self.typical_variance),
            rho_angle=np.arcsin(np.clip(parameters.rho / self.largest_rho, -1, 1)),
            stationary_sd=np.sqrt(parameters.stationary_variance / self.typical_variance),
            time_angle=np.arcsin(np.clip(parameters.time_rho / LARGEST_CORRELATION, -1, 1)),
        )
        return self.layout.pack(point)
