"""The engine for a formula with no random term: statsmodels' GLM, with any dispersion by maximum likelihood."""

from functools import cached_property

import numpy as np
from scipy import optimize

from glmmsae.engines.engine import NO_RESIDUAL_VARIATION, ROUNDING_SQUARES, Engine
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess, no_valid_start
from glmmsae.errors import InputError
from glmmsae.families.row_terms import OBSERVED, SCORE, all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.optimise import minimise
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.muting import muted_library

_DISPERSION_REACH = 20.0  # how far a search for its logarithm goes: a factor of 5e8
_DISPERSION_STEP = 1e-3  # in its logarithm: wide enough for a second difference
_MOST_ALTERNATIONS = 100  # between the coefficients and a dispersion that moves them; a handful is usual
_SETTLED = 1e-7  # the last change in 1 / dispersion, which stays finite as a negative binomial nears a Poisson
_LEAST_VARIANCE = 1e-300  # keeps 0 / 0 out of a row whose mean is on its limit


class PlainEngine(Engine):
    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return not inputs.terms

    @cached_property
    def X(self) -> Floats:
        """Whitened."""
        return self.inputs.X @ self.inputs.basis

    def loglik(self, response: Response, beta: Floats, dispersion: float) -> tuple[float, Floats]:
        """The log-likelihood and its gradient in beta.

        REML integrates beta out of a linear model, which takes off half of log det(X'WX / (2 pi sigma^2)).
        """
        inputs = self.inputs
        family = inputs.family
        eta = inputs.mean(beta)
        value, rows = all_row_terms(family, response.y, response.weights, eta, dispersion)
        of_dispersion, _ = family.dispersion_terms(response.y, response.weights, dispersion)
        value += response.constant + of_dispersion
        if inputs.method == "reml":
            information = (inputs.X.T * response.weights) @ inputs.X / (2 * np.pi * dispersion)
            value -= np.linalg.slogdet(information).logabsdet / 2
        return value, rows[SCORE] @ inputs.X

    def _reweighted_least_squares(self, response: Response, dispersion: float) -> Floats | None:
        """None unless statsmodels has the family, and converges to valid means."""
        from statsmodels.genmod.generalized_linear_model import GLM

        used = response.weights > 0
        family = self.inputs.family.statsmodels(dispersion)
        if family is None:
            return None
        # The caller diagnoses separation and convergence.
        with muted_library(module=f"statsmodels|{__name__}"), np.errstate(all="ignore"):
            model = GLM(
                response.y[used],
                self.X[used],
                family,
                offset=self.inputs.offset[used],
                var_weights=response.weights[used],
            )
            try:
                glm = model.fit(tol=1e-12, rtol=1e-13, maxiter=200)
            except ValueError:
                return None
        beta = self.inputs.basis @ glm.params
        converged = glm.converged or self.inputs.family.is_linear  # least squares is exact at its first step
        loglik, _ = self.loglik(response, beta, dispersion)
        return beta if converged and np.isfinite(loglik) else None

    def coefficients(self, response: Response, dispersion: float) -> tuple[Floats, bool]:
        """Those that maximise the likelihood at this dispersion, and whether their search converged.

        statsmodels never shortens a step, so it can cycle, or stop outside the range of valid means or on its edge.
        A search that stays inside takes over then, and checks the answer wherever the link restricts the predictor.
        """
        inputs = self.inputs
        beta = self._reweighted_least_squares(response, dispersion)
        if beta is not None and inputs.family.accepts_any_predictor:
            return beta, True
        guess = first_guess(inputs, response)
        start = guess.beta if beta is None else beta
        basis = inputs.basis * guess.unit
        if inputs.family.has_scale:
            dispersion = guess.dispersion  # it does not move the maximum, but gives the tolerance the right units

        def deviance(x: Floats) -> tuple[float, Floats]:
            value, gradient = self.loglik(response, basis @ x, dispersion)
            if not np.isfinite(value):
                return np.inf, x
            return -2 * value, -2 * gradient @ basis

        with np.errstate(all="ignore"):
            found = minimise(deviance, np.linalg.solve(basis, start))
        if not np.isfinite(found.value):
            raise InputError(no_valid_start(inputs.family))
        return basis @ found.x, found.converged

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        family = self.inputs.family
        dispersion = family.held_dispersion
        dispersion_moves_beta = family.has_dispersion and not family.has_scale
        for _ in range(_MOST_ALTERNATIONS):
            beta, converged = self.coefficients(response, dispersion)
            previous = dispersion
            if family.has_dispersion:
                dispersion = self._best_dispersion(response, beta)
            if not dispersion_moves_beta or abs(1 / dispersion - 1 / previous) < _SETTLED:
                break
        loglik, _ = self.loglik(response, beta, dispersion)
        return Solution(
            beta=beta,
            factors=(),
            dispersion=dispersion,
            loglik=loglik,
            effects=(),
            converged=converged,
            covariance=self._covariance_at(response, beta, dispersion),
        )

    def _covariance_at(self, response: Response, beta: Floats, dispersion: float) -> Floats:
        """The inverse of a GLM's expected information X'WX, with W = w mu'^2 / V(mu); or else of the observed one."""
        inputs = self.inputs
        family = inputs.family
        if family.is_exponential:
            eta = inputs.mean(beta)
            variance = family.variance(family.mean(eta), dispersion) + _LEAST_VARIANCE
            weights = response.weights * family.mean_slope(eta) ** 2 / variance
            information = (self.X.T * weights) @ self.X
        else:
            information = self._observed_information(response, beta, dispersion)
        return inputs.basis @ positive_inverse(information) @ inputs.basis.T

    def _observed_information(self, response: Response, beta: Floats, dispersion: float) -> Floats:
        """On the whitened coefficients. Outside the exponential families they are not orthogonal to the dispersion, so
        what its estimate costs is taken off: I_bb - I_bd I_db / I_dd, with d the log dispersion."""
        inputs = self.inputs
        eta = inputs.mean(beta)
        _, rows = all_row_terms(inputs.family, response.y, response.weights, eta, dispersion)
        information = (self.X.T * rows[OBSERVED]) @ self.X
        if not inputs.family.has_dispersion:
            return information
        middle, _ = self.loglik(response, beta, dispersion)
        above, score_above = self.loglik(response, beta, dispersion * np.exp(_DISPERSION_STEP))
        below, score_below = self.loglik(response, beta, dispersion * np.exp(-_DISPERSION_STEP))
        coupling = (score_above - score_below) @ inputs.basis / (2 * _DISPERSION_STEP)
        on_dispersion = (2 * middle - above - below) / _DISPERSION_STEP**2
        return information - np.outer(coupling, coupling) / on_dispersion if on_dispersion > 0 else information

    def _log_dispersion_range(self, response: Response) -> tuple[float, float]:
        """A scale may have units, as the inverse Gaussian's does, so its range lies around an estimate by moments."""
        meaning = self.inputs.family.dispersion
        assert meaning is not None
        if not meaning.is_scale:
            return -_DISPERSION_REACH, meaning.largest_log
        rough = first_guess(self.inputs, response).dispersion
        return np.log(rough) - _DISPERSION_REACH, np.log(rough) + _DISPERSION_REACH

    def _best_dispersion(self, response: Response, beta: Floats) -> float:
        """With normal errors, the weighted sum of squares over n, or over n - p under REML. Otherwise a search."""
        inputs = self.inputs
        if inputs.family.has_normal_errors:
            squares = response.weights @ (response.y - inputs.family.mean(inputs.mean(beta))) ** 2
            if not squares > ROUNDING_SQUARES * response.weights @ response.y**2:
                raise InputError(NO_RESIDUAL_VARIATION)
            freedom = len(response.y)
            if inputs.method == "reml":
                freedom -= len(beta)
            return float(squares / freedom)

        def minus_loglik(log_dispersion: float) -> float:
            loglik, _ = self.loglik(response, beta, np.exp(log_dispersion))
            return -loglik

        found = optimize.minimize_scalar(
            minus_loglik,
            bounds=self._log_dispersion_range(response),
            method="bounded",
            options={"xatol": 1e-9},
        )
        return float(np.exp(found.x))
