"""The engine for two nested intercepts in a Gaussian, binomial or Poisson model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from glmmsae.engines.covariances import SINGULAR_TOLERANCE
from glmmsae.engines.engine import BatchFitter, Engine, Fits
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.engine import RESTART_ROWS, WEAK_ERRORS, GeneralEngine
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.engine import has_intercept_kernel
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess
from glmmsae.engines.two_fold.likelihoods import (
    TwoFoldLaplace,
    TwoFoldLinear,
    TwoFoldSums,
    two_fold_blocks,
    two_fold_data,
)
from glmmsae.engines.two_fold.nesting import nest_of, nesting
from glmmsae.numerics.batch_optimise import Minima, difference_hessian, minimise_batch
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.optimise import inverse_metric
from glmmsae.runtime.arrays import Floats

_OTHER_STARTS = np.array([[0.05, 0.05], [3.0, 3.0], [3.0, 0.1], [0.1, 3.0]])
_FIRST = np.zeros(1, dtype=np.int64)
_ZERO_IN_BATCHES = 30 * SINGULAR_TOLERANCE  # their search stops sooner, so it ends further from a zero


class TwoFoldEngine(Engine):
    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        has_kernel = inputs.nagq == 1 and has_intercept_kernel(inputs.family)
        return (inputs.family.is_linear or has_kernel) and nesting(inputs) is not None

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        nest = nest_of(inputs)
        assert nest is not None
        self.nest = nest
        self.linear = inputs.family.is_linear
        self.blocks = two_fold_blocks(n_beta=0 if self.linear else inputs.mean.size)
        # A linear model's weights are scaled to a mean of one, so that its parameters are of order one.
        self.unit = float(weights.mean()) if self.linear else 1.0
        self.data = two_fold_data(inputs, nest, weights / self.unit)
        self.sums = TwoFoldSums(self.data) if self.linear else None

    @cached_property
    def general(self) -> GeneralEngine:
        return GeneralEngine(self.inputs, self.weights)

    def objective(self, y: Floats, count: int, tolerance: float = 1e-19) -> TwoFoldLinear | TwoFoldLaplace:
        y = y[:, self.nest.order]
        return TwoFoldLaplace(self.data, y, count, tolerance) if self.sums is None else TwoFoldLinear(self.sums, y)

    def _point(self, beta: Floats, sds: Floats) -> Floats:
        """A linear model's coefficients are profiled out. A batch of `sds` gives a batch of points."""
        whitened = np.zeros(0) if self.linear else np.linalg.solve(self.inputs.basis, beta)
        return self.blocks.pack({"beta": whitened, "sds": sds}, batch=sds.shape[:-1])

    def point_near(self, solution: Solution) -> Floats:
        sds = np.array([factor.item() for factor in solution.factors])
        return self._point(solution.beta, np.maximum(sds * np.sqrt(self.unit), 0.15))

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        """Anything short of a clean minimum is left to the general engine."""
        if not self.linear and not np.array_equal(response.weights[self.nest.order], self.data.weights):
            return TwoFoldEngine(self.inputs, response.weights).fit(response, start)
        objective = self.objective(response.y[None], len(_OTHER_STARTS))
        part = self.blocks.part
        beta, _, _ = first_guess(self.inputs, response)
        with np.errstate(all="ignore"):
            first = self._point(beta, np.array([0.6, 0.6])) if start is None else self.point_near(start)
            best = self._search(objective, first[None])
            hessian = difference_hessian(objective, best.x[0])
            if not (best.converged[0] and np.isfinite(hessian).all()):
                return self.general.fit(response, start)
            errors = np.sqrt(2 * part(positive_inverse(hessian).diagonal(), "sds"))
            weak = (np.abs(part(best.x[0], "sds")) < WEAK_ERRORS * errors).any()
            if weak and len(response.y) <= RESTART_ROWS:
                if start is None and not self.linear:
                    # Laplace's other peaks lie far off, and are reached only with coefficients fitted to each start.
                    return self.general.fit(response)
                starts = self.blocks.pack(
                    {"beta": part(best.x[0], "beta"), "sds": _OTHER_STARTS}, (len(_OTHER_STARTS),)
                )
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
        basis = self.inputs.basis
        sds = self.blocks.part(x, "sds")
        sds[:] = np.where(np.abs(sds) < SINGULAR_TOLERANCE, 0.0, np.abs(sds))
        cluster_sd, area_sd = sds
        if isinstance(objective, TwoFoldLinear):
            found = objective.at(x[None], _FIRST)
            beta, dispersion, spread = found.beta[0], found.variance[0] * self.unit, basis @ found.root[0].T
            constant = np.log(self.data.weights).sum() + 2 * objective.reml * np.linalg.slogdet(basis)[1]
            loglik, covariance = (constant - found.deviance[0]) / 2, found.variance[0] * spread @ spread.T
            clusters, areas = found.cluster_effects[0], found.area_effects[0]
        else:
            beta, dispersion, loglik = (
                self.blocks.part(x, "beta"),
                1.0,
                response.constant - objective(x[None], _FIRST)[0][0] / 2,
            )
            covariance = None
            modes = np.split(objective.modes[0], [len(self.nest.clusters)])
            clusters, areas = modes[0] * cluster_sd, modes[1] * area_sd
        solution = Solution(
            beta=basis @ beta,
            factors=tuple(np.array([[sd / np.sqrt(self.unit)]]) for sd in sds),
            dispersion=float(dispersion),
            loglik=float(loglik),
            effects=(self.nest.by_level(clusters)[:, None] + 0.0, areas[:, None] + 0.0),
            converged=True,
            covariance=covariance,
        )
        if self.inputs.family.is_linear:
            return solution
        information = without_flat_directions(hessian, self.inputs.mean.size) / 2
        return replace(solution, covariance=covariance_from(information, self.inputs, response.weights, solution))

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        return _TwoFoldBatches(self, y, solution)


class _TwoFoldBatches(BatchFitter):
    """All fits are searched together, from the original one and with its curvature."""

    def __init__(self, engine: TwoFoldEngine, y: Floats, solution: Solution) -> None:
        self.engine = engine
        self.start = engine.point_near(solution)
        self.inverse_hessian = inverse_metric(difference_hessian(engine.objective(y[None], 1), self.start))

    def fit(self, y: Floats, columns: Floats | None) -> Fits | None:
        if columns is not None:
            return None
        engine = self.engine
        objective = engine.objective(y, len(y), 1e-13)
        with np.errstate(all="ignore"):
            found = minimise_batch(objective, np.tile(self.start, (len(y), 1)), self.inverse_hessian, 1e-6)
            beta = engine.blocks.part(found.x, "beta")
            scale = np.ones(len(y))
            if isinstance(objective, TwoFoldLinear):
                profiled = objective.at(found.x, np.arange(len(y)))
                beta = profiled.beta
                scale = profiled.variance
        sds = engine.blocks.part(found.x, "sds")
        variances = np.where(np.abs(sds) < _ZERO_IN_BATCHES, 0.0, sds) ** 2 * scale[:, None]
        parameters = Parameters(
            beta=beta @ engine.inputs.basis.T, terms=np.hsplit(variances, 2), dispersion=scale * engine.unit
        )
        return Fits(parameters=parameters, loglik=-found.values / 2, unsettled=~found.converged)
