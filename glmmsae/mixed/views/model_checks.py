"""Variance inflation factors, R squared and the intraclass correlation."""

import numpy as np
import pandas as pd

from glmmsae.errors import InputError
from glmmsae.formula.design import Design
from glmmsae.formula.terms import term_label
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.runtime.arrays import Floats, correlations


def inflation_factors(design: Design, covariance: Floats) -> pd.Series:
    """Fox and Monette's (1992) generalised factor, from the coefficients' correlations."""
    if not design.formula.fixed.intercept:
        raise InputError("Variance inflation is measured about the mean, so the model needs an intercept.")
    owners, matrix, found = design.owners[1:], correlations(covariance[1:, 1:]), {}
    inverse = np.linalg.inv(matrix)
    for term in dict.fromkeys(owners):
        own = np.ix_(*[[owner == term for owner in owners]] * 2)
        found[term_label(term)] = np.linalg.det(matrix[own] @ inverse[own])
    return pd.Series(found, name="vif", dtype=np.float64)


def _variances(model: MixedModel) -> tuple[float, dict[str, float], float]:
    """On the link's scale: of the fixed effects, of each grouping's effects (Johnson 2014), and of a unit's own error
    (Nakagawa, Johnson and Schielzeth 2017, table 1)."""
    family, solution, response = model.family, model.solution, model.response
    mass = None if model.sampling is None else model.sampling.weights
    eta, random = model.design.X @ solution.beta, dict[str, float]()
    for term, own, factor in zip(model.design.terms, model.inputs.terms, scaled_factors(model), strict=True):
        random[term.name] = random.get(term.name, 0.0) + np.average(own.prior_variance(own.Z, factor), weights=mass)
    mean = np.average(response.y, weights=mass)
    relative = float(family.variance(mean, solution.dispersion) / mean**2) if family.link == "log" else np.nan
    if family.is_linear:
        residual = solution.dispersion * float(np.average(1 / response.weights, weights=mass))
    elif family.latent_variance is not None:
        residual = family.latent_variance
    elif family.link == "log":
        residual = np.log1p(relative)
    else:
        residual = family.variance(mean, solution.dispersion) * family.link_object.deriv(mean) ** 2
    return float(np.cov(eta, aweights=mass)), random, float(residual)


def r_squared(model: MixedModel) -> pd.Series:
    fixed, random, residual = _variances(model)
    explained = fixed + sum(random.values())
    return pd.Series({"marginal": fixed, "conditional": explained}, name="r_squared") / (explained + residual)


def icc(model: MixedModel) -> pd.Series:
    _, random, residual = _variances(model)
    if not random:
        raise InputError("An intraclass correlation needs a random term.")
    return pd.Series(random, name="icc") / (sum(random.values()) + residual)
