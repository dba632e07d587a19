"""An area-level model with space, time, noisy covariates or binomial shares, as a resampling problem."""

from functools import cached_property

import numpy as np

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.space_time.correlated import Correlated
from glmmsae.area_level.space_time.spatial_mse import spatial_correction
from glmmsae.area_level.structures.structure import AreaSample
from glmmsae.area_level.structures.targets import Target
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, SampleSide, Streams


class StructuredProblem(Problem):
    def __init__(
        self, results: FayHerriotResults, targets: list[Target], bounds: Range, predictor: str, floor: float | None
    ) -> None:
        if predictor == "ratio":
            raise InputError("predictor='ratio' is for the plain Fay-Herriot model. Use 'mmse' or 'plugin'.")
        self.structure = structure = results.model.structure
        self.targets, self.range, self.plugin, self.sample = (
            targets,
            bounds,
            predictor == "plugin",
            results.model.sample,
        )
        self.fitted = Estimates(results._values[None], np.array([False]), np.array([results.singular]))
        self.sampled, self.block_size = (
            np.flatnonzero(structure.sampled),
            protocol.block_size_for(len(structure.sampled)),
        )
        self.lower_bounds = np.append(
            np.full(structure.p, -np.inf), [-1.0 * ("rho" in name) for name in structure.names]
        )
        self.floor = structure.floor(results._values) if floor is None else floor
        self.at_floor = results.area_variance <= self.floor and self.floor > 0
        offered = {
            protocol.PERTURBABLE: structure.has_independent_rows,
            protocol.TAYLOR: structure.names == ("area_variance", "rho")
            and [target.is_linear for target in targets] == [True],
        }
        self.capabilities = frozenset([protocol.RESAMPLING, protocol.TERMS, *filter(offered.get, offered)])

    def with_taylor_if_steady(self) -> "StructuredProblem":
        """Near a variance of zero rho is hardly identified, and the second-order terms can be of any size."""
        if protocol.TAYLOR in self.capabilities and not self.at_floor:
            found = self.structure.posterior(self.sample, self.fitted.values, True)
            if (np.abs(self._correction) < found.variance[0] / 2).all():
                self.capabilities |= {protocol.CONDITIONAL_TAYLOR}
        return self

    def simulate(self, parameters: Estimates, streams: Streams) -> AreaSample:
        values = parameters.values.copy()
        values[:, self.structure.p] = np.maximum(values[:, self.structure.p], self.floor)
        return self.structure.simulate(values, streams)

    def estimate(self, samples: AreaSample) -> Estimates:
        return self.structure.fit(samples, self.fitted.values[0])

    def leave_out(self, areas: Ints) -> Estimates:
        fits = [self.structure.without(row).fit(self.sample, self.fitted.values[0]) for row in areas]
        return Estimates(
            *(np.concatenate([getattr(fit, name) for fit in fits]) for name in ("values", "failed", "boundary"))
        )

    def sample_side(self, samples: AreaSample, with_variance: bool) -> SampleSide:
        shown = [self.structure.sampled & (target.function is None) for target in self.targets]
        direct = self.structure.direct(samples, Target(self.targets[0].transform))
        return SampleSide(direct=np.hstack([np.where(rows, direct, np.nan) for rows in shown]))

    @cached_property
    def _correction(self) -> Floats:
        structure = self.structure
        assert isinstance(structure, Correlated) and structure.prior is not None
        order, (t, rho) = np.argsort(structure.areas), self.fitted.values[0, -2:]
        arrays = structure.precisions[order], structure.columns.T[order]
        return spatial_correction(structure.prior, t, rho, *arrays, structure.method == "reml")[structure.areas]

    def predict(self, samples: AreaSample, estimates: Estimates, terms: bool) -> Predictions:
        posterior, each = self.structure.posterior(samples, estimates.values, terms), []
        for target in self.targets:
            found = posterior.moments(target) if terms or not self.plugin else None
            parts = {"estimate": target(posterior.centre) if found is None or self.plugin else found.mean}
            if samples.theta is not None:
                parts["truth"] = target(samples.theta)
            if terms and found is not None:
                parts["leading"] = found.variance + (parts["estimate"] - found.mean) ** 2
                parts["naive"] = parts["leading"] + found.slope**2 * posterior.from_beta
                parts["guard"] = found.slope**2 * posterior.rise
                if protocol.TAYLOR in self.capabilities:
                    # Replicates share the observed fit's correction, which is of lower order and costs most of the
                    # time.
                    parts["taylor"] = parts["naive"] + np.where(
                        parts["naive"] + self._correction > parts["naive"] / 2, self._correction, 0.0
                    )
                    parts["own"] = parts["naive"] + parts["guard"]
            each.append(parts)
        shape = posterior.centre.shape
        return Predictions(
            **{name: np.hstack([np.broadcast_to(parts[name], shape) for parts in each]) for name in each[0]}
        )
