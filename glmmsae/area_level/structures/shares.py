"""The logit-normal model for direct shares: each is binomial, with its effective sample size as the trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmmsae.area_level.structures.structure import AreaSample, Posterior, Structure
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.engines.intercept.engine import InterceptFits, InterceptLikelihood
from glmmsae.families.binomial import Binomial
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of

_FIT_NODES, _POSTERIOR_NODES, _LARGEST_SD = 15, 25, 8.0


@dataclass(frozen=True, kw_only=True)
class _Nodes(Posterior):
    """`centre` and `variance` are the mode and the normal approximation there."""

    nodes: Floats
    weights: Floats

    def moved(self, rows: Ints, shift: Floats) -> Posterior:
        return _Nodes(
            **vars(super().moved(rows, shift)), nodes=self.nodes[..., rows] + shift, weights=self.weights[..., rows]
        )

    def moments(self, target: Target) -> Moments:
        if target.function is not None:  # which may have jumps, or look across areas
            mean = (self.weights * self.nodes).sum(axis=0)
            variance = (self.weights * (self.nodes - mean) ** 2).sum(axis=0)
            return Posterior(centre=mean, variance=variance, from_beta=self.from_beta).moments(target)
        shares = special.expit(self.nodes)
        mean, slope = ((self.weights * part).sum(axis=0) for part in (shares, shares * (1 - shares)))
        return Moments(mean, (self.weights * (shares - mean) ** 2).sum(axis=0), slope, np.zeros(1))


class Shares(Structure):
    """`variances` holds one over each effective size."""

    def _maximise(self, y: Floats, start: Floats, **options: Any) -> InterceptFits:
        rows = self.sampled
        likelihood = InterceptLikelihood(
            Binomial("logit"), np.arange(rows.sum() + 1), _FIT_NODES, self.method == "adjusted"
        )
        data = self.columns[None, :, rows], y[:, rows], self.precisions[None, rows], self.offset[None, rows]
        return likelihood.maximise(*data, start, **options)

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        if near is None:
            level = special.logit(np.average(sample.y[0], weights=self.precisions)) - self.offset.mean()
            starts = [np.append(self.columns[:, self.sampled].mean(axis=1) * level, sd) for sd in (0.5, 0.0, 2.0)]
            fits = self._maximise(sample.y, np.array(starts[:: 2 if self.method == "adjusted" else 1]))
            best = np.argmin(np.nan_to_num(fits.objective, nan=np.inf) + 1e-6 * ~fits.converged, keepdims=True)
            values, failed = fits.parameters[best], ~fits.converged[best] | (fits.parameters[best, -1] > _LARGEST_SD)
        else:
            start = np.append(near[:-1], max(np.sqrt(near[-1]), 0.3))
            values = self._maximise(sample.y, rows_of(start[None], len(sample.y)), tolerance=1e-8).parameters
            failed = ~np.isfinite(values).all(axis=1)
            values[failed] = start
        values[:, -1] = np.minimum(values[:, -1], _LARGEST_SD) ** 2
        return Estimates(values, failed, values[:, -1] == 0)

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        """A size that is not whole is rounded at random, so that the share keeps its variance."""
        sizes, theta, y = np.maximum(1 / self.variances, 1), [], []
        below = np.floor(sizes)
        for row, generator in zip(rows_of(values, len(streams)), streams, strict=True):
            theta.append(generator.normal(row[:-1] @ self.columns + self.offset, np.sqrt(row[-1])))
            trials = below + (generator.random(len(sizes)) < (sizes - below) * (below + 1) / sizes)
            y.append(generator.binomial(trials.astype(np.int64), special.expit(theta[-1])) / trials)
        return AreaSample(np.array(y), np.array(theta))

    def direct(self, sample: AreaSample, target: Target) -> Floats:
        return sample.y

    def _information(self, theta: Floats) -> Floats:
        return self.precisions * special.expit(theta) * special.expit(-theta)

    def floor(self, values: Floats) -> float:
        information = self._information(values[:-1] @ self.columns + self.offset)
        return float(self.guarded(np.zeros((1, 1)), information[self.sampled])[0, 0] / 2)

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        eta, t, n = values[:, :-1] @ self.columns + self.offset, values[:, -1:], self.precisions
        u = np.zeros(np.broadcast_shapes(eta.shape, sample.y.shape))
        for _ in range(100):
            step = (t * n * (sample.y - special.expit(eta + u)) - u) / (1 + t * self._information(eta + u))
            u += np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-9:
                break
        information = self._information(eta + u)
        rest, (z, weights) = 1 / (1 + t * information), hermite_rule(_POSTERIOR_NODES)
        z, sd = z[:, None, None], np.sqrt(np.maximum(t, 1e-300))
        scaled = u / sd + z * np.sqrt(rest)
        nodes = eta + sd * scaled
        density = n * (sample.y * nodes - np.logaddexp(0, nodes)) + (z**2 - scaled**2) / 2
        weights = special.softmax(density + np.log(weights)[:, None, None], axis=0)
        parts: dict[str, Any] = {}
        if terms:
            covariance = positive_inverse((self.columns * (information * rest)[:, None]) @ self.columns.T)
            lifted = self.guarded(t, information[:, self.sampled])
            parts["from_beta"] = rest**2 * (covariance @ self.columns * self.columns).sum(axis=1)
            parts["rise"] = lifted / (1 + lifted * information) - t * rest
        return _Nodes(centre=eta + u, variance=t * rest, nodes=nodes, weights=weights, **parts)

    def _at(self, sample: AreaSample, values: Floats, steps: Floats) -> InterceptFits:
        return self._maximise(sample.y, np.append(values[:-1], np.sqrt(values[-1])) + steps, max_steps=0)

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        gradients = self._at(sample, values, 1e-6 * np.eye(len(values) + 1, len(values), -1)).gradients
        hessian = (gradients[1:] - gradients[0]) / 1e-6
        return positive_inverse(hessian)[:-1, :-1] if values[-1] else positive_inverse(hessian[:-1, :-1])

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        n, y = self.precisions[self.sampled], sample.y[0, self.sampled]
        constant = (special.gammaln(n + 1) - special.gammaln(n * y + 1) - special.gammaln(n - n * y + 1)).sum()
        penalty = np.log(values[-1]) if self.method == "adjusted" else 0.0
        return float(2 * (self._at(sample, values, np.zeros((1, 1))).objective[0] - constant) + penalty)

    def residuals(self, sample: AreaSample, values: Floats) -> tuple[Floats, Floats]:
        """Of the working response at the mode."""
        theta = self.posterior(sample, values[None], False).centre[0]
        slope = np.maximum(special.expit(theta) * special.expit(-theta), 1e-12)
        working = theta + (sample.y[0] - special.expit(theta)) / slope
        return working - values[:-1] @ self.columns - self.offset, values[-1] + self.variances / slope
