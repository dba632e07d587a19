"""Variance inflation factors, R squared and the intraclass correlation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmsae.errors import InputError
from glmmsae.formula.design import Design
from glmmsae.formula.terms import term_label
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.runtime.arrays import Floats, correlations


def inflation_factors(design: Design, covariance: Floats) -> pd.Series:
    """Fox and Monette's (1992) generalised factor, from the correlations R of the coefficients but the intercept.

    For a term's columns T and the others O, it is det(R_TT) det(R_OO) / det(R), which is det(R_TT (R^-1)_TT).
    """
    if not design.formula.fixed.intercept:
        raise InputError("Variance inflation is measured about the mean, so the model needs an intercept.")
    _intercept, *owners = design.owners
    correlation = correlations(covariance[1:, 1:])
    inverse = np.linalg.inv(correlation)
    found = {}
    for term in dict.fromkeys(owners):
        is_own = [owner == term for owner in owners]
        block = np.ix_(is_own, is_own)
        found[term_label(term)] = np.linalg.det(correlation[block] @ inverse[block])
    return pd.Series(found, name="vif", dtype=np.float64)


class _Variances(NamedTuple):
    """On the link's scale. Averages over the rows use the survey weights."""

    fixed: float  # of x'beta between the rows
    random: dict[str, float]  # by grouping factor: the rows' average of z'FF'z (Johnson 2014)
    residual: float  # of a unit's own error


def _variances(model: MixedModel) -> _Variances:
    survey_weights = None if model.sampling is None else model.sampling.weights
    random: dict[str, float] = {}
    for named, term, factor in zip(model.design.terms, model.inputs.terms, scaled_factors(model), strict=True):
        average = np.average(term.prior_variance(term.Z, factor), weights=survey_weights)
        random[named.name] = random.get(named.name, 0.0) + average
    return _Variances(
        fixed=float(np.cov(model.design.X @ model.solution.beta, aweights=survey_weights)),
        random=random,
        residual=float(_residual_variance(model, survey_weights)),
    )


def _residual_variance(model: MixedModel, survey_weights: Floats | None) -> float:
    """Nakagawa, Johnson and Schielzeth (2017, table 1). With mu the mean response, it is the first that applies of:

    - in a linear model, the rows' average of sigma² / w;
    - the variance of the link's latent error, such as pi² / 3 under the logit;
    - under the log link, log(1 + V(mu) / mu²), as for a log-normal response;
    - V(mu) (deta/dmu)², by the delta method.
    """
    family = model.family
    dispersion = model.solution.dispersion
    if family.is_linear:
        return dispersion * np.average(1 / model.response.weights, weights=survey_weights)
    if family.latent_variance is not None:
        return family.latent_variance
    mean = np.average(model.response.y, weights=survey_weights)
    variance = float(family.variance(mean, dispersion))
    if family.link == "log":
        return np.log1p(variance / mean**2)
    return variance * family.link_object.deriv(mean) ** 2


def r_squared(model: MixedModel) -> pd.Series:
    """The fixed variance (marginal), and the fixed and random ones (conditional), as shares of all three."""
    variances = _variances(model)
    explained = variances.fixed + sum(variances.random.values())
    total = explained + variances.residual
    return pd.Series({"marginal": variances.fixed, "conditional": explained}, name="r_squared") / total


def icc(model: MixedModel) -> pd.Series:
    """Each grouping factor's variance, as a share of the random and residual ones."""
    variances = _variances(model)
    if not variances.random:
        raise InputError("An intraclass correlation needs a random term.")
    unexplained = sum(variances.random.values()) + variances.residual
    return pd.Series(variances.random, name="icc") / unexplained
