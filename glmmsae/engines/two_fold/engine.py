"""The engine for two nested intercepts in a Gaussian, binomial or Poisson model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from glmmsae.engines.covariances import SINGULAR_TOLERANCE
from glmmsae.engines.engine import BatchFitter, Engine, Fits
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.engine import GeneralEngine
from glmmsae.engines.general.restarts import ORDINARY_SD, RESTART_ROWS, is_near_zero, other_starts
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.engine import has_intercept_kernel
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess
from glmmsae.engines.two_fold.data import two_fold_blocks, two_fold_data
from glmmsae.engines.two_fold.laplace import EXACT_MODES, TwoFoldLaplace
from glmmsae.engines.two_fold.linear import TwoFoldLinear, TwoFoldSums
from glmmsae.engines.two_fold.nesting import nest_of, nesting
from glmmsae.numerics.batch_optimise import Minima, difference_hessian, minimise_batch
from glmmsae.numerics.linear_algebra import without_negative_zeros
from glmmsae.numerics.optimise import inverse_metric
from glmmsae.runtime.arrays import Floats

Objective = TwoFoldLinear | TwoFoldLaplace

_OTHER_SDS: Floats = np.reshape(other_starts(widths=[1, 1]), (-1, 2))  # the general engine's restarts
_ONLY_FIT = np.zeros(1, dtype=np.int64)  # the number of the one fit in a batch of one
_LEAST_WARM_SD = 0.15  # zero is a stationary point, which a search would not leave

# On the decrement of a search: twice its squared error, in standard errors.
_FIRST_TOLERANCE = 1e-11
_FINAL_TOLERANCE = 1e-15  # for the last steps, which have the true Hessian
_ROUGH_TOLERANCE = 1e-6  # for restarts and replicates
_ROUGH_MODES = 1e-13  # for the modes inside a replicate's search

_CLEARLY_LOWER = 1e-5  # a restart's gain in deviance that its rough tolerance cannot explain
_LEAST_CURVATURE = 1e-3  # with less along some direction, the minimum is not a clean one
_ZERO_IN_BATCHES = 30 * SINGULAR_TOLERANCE  # their search stops sooner, so it ends further from a zero


class TwoFoldEngine(Engine):
    """Minimises the deviance of `linear` or of `laplace`. Any but a clean minimum is left to the general engine."""

    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        has_kernel = inputs.nagq == 1 and has_intercept_kernel(inputs.family)
        return (inputs.family.is_linear or has_kernel) and nesting(inputs) is not None

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        nest = nest_of(inputs)
        assert nest is not None
        self.nest = nest
        self.is_linear = inputs.family.is_linear
        self.blocks = two_fold_blocks(n_beta=0 if self.is_linear else inputs.mean.size)
        # A linear model's weights are scaled to a mean of one, so that its parameters are of order one.
        self.weight_unit = float(weights.mean()) if self.is_linear else 1.0
        self.data = two_fold_data(inputs, nest, weights / self.weight_unit)
        self.sums = TwoFoldSums(self.data) if self.is_linear else None

    @cached_property
    def general(self) -> GeneralEngine:
        return GeneralEngine(self.inputs, self.weights)

    def objective(self, y: Floats, n_fits: int, mode_tolerance: float = EXACT_MODES) -> Objective:
        """`y` is (n_fits or 1, rows), in the original order."""
        y = y[:, self.nest.order]
        if self.sums is None:
            return TwoFoldLaplace(self.data, y, n_fits, mode_tolerance)
        return TwoFoldLinear(self.sums, y)

    def _point(self, beta: Floats, sds: Floats) -> Floats:
        """A linear model's coefficients are profiled out."""
        whitened = np.zeros(0) if self.is_linear else np.linalg.solve(self.inputs.basis, beta)
        return self.blocks.pack({"beta": whitened, "sds": sds})

    def point_near(self, solution: Solution) -> Floats:
        sds = np.array([factor.item() for factor in solution.factors]) * np.sqrt(self.weight_unit)
        return self._point(solution.beta, np.maximum(sds, _LEAST_WARM_SD))

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        if not self.is_linear and not np.array_equal(response.weights[self.nest.order], self.data.weights):
            return TwoFoldEngine(self.inputs, response.weights).fit(response, start)
        objective = self.objective(response.y[None], n_fits=len(_OTHER_SDS))
        guess = first_guess(self.inputs, response)
        with np.errstate(all="ignore"):
            first = self._point(guess.beta, np.full(2, ORDINARY_SD)) if start is None else self.point_near(start)
            best = _search(objective, first[None], _FIRST_TOLERANCE)
            (x,) = best.x
            hessian = difference_hessian(objective, x)
            if not (best.converged.item() and np.isfinite(hessian).all()):
                return self.general.fit(response, start)
            is_weak = self.blocks.part(is_near_zero(x, hessian), "sds").any()
            if is_weak and len(response.y) <= RESTART_ROWS:
                # Laplace's other peaks lie far off, and are reached only with coefficients fitted to each start.
                needs_full_restarts = start is None and not self.is_linear
                if needs_full_restarts or self._has_lower_minimum(objective, x, best.values.item()):
                    return self.general.fit(response)
            final = minimise_batch(objective, best.x, inverse_metric(hessian), _FINAL_TOLERANCE)
        if not final.converged.item() or np.linalg.eigvalsh(hessian).min() < _LEAST_CURVATURE:
            return self.general.fit(response)
        (x,) = final.x
        sds = self.blocks.part(x, "sds")
        sds[:] = np.where(np.abs(sds) < SINGULAR_TOLERANCE, 0.0, np.abs(sds))
        if isinstance(objective, TwoFoldLinear):
            return self._linear_solution(objective, sds)
        return self._laplace_solution(objective, response, x, hessian)

    def _has_lower_minimum(self, objective: Objective, x: Floats, deviance: float) -> bool:
        starts = self.blocks.pack({"beta": self.blocks.part(x, "beta"), "sds": _OTHER_SDS}, batch=(len(_OTHER_SDS),))
        lowest = _search(objective, starts, _ROUGH_TOLERANCE).values.min()
        return bool(lowest < deviance - _CLEARLY_LOWER)

    def _linear_solution(self, objective: TwoFoldLinear, sds: Floats) -> Solution:
        basis = self.inputs.basis
        found = objective.at(sds[None], _ONLY_FIT)
        (whitened,) = found.beta
        (root,) = found.root
        variance = found.variance.item()
        covariance_root = basis @ root.T
        left_out = np.log(self.data.weights).sum()  # of minus the deviance
        if objective.reml:
            left_out += 2 * np.linalg.slogdet(basis).logabsdet  # undoes the whitening in det X'V^-1 X
        return Solution(
            beta=basis @ whitened,
            factors=self._factors(sds),
            dispersion=variance * self.weight_unit,
            loglik=float(left_out - found.deviance.item()) / 2,
            effects=self._effects(found.cluster_effects.ravel(), found.area_effects.ravel()),
            converged=True,
            covariance=variance * covariance_root @ covariance_root.T,
        )

    def _laplace_solution(self, objective: TwoFoldLaplace, response: Response, x: Floats, hessian: Floats) -> Solution:
        inputs = self.inputs
        sds = self.blocks.part(x, "sds")
        cluster_sd, area_sd = sds
        deviances, _ = objective(x[None], _ONLY_FIT)  # which leaves the modes at x
        (cluster_modes,) = objective.cluster_modes[_ONLY_FIT]
        (area_modes,) = objective.area_modes[_ONLY_FIT]
        solution = Solution(
            beta=inputs.basis @ self.blocks.part(x, "beta"),
            factors=self._factors(sds),
            dispersion=1.0,
            loglik=float(response.constant - deviances.item() / 2),
            effects=self._effects(cluster_modes * cluster_sd, area_modes * area_sd),
            converged=True,
        )
        information = without_flat_directions(hessian, inputs.mean.size) / 2
        return replace(solution, covariance=covariance_from(information, inputs, response.weights, solution))

    def _factors(self, sds: Floats) -> tuple[Floats, ...]:
        return tuple(np.array([[sd / np.sqrt(self.weight_unit)]]) for sd in sds)

    def _effects(self, of_clusters: Floats, of_areas: Floats) -> tuple[Floats, ...]:
        by_term = (self.nest.by_level(of_clusters), of_areas)
        return tuple(without_negative_zeros(effects[:, None]) for effects in by_term)

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        return _TwoFoldBatches(self, y, solution)


def _search(objective: Objective, starts: Floats, tolerance: float) -> Minima:
    """From (starts, parameters), all with the curvature at the first."""
    hessian = np.nan_to_num(difference_hessian(objective, starts[0]), posinf=0, neginf=0)
    return minimise_batch(objective, starts, inverse_metric(hessian), tolerance)


class _TwoFoldBatches(BatchFitter):
    """All fits are searched together, from the original one and with its curvature."""

    def __init__(self, engine: TwoFoldEngine, y: Floats, solution: Solution) -> None:
        self.engine = engine
        self.start = engine.point_near(solution)
        original = engine.objective(y[None], n_fits=1)
        self.inverse_hessian = inverse_metric(difference_hessian(original, self.start))

    def fit(self, y: Floats, columns: Floats | None) -> Fits | None:
        if columns is not None:
            return None
        engine = self.engine
        n_fits = len(y)
        objective = engine.objective(y, n_fits, _ROUGH_MODES)
        starts = np.tile(self.start, (n_fits, 1))
        with np.errstate(all="ignore"):
            found = minimise_batch(objective, starts, self.inverse_hessian, _ROUGH_TOLERANCE)
            if isinstance(objective, TwoFoldLinear):
                profiled = objective.at(found.x, np.arange(n_fits))
                whitened = profiled.beta
                scale = profiled.variance
            else:
                whitened = engine.blocks.part(found.x, "beta")
                scale = np.ones(n_fits)
        sds = engine.blocks.part(found.x, "sds")
        variances = np.where(np.abs(sds) < _ZERO_IN_BATCHES, 0.0, sds) ** 2 * scale[:, None]
        parameters = Parameters(
            beta=whitened @ engine.inputs.basis.T,
            terms=np.hsplit(variances, len(engine.inputs.terms)),
            dispersion=scale * engine.weight_unit,
        )
        return Fits(parameters=parameters, loglik=-found.values / 2, unsettled=~found.converged)
