"""The engine for two nested intercepts in a Gaussian, binomial or Poisson model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.engine import RESTART_ROWS, WEAK_ERRORS, GeneralEngine
from glmmsae.engines.inputs import SINGULAR_TOLERANCE, Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess
from glmmsae.engines.two_fold.likelihoods import TwoFoldLaplace, TwoFoldLinear, TwoFoldSums, two_fold_data
from glmmsae.engines.two_fold.nesting import Nest
from glmmsae.numerics.batch_optimise import Minima, difference_hessian, minimise_batch
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.optimise import inverse_metric
from glmmsae.runtime.arrays import Bools, Floats

_OTHER_STARTS = np.array([[0.05, 0.05], [3.0, 3.0], [3.0, 0.1], [0.1, 3.0]])
_FIRST = np.zeros(1, dtype=np.int64)


@dataclass(frozen=True, kw_only=True)
class TwoFoldFits:
    beta: Floats
    variances: Floats  # of clusters and of areas
    dispersion: Floats
    loglik: Floats
    converged: Bools


class TwoFoldEngine:
    def __init__(self, inputs: Inputs, nest: Nest, weights: Floats) -> None:
        self.inputs, self.nest, self.linear = inputs, nest, inputs.family.is_linear
        # A linear model's weights are scaled to a mean of one, so that its parameters are of order one.
        self.unit = float(weights.mean()) if self.linear else 1.0
        self.data = two_fold_data(inputs, nest, weights / self.unit)
        self.sums = TwoFoldSums(self.data) if self.linear else None

    @cached_property
    def general(self) -> GeneralEngine:
        return GeneralEngine(self.inputs)

    def _objective(self, y: Floats, count: int, tolerance: float = 1e-19) -> TwoFoldLinear | TwoFoldLaplace:
        y = y[:, self.nest.order]
        return TwoFoldLaplace(self.data, y, count, tolerance) if self.sums is None else TwoFoldLinear(self.sums, y)

    def _point(self, solution: Solution) -> Floats:
        theta = np.maximum(solution.theta * np.sqrt(self.unit), 0.15)
        return theta if self.linear else np.append(np.linalg.solve(self.inputs.basis, solution.beta), theta)

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        """Anything short of a clean minimum is left to the general engine."""
        if not self.linear and not np.array_equal(response.weights[self.nest.order], self.data.weights):
            return TwoFoldEngine(self.inputs, self.nest, response.weights).fit(response, start)
        objective = self._objective(response.y[None], len(_OTHER_STARTS))
        beta = np.zeros(0) if self.linear else np.linalg.solve(self.inputs.basis, first_guess(self.inputs, response)[0])
        with np.errstate(all="ignore"):
            best = self._search(
                objective, np.append(beta, [0.6, 0.6])[None] if start is None else self._point(start)[None]
            )
            hessian = difference_hessian(objective, best.x[0])
            if not (best.converged[0] and np.isfinite(hessian).all()):
                return self.general.fit(response, start)
            errors = np.sqrt(2 * positive_inverse(hessian).diagonal()[-2:])
            weak = (np.abs(best.x[0, -2:]) < WEAK_ERRORS * errors).any()
            if weak and len(response.y) <= RESTART_ROWS:
                if start is None and not self.linear:
                    # Laplace's other peaks lie far off, and are reached only with coefficients fitted to each start.
                    return self.general.fit(response)
                starts = np.column_stack([np.tile(best.x[0, :-2], (len(_OTHER_STARTS), 1)), _OTHER_STARTS])
                if self._search(objective, starts, 1e-6).values.min() < best.values[0] - 1e-5:
                    return self.general.fit(response)
            final = minimise_batch(objective, best.x, inverse_metric(hessian), 1e-15)
        if not final.converged[0] or np.linalg.eigvalsh(hessian)[0] < 1e-3:
            return self.general.fit(response)
        return self._solution(objective, response, final.x[0], hessian)

    @staticmethod
    def _search(objective: TwoFoldLinear | TwoFoldLaplace, starts: Floats, tolerance: float = 1e-11) -> Minima:
        hessian = np.nan_to_num(difference_hessian(objective, starts[0]), posinf=0, neginf=0)
        return minimise_batch(objective, starts, inverse_metric(hessian), tolerance)

    def _solution(
        self, objective: TwoFoldLinear | TwoFoldLaplace, response: Response, x: Floats, hessian: Floats
    ) -> Solution:
        basis, p = self.inputs.basis, len(x) - 2
        x[p:] = np.abs(x[p:]) * (np.abs(x[p:]) >= SINGULAR_TOLERANCE)
        if isinstance(objective, TwoFoldLinear):
            found = objective.at(x[None], _FIRST)
            beta, dispersion, spread = found.beta[0], found.variance[0] * self.unit, basis @ found.root[0].T
            constant = np.log(self.data.weights).sum() + 2 * objective.reml * np.linalg.slogdet(basis)[1]
            loglik, covariance = (constant - found.deviance[0]) / 2, found.variance[0] * spread @ spread.T
            clusters, areas = found.cluster_effects[0], found.area_effects[0]
        else:
            beta, dispersion, loglik = x[:p], 1.0, response.constant - objective(x[None], _FIRST)[0][0] / 2
            covariance = None
            modes = np.split(objective.modes[0], [len(self.nest.clusters)])
            clusters, areas = modes[0] * x[p], modes[1] * x[p + 1]
        solution = Solution(
            beta=basis @ beta,
            factors=tuple(np.array([[sd / np.sqrt(self.unit)]]) for sd in x[p:]),
            dispersion=float(dispersion),
            loglik=float(loglik),
            effects=(self.nest.by_level(clusters)[:, None] + 0.0, areas[:, None] + 0.0),
            converged=True,
            covariance=covariance,
        )
        if self.inputs.family.is_linear:
            return solution
        information = without_flat_directions(hessian, p) / 2
        return replace(solution, covariance=covariance_from(information, self.inputs, response.weights, solution))

    def metric_at(self, y: Floats, solution: Solution) -> tuple[Floats, Floats]:
        """The start and the inverse Hessian for `refit`."""
        start = self._point(solution)
        return start, inverse_metric(difference_hessian(self._objective(y[None], 1), start))

    def refit(self, y: Floats, start: Floats, inverse: Floats) -> TwoFoldFits:
        """A batch of responses like the fitted one. The log-likelihood lacks its constant."""
        objective = self._objective(y, len(y), 1e-13)
        with np.errstate(all="ignore"):
            found = minimise_batch(objective, np.tile(start, (len(y), 1)), inverse, 1e-6)
            beta, scale = found.x[:, :-2], np.ones(len(y))
            if isinstance(objective, TwoFoldLinear):
                fits = objective.at(found.x, np.arange(len(y)))
                beta, scale = fits.beta, fits.variance
        theta = np.where(np.abs(found.x[:, -2:]) < 30 * SINGULAR_TOLERANCE, 0.0, found.x[:, -2:])
        return TwoFoldFits(
            beta=beta @ self.inputs.basis.T,
            variances=theta**2 * scale[:, None],
            dispersion=scale * self.unit,
            loglik=-found.values / 2,
            converged=found.converged,
        )

    def covariance(self, response: Response, solution: Solution) -> Floats:
        assert solution.covariance is not None
        return solution.covariance
