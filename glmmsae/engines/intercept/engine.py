"""The engine for a binomial or Poisson model with one random intercept."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmsae.engines.engine import BatchFitter, Engine, Fits
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.intercept_kernels import fit_intercept_models
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.families.family import Family
from glmmsae.families.row_terms import is_compiled, kernel_code
from glmmsae.numerics.differences import (
    forward_differences,
    symmetric,
)
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats, sort_order

_MAX_STEPS = 300
_ZERO_SD = 1e-4

# For batches.
_BATCH_TOLERANCE = 1e-10  # on the squared distance to the peak, in standard errors
_STARTING_SDS = (0.3, 4.0)  # zero is a stationary point, and far out the likelihood is flat
_LARGEST_SD = 12.0  # on a logit or log scale, only separation by area or Laplace's own error gives more
_RESCUE_NODES = 15  # of the quadrature that takes over from a Laplace fit that ran off


def has_intercept_kernel(family: Family) -> bool:
    """The kernels have no dispersion, and their search for a mode needs a log-concave likelihood."""
    is_log_concave = family.accepts_any_predictor and family.link != "cauchit"
    return is_compiled(family) and family.dispersion is None and is_log_concave


@dataclass(frozen=True)
class InterceptFits:
    parameters: Floats  # beta, then the area standard deviation
    gradients: Floats
    objective: Floats
    modes: Floats  # in standard deviations
    converged: Bools

    @property
    def beta(self) -> Floats:
        """A view: (fits, p)."""
        return self.parameters[:, :-1]

    @property
    def sd(self) -> Floats:
        """A view: (fits,)."""
        return self.parameters[:, -1]


@dataclass(frozen=True)
class InterceptLikelihood:
    """Rows are sorted by area. Arrays have a leading axis with one entry per fit, or one for all."""

    family: Family
    starts: Ints
    nagq: int
    adjusted: bool

    def maximise(
        self,
        columns: Floats,
        y: Floats,
        weights: Floats,
        offset: Floats,
        start: Floats,
        tolerance: float = 1e-13,
        max_steps: int = _MAX_STEPS,
        modes: Floats | None = None,
    ) -> InterceptFits:
        n_fits, size = start.shape
        nodes, node_weights = hermite_rule(self.nagq)
        fits = InterceptFits(
            parameters=np.array(start, order="C"),
            gradients=np.empty((n_fits, size)),
            objective=np.empty(n_fits),
            modes=np.zeros((n_fits, len(self.starts) - 1)) + (0.0 if modes is None else modes),
            converged=np.empty(n_fits, dtype=bool),
        )
        fit_intercept_models(
            kernel_code(self.family),
            self.family.link_code,
            self.adjusted,
            floats(columns),
            floats(y),
            floats(weights),
            floats(offset),
            np.array(self.starts),
            nodes,
            np.log(node_weights) + nodes**2 / 2,
            tolerance,
            max_steps,
            fits.parameters,
            fits.gradients,
            fits.objective,
            fits.modes,
            fits.converged,
            np.empty((4, np.diff(self.starts).max())),
            np.empty((6, size)),
            np.empty((2, size, size)),
            np.empty(self.nagq),
        )
        if max_steps:
            fits.modes[fits.sd < 0] *= -1
            sd = np.abs(fits.sd)
            fits.sd[:] = np.where((sd < _ZERO_SD) & (sd**2 * np.abs(fits.objective) < 1e-5), 0.0, sd)
        return fits


class InterceptEngine(Engine):
    restarts_when_warm = True

    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return inputs.is_random_intercept and inputs.nagq > 0 and has_intercept_kernel(inputs.family)

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        (term,) = inputs.terms
        self.order = sort_order(term.codes, term.n_levels)
        self.columns = np.take(inputs.basis.T @ inputs.X.T, self.order, axis=1)[None]
        self.offset = inputs.offset[self.order][None]
        starts = block_starts(term.codes[self.order], term.n_levels)
        self.likelihood = InterceptLikelihood(inputs.family, starts, inputs.nagq, inputs.method == "adjusted")

    def _data(self, response: Response) -> tuple[Floats, Floats, Floats, Floats]:
        return self.columns, response.y[self.order][None], response.weights[self.order][None], self.offset

    def _first_guess(self, response: Response) -> Floats:
        """The coefficients nearest to a constant predictor that gives the overall mean."""
        family, offset = self.inputs.family, self.offset[0]
        if family.has_exposure:
            total = response.y @ response.weights
            level = np.log(total + 0.1) - special.logsumexp(self.inputs.offset, b=response.weights)
        else:
            level = float(family.link_object(family.starting_mean(response.y, response.weights))) - offset.mean()
        return self.columns[0].mean(axis=1) * level

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        data, maximise, basis = self._data(response), self.likelihood.maximise, self.inputs.basis
        if start is None:
            first_beta = self._first_guess(response)
            first_sd = 0.7
        else:
            first_beta = np.linalg.solve(basis, start.beta)
            first_sd = max(start.factors[0].item(), 0.3)
        best = maximise(*data, np.append(first_beta, first_sd)[None])
        # Sparse data can give the likelihood a second peak, at zero or far from it.
        sd = best.sd[0]
        others = [] if self.likelihood.adjusted or sd == 0 or self._clearly_positive(best) else [0.0]
        for other_sd in others + ([3.0] if sd < 0.3 and len(self.order) < 20_000 or not best.converged[0] else []):
            beta = best.beta[0] if best.converged[0] else first_beta
            point = np.append(beta, other_sd)[None]
            # At zero the model is a GLM, whose rough fit is usually enough to rule it out.
            if (
                other_sd == 0
                and best.converged[0]
                and maximise(*data, point, 0.02).objective[0] > best.objective[0] + 0.2
            ):
                continue
            other = maximise(*data, point)
            if other.converged[0] and not best.objective[0] < other.objective[0] + 1e-9:
                best = other
        sd = best.sd[0]
        loglik = response.constant - best.objective[0] - (np.log(sd) if self.likelihood.adjusted else 0.0)
        effects = (sd * best.modes[0, :, None] + 0.0,)
        return Solution(
            beta=basis @ best.beta[0],
            factors=(np.array([[sd]]),),
            dispersion=1.0,
            loglik=loglik,
            effects=effects,
            converged=bool(best.converged[0]),
        )

    @staticmethod
    def _clearly_positive(fits: InterceptFits) -> bool:
        """The mean squared mode is the share of the variance that the data reveal; much of it rules out zero."""
        modes = fits.modes[0]
        return bool(modes @ modes > 5 * np.sqrt(len(modes)))

    def covariance(self, response: Response, solution: Solution) -> Floats:
        """The fixed-effects block of the inverse Hessian, from differences of the exact gradient."""
        basis, sd = self.inputs.basis, solution.factors[0].item()
        centre = np.append(np.linalg.solve(basis, solution.beta), sd)
        modes = solution.effects[0][:, 0] / (sd or 1.0)

        def gradients_at(points: Floats) -> Floats:
            return self.likelihood.maximise(*self._data(response), points, max_steps=0, modes=modes).gradients

        hessian = forward_differences(gradients_at, centre)
        p = self.inputs.mean.size
        information = hessian[:p, :p] if sd == 0 else without_flat_directions(hessian, p)
        return covariance_from(symmetric(information), self.inputs, response.weights, solution)

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        return _InterceptBatches(self, y, solution)


class _InterceptBatches(BatchFitter):
    """Every fit starts from the original one."""

    def __init__(self, engine: InterceptEngine, y: Floats, solution: Solution) -> None:
        self.engine = engine
        self.y = y[None, engine.order]
        self.weights = engine.weights[None, engine.order]
        beta = np.linalg.solve(engine.inputs.basis, solution.beta)
        self.start = np.append(beta, np.clip(solution.factors[0].item(), *_STARTING_SDS))

    def fit(self, y: Floats, columns: Floats | None) -> Fits:
        engine = self.engine
        whitened = engine.columns
        if columns is not None:
            whitened = engine.inputs.basis.T @ np.take(columns, engine.order, axis=2)
        return self._maximise(whitened, np.take(y, engine.order, axis=1), self.weights, len(y))

    def leave_out(self, levels: Ints) -> Fits:
        """An area is left out by giving its rows no weight."""
        (term,) = self.engine.inputs.terms
        is_left_out = term.codes[self.engine.order] == levels[:, None]
        return self._maximise(self.engine.columns, self.y, np.where(is_left_out, 0.0, self.weights), len(levels))

    def _maximise(self, columns: Floats, y: Floats, weights: Floats, count: int) -> Fits:
        """Each array has an entry for each of the `count` fits, or one for all."""
        likelihood = self.engine.likelihood
        data = (columns, y, weights, self.engine.offset)
        fits = likelihood.maximise(*data, np.tile(self.start, (count, 1)), _BATCH_TOLERANCE)
        ran_off = np.flatnonzero(~fits.converged | (fits.sd > _LARGEST_SD))
        if len(ran_off):
            columns, y, weights, offset = (part[ran_off % len(part)] for part in data)
            exact = replace(likelihood, nagq=max(likelihood.nagq, _RESCUE_NODES))
            starts = np.tile(self.start, (len(ran_off), 1))
            again = exact.maximise(columns, y, weights, offset, starts, _BATCH_TOLERANCE)
            # Shrinking the coefficients with the standard deviation keeps the marginal means.
            excess = np.maximum(again.sd / _LARGEST_SD, 1)
            fits.parameters[ran_off] = again.parameters / excess[:, None]
        parameters = Parameters(
            beta=fits.beta @ self.engine.inputs.basis.T, terms=[fits.sd[:, None] ** 2], dispersion=np.ones(count)
        )
        return Fits(parameters=parameters, loglik=-fits.objective)
