"""Satterthwaite's degrees of freedom for a linear mixed model."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.engines.general.linear import LinearLikelihood
from glmmsae.engines.parameters import ParameterLayout, Parameters, TermCoordinates
from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.numerics.blocks import Blocks
from glmmsae.numerics.differences import (
    central_differences,
    symmetric,
)
from glmmsae.runtime.arrays import Floats

_STEP = 1e-4


class Satterthwaite:
    """df = 2 v^2 / var(v) for a contrast's variance v, with var(v) by the delta method in the variance parameters."""

    def __init__(self, model: MixedModel) -> None:
        if not model.family.is_linear:
            raise InputError("Satterthwaite's degrees of freedom are for Gaussian models with the identity link.")
        if model.sampling is not None:
            raise InputError(
                "Satterthwaite's degrees of freedom need the likelihood's standard errors, not a design's."
            )
        solution, terms = model.solution, model.inputs.terms
        self.covariance = model.engine.covariance(model.response, solution)
        if not terms:
            residual_df = len(model.response.y) - len(solution.beta) * (model.inputs.method == "reml")
            self.slopes, self.spread = self.covariance[None], np.array([[2 / residual_df]])
            return
        likelihood = LinearLikelihood(model.inputs, model.layout, model.response)
        covariances = model.inputs.covariances
        coordinates = TermCoordinates(
            covariances, [term.basis / np.sqrt(model.response.weights.mean()) for term in terms]
        )
        blocks = ParameterLayout(n_beta=0, covariances=covariances, has_dispersion=True)  # beta is profiled out
        no_beta = np.zeros(0)
        outputs = Blocks({"gradient": blocks.size, "covariance": self.covariance.size})

        def gradient_and_covariance(x: Floats) -> Floats:
            point = blocks.unpack(x)
            found = likelihood.evaluate(None, coordinates.factors(point.terms), np.exp(point.dispersion))
            assert found is not None and found.covariance is not None
            by_thetas = coordinates.slopes(point.terms, found.by_factors)
            slopes = Parameters(beta=no_beta, terms=by_thetas, dispersion=found.by_log_dispersion)
            return outputs.pack({"gradient": blocks.pack(slopes), "covariance": found.covariance.ravel()})

        thetas = coordinates.thetas(solution.factors)
        x = blocks.pack(Parameters(beta=no_beta, terms=thetas, dispersion=np.log(solution.dispersion)))
        derivatives = central_differences(gradient_and_covariance, x, np.full(len(x), _STEP))
        self.slopes = outputs.part(derivatives, "covariance").reshape(len(x), *self.covariance.shape)
        values, vectors = np.linalg.eigh(symmetric(outputs.part(derivatives, "gradient")))
        self.spread = 2 * (vectors[:, values > 1e-5] / values[values > 1e-5]) @ vectors[:, values > 1e-5].T

    def single(self, contrast: Floats) -> float:
        slope = self.slopes @ contrast @ contrast
        return float(2 * (contrast @ self.covariance @ contrast) ** 2 / (slope @ self.spread @ slope))

    def joint(self, contrasts: Floats) -> float:
        """For an F test of uncorrelated contrasts, by matching the statistic's mean."""
        dof = np.array([self.single(contrast) for contrast in contrasts])
        if len(dof) == 1 or dof.min() <= 2:
            return float(dof[0]) if len(dof) == 1 else 2.0
        mean = np.sum(dof / (dof - 2))
        return float(2 * mean / (mean - len(dof)))


def freedom_of(model: MixedModel) -> Callable[[Floats], float]:
    """From the rows of a hypothesis to its denominator degrees of freedom: Satterthwaite's, the design's, or
    infinity."""
    if model.sampling is not None or not model.family.is_linear:
        return lambda _: np.inf if model.sampling is None else float(model.sampling.freedom)
    approximation = Satterthwaite(model)

    def freedom(contrasts: Floats) -> float:
        values, vectors = np.linalg.eigh(contrasts @ model.covariance @ contrasts.T)
        usable = values > 1e-12 * values[-1]
        return approximation.joint(vectors[:, usable].T @ contrasts) if usable.any() else np.nan

    return freedom


def coefficient_tests(model: MixedModel) -> pd.DataFrame:
    approximation, beta = Satterthwaite(model), model.solution.beta
    dof = np.array([approximation.single(contrast) for contrast in np.eye(len(beta))])
    error = np.sqrt(approximation.covariance.diagonal())
    columns = {"Estimate": beta, "Std. Error": error, "df": dof, "t value": beta / error}
    return pd.DataFrame(columns | {"Pr(>|t|)": 2 * special.stdtr(dof, -np.abs(beta / error))}, index=model.design.names)
