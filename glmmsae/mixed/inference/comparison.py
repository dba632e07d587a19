"""anova and drop1."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmmsae.errors import ConvergenceWarning, DataWarning, InputError, require_level, warn
from glmmsae.formula.design import Design
from glmmsae.formula.terms import Term, term_label
from glmmsae.mixed.inference.hypotheses import TYPE_NAMES, checked_type, term_contrasts
from glmmsae.mixed.inference.satterthwaite import freedom_of
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.solving import updated
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats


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
    by_wald = any(model.weighted is not None for model in models)
    fits = list(models) if by_wald else [by_maximum_likelihood(model) for model in models]
    if len(set(sizes := [len(fit.response.y) for fit in fits])) > 1:
        raise InputError(f"The models use different numbers of rows ({sizes}). Drop incomplete rows first.")
    if any(not np.allclose(np.sort(fit.response.y), np.sort(fits[0].response.y)) for fit in fits):
        raise InputError("The models have different responses, so their likelihoods cannot be compared.")
    if len({fit.inputs.nagq for fit in fits if fit.design.terms}) > 1:
        warn("The models use different nagq, so part of the difference is in the approximation.", DataWarning)
    fits.sort(key=lambda fit: len(fit.estimates))
    if by_wald:
        return _nested_wald_tests(fits)
    rows = [(len(fit.estimates), fit.aic, fit.bic, fit.solution.loglik) for fit in fits]
    return ratio_table([fit.specification.formula for fit in fits], rows)


def ratio_table(formulas: list[str], rows: list[tuple[int, float, float, float]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, index=formulas, columns=["npar", "AIC", "BIC", "logLik"])
    table["deviance"] = -2 * table["logLik"]
    table["Chisq"], table["Df"] = (-table["deviance"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = special.chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def wald_intervals(estimates: pd.Series, errors: pd.Series, alpha: float) -> pd.DataFrame:
    """In the columns of statsmodels' `conf_int`."""
    margin = special.ndtri(1 - require_level(alpha) / 2) * errors
    return pd.DataFrame({0: estimates - margin, 1: estimates + margin})


def wald_statistic(contrasts: Floats, beta: Floats, covariance: Floats) -> float:
    values = contrasts @ beta
    spread = contrasts @ covariance @ contrasts.T
    sd = np.sqrt(spread.diagonal())
    return float(values / sd @ positive_inverse(spread / np.outer(sd, sd)) @ (values / sd))


def _nested_wald_tests(fits: Sequence[MixedModel]) -> pd.DataFrame:
    """Each model is tested, by the design's covariance, for what it adds to the one before."""
    rows = [(len(fits[0].estimates), np.nan, np.nan, np.nan)]
    for small, large in itertools.pairwise(fits):
        X, own = large.inputs.X @ large.inputs.basis, small.inputs.X @ small.inputs.basis
        within = X.T @ own / len(X)
        if not (small.weighted and large.weighted) or not np.allclose(
            *(fit.weighted.weighting.relative for fit in (small, large) if fit.weighted)
        ):
            raise InputError("The models must have the same survey weights, and their rows in the same order.")
        if {term.bar for term in small.design.terms} != {term.bar for term in large.design.terms} or not np.allclose(
            X @ within, own, atol=1e-6
        ):
            raise InputError(
                "Fits with survey weights have no likelihood, and a Wald test needs nested fixed terms with the same "
                "random ones. To compare random terms, fit without the weights: the variances are the same."
            )
        contrasts = linalg.null_space(within.T).T @ np.linalg.inv(large.inputs.basis)
        statistic = wald_statistic(contrasts, large.solution.beta, large.covariance)
        rows.append(
            (len(large.estimates), statistic, len(contrasts), special.chdtrc(len(contrasts) or np.nan, statistic))
        )
    names = [fit.specification.formula for fit in fits]
    return pd.DataFrame(rows, index=names, columns=["npar", "Chisq", "Df", "Pr(>Chisq)"])


def wald_drop1(design: Design, beta: Floats, covariance: Floats) -> pd.DataFrame:
    rows = {}
    for term in droppable(design.formula.fixed.terms):
        contrasts = np.eye(len(beta))[[owner == term for owner in design.owners]]
        statistic = wald_statistic(contrasts, beta, covariance)
        rows[term_label(term)] = len(contrasts), statistic, float(special.chdtrc(len(contrasts) or np.nan, statistic))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "Wald", "Pr(Chi)"])


def term_tests(
    design: Design,
    beta: Floats,
    covariance: Floats,
    kind: Any,
    sigma: float,
    freedom: Callable[[Floats], float] | None,
    as_lmertest: bool = False,
) -> pd.DataFrame:
    """F tests, or without `freedom` chi-square ones. The printed table names its type above the terms."""
    kind, rows = checked_type(kind), {}
    for term, contrasts in term_contrasts(design, covariance, kind, as_lmertest).items():
        squares, count = wald_statistic(contrasts, beta, covariance), len(contrasts)
        row = {
            "npar": count,
            "Sum Sq": squares * sigma**2,
            "Mean Sq": squares * sigma**2 / count,
            "F value": squares / count,
        }
        if freedom is None:
            row |= {"Chisq": squares, "Pr(>Chisq)": special.chdtrc(count, squares)}
        else:
            row["DenDF"] = freedom(contrasts)
            row["Pr(>F)"] = special.fdtrc(count, row["DenDF"], row["F value"])
        rows[term_label(term)] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(columns=TYPE_NAMES[kind])


def tests_of_terms(model: MixedModel, kind: Any) -> pd.DataFrame:
    freedom = freedom_of(model) if model.family.is_linear or model.sampling is not None else None
    return term_tests(
        model.design,
        model.solution.beta,
        model.covariance,
        kind,
        model.sigma,
        freedom,
        model.family.is_linear and model.sampling is None,
    )


def droppable(terms: Sequence[Term]) -> list[Term]:
    """The terms that no other term contains."""
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def drop1(model: MixedModel) -> pd.DataFrame:
    terms = droppable(model.design.formula.fixed.terms)
    if model.weighted is not None:
        return wald_drop1(model.design, model.solution.beta, model.covariance)
    full = by_maximum_likelihood(model)
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in terms:
        reduced = _refit(full, f". ~ . - {term_label(term)}")
        dof, statistic = len(full.estimates) - len(reduced.estimates), max(2 * (full.loglik - reduced.loglik), 0.0)
        rows[term_label(term)] = (dof, reduced.aic, statistic, special.chdtrc(dof, statistic) if dof else np.nan)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])
