"""Satterthwaite's degrees of freedom for a linear mixed model."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from glmmsae.engines.general.linear import LinearLikelihood
from glmmsae.engines.parameters import ParameterLayout, Parameters, TermCoordinates
from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.tails import t_p_value
from glmmsae.numerics.blocks import Blocks
from glmmsae.numerics.differences import central_differences, symmetric
from glmmsae.runtime.arrays import Floats

_STEP = 1e-4  # of a central difference, in parameters of order one
_LEAST_CURVATURE = 1e-5  # a direction in which the deviance is flatter than this is not identified
_REDUNDANT_VARIANCE = 1e-12  # relative to the largest: a combination of contrasts below this is rounding
_FREEDOM_WITHOUT_MEAN = 2.0  # an F distribution has a mean only above this


class Satterthwaite:
    """A contrast c'beta has the estimated variance v = c'Vc, where V depends on the variance parameters.

    If v is a multiple of a chi-square variable, that has 2 v² / var(v) degrees of freedom. By the delta method var(v)
    is g'Sg, where g is the gradient of v in the variance parameters, and S is their covariance. At a maximum this does
    not depend on how they are written.
    """

    covariance: Floats  # V: (coefficients, coefficients)
    slopes: Floats  # of V in each variance parameter: (parameters, coefficients, coefficients)
    spread: Floats  # S: (parameters, parameters)

    def __init__(self, model: MixedModel) -> None:
        if not model.family.is_linear:
            raise InputError("Satterthwaite's degrees of freedom are for Gaussian models with the identity link.")
        if model.sampling is not None:
            raise InputError(
                "Satterthwaite's degrees of freedom need the likelihood's standard errors, not a design's."
            )
        self.covariance = model.engine.covariance(model.response, model.solution)
        if model.inputs.terms:
            self.slopes, hessian = _derivatives(model)
            self.spread = _covariance_from_deviance(hessian)
        else:
            # The one parameter is the log variance, so V is its own slope.
            self.slopes = self.covariance[None]
            self.spread = np.array([[2 / _residual_freedom(model)]])

    def single(self, contrast: Floats) -> float:
        """For the t test of one contrast."""
        variance = contrast @ self.covariance @ contrast
        gradient = self.slopes @ contrast @ contrast
        return float(2 * variance**2 / (gradient @ self.spread @ gradient))

    def joint(self, contrasts: Floats) -> float:
        """For the F test of q uncorrelated contrasts, one in each row.

        q F is the sum of their squared t statistics, and so has the mean E = Σ df / (df - 2). On d degrees of freedom
        its mean would be q d / (d - 2). These are equal at d = 2 E / (E - q).
        """
        each = np.array([self.single(contrast) for contrast in contrasts])
        if len(each) == 1:
            return each.item()
        if each.min() <= _FREEDOM_WITHOUT_MEAN:
            return _FREEDOM_WITHOUT_MEAN
        mean = np.sum(each / (each - 2))
        return float(2 * mean / (mean - len(each)))


def _residual_freedom(model: MixedModel) -> int:
    """The divisor of a plain linear model's residual sum of squares."""
    n_rows = len(model.response.y)
    return n_rows - model.inputs.mean.size if model.inputs.method == "reml" else n_rows


def _derivatives(model: MixedModel) -> tuple[Floats, Floats]:
    """The slopes of V, and the deviance's Hessian, in the terms' thetas and the log residual variance.

    Both are central differences, of V and of the exact gradient. The coefficients are profiled out.
    """
    inputs = model.inputs
    n_beta = inputs.mean.size
    likelihood = LinearLikelihood(inputs, model.layout, model.response)
    root_weight = np.sqrt(model.response.weights.mean())
    coordinates = TermCoordinates(inputs.covariances, [term.basis / root_weight for term in inputs.terms])
    layout = ParameterLayout(n_beta=0, covariances=inputs.covariances, has_dispersion=True)
    no_beta = np.zeros(0)
    outputs = Blocks({"gradient": layout.size, "covariance": n_beta**2})

    def gradient_and_covariance(x: Floats) -> Floats:
        point = layout.unpack(x)
        found = likelihood.evaluate(None, coordinates.factors(point.terms), np.exp(point.dispersion))
        assert found is not None and found.covariance is not None
        by_thetas = coordinates.slopes(point.terms, found.by_factors)
        gradient = Parameters(beta=no_beta, terms=by_thetas, dispersion=found.by_log_dispersion)
        return outputs.pack({"gradient": layout.pack(gradient), "covariance": found.covariance.ravel()})

    thetas = coordinates.thetas(model.solution.factors)
    estimates = layout.pack(Parameters(beta=no_beta, terms=thetas, dispersion=np.log(model.solution.dispersion)))
    derivatives = central_differences(gradient_and_covariance, estimates, np.full(layout.size, _STEP))
    slopes = outputs.part(derivatives, "covariance").reshape(layout.size, n_beta, n_beta)
    return slopes, symmetric(outputs.part(derivatives, "gradient"))


def _covariance_from_deviance(hessian: Floats) -> Floats:
    """2 H^-1, since the deviance is -2 times the log-likelihood. Flat directions are taken as known."""
    curvatures, directions = np.linalg.eigh(hessian)
    identified = curvatures > _LEAST_CURVATURE
    directions = directions[:, identified]
    return 2 * (directions / curvatures[identified]) @ directions.T


def freedom_of(model: MixedModel) -> Callable[[Floats], float]:
    """From the rows of a hypothesis to its denominator degrees of freedom.

    They are the design's if there is one, or else Satterthwaite's in a linear model, and infinite in any other.
    """
    sampling = model.sampling
    if sampling is not None:
        return lambda _: sampling.freedom
    if not model.family.is_linear:
        return lambda _: np.inf
    approximation = Satterthwaite(model)

    def freedom(contrasts: Floats) -> float:
        variances, rotation = np.linalg.eigh(contrasts @ model.covariance @ contrasts.T)
        usable = variances > _REDUNDANT_VARIANCE * variances.max()
        if not usable.any():
            return np.nan
        uncorrelated = rotation[:, usable].T @ contrasts
        return approximation.joint(uncorrelated)

    return freedom


def coefficient_tests(model: MixedModel) -> pd.DataFrame:
    """Each coefficient's t test, in lmerTest's columns."""
    approximation = Satterthwaite(model)
    beta = model.solution.beta
    freedom = np.array([approximation.single(contrast) for contrast in np.eye(len(beta))])
    errors = np.sqrt(approximation.covariance.diagonal())
    statistics = beta / errors
    columns = {
        "Estimate": beta,
        "Std. Error": errors,
        "df": freedom,
        "t value": statistics,
        "Pr(>|t|)": t_p_value(freedom, statistics),
    }
    return pd.DataFrame(columns, index=model.design.names)
