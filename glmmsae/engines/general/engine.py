"""The engine for every model without a kernel of its own: slopes, several terms, other families, nagq=0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.general.laplace import GeneralisedLikelihood
from glmmsae.engines.general.linear import Evaluation, LinearLikelihood
from glmmsae.engines.inputs import SINGULAR_TOLERANCE, Inputs, Solution, pack, unpack
from glmmsae.engines.intercept.nested_error import NO_RESIDUAL_VARIATION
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
        self.widths = [term.width for term in inputs.terms]
        self.bases = [term.basis * unit for term in inputs.terms]
        self.beta_basis = inputs.basis * unit
        self.linear = isinstance(likelihood, LinearLikelihood)
        self.n_beta = 0 if self.linear or inputs.nagq == 0 else inputs.X.shape[1]
        self.theta = slice(self.n_beta, self.n_beta + sum(width * (width + 1) // 2 for width in self.widths))
        self.free_dispersion = inputs.family.has_dispersion and not self.linear
        self.beta = np.zeros(inputs.X.shape[1])  # with nagq=0, the latest joint mode
        size, layout = self.theta.stop - self.theta.start, likelihood.layout
        units = np.eye(self.theta.stop)[self.theta]
        self.to_factor = np.array([layout.combine(self.factors(unit)).ravel() for unit in units]).reshape(size, -1)
        self.lowest: tuple[float, Floats, Floats] | None = None  # the deviance, with the modes in beta and u there

    def factors(self, x: Floats) -> list[Floats]:
        return [basis @ factor for basis, factor in zip(self.bases, unpack(x[self.theta], self.widths), strict=True)]

    def dispersion(self, x: Floats) -> float:
        family = self.inputs.family
        if family.dispersion is None or not self.free_dispersion:
            return family.held_dispersion
        return float(np.exp(min(x[-1], family.dispersion.largest_log)))

    def point(self, beta: Floats, whitened: Sequence[Floats], dispersion: float) -> Floats:
        self.beta = beta
        ends = np.linalg.solve(self.beta_basis, beta)[: self.n_beta], [np.log(dispersion)] * self.free_dispersion
        return np.concatenate([ends[0], pack(whitened), ends[1]])

    def evaluate(self, x: Floats) -> Evaluation | None:
        likelihood, factors = self.likelihood, self.factors(x)
        with np.errstate(all="ignore"):
            if isinstance(likelihood, LinearLikelihood):
                return likelihood.evaluate(None, factors, None)
            if self.inputs.nagq > 0:
                return likelihood.evaluate(self.beta_basis @ x[: self.n_beta], factors, self.dispersion(x))
            layout = likelihood.layout
            mode = likelihood.mode(self.beta, layout.Z @ layout.combine(factors), self.dispersion(x), free_beta=True)
            if mode is None:
                return None
            self.beta = mode.beta
            return likelihood.evaluate(mode.beta, factors, self.dispersion(x))

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        if isinstance(self.likelihood, LinearLikelihood) and self.inputs.method != "adjusted":
            point = self.likelihood.at((x @ self.to_factor).reshape(self.likelihood.layout.width, -1))
            return (np.inf, x) if point is None else (point.deviance, self.to_factor @ point.by_factor.ravel())
        found = self.evaluate(x)
        if found is None:
            return np.inf, x
        by_theta = pack([basis.T @ part for basis, part in zip(self.bases, found.by_factors, strict=True)])
        by_dispersion = found.by_log_dispersion * (self.dispersion(x + 1e-9) > self.dispersion(x))
        gradient = np.concatenate(
            [(self.beta_basis.T @ found.by_beta)[: self.n_beta], by_theta, [by_dispersion] * self.free_dispersion]
        )
        if not self.linear and self.inputs.nagq == 0:
            # Here beta is not at the deviance's own minimum, so its movement with x counts.
            for j, step in enumerate(1e-4 * np.eye(len(x))):
                above, below = self.evaluate(x + step), self.evaluate(x - step)
                if above is None or below is None:
                    return np.inf, x
                gradient[j] += found.by_beta @ (above.beta - below.beta) / 2e-4
        deviance = found.deviance
        if self.inputs.method == "adjusted":
            sd = x[self.theta.start] * self.bases[0].item()
            deviance -= float(np.log(sd**2))
            gradient[self.theta.start] -= 2 / x[self.theta.start]
        if not np.isfinite(gradient).all():
            return np.inf, x
        if isinstance(self.likelihood, GeneralisedLikelihood) and (self.lowest is None or deviance < self.lowest[0]):
            self.lowest = deviance, self.beta, self.likelihood.u
        return deviance, gradient

    def is_in_basin(self, known: Minimum, x: Floats, value: float) -> bool:
        """Within a third of a standard error of a minimum, and as high above it as its curvature says."""
        if not 0 <= value - known.value < 0.1:
            return False
        x, pairs = x.copy(), zip(*(unpack(point[self.theta], self.widths) for point in (x, known.x)), strict=True)
        x[self.theta] = pack([own * np.where((own * other).sum(axis=0) < 0, -1, 1) for own, other in pairs])
        expected = (x - known.x) @ known.hessian @ (x - known.x) / 2
        return bool(abs(value - known.value - expected) < 0.2 * expected)

    def recall_lowest(self) -> None:
        """Restores the modes at the best point so far: from another start's, they may not be found again."""
        if isinstance(self.likelihood, GeneralisedLikelihood) and self.lowest is not None:
            _, self.beta, self.likelihood.u = self.lowest


class GeneralEngine:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.layout = Layout(inputs.terms)

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        inputs = self.inputs
        likelihood = likelihood_of(inputs, self.layout, response)
        beta, dispersion, unit = first_guess(inputs, response)
        search = _Search(inputs, likelihood, unit)
        best = None
        if start is not None:
            whitened = [
                lower_root(np.linalg.solve(basis, factor))
                for basis, factor in zip(search.bases, start.factors, strict=True)
            ]
            for factor in whitened:
                np.fill_diagonal(factor, np.maximum(factor.diagonal(), 0.1))
            best = self._minimise(search, start.beta, whitened, start.dispersion)
        for size in (0.6, 0.1, 0.01):
            if best is None or not np.isfinite(best.value):
                best = self._minimise(search, beta, [size * np.eye(width) for width in search.widths], dispersion)
        assert best is not None
        if not np.isfinite(best.value):
            raise InputError(NO_RESIDUAL_VARIATION if search.linear else no_valid_start(inputs.family))
        if not best.converged or (start is None and len(response.y) <= RESTART_ROWS and self._is_weak(search, best)):
            for whitened in self._other_starts(search.widths):
                other = self._minimise(search, beta, whitened, dispersion, best if best.converged else None)
                if other.value < best.value - (1e-7 if best.converged or not other.converged else -1e-7):
                    best = other
        return self._solution(search, best)

    def _minimise(
        self, search: _Search, beta: Floats, whitened: Sequence[Floats], dispersion: float, known: Minimum | None = None
    ) -> Minimum:
        """A search that comes down into the basin of `known` is given up."""
        likelihood, x = search.likelihood, search.point(beta, whitened, dispersion)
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
            search, search.point(mode.beta, whitened, dispersion), 2 * scale.T @ information @ scale, give_up=give_up
        )

    @staticmethod
    def _is_weak(search: _Search, found: Minimum) -> bool:
        """Whether some variance is within reach of zero: such likelihoods can have several peaks."""
        errors = np.sqrt(2 * positive_inverse(found.hessian).diagonal())
        pairs = zip(
            unpack(found.x[search.theta], search.widths), unpack(errors[search.theta], search.widths), strict=True
        )
        return any((np.abs(factor.diagonal()) < WEAK_ERRORS * error.diagonal()).any() for factor, error in pairs)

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
        inputs, x = self.inputs, best.x.copy()
        x[search.theta] = pack([_without_tiny_directions(factor) for factor in unpack(x[search.theta], search.widths)])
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

    def covariance(self, response: Response, solution: Solution) -> Floats:
        assert solution.covariance is not None
        return solution.covariance


def _without_tiny_directions(factor: Floats) -> Floats:
    """Makes a nearly singular covariance exactly singular."""
    left, sizes, _ = np.linalg.svd(factor)
    return (
        factor if sizes[-1] >= SINGULAR_TOLERANCE else lower_root(left * np.where(sizes < SINGULAR_TOLERANCE, 0, sizes))
    )
