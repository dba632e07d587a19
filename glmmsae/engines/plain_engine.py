"""The engine for a formula with no random term: statsmodels' GLM, with any dispersion by maximum likelihood."""

import numpy as np
from scipy import optimize

from glmmsae.engines.general.engine import LARGEST_SIZE
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.nested_error import NO_RESIDUAL_VARIATION
from glmmsae.engines.response import Response
from glmmsae.engines.starts import first_guess, no_valid_start
from glmmsae.errors import InputError
from glmmsae.families.row_terms import all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.optimise import minimise
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.muting import muted_library


class PlainEngine:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.X = inputs.X @ inputs.basis

    def loglik(self, response: Response, beta: Floats, dispersion: float) -> tuple[float, Floats]:
        """The log-likelihood and its gradient in beta."""
        inputs, family, rows = self.inputs, self.inputs.family, np.empty((5, len(response.y)))
        eta = inputs.X @ beta + inputs.offset
        value = all_row_terms(family.code, family.link_code, response.y, response.weights, eta, float(dispersion), rows)
        value += response.constant + family.dispersion_terms(response.y, response.weights, dispersion)[0]
        if inputs.method == "reml":
            information = (inputs.X.T * response.weights) @ inputs.X / (2 * np.pi * dispersion)
            value -= np.linalg.slogdet(information)[1] / 2
        return value, rows[1] @ inputs.X

    def _reweighted_least_squares(self, response: Response, dispersion: float) -> Floats | None:
        """None unless it converges to valid means."""
        from statsmodels.genmod.generalized_linear_model import GLM

        used, family = response.weights > 0, self.inputs.family.statsmodels(dispersion)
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
        return beta if converged and np.isfinite(self.loglik(response, beta, dispersion)[0]) else None

    def coefficients(self, response: Response, dispersion: float) -> tuple[Floats, bool]:
        """statsmodels never shortens a step, so it can cycle, or stop outside the range of valid means or on its edge.
        A search that stays inside takes over then, and checks the answer wherever the link restricts the predictor."""
        inputs = self.inputs
        beta = self._reweighted_least_squares(response, dispersion)
        if beta is not None and inputs.family.accepts_any_predictor:
            return beta, True
        constant, scale, unit = first_guess(inputs, response)
        basis = inputs.basis * unit
        if inputs.family.name != "negative_binomial":
            dispersion = scale  # it does not move the maximum, but gives the tolerance the right units

        def deviance(x: Floats) -> tuple[float, Floats]:
            value, gradient = self.loglik(response, basis @ x, dispersion)
            return (-2 * value, -2 * gradient @ basis) if np.isfinite(value) else (np.inf, x)

        with np.errstate(all="ignore"):
            found = minimise(deviance, np.linalg.solve(basis, constant if beta is None else beta))
        if not np.isfinite(found.value):
            raise InputError(no_valid_start(inputs.family))
        return basis @ found.x, found.converged

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        inputs, family = self.inputs, self.inputs.family
        dispersion = family.fixed_size or 1.0
        for _ in range(100):
            (beta, converged), previous = self.coefficients(response, dispersion), dispersion
            dispersion = self._best_dispersion(response, beta) if family.has_dispersion else dispersion
            if family.name != "negative_binomial" or abs(1 / dispersion - 1 / previous) < 1e-7:
                break
        eta = inputs.X @ beta + inputs.offset
        weights = (
            response.weights * family.mean_slope(eta) ** 2 / (family.variance(family.mean(eta), dispersion) + 1e-300)
        )
        covariance = inputs.basis @ positive_inverse((self.X.T * weights) @ self.X) @ inputs.basis.T
        return Solution(
            beta=beta,
            factors=(),
            dispersion=dispersion,
            loglik=self.loglik(response, beta, dispersion)[0],
            effects=(),
            converged=converged,
            covariance=covariance,
        )

    def _best_dispersion(self, response: Response, beta: Floats) -> float:
        inputs = self.inputs
        if inputs.family.name == "gaussian":
            squares = response.weights @ (response.y - inputs.family.mean(inputs.X @ beta + inputs.offset)) ** 2
            if not squares > 1e-26 * response.weights @ response.y**2:
                raise InputError(NO_RESIDUAL_VARIATION)
            return float(squares / (len(response.y) - len(beta) * (inputs.method == "reml")))
        found = optimize.minimize_scalar(
            lambda log_value: -self.loglik(response, beta, np.exp(log_value))[0],
            bounds=(-20, np.log(LARGEST_SIZE)),
            method="bounded",
            options={"xatol": 1e-9},
        )
        return float(np.exp(found.x))

    def covariance(self, response: Response, solution: Solution) -> Floats:
        assert solution.covariance is not None
        return solution.covariance
