"""The engine for a binomial or Poisson model with one random intercept."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.intercept_kernels import fit_intercept_models
from glmmsae.engines.response import Response
from glmmsae.families.family import Family
from glmmsae.families.row_terms import is_compiled, kernel_code
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats, sort_order

_MAX_STEPS = 300
_ZERO_SD = 1e-4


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
            fits.modes[fits.parameters[:, -1] < 0] *= -1
            sd = np.abs(fits.parameters[:, -1])
            fits.parameters[:, -1] = np.where((sd < _ZERO_SD) & (sd**2 * np.abs(fits.objective) < 1e-5), 0.0, sd)
        return fits


class InterceptEngine:
    def __init__(self, inputs: Inputs) -> None:
        term = inputs.terms[0]
        self.inputs = inputs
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
            guess = np.append(self._first_guess(response), 0.7)
        else:
            guess = np.append(np.linalg.solve(basis, start.beta), max(start.factors[0].item(), 0.3))
        best = maximise(*data, guess[None])
        # Sparse data can give the likelihood a second peak, at zero or far from it.
        sd = best.parameters[0, -1]
        others = [] if self.likelihood.adjusted or sd == 0 or self._clearly_positive(best) else [0.0]
        for other_sd in others + ([3.0] if sd < 0.3 and len(self.order) < 20_000 or not best.converged[0] else []):
            beta = best.parameters[0, :-1] if best.converged[0] else guess[:-1]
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
        sd = best.parameters[0, -1]
        loglik = response.constant - best.objective[0] - (np.log(sd) if self.likelihood.adjusted else 0.0)
        effects = (sd * best.modes[0, :, None] + 0.0,)
        return Solution(
            beta=basis @ best.parameters[0, :-1],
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
        step = 1e-6
        points = centre + step * np.eye(len(centre) + 1, len(centre), -1)
        modes = solution.effects[0][:, 0] / (sd or 1.0)
        gradients = self.likelihood.maximise(*self._data(response), points, max_steps=0, modes=modes).gradients
        hessian = (gradients[1:] - gradients[0]) / step
        information = hessian[:-1, :-1] if sd == 0 else without_flat_directions(hessian, len(basis))
        return covariance_from((information + information.T) / 2, self.inputs, response.weights, solution)
