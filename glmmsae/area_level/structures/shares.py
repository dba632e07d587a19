"""The logit-normal model for direct shares: each is binomial, with its effective sample size n as the trials.

Neither n nor n y need be whole. With the share P = expit(theta), a row's log-likelihood and information are

    n (y theta - log(1 + exp(theta)))  and  J = n P (1 - P).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.area_level.structures.parameters import TINY, Parameters
from glmmsae.area_level.structures.structure import AreaSample, Posterior, Residuals, Structure
from glmmsae.area_level.structures.targets import Moments, Target
from glmmsae.engines.intercept.engine import InterceptFits, InterceptLikelihood
from glmmsae.families.binomial import Binomial
from glmmsae.numerics.differences import forward_differences
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of

# Adaptive Gauss-Hermite rules. A posterior's moments need more nodes than its mass does.
FIT_NODES = 15
_POSTERIOR_NODES = 25

_LARGEST_SD = 8.0  # past this nearly every share is 0 or 1, and the fit has run off
_STARTING_SDS = (0.5, 0.0, 2.0)  # the likelihood can have a peak at zero, and another away from it
_LEAST_STARTING_SD = 0.3  # of a replicate, since the likelihood is flat at zero
_REPLICATE_TOLERANCE = 1e-8  # far below a standard error
_UNCONVERGED_PENALTY = 1e-6  # between equal peaks, prefers a search that converged

_MOST_NEWTON_STEPS = 100  # for a posterior's mode
_LONGEST_NEWTON_STEP = 1.0  # on the logit scale; longer ones can overshoot where the likelihood is flat
_MODE_TOLERANCE = 1e-9
_LEAST_SLOPE = 1e-12  # keeps a working response finite where the share is all but 0 or 1


def engine_vector(parameters: Parameters) -> Floats:
    """The engine for one random intercept takes the standard deviation in the variance's place."""
    return parameters._replace(variance=np.sqrt(parameters.variance)).pack()


def engine_parameters(vectors: Floats) -> Parameters:
    """The inverse of `engine_vector`."""
    beta, sd = Parameters.unpack(vectors)
    return Parameters(beta=beta, variance=sd**2)


@dataclass(frozen=True, kw_only=True)
class _Nodes(Posterior):
    """A posterior as a quadrature rule. `centre` and `variance` are the mode and the normal approximation there."""

    nodes: Floats  # values of theta: nodes by replicates by rows
    weights: Floats  # theirs, which add up to one

    def moved(self, rows: Ints, shift: Floats) -> Posterior:
        normal = super().moved(rows, shift)
        nodes = self.nodes[..., rows] + shift
        return _Nodes(centre=normal.centre, variance=normal.variance, nodes=nodes, weights=self.weights[..., rows])

    def _mean_of(self, values: Floats) -> Floats:
        return (self.weights * values).sum(axis=0)

    def moments(self, target: Target) -> Moments:
        if target.function is not None:
            # It may have jumps, or look across areas. So it gets its own rule, on a normal of the same moments.
            mean = self._mean_of(self.nodes)
            variance = self._mean_of((self.nodes - mean) ** 2)
            return Posterior(centre=mean, variance=variance, from_beta=self.from_beta).moments(target)
        shares = special.expit(self.nodes)
        mean = self._mean_of(shares)
        return Moments(
            mean=mean,
            variance=self._mean_of((shares - mean) ** 2),
            slope=self._mean_of(shares * (1 - shares)),
            curve=np.zeros(1),  # only the plain model's terms use it
        )


class Shares(Structure):
    """`variances` holds 1 / n, and so `precisions` holds n."""

    def _information(self, theta: Floats) -> Floats:
        """J."""
        return self.precisions * special.expit(theta) * special.expit(-theta)

    def direct(self, sample: AreaSample, target: Target) -> Floats:
        return sample.y

    # Fitting

    def _maximise(self, y: Floats, starts: Floats, **options: Any) -> InterceptFits:
        """As a GLMM in which each sampled row is an area. `starts` are the engine's vectors."""
        rows = self.sampled
        first_rows = np.arange(rows.sum() + 1)
        likelihood = InterceptLikelihood(Binomial("logit"), first_rows, FIT_NODES, self.method == "adjusted")
        return likelihood.maximise(
            columns=self.columns[None, :, rows],
            y=y[:, rows],
            weights=self.precisions[None, rows],
            offset=self.offset[None, rows],
            start=starts,
            **options,
        )

    def _first_fit(self, sample: AreaSample) -> Estimates:
        """The best of several searches, each from the coefficients that are nearest to the overall share."""
        level = special.logit(np.average(sample.only_y, weights=self.precisions)) - self.offset.mean()
        beta = self.columns[:, self.sampled].mean(axis=1) * level  # least squares, since the columns are whitened
        # The adjusted likelihood is zero at a variance of zero.
        sds = [sd for sd in _STARTING_SDS if sd > 0 or self.method != "adjusted"]
        fits = self._maximise(sample.y, np.array([np.append(beta, sd) for sd in sds]))
        objectives = np.nan_to_num(fits.objective, nan=np.inf) + np.where(fits.converged, 0.0, _UNCONVERGED_PENALTY)
        best = np.argmin(objectives, keepdims=True)
        found = engine_parameters(fits.parameters[best])
        has_run_off = found.variance.ravel() > _LARGEST_SD**2
        return _bounded_estimates(found, failed=~fits.converged[best] | has_run_off)

    def _refit(self, sample: AreaSample, near: Parameters) -> Estimates:
        start = engine_vector(near._replace(variance=np.maximum(near.variance, _LEAST_STARTING_SD**2)))
        starts = rows_of(start[None], len(sample.y))
        vectors = self._maximise(sample.y, starts, tolerance=_REPLICATE_TOLERANCE).parameters
        failed = ~np.asarray(np.isfinite(vectors).all(axis=1))
        vectors[failed] = start
        return _bounded_estimates(engine_parameters(vectors), failed=failed)

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        return self._first_fit(sample) if near is None else self._refit(sample, Parameters.unpack(near))

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        """A size n between the whole k and k + 1 is rounded up with the chance (n - k)(k + 1) / n.

        Then the mean of 1 / trials is 1 / n, so that the share keeps its variance.
        """
        sizes = np.maximum(1 / self.variances, 1)
        below = np.floor(sizes)
        chance_of_more = (sizes - below) * (below + 1) / sizes
        thetas = []
        shares = []
        for own, generator in zip(rows_of(values, len(streams)), streams, strict=True):
            sd = np.sqrt(Parameters.unpack(own).variance.item())
            theta = generator.normal(self.regression_of(own) + self.offset, sd)
            trials = np.where(generator.random(len(sizes)) < chance_of_more, below + 1, below)
            thetas.append(theta)
            shares.append(generator.binomial(trials.astype(np.int64), special.expit(theta)) / trials)
        return AreaSample(y=np.array(shares), theta=np.array(thetas))

    # Prediction

    def _modes(self, y: Floats, eta: Floats, variance: Floats) -> Floats:
        """The effects u that solve A n (y - P) = u, by Newton's method: replicates by rows."""
        effects = np.zeros(np.broadcast_shapes(eta.shape, y.shape))
        for _ in range(_MOST_NEWTON_STEPS):
            theta = eta + effects
            imbalance = variance * self.precisions * (y - special.expit(theta)) - effects
            step = imbalance / (1 + variance * self._information(theta))
            effects += np.clip(step, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
            if np.abs(step).max() < _MODE_TOLERANCE:
                break
        return effects

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        """A Gauss-Hermite rule for the normal approximation at the mode, reweighted to the true density.

        That approximation is the Fay-Herriot model with D = 1 / J, which also gives g2 and the rise.
        """
        area_variance = Parameters.unpack(values).variance
        eta = self.regression_of(values) + self.offset
        modes = self._modes(sample.y, eta, area_variance)
        information = self._information(eta + modes)
        rest = 1 / (1 + area_variance * information)  # 1 - gamma

        z, rule_weights = (part[:, None, None] for part in hermite_rule(_POSTERIOR_NODES))
        sd = np.sqrt(np.maximum(area_variance, TINY))
        standardised = modes / sd + z * np.sqrt(rest)  # the nodes of u / sqrt(A)
        nodes = eta + sd * standardised
        log_likelihood = self.precisions * (sample.y * nodes - np.logaddexp(0, nodes))
        log_prior_over_rule = (z**2 - standardised**2) / 2
        weights = special.softmax(log_likelihood + log_prior_over_rule + np.log(rule_weights), axis=0)
        posterior = _Nodes(centre=eta + modes, variance=area_variance * rest, nodes=nodes, weights=weights)
        if not terms:
            return posterior

        beta_covariance = positive_inverse((self.columns * (information * rest)[:, None]) @ self.columns.T)
        eta_variance = (beta_covariance @ self.columns * self.columns).sum(axis=1)
        guarded = self.guarded(area_variance, information[:, self.sampled])
        rise = guarded / (1 + guarded * information) - posterior.variance
        return replace(posterior, from_beta=rest**2 * eta_variance, rise=rise)

    # For one fit

    def floor(self, values: Floats) -> float:
        """With the information that the rows have when their effects are zero."""
        return self.floor_given(self._information(self.regression_of(values) + self.offset)[self.sampled])

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        """The coefficients' block of the inverse Hessian. A variance of zero is taken as known."""
        parameters = Parameters.unpack(values)

        def gradients(points: Floats) -> Floats:
            return self._maximise(sample.y, points, max_steps=0).gradients

        hessian = forward_differences(gradients, engine_vector(parameters))
        of_beta = np.s_[: self.p, : self.p]
        if parameters.variance.item() == 0:
            return positive_inverse(hessian[of_beta])
        return positive_inverse(hessian)[of_beta]

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        """The engine's objective lacks the binomial coefficients, and has the adjustment -(log A) / 2, if any."""
        parameters = Parameters.unpack(values)
        objective = self._maximise(sample.y, engine_vector(parameters)[None], max_steps=0).objective.item()
        n = self.precisions[self.sampled]
        events = n * sample.only_y[self.sampled]
        log_ways = special.gammaln(n + 1) - special.gammaln(events + 1) - special.gammaln(n - events + 1)
        deviance = 2 * (objective - log_ways.sum())
        if self.method == "adjusted":
            deviance += np.log(parameters.variance.item())
        return float(deviance)

    def residuals(self, sample: AreaSample, values: Floats) -> Residuals:
        """Of the working response theta + (y - P) / (P (1 - P)) at the mode, whose variance is A + 1 / J."""
        (theta,) = self.posterior(sample, values[None], terms=False).centre
        share = special.expit(theta)
        slope = np.maximum(share * special.expit(-theta), _LEAST_SLOPE)
        working = theta + (sample.only_y - share) / slope
        return Residuals(
            values=working - self.regression_of(values) - self.offset,
            variances=Parameters.unpack(values).variance + self.variances / slope,
        )


def _bounded_estimates(found: Parameters, failed: Bools) -> Estimates:
    bounded = found._replace(variance=np.minimum(found.variance, _LARGEST_SD**2))
    return Estimates(values=bounded.pack(), failed=failed, boundary=bounded.variance.ravel() == 0)
