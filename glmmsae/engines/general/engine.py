"""The engine for every model without a kernel of its own: slopes, several terms, other families, nagq=0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from glmmsae.engines.engine import Engine
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.general.laplace import GeneralisedLikelihood
from glmmsae.engines.general.linear import Evaluation, LinearLikelihood
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.nested_error import NO_RESIDUAL_VARIATION
from glmmsae.engines.parameters import ParameterLayout, Parameters
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess, no_valid_start
from glmmsae.errors import InputError
from glmmsae.families.row_terms import OBSERVED, WEIGHT
from glmmsae.numerics.linear_algebra import lower_root, positive_inverse
from glmmsae.numerics.optimise import Minimum, minimise
from glmmsae.runtime.arrays import Floats

Likelihood = LinearLikelihood | GeneralisedLikelihood

RESTART_ROWS = 5_000
WEAK_ERRORS = 1.8  # a standard deviation within this many errors of zero calls for restarts


def likelihood_of(inputs: Inputs, layout: Layout, response: Response) -> Likelihood:
    return (LinearLikelihood if inputs.family.is_linear else GeneralisedLikelihood)(inputs, layout, response)


class _Search:
    """The likelihood in coordinates of order one: whitened beta, whitened covariance factors, log dispersion.

    The deviance is even in each column of a factor, so the search has no bounds and passes smoothly through zero.
    A linear model's beta and dispersion are profiled out.
    """

    def __init__(self, inputs: Inputs, likelihood: Likelihood, unit: float) -> None:
        self.inputs, self.likelihood = inputs, likelihood
        self.terms = inputs.term_coordinates(unit)
        self.beta_basis = inputs.basis * unit
        self.linear = isinstance(likelihood, LinearLikelihood)
        self.n_beta = 0 if self.linear or inputs.nagq == 0 else inputs.mean.size
        free_dispersion = inputs.family.has_dispersion and not self.linear
        self.blocks = ParameterLayout(
            n_beta=self.n_beta, covariances=inputs.covariances, has_dispersion=free_dispersion
        )
        self.largest_log_dispersion = inputs.family.dispersion.largest_log if inputs.family.dispersion else np.inf
        self.beta = np.zeros(inputs.mean.size)  # with nagq=0, the latest joint mode
        self.lowest: tuple[float, Floats, Floats] | None = None  # the deviance, with the modes in beta and u there
        # Where x is only theta, and the factors are linear in it, one matrix takes it to all of them.
        self.to_factor = None
        if self.linear and inputs.method != "adjusted" and all(own.is_linear for own in inputs.covariances):
            combine = likelihood.layout.combine
            self.to_factor = np.array([combine(self.factors(axis)).ravel() for axis in np.eye(self.blocks.size)])

    def factors(self, x: Floats) -> list[Floats]:
        return self.terms.factors(self.blocks.unpack(x).terms)

    def dispersion(self, point: Parameters) -> float:
        if point.dispersion is None:
            return self.inputs.family.held_dispersion
        return float(np.exp(min(point.dispersion, self.largest_log_dispersion)))

    def point(self, beta: Floats, thetas: Sequence[Floats], dispersion: float) -> Floats:
        self.beta = beta
        whitened = np.linalg.solve(self.beta_basis, beta)[: self.n_beta]
        log_dispersion = np.log(dispersion) if self.blocks.has_dispersion else None
        return self.blocks.pack(Parameters(beta=whitened, terms=thetas, dispersion=log_dispersion))

    def evaluate(self, x: Floats) -> Evaluation | None:
        return self._evaluate(self.blocks.unpack(x))

    def _evaluate(self, point: Parameters) -> Evaluation | None:
        likelihood = self.likelihood
        factors = self.terms.factors(point.terms)
        dispersion = self.dispersion(point)
        with np.errstate(all="ignore"):
            if isinstance(likelihood, LinearLikelihood):
                return likelihood.evaluate(None, factors, None)
            if self.inputs.nagq > 0:
                return likelihood.evaluate(self.beta_basis @ point.beta, factors, dispersion)
            layout = likelihood.layout
            mode = likelihood.mode(self.beta, layout.Z @ layout.combine(factors), dispersion, free_beta=True)
            if mode is None:
                return None
            self.beta = mode.beta
            return likelihood.evaluate(mode.beta, factors, dispersion)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        if isinstance(self.likelihood, LinearLikelihood) and self.to_factor is not None:
            profiled = self.likelihood.at((x @ self.to_factor).reshape(self.likelihood.layout.width, -1))
            return (np.inf, x) if profiled is None else (profiled.deviance, self.to_factor @ profiled.by_factor.ravel())
        point = self.blocks.unpack(x)
        found = self._evaluate(point)
        if found is None:
            return np.inf, x
        is_capped = point.dispersion is not None and point.dispersion >= self.largest_log_dispersion
        slopes = Parameters(
            beta=(self.beta_basis.T @ found.by_beta)[: self.n_beta],
            terms=self.terms.slopes(point.terms, found.by_factors),
            dispersion=0.0 if is_capped else found.by_log_dispersion,
        )
        gradient = self.blocks.pack(slopes)
        if not self.linear and self.inputs.nagq == 0:
            # Here beta is not at the deviance's own minimum, so its movement with x counts.
            for j, step in enumerate(1e-4 * np.eye(len(x))):
                above, below = self.evaluate(x + step), self.evaluate(x - step)
                if above is None or below is None:
                    return np.inf, x
                gradient[j] += found.by_beta @ (above.beta - below.beta) / 2e-4
        deviance = found.deviance
        if self.inputs.method == "adjusted":
            position = self.blocks.positions.terms[0].item()  # of the only term's standard deviation
            sd = x[position] * self.terms.bases[0].item()
            deviance -= float(np.log(sd**2))
            gradient[position] -= 2 / x[position]
        if not np.isfinite(gradient).all():
            return np.inf, x
        if isinstance(self.likelihood, GeneralisedLikelihood) and (self.lowest is None or deviance < self.lowest[0]):
            self.lowest = deviance, self.beta, self.likelihood.u
        return deviance, gradient

    def is_in_basin(self, known: Minimum, x: Floats, value: float) -> bool:
        """Within a third of a standard error of a minimum, and as high above it as its curvature says."""
        if not 0 <= value - known.value < 0.1:
            return False
        point = self.blocks.unpack(x)
        each = zip(self.inputs.covariances, point.terms, self.blocks.unpack(known.x).terms, strict=True)
        x = self.blocks.pack(replace(point, terms=[own.aligned(theta, other) for own, theta, other in each]))
        expected = (x - known.x) @ known.hessian @ (x - known.x) / 2
        return bool(abs(value - known.value - expected) < 0.2 * expected)

    def recall_lowest(self) -> None:
        """Restores the modes at the best point so far: from another start's, they may not be found again."""
        if isinstance(self.likelihood, GeneralisedLikelihood) and self.lowest is not None:
            _, self.beta, self.likelihood.u = self.lowest


class GeneralEngine(Engine):
    layout: Layout

    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return bool(inputs.terms)

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        self.layout = Layout(inputs.terms)

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        inputs = self.inputs
        likelihood = likelihood_of(inputs, self.layout, response)
        beta, dispersion, unit = first_guess(inputs, response)
        search = _Search(inputs, likelihood, unit)
        best = None
        if start is not None:
            thetas = [
                np.where(own.is_sd, np.maximum(theta, 0.1), theta)
                for own, theta in zip(inputs.covariances, search.terms.thetas(start.factors), strict=True)
            ]
            best = self._minimise(search, start.beta, thetas, start.dispersion)
        widths = [term.width for term in inputs.terms]
        for size in (0.6, 0.1, 0.01):
            if best is None or not np.isfinite(best.value):
                best = self._minimise(
                    search, beta, self._thetas([size * np.eye(width) for width in widths]), dispersion
                )
        assert best is not None
        if not np.isfinite(best.value):
            raise InputError(NO_RESIDUAL_VARIATION if search.linear else no_valid_start(inputs.family))
        if not best.converged or (start is None and len(response.y) <= RESTART_ROWS and self._is_weak(search, best)):
            for whitened in self._other_starts(widths):
                other = self._minimise(
                    search, beta, self._thetas(whitened), dispersion, best if best.converged else None
                )
                if other.value < best.value - (1e-7 if best.converged or not other.converged else -1e-7):
                    best = other
        return self._solution(search, best)

    def _thetas(self, whitened_factors: Sequence[Floats]) -> list[Floats]:
        return [own.theta(factor) for own, factor in zip(self.inputs.covariances, whitened_factors, strict=True)]

    def _minimise(
        self, search: _Search, beta: Floats, thetas: Sequence[Floats], dispersion: float, known: Minimum | None = None
    ) -> Minimum:
        """A search that comes down into the basin of `known` is given up."""
        likelihood, x = search.likelihood, search.point(beta, thetas, dispersion)
        give_up = None if known is None else partial(search.is_in_basin, known)
        if isinstance(likelihood, LinearLikelihood):
            with np.errstate(all="ignore"):
                return minimise(search, x, give_up=give_up)
        Z = self.layout.Z @ self.layout.combine(search.factors(x))
        likelihood.u = np.zeros(self.layout.size)
        with np.errstate(all="ignore"):
            mode = likelihood.mode(beta, Z, dispersion, free_beta=True)
        if mode is None or self.inputs.nagq == 0:
            return minimise(search, x, step=1e-4 if self.inputs.nagq == 0 else 1e-6)
        information = likelihood.beta_information(Z, mode.rows[OBSERVED], mode.newton)[0]
        scale = np.linalg.solve(self.inputs.basis, search.beta_basis)
        return minimise(
            search, search.point(mode.beta, thetas, dispersion), 2 * scale.T @ information @ scale, give_up=give_up
        )

    @staticmethod
    def _is_weak(search: _Search, found: Minimum) -> bool:
        """Whether some variance is within reach of zero: such likelihoods can have several peaks."""
        errors = np.sqrt(2 * positive_inverse(found.hessian).diagonal())
        is_near_zero = search.blocks.unpack(np.abs(found.x) < WEAK_ERRORS * errors)
        return any(
            near[own.is_sd].any() for own, near in zip(search.inputs.covariances, is_near_zero.terms, strict=True)
        )

    @staticmethod
    def _other_starts(widths: list[int]) -> list[list[Floats]]:
        starts = [[size * np.eye(width) for width in widths] for size in (0.05, 3.0)]
        if max(widths) > 1:
            starts += [
                [size * (np.tril(np.full((w, w), tilt), -1) + np.diag([1.0] + [0.15] * (w - 1))) for w in widths]
                for size, tilt in ((2.0, 1.0), (2.0, -1.0), (0.7, 0.5), (0.7, -0.5))
            ]
        if len(widths) > 1:
            starts += [
                [(3.0 if t == chosen else 0.1) * np.eye(w) for t, w in enumerate(widths)]
                for chosen in range(min(4, len(widths)))
            ]
        return starts

    def _solution(self, search: _Search, best: Minimum) -> Solution:
        inputs = self.inputs
        point = search.blocks.unpack(best.x)
        thetas = [
            own.without_tiny_directions(theta) for own, theta in zip(inputs.covariances, point.terms, strict=True)
        ]
        x = search.blocks.pack(replace(point, terms=thetas))
        search.recall_lowest()
        if not np.array_equal(x, best.x) and not search(x)[0] <= best.value + 1e-7:
            x = best.x
            search.recall_lowest()
        found = search.evaluate(x)
        if found is None:
            raise InputError(NO_RESIDUAL_VARIATION if search.linear else no_valid_start(inputs.family))
        factors = tuple(lower_root(factor) for factor in search.factors(x))
        solution = Solution(
            beta=found.beta,
            factors=factors,
            dispersion=found.dispersion,
            loglik=-found.deviance / 2,
            effects=self.layout.by_term(found.effects),
            converged=best.converged,
            covariance=found.covariance,
        )
        if search.n_beta:
            scale = np.linalg.solve(search.beta_basis, inputs.basis)
            information = scale.T @ without_flat_directions(best.hessian, search.n_beta) @ scale / 2
            weights = search.likelihood.response.weights  # type: ignore[union-attr]
            return replace(solution, covariance=covariance_from(information, inputs, weights, solution))
        if found.covariance is None:
            assert isinstance(search.likelihood, GeneralisedLikelihood)
            Z = self.layout.Z @ self.layout.combine(search.factors(x))
            mode = search.likelihood.mode(found.beta, Z, found.dispersion)
            assert mode is not None and (cholesky := search.likelihood.laplace_matrix(Z, mode)) is not None
            information = search.likelihood.beta_information(Z, mode.rows[WEIGHT], cholesky)[0]
            solution = replace(solution, covariance=inputs.basis @ positive_inverse(information) @ inputs.basis.T)
        return solution
