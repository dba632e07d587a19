"""The search for the variance parameters of a model in space and time. Points `x` are on the search's scale."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.area_level.space_time.likelihood import PanelLikelihood
from glmmsae.area_level.space_time.parameters import SearchPoint, SearchScale
from glmmsae.numerics.batch_optimise import BatchObjective, minimise_batch
from glmmsae.numerics.stencil import Stencil
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.uncertainty.protocol import rows_of

# From points, and the number of the response that each belongs to, to their deviances.
Deviances = Callable[[Floats, Ints], Floats]

_MANY_AREAS = 500  # past this the deviance has one peak, and is close to a quadratic around it
_VALUES_AT_ONCE = 2_000_000  # in one array of the filter: 16 MB

# Few areas can give several peaks, so the search runs from the best few points of a wide grid.
_WIDE_GRID = SearchPoint[tuple[float, ...]](
    area_sd=(0.2, 0.8), rho_angle=(-0.9, 0.0, 0.6, 1.2), stationary_sd=(0.3, 0.9), time_angle=(-0.6, 0.2, 1.0)
)
_WIDE_STARTS = 6
_NARROW_GRID = SearchPoint[tuple[float, ...]](
    area_sd=(0.7,), rho_angle=(0.0, 0.8), stationary_sd=(0.7,), time_angle=(0.3,)
)

# The observed fit is found to rounding. A replicate needs only a small fraction of a standard error.
_TOLERANCE = 1e-12
_REPLICATE_TOLERANCE = 1e-3
# Each step balances its difference's truncation against the deviance's rounding.
_CENTRAL_STEP = 1e-5
_FORWARD_STEP = 1e-6
_HESSIAN_STEP = 1e-3
_LEAST_CURVATURE = 2.0  # a standard error of one unit, so that a flat direction gives no wild first step

# The deviance is flat at a standard deviation of zero and at a right angle, so replicates start away from those.
_IS_SD = SearchPoint(area_sd=True, rho_angle=False, stationary_sd=True, time_angle=False)
_LEAST_STARTING_SD = 0.3
_LARGEST_STARTING_ANGLE = 1.3

_ROOM_TO_INTERPOLATE = 6  # standard errors from the fit to the nearest boundary, which no replicate then reaches
_STENCIL_STEP = 1.5  # in standard errors: the stencil spans most replicates


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What the observed fit tells the search for its replicates."""

    start: Floats  # the fit, moved off any boundary
    inverse_hessian: Floats  # of the deviance there; twice this is the covariance of x
    stencil: Stencil | None  # points around the fit, if replicates can be interpolated between them


def _by_central_differences(deviances: Deviances, size: int) -> BatchObjective:
    """The deviance f with the gradient (f(x + h) - f(x - h)) / 2h. Every point belongs to the one response."""
    steps = np.vstack([np.zeros(size), _CENTRAL_STEP * np.eye(size), -_CENTRAL_STEP * np.eye(size)])

    def objective(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        found = _at_steps(deviances, x, np.zeros_like(which), steps)
        at_x, above, below = np.hsplit(found, [1, 1 + size])
        return at_x.ravel(), (above - below) / (2 * _CENTRAL_STEP)

    return objective


def _by_forward_differences(deviances: Deviances, size: int) -> BatchObjective:
    """The deviance f with the gradient (f(x + h) - f(x)) / h, at about half the cost. Each point has its response."""
    steps = np.vstack([np.zeros(size), _FORWARD_STEP * np.eye(size)])

    def objective(x: Floats, which: Ints) -> tuple[Floats, Floats]:
        at_x, above = np.hsplit(_at_steps(deviances, x, which, steps), [1])
        return at_x.ravel(), (above - at_x) / _FORWARD_STEP

    return objective


def _at_steps(deviances: Deviances, x: Floats, which: Ints, steps: Floats) -> Floats:
    """Points by steps."""
    n_points, size = x.shape
    moved = (x[:, None] + steps).reshape(-1, size)
    return deviances(moved, np.repeat(which, len(steps))).reshape(n_points, len(steps))


def _of_one_response(deviances: Deviances, x: Floats) -> Floats:
    return deviances(x, np.zeros(len(x), dtype=np.int64))


def _inverse_hessian(deviances: Deviances, x: Floats) -> Floats:
    """At one point, with the eigenvalues made positive."""
    stencil = Stencil(x, _HESSIAN_STEP * np.eye(len(x)))
    _, (in_steps,) = stencil.derivatives(_of_one_response(deviances, stencil.points)[:, None])
    curvatures, axes = np.linalg.eigh(in_steps / _HESSIAN_STEP**2)
    return axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T


@dataclass(frozen=True)
class Search:
    """Minimises the profiled deviance by BFGS. Responses `y` are fits by rows."""

    likelihood: PanelLikelihood  # gives the deviance at parameters
    scale: SearchScale  # gives the parameters at a point

    @property
    def _has_many_areas(self) -> bool:
        return self.likelihood.grid.n_areas > _MANY_AREAS

    def _deviances(self, y: Floats) -> Deviances:
        """The points are taken in parts, to bound the memory."""
        likelihood = self.likelihood
        columns = likelihood.with_covariates(y[:, None])
        values_per_point = columns.size // len(y)
        if likelihood.prior is not None:
            values_per_point += likelihood.prior.band_size
        part_size = max(_VALUES_AT_ONCE // values_per_point, 1)

        def deviances(x: Floats, which: Ints) -> Floats:
            found = np.empty(len(x))
            for low in range(0, len(x), part_size):
                part = slice(low, low + part_size)
                covariance = likelihood.covariance_at(self.scale.parameters_at(x[part]))
                found[part] = likelihood.profile(covariance, columns[:, which[part]]).deviances.ravel()
            return found

        return deviances

    def first_fit(self, y: Floats) -> tuple[Floats, Bools]:
        """The best point for one response, as a batch of one, and whether the search converged there."""
        deviances = self._deviances(y)
        axes = self.scale.layout.free(_NARROW_GRID if self._has_many_areas else _WIDE_GRID)
        n_starts = 1 if self._has_many_areas else _WIDE_STARTS
        grid = np.array(list(itertools.product(*axes)))
        best_first = np.argsort(_of_one_response(deviances, grid))
        starts = grid[best_first[:n_starts]]
        objective = _by_central_differences(deviances, len(axes))
        minima = minimise_batch(objective, starts, _inverse_hessian(deviances, starts[0]), _TOLERANCE)
        best = np.argmin(minima.values, keepdims=True)
        return minima.x[best], minima.converged[best]

    def refit(self, y: Floats, around: Surroundings) -> Floats:
        """The best point for each replicate."""
        objective = _by_forward_differences(self._deviances(y), len(around.start))
        starts = rows_of(around.start[None], len(y))
        return minimise_batch(objective, starts, around.inverse_hessian, _REPLICATE_TOLERANCE).x

    def surroundings(self, observed: Floats, x: Floats) -> Surroundings:
        """Of the point `x` that was fitted to the `observed` response."""
        inverse_hessian = _inverse_hessian(self._deviances(observed[None]), x)
        covariance = 2 * inverse_hessian
        is_sd = self.scale.layout.free(_IS_SD)
        to_boundary = np.where(is_sd, x, np.pi / 2 - np.abs(x))
        room = to_boundary / np.sqrt(covariance.diagonal())
        stencil = None
        if self._has_many_areas and room.min() > _ROOM_TO_INTERPOLATE:
            stencil = Stencil(x, _STENCIL_STEP * np.linalg.cholesky(covariance).T)
        as_sd = np.maximum(x, _LEAST_STARTING_SD)
        as_angle = np.clip(x, -_LARGEST_STARTING_ANGLE, _LARGEST_STARTING_ANGLE)
        return Surroundings(start=np.where(is_sd, as_sd, as_angle), inverse_hessian=inverse_hessian, stencil=stencil)
