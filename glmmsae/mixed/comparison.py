"""anova and drop1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmmsae.formula.terms import term_label
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.satterthwaite import Satterthwaite
from glmmsae.mixed.solving import updated


def _refit(model: MixedModel, formula: str | None = None) -> MixedModel:
    changes = {"method": "ml", "nagq": max(model.inputs.nagq, 1)}
    refit = updated(model, formula, None, changes, same_rows=True)
    for message in refit.messages:
        warn(f"In the refit of {refit.specification.formula!r}: {message}", ConvergenceWarning)
    return refit


def by_maximum_likelihood(model: MixedModel) -> MixedModel:
    """Restricted, adjusted and nagq=0 likelihoods cannot be compared across models, so those fits are redone."""
    return model if model.inputs.method == "ml" and model.inputs.nagq > 0 else _refit(model)


def likelihood_ratio_tests(models: Sequence[MixedModel]) -> pd.DataFrame:
    fits = [by_maximum_likelihood(model) for model in models]
    if len(set(sizes := [len(fit.response.y) for fit in fits])) > 1:
        raise InputError(f"The models use different numbers of rows ({sizes}). Drop incomplete rows first.")
    if any(not np.allclose(np.sort(fit.response.y), np.sort(fits[0].response.y)) for fit in fits):
        raise InputError("The models have different responses, so their likelihoods cannot be compared.")
    if len({fit.inputs.nagq for fit in fits if fit.design.terms}) > 1:
        warn("The models use different nagq, so part of the difference is in the approximation.", DataWarning)
    fits.sort(key=lambda fit: len(fit.estimates))
    rows = [(len(fit.estimates), fit.aic, fit.bic, fit.solution.loglik, -2 * fit.solution.loglik) for fit in fits]
    table = pd.DataFrame(
        rows, index=[fit.specification.formula for fit in fits], columns=["npar", "AIC", "BIC", "logLik", "deviance"]
    )
    table["Chisq"], table["Df"] = (-table["deviance"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = special.chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def sequential_tests(model: MixedModel) -> pd.DataFrame:
    owners, beta, covariance = model.design.owners, model.solution.beta, model.covariance
    # Each row of this triangle is a coefficient adjusted for the earlier ones, with unit variance.
    contrasts = np.linalg.cholesky(np.linalg.inv(covariance)).T
    satterthwaite = Satterthwaite(model) if model.family.is_linear else None
    rows = {}
    for term in dict.fromkeys(owner for owner in owners if owner):
        own = contrasts[[owner == term for owner in owners]]
        squares, count = float(np.sum((own @ beta) ** 2)), len(own)
        row = {
            "npar": count,
            "Sum Sq": squares * model.sigma**2,
            "Mean Sq": squares * model.sigma**2 / count,
            "F value": squares / count,
        }
        if satterthwaite is not None:
            row["DenDF"] = satterthwaite.joint(own)
            row["Pr(>F)"] = special.fdtrc(count, row["DenDF"], row["F value"])
        rows[term_label(term)] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def drop1(model: MixedModel) -> pd.DataFrame:
    full = by_maximum_likelihood(model)
    terms = full.design.formula.fixed.terms
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in terms:
        if not any(set(term) < set(other) for other in terms):
            reduced = _refit(full, f". ~ . - {term_label(term)}")
            dof = len(full.estimates) - len(reduced.estimates)
            statistic = max(2 * (full.solution.loglik - reduced.solution.loglik), 0.0)
            rows[term_label(term)] = (dof, reduced.aic, statistic, special.chdtrc(dof, statistic) if dof else np.nan)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])
