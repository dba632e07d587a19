"""A fit of `fay_herriot` as a resampling problem, for any structure.

Two structures have closed forms for more of their MSE, and problems of their own that add those: see
`independent_problem` and `spatial_problem`.
"""

from dataclasses import fields, replace

import numpy as np

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.structures.structure import AreaSample, Posterior
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, SampleSide, Streams

_LOWER_BOUNDS = {"area_variance": 0.0, "rho": -1.0, "time_variance": 0.0, "time_rho": -1.0}


def side_by_side(parts: list[Floats], shape: tuple[int, ...]) -> Floats:
    """Joins the targets' arrays, each of which broadcasts to `shape`: replicates by rows."""
    return np.concatenate([np.broadcast_to(part, shape) for part in parts], axis=1)


def _joined(each: list[Predictions], shape: tuple[int, ...]) -> Predictions:
    """Every target has the same fields filled."""
    filled = [field.name for field in fields(Predictions) if getattr(each[0], field.name) is not None]
    return Predictions(**{name: side_by_side([getattr(own, name) for own in each], shape) for name in filled})


class AreaLevelProblem(Problem):
    """Its estimates are every row for the first target, then every row for the next."""

    has_ratio_predictor = False

    def __init__(
        self, results: FayHerriotResults, targets: list[Target], bounds: Range, predictor: str, floor: float | None
    ) -> None:
        """`floor` is the least variance to draw replicates from, or None for the structure's own."""
        if predictor == "ratio" and not self.has_ratio_predictor:
            raise InputError("predictor='ratio' is for the plain Fay-Herriot model. Use 'mmse' or 'plugin'.")
        structure = results.model.structure
        self.structure = structure
        self.targets = targets
        self.predictor = predictor
        self.range = bounds
        self.sample = results.model.sample
        self.sampled = np.flatnonzero(structure.sampled)
        self.block_size = protocol.block_size_for(len(structure.sampled))
        self.values = results._values  # of the observed fit
        self.fitted = Estimates(self.values[None], failed=np.array([False]), boundary=np.array([results.singular]))
        self.lower_bounds = np.append(np.full(structure.p, -np.inf), [_LOWER_BOUNDS[name] for name in structure.names])
        self.floor = structure.floor(self.values) if floor is None else floor
        self.at_floor = self.floor > 0 and results._t <= self.floor
        self.capabilities = frozenset([protocol.RESAMPLING, protocol.TERMS])
        if structure.has_independent_rows:
            self.capabilities |= {protocol.PERTURBABLE}

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        return self.structure.simulate(self.structure.with_floor(parameters.values, self.floor), streams)

    def estimate(self, samples: AreaSample) -> Estimates:
        return self.structure.fit(samples, near=self.values)

    def leave_out(self, areas: Ints) -> Estimates:
        return self.structure.leave_out(self.sample, areas, near=self.values)

    def sample_side(self, samples: AreaSample, with_variance: bool) -> SampleSide:
        """A user's function has no direct estimate here, and neither has an unsampled row."""
        parts = []
        for target in self.targets:
            direct = self.structure.direct(samples, target) if target.function is None else np.nan
            parts.append(np.where(self.structure.sampled, direct, np.nan))
        return SampleSide(direct=side_by_side(parts, samples.y.shape))

    def predict(self, samples: AreaSample, estimates: Estimates, terms: bool) -> Predictions:
        posterior = self.structure.posterior(samples, estimates.values, terms)
        each = []
        for target in self.targets:
            if terms:
                found = self._with_terms(target, posterior, is_observed=estimates is self.fitted)
            else:
                found = Predictions(self._point(target, posterior))
            each.append(found if samples.theta is None else replace(found, truth=target(samples.theta)))
        return _joined(each, posterior.centre.shape)

    def _point(self, target: Target, posterior: Posterior, moments: Moments | None = None) -> Floats:
        """h of the posterior's centre, or the posterior mean of h. `moments` are the posterior's, if they are known."""
        if self.predictor == "plugin":
            return target(posterior.centre)
        return (moments or posterior.moments(target)).mean

    def _with_terms(self, target: Target, posterior: Posterior, is_observed: bool) -> Predictions:
        """The error of a predictor, given the data and the parameters, is Var h + (predictor - E h)^2.

        g2 and the rise are carried to the target's scale by the delta method, with the factor (E h')^2.
        """
        moments = posterior.moments(target)
        estimate = self._point(target, posterior, moments)
        leading = moments.variance + (estimate - moments.mean) ** 2
        return Predictions(
            estimate=estimate,
            leading=leading,
            naive=leading + moments.slope**2 * posterior.from_beta,
            guard=moments.slope**2 * posterior.rise,
        )
