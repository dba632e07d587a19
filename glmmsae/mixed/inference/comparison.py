"""anova and drop1: likelihood-ratio tests, and Wald tests where there is no likelihood or only one fit."""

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
from glmmsae.mixed.tails import chi_square_p_value
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats

_SPAN_TOLERANCE = 1e-6  # what rounding may leave of a whitened column that others span


# Wald's forms


def wald_intervals(estimates: pd.Series, errors: pd.Series, alpha: float) -> pd.DataFrame:
    """estimate ± z(1 - alpha / 2) error, in the columns of statsmodels' `conf_int`."""
    margin = special.ndtri(1 - require_level(alpha) / 2) * errors
    return pd.DataFrame({0: estimates - margin, 1: estimates + margin})


def wald_statistic(contrasts: Floats, beta: Floats, covariance: Floats) -> float:
    """(L beta)' (L V L')^-1 (L beta), for the rows L. It is found from correlations, so that units do not matter."""
    spread = contrasts @ covariance @ contrasts.T
    sd = np.sqrt(spread.diagonal())
    standardised = contrasts @ beta / sd
    return float(standardised @ positive_inverse(spread / np.outer(sd, sd)) @ standardised)


# One fit's terms


def term_tests(
    design: Design,
    beta: Floats,
    covariance: Floats,
    kind: Any,
    sigma: float,
    freedom: Callable[[Floats], float] | None,
    as_lmertest: bool = False,
) -> pd.DataFrame:
    """F tests, or without `freedom` chi-square ones. The printed table names its type above the terms.

    For a Wald statistic W of q contrasts, F is W / q, and the sum of squares is W sigma².
    """
    kind = checked_type(kind)
    rows = {}
    for term, contrasts in term_contrasts(design, covariance, kind, as_lmertest).items():
        statistic = wald_statistic(contrasts, beta, covariance)
        count = len(contrasts)
        squares = statistic * sigma**2
        row = {"npar": count, "Sum Sq": squares, "Mean Sq": squares / count, "F value": statistic / count}
        if freedom is None:
            row["Chisq"] = statistic
            row["Pr(>Chisq)"] = chi_square_p_value(count, statistic)
        else:
            row["DenDF"] = freedom(contrasts)
            row["Pr(>F)"] = special.fdtrc(count, row["DenDF"], row["F value"])
        rows[term_label(term)] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(columns=TYPE_NAMES[kind])


def tests_of_terms(model: MixedModel, kind: Any) -> pd.DataFrame:
    has_design = model.sampling is not None
    has_finite_freedom = model.family.is_linear or has_design
    return term_tests(
        design=model.design,
        beta=model.solution.beta,
        covariance=model.covariance,
        kind=kind,
        sigma=model.sigma,
        freedom=freedom_of(model) if has_finite_freedom else None,
        as_lmertest=model.family.is_linear and not has_design,
    )


# Several fits


def _refit(model: MixedModel, formula: str | None = None) -> MixedModel:
    """By maximum likelihood, on the same rows."""
    changes = {"method": "ml", "nagq": max(model.inputs.nagq, 1)}
    refit = updated(model, formula, data=None, changes=changes, same_rows=True)
    for message in refit.messages:
        warn(f"In the refit of {refit.specification.formula!r}: {message}", ConvergenceWarning)
    return refit


def by_maximum_likelihood(model: MixedModel) -> MixedModel:
    """Restricted, adjusted and nagq=0 likelihoods cannot be compared across models, so those fits are redone."""
    if model.inputs.method == "ml" and model.inputs.nagq > 0:
        return model
    return _refit(model)


def likelihood_ratio_tests(models: Sequence[MixedModel]) -> pd.DataFrame:
    """Each model against the next smaller one. Under survey weights the tests are Wald's."""
    by_wald = any(model.weighted is not None for model in models)
    fits = list(models) if by_wald else [by_maximum_likelihood(model) for model in models]
    _check_comparable(fits)
    fits.sort(key=lambda fit: len(fit.estimates))
    if by_wald:
        return _nested_wald_tests(fits)
    criteria = [(len(fit.estimates), fit.aic, fit.bic, fit.solution.loglik) for fit in fits]
    return ratio_table([fit.specification.formula for fit in fits], criteria)


def _check_comparable(fits: Sequence[MixedModel]) -> None:
    sizes = [len(fit.response.y) for fit in fits]
    if len(set(sizes)) > 1:
        raise InputError(f"The models use different numbers of rows ({sizes}). Drop incomplete rows first.")
    first, *others = (np.sort(fit.response.y) for fit in fits)
    if not all(np.allclose(other, first) for other in others):
        raise InputError("The models have different responses, so their likelihoods cannot be compared.")
    if len({fit.inputs.nagq for fit in fits if fit.design.terms}) > 1:
        warn("The models use different nagq, so part of the difference is in the approximation.", DataWarning)


def ratio_table(formulas: list[str], rows: list[tuple[int, float, float, float]]) -> pd.DataFrame:
    """lme4's table, from each model's number of parameters, AIC, BIC and log-likelihood, smallest model first.

    The fall in deviance from the row above is taken as chi-square, on the number of parameters added.
    """
    table = pd.DataFrame(rows, index=formulas, columns=["npar", "AIC", "BIC", "logLik"])
    table["deviance"] = -2 * table["logLik"]
    table["Chisq"] = (-table["deviance"].diff()).clip(lower=0)
    table["Df"] = table["npar"].diff()
    table["Pr(>Chisq)"] = special.chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def _nested_wald_tests(fits: Sequence[MixedModel]) -> pd.DataFrame:
    """Each model is tested, by the design's covariance, for what it adds to the one before."""
    rows = [(len(fits[0].estimates), np.nan, np.nan, np.nan)]
    for small, large in itertools.pairwise(fits):
        if not _have_same_weights(small, large):
            raise InputError("The models must have the same survey weights, and their rows in the same order.")
        contrasts = _restrictions(small, large)
        statistic = wald_statistic(contrasts, large.solution.beta, large.covariance)
        count = len(contrasts)
        rows.append((len(large.estimates), statistic, count, chi_square_p_value(count, statistic)))
    formulas = [fit.specification.formula for fit in fits]
    return pd.DataFrame(rows, index=formulas, columns=["npar", "Chisq", "Df", "Pr(>Chisq)"])


def _have_same_weights(first: MixedModel, second: MixedModel) -> bool:
    if first.weighted is None or second.weighted is None:
        return False
    return np.allclose(first.weighted.weighting.relative, second.weighted.weighting.relative)


def _restrictions(small: MixedModel, large: MixedModel) -> Floats:
    """The rows L for which L beta = 0 makes the large model the small one, however each is coded.

    In whitened columns, the small model's matrix is the large one's times K. So the small model's coefficients are the
    span of K, and L is what is orthogonal to it.
    """
    large_X = large.inputs.X @ large.inputs.basis
    small_X = small.inputs.X @ small.inputs.basis
    K = large_X.T @ small_X / len(large_X)
    is_nested = np.allclose(large_X @ K, small_X, atol=_SPAN_TOLERANCE)
    have_same_bars = {term.bar for term in small.design.terms} == {term.bar for term in large.design.terms}
    if not (is_nested and have_same_bars):
        raise InputError(
            "Fits with survey weights have no likelihood, and a Wald test needs nested fixed terms with the same "
            "random ones. To compare random terms, fit without the weights: the variances are the same."
        )
    return linalg.null_space(K.T).T @ np.linalg.inv(large.inputs.basis)


# Without each term in turn


def droppable(terms: Sequence[Term]) -> list[Term]:
    """The terms that no other term contains."""
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def wald_drop1(design: Design, beta: Floats, covariance: Floats) -> pd.DataFrame:
    """Chi-square tests that each droppable term's coefficients are zero."""
    rows = {}
    for term in droppable(design.formula.fixed.terms):
        is_own = [owner == term for owner in design.owners]
        contrasts = np.eye(len(beta))[is_own]
        statistic = wald_statistic(contrasts, beta, covariance)
        rows[term_label(term)] = (len(contrasts), statistic, chi_square_p_value(len(contrasts), statistic))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "Wald", "Pr(Chi)"])


def drop1(model: MixedModel) -> pd.DataFrame:
    """Twice the fall in the log-likelihood without each term, as a chi-square; or, under survey weights, Wald tests."""
    if model.weighted is not None:
        return wald_drop1(model.design, model.solution.beta, model.covariance)
    full = by_maximum_likelihood(model)
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in droppable(model.design.formula.fixed.terms):
        reduced = _refit(full, f". ~ . - {term_label(term)}")
        count = len(full.estimates) - len(reduced.estimates)
        statistic = max(2 * (full.loglik - reduced.loglik), 0.0)
        rows[term_label(term)] = (count, reduced.aic, statistic, chi_square_p_value(count, statistic))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])
