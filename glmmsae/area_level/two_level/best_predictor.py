"""The posterior of a two-level model's target, by quadrature or from simulated pairs (Lahiri et al. 2007, section 3).

Arrays of y have the areas on their last axis, and are missing where an area is unsampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Bools, Floats

# The grid is in the normal scores z of the linking distribution, so that the prior on it is standard normal.
_GRID = np.linspace(-1, 1, 57)  # times the reach; at the first reach, a step is a quarter of a standard deviation
_GRID_STEP = _GRID[1] - _GRID[0]
_FIRST_REACH = 7.0  # under 1e-11 of the prior lies beyond
_LARGEST_SCORE = 8  # past this a normal probability rounds to one, whose quantile is infinite
_MOST_GRIDS = 12  # each can be six times as fine as the last
_LEAST_SD_IN_STEPS = 0.8  # the trapezoid rule's error is then under 1e-5 for a normal posterior
_NEGLIGIBLE_WEIGHT = 1e-6  # at an end of the grid
_REACH_IN_SDS = 9  # of a later grid; wide, since a coarse grid gave the standard deviation

_WHOLE_BANDWIDTH = 0.1  # matches whole numbers exactly, and falls back on the nearest when none matches
_BANDWIDTH_POWER = -0.2  # of the number of draws: the usual rate for a kernel regression
_LEAST_NOISE = 1e-150  # keeps the squared distances finite where y has no noise


@dataclass(frozen=True)
class Posterior:
    """Of the target. Each field has the shape of y."""

    mean: Floats  # the best predictor
    variance: Floats  # its error, given y and the parameters
    log_marginal: Any = None  # the log density of y; by quadrature only


def _weighted(weights: Floats, values: Floats, log_marginal: Floats | None = None) -> Posterior:
    """The weights add up to one on the first axis."""
    mean = (weights * values).sum(axis=0)
    variance = (weights * (values - mean) ** 2).sum(axis=0)
    return Posterior(mean, variance, log_marginal)


class _Grid:
    """The posterior at equally spaced scores, `reach` to either side of `centre`. Arrays have the nodes first."""

    def __init__(self, y: Floats, linking: Any, sampling: Callable[[Floats], Any], centre: Floats, reach: Floats):
        self._centre = centre
        self._reach = reach
        self._step = reach * _GRID_STEP
        z = centre + reach * _GRID.reshape(-1, *np.ones(y.ndim, dtype=int))
        self.theta = linking.ppf(special.ndtr(np.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)))
        of_y = sampling(self.theta)
        log_density = of_y.logpmf(y) if hasattr(of_y, "logpmf") else of_y.logpdf(y)
        log_weights = np.where(np.isnan(y), 0.0, log_density) - z**2 / 2
        peak = log_weights.max(axis=0)
        self.weights = np.exp(log_weights - peak)
        mass = self.weights.sum(axis=0)
        self.weights /= mass
        self.log_marginal = peak + np.log(mass * self._step / np.sqrt(2 * np.pi))
        scores = _weighted(self.weights, z)
        self._mean = scores.mean
        self._sd = np.sqrt(scores.variance)

    def misses(self) -> Bools:
        """Where the posterior is too narrow for the step, or lies to one side and runs off the grid."""
        is_too_narrow = self._sd < _LEAST_SD_IN_STEPS * self._step
        at_ends = np.maximum(self.weights[0], self.weights[-1])
        runs_off = (at_ends > _NEGLIGIBLE_WEIGHT) & (np.abs(self._mean - self._centre) > self._sd)
        return is_too_narrow | runs_off

    def closer(self, misses: Bools) -> tuple[Floats, Floats]:
        """The centre and the reach of the next grid."""
        reach = _REACH_IN_SDS * np.maximum(self._sd, self._step / 2)
        return np.where(misses, self._mean, self._centre), np.where(misses, reach, self._reach)


def by_quadrature(
    y: Floats, linking: Any, sampling: Callable[[Floats], Any], target: Callable[[Floats], Floats]
) -> Posterior:
    """The best predictor (3.4), E[h(theta) f(y | theta)] / E[f(y | theta)], with both means over theta's prior.

    They are found by the trapezoid rule, on a grid that closes in on each posterior. `linking` is the prior, and
    `sampling(theta)` the distribution of y.
    """
    n_areas = y.shape[-1]
    centre = np.zeros(n_areas)
    reach = np.full(n_areas, _FIRST_REACH)
    with np.errstate(all="ignore"):  # the densities and the target may overflow at nodes that have no weight
        for _ in range(_MOST_GRIDS):
            grid = _Grid(y, linking, sampling, centre, reach)
            misses = grid.misses()
            if not misses.any():
                break
            centre, reach = grid.closer(misses)
        values = np.where(grid.weights > 0, target(grid.theta), 0.0)
        return _weighted(grid.weights, values, grid.log_marginal)


def _bandwidth(theta: Floats, y: Floats) -> Floats | float:
    """The paper's is scaled by the spread of y at a given theta, which frees it of units.

    Draws that are neighbours in theta differ by two such errors, so the variance is half of their mean squared step.
    """
    if (y == np.rint(y)).all():
        return _WHOLE_BANDWIDTH
    in_order = np.take_along_axis(y, theta.argsort(axis=0), axis=0)
    noise = np.sqrt((np.diff(in_order, axis=0) ** 2).mean(axis=0) / 2)
    return len(y) ** _BANDWIDTH_POWER * np.maximum(noise, _LEAST_NOISE)


def by_kernel(y: Floats, drawn_theta: Floats, drawn_y: Floats, target: Callable[[Floats], Floats]) -> Posterior:
    """The kernel rules: (3.6) for continuous data, and (3.7) for whole numbers.

    Each simulated pair is weighted by a normal kernel in the distance of its y from the observed one. The pairs are
    draws by areas.
    """
    bandwidth = _bandwidth(drawn_theta, drawn_y)
    values = target(drawn_theta)
    mean = np.empty(y.shape)
    variance = np.empty(y.shape)
    for one_set in np.ndindex(y.shape[:-1]):
        distance = np.nan_to_num((drawn_y - y[one_set]) / bandwidth)  # an unsampled area weights every pair alike
        exponent = distance**2 / 2
        weights = np.exp(exponent.min(axis=0) - exponent)
        found = _weighted(weights / weights.sum(axis=0), values)
        mean[one_set] = found.mean
        variance[one_set] = found.variance
    return Posterior(mean, variance)
