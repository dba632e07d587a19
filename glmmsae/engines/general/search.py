"""The general engine's objective: a deviance and its gradient, as functions of one vector of order one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmsae.engines.general.laplace import GeneralisedLikelihood
from glmmsae.engines.general.linear import Evaluation, LinearLikelihood
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.parameters import ParameterLayout, Parameters
from glmmsae.numerics.optimise import Minimum
from glmmsae.runtime.arrays import Floats

Likelihood = LinearLikelihood | GeneralisedLikelihood

JOINT_MODE_STEP = 1e-4  # for differences under nagq=0, whose gradient is itself differenced and so less exact

_BASIN_HEIGHT = 0.1  # in deviance: about a third of a standard error from the minimum
_BASIN_MISFIT = 0.2  # the share by which a height may differ from the one that the curvature predicts


class _Visit(NamedTuple):
    """A point of the search, by what is needed to find its modes again."""

    deviance: float
    beta: Floats
    u: Floats


class Search:
    """The vector x holds the whitened coefficients, the terms' whitened thetas and the log dispersion.

    The deviance is even in each column of a factor, so the search has no bounds and passes smoothly through zero. A
    linear model's coefficients and dispersion are profiled out, and under nagq=0 the coefficients are found with the
    effects' mode. They then have no place in x.
    """

    def __init__(self, inputs: Inputs, likelihood: Likelihood, unit: float) -> None:
        """`unit` is the size of an ordinary effect."""
        self.inputs = inputs
        self.likelihood = likelihood
        self.terms = inputs.term_coordinates(unit)
        self.beta_basis = inputs.basis * unit
        self.is_linear = isinstance(likelihood, LinearLikelihood)
        self.uses_joint_mode = not self.is_linear and inputs.nagq == 0
        self.n_beta = 0 if self.is_linear or self.uses_joint_mode else inputs.mean.size
        self.blocks = ParameterLayout(
            n_beta=self.n_beta,
            covariances=inputs.covariances,
            has_dispersion=inputs.family.has_dispersion and not self.is_linear,
        )
        self.largest_log_dispersion = inputs.family.dispersion.largest_log if inputs.family.dispersion else np.inf
        self.beta = np.zeros(inputs.mean.size)  # under nagq=0, the latest joint mode
        self._lowest: _Visit | None = None
        self._to_factor = self._matrix_to_factor()

    def _matrix_to_factor(self) -> Floats | None:
        """Where x is only theta, and the factors are linear in it, one (x, width^2) matrix takes it to all of them."""
        has_linear_factors = all(covariance.is_linear for covariance in self.inputs.covariances)
        if not (self.is_linear and has_linear_factors) or self.inputs.method == "adjusted":
            return None
        combine = self.likelihood.layout.combine
        return np.array([combine(self.factors(axis)).ravel() for axis in np.eye(self.blocks.size)])

    # Between x and the parameters

    def factors(self, x: Floats) -> list[Floats]:
        return self.terms.factors(self.blocks.unpack(x).terms)

    def design(self, x: Floats) -> Floats:
        """Z times the terms' factors: (rows, width)."""
        layout = self.likelihood.layout
        return layout.Z @ layout.combine(self.factors(x))

    def start_at(self, beta: Floats, thetas: Sequence[Floats], dispersion: float) -> Floats:
        """The x of these parameters. Under nagq=0 the next search for a joint mode starts from this beta."""
        self.beta = beta
        whitened = np.linalg.solve(self.beta_basis, beta)[: self.n_beta]
        log_dispersion = np.log(dispersion) if self.blocks.has_dispersion else None
        return self.blocks.pack(Parameters(beta=whitened, terms=thetas, dispersion=log_dispersion))

    def _dispersion(self, point: Parameters) -> float:
        if point.dispersion is None:
            return self.inputs.family.held_dispersion
        return float(np.exp(min(point.dispersion, self.largest_log_dispersion)))

    # The objective

    def evaluate(self, x: Floats) -> Evaluation | None:
        return self._evaluate(self.blocks.unpack(x))

    def _evaluate(self, point: Parameters) -> Evaluation | None:
        likelihood = self.likelihood
        factors = self.terms.factors(point.terms)
        dispersion = self._dispersion(point)
        with np.errstate(all="ignore"):
            if isinstance(likelihood, LinearLikelihood):
                return likelihood.evaluate(beta=None, factors=factors, dispersion=None)
            if not self.uses_joint_mode:
                return likelihood.evaluate(self.beta_basis @ point.beta, factors, dispersion)
            layout = likelihood.layout
            mode = likelihood.mode(self.beta, layout.Z @ layout.combine(factors), dispersion, free_beta=True)
            if mode is None:
                return None
            self.beta = mode.beta
            return likelihood.evaluate(mode.beta, factors, dispersion)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The deviance and its gradient. Where they are undefined the first is infinite, and the second is no use."""
        if self._to_factor is not None:
            return self._by_short_cut(x, self._to_factor)
        point = self.blocks.unpack(x)
        found = self._evaluate(point)
        if found is None:
            return np.inf, x
        deviance = found.deviance
        gradient = self._gradient(point, found)
        if self.uses_joint_mode:
            gradient += self._through_joint_mode(x, found)
        if self.inputs.method == "adjusted":
            # The likelihood is multiplied by the only term's standard deviation, which keeps that from zero.
            (theta_positions,) = self.blocks.positions.terms
            (basis,) = self.terms.bases
            position = theta_positions.item()
            sd = x[position] * basis.item()
            deviance -= float(np.log(sd**2))
            gradient[position] -= 2 / x[position]
        if not np.isfinite(gradient).all():
            return np.inf, x
        self._note_if_lowest(deviance)
        return deviance, gradient

    def _by_short_cut(self, x: Floats, to_factor: Floats) -> tuple[float, Floats]:
        assert isinstance(self.likelihood, LinearLikelihood)
        width = self.likelihood.layout.width
        profiled = self.likelihood.at((x @ to_factor).reshape(width, width))
        if profiled is None:
            return np.inf, x
        return profiled.deviance, to_factor @ profiled.by_factor.ravel()

    def _gradient(self, point: Parameters, found: Evaluation) -> Floats:
        """The chain rule, from the likelihood's parameters to x."""
        is_capped = point.dispersion is not None and point.dispersion >= self.largest_log_dispersion
        slopes = Parameters(
            beta=(self.beta_basis.T @ found.by_beta)[: self.n_beta],
            terms=self.terms.slopes(point.terms, found.by_factors),
            dispersion=0.0 if is_capped else found.by_log_dispersion,
        )
        return self.blocks.pack(slopes)

    def _through_joint_mode(self, x: Floats, found: Evaluation) -> Floats:
        """Under nagq=0 beta is not at the deviance's own minimum, so its movement with x counts. NaN if undefined."""
        slopes = np.full(len(x), np.nan)
        for j, step in enumerate(JOINT_MODE_STEP * np.eye(len(x))):
            above = self.evaluate(x + step)
            below = self.evaluate(x - step)
            if above is None or below is None:
                break
            slopes[j] = found.by_beta @ (above.beta - below.beta) / (2 * JOINT_MODE_STEP)
        return slopes

    # Restarts

    def is_in_basin(self, known: Minimum, x: Floats, value: float) -> bool:
        """Whether x is close to a known minimum, and as high above it as the curvature there says."""
        height = value - known.value
        if not 0 <= height < _BASIN_HEIGHT:
            return False
        point = self.blocks.unpack(x)
        each_term = zip(self.inputs.covariances, point.terms, self.blocks.unpack(known.x).terms, strict=True)
        aligned = [covariance.aligned(theta, known_theta) for covariance, theta, known_theta in each_term]
        distance = self.blocks.pack(replace(point, terms=aligned)) - known.x
        expected = distance @ known.hessian @ distance / 2
        return bool(abs(height - expected) < _BASIN_MISFIT * expected)

    def _note_if_lowest(self, deviance: float) -> None:
        is_lowest = self._lowest is None or deviance < self._lowest.deviance
        if is_lowest and isinstance(self.likelihood, GeneralisedLikelihood):
            self._lowest = _Visit(deviance=deviance, beta=self.beta, u=self.likelihood.u)

    def recall_lowest(self) -> None:
        """Restores the modes at the best point so far: from another start's, they may not be found again."""
        if isinstance(self.likelihood, GeneralisedLikelihood) and self._lowest is not None:
            self.beta = self._lowest.beta
            self.likelihood.u = self._lowest.u
