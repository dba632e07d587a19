"""anova and drop1."""

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmmsae.formula.terms import term_label
from glmmsae.mixed.fitting import update
from glmmsae.mixed.results import MixedResults
from glmmsae.mixed.satterthwaite import Satterthwaite


def _refit(results: MixedResults, formula: str | None = None) -> MixedResults:
    changes = {"method": "ml", "nagq": max(results.nagq, 1)}
    refit = update(results, formula, None, changes, same_rows=True)
    for message in refit.messages:
        warn(f"In the refit of {refit.formula!r}: {message}", ConvergenceWarning)
    return refit


def by_maximum_likelihood(results: MixedResults) -> MixedResults:
    """Restricted, adjusted and nagq=0 likelihoods cannot be compared across models, so those fits are redone."""
    return results if results.method == "ml" and results.nagq > 0 else _refit(results)


def anova(*models: MixedResults) -> pd.DataFrame:
    """Likelihood-ratio tests of several models, simplest first; or one model's sequential tests of its fixed terms."""
    if not models or not all(isinstance(model, MixedResults) for model in models):
        raise InputError("anova() takes one or more results of fit().")
    if len(models) == 1:
        return _sequential(models[0])
    fits = [by_maximum_likelihood(model) for model in models]
    if len({fit.nobs for fit in fits}) > 1:
        raise InputError(
            f"The models use different numbers of rows ({[fit.nobs for fit in fits]}). Drop incomplete rows first."
        )
    if any(not np.allclose(np.sort(fit.model.response.y), np.sort(fits[0].model.response.y)) for fit in fits):
        raise InputError("The models have different responses, so their likelihoods cannot be compared.")
    if len({fit.nagq for fit in fits if fit.model.design.terms}) > 1:
        warn("The models use different nagq, so part of the difference is in the approximation.", DataWarning)
    fits.sort(key=lambda fit: fit.df_modelwc)
    rows = [(fit.df_modelwc, fit.aic, fit.bic, fit.llf, -2 * fit.llf) for fit in fits]
    table = pd.DataFrame(
        rows, index=[fit.formula for fit in fits], columns=["npar", "AIC", "BIC", "logLik", "deviance"]
    )
    table["Chisq"], table["Df"] = (-table["deviance"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = special.chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def _sequential(results: MixedResults) -> pd.DataFrame:
    model = results.model
    owners, beta, covariance = model.design.owners, model.solution.beta, results.cov_params().to_numpy()
    # Each row of this triangle is a coefficient adjusted for the earlier ones, with unit variance.
    contrasts = np.linalg.cholesky(np.linalg.inv(covariance)).T
    satterthwaite = Satterthwaite(model) if model.family.is_linear else None
    rows = {}
    for term in dict.fromkeys(owner for owner in owners if owner):
        own = contrasts[[owner == term for owner in owners]]
        squares, count = float(np.sum((own @ beta) ** 2)), len(own)
        row = {
            "npar": count,
            "Sum Sq": squares * results.scale,
            "Mean Sq": squares * results.scale / count,
            "F value": squares / count,
        }
        if satterthwaite is not None:
            row["DenDF"] = satterthwaite.joint(own)
            row["Pr(>F)"] = special.fdtrc(count, row["DenDF"], row["F value"])
        rows[term_label(term)] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def drop1(results: MixedResults) -> pd.DataFrame:
    full = by_maximum_likelihood(results)
    terms = full.model.design.formula.fixed.terms
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in terms:
        if not any(set(term) < set(other) for other in terms):
            reduced = _refit(full, f". ~ . - {term_label(term)}")
            dof, statistic = full.df_modelwc - reduced.df_modelwc, max(2 * (full.llf - reduced.llf), 0.0)
            rows[term_label(term)] = (dof, reduced.aic, statistic, special.chdtrc(dof, statistic) if dof else np.nan)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])
