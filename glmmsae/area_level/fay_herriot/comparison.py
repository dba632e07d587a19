"""anova, drop1 and step for area-level fits. A `fit` is a `FayHerriotResults`, which imports this."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import GlmmsaeWarning, InputError, muted
from glmmsae.formula.design import build_design
from glmmsae.formula.terms import Term, term_label
from glmmsae.mixed.inference.comparison import droppable, ratio_table, term_tests, wald_drop1
from glmmsae.mixed.inference.stepwise import TermFit, plan_search, run_search
from glmmsae.runtime.arrays import Floats

_SAME_DATA = 1e-9  # the relative difference that rounding may leave between two fits' data


def _by_likelihood(fit: Any, formula: str | None = None) -> Any:
    """The fit by ML, with another formula if one is given. Only those maxima can be compared across covariates."""
    if formula is None and fit.method == "ml":
        return fit
    with muted(GlmmsaeWarning):
        if fit.model.structure.has_likelihood:
            return fit.update(formula, method="ml")
        return fit.update(formula)


def _sorted_data(fit: Any) -> Floats:
    """The direct estimates and the sampling variances, free of the rows' order."""
    model = fit.model
    return np.sort([model.direct[model.sampled], model.variances[model.sampled]])


def _have_same_data(fit: Any, other: Any) -> bool:
    if fit.nobs != other.nobs or fit.model.transform != other.model.transform:
        return False
    return np.allclose(_sorted_data(other), _sorted_data(fit), rtol=_SAME_DATA, atol=0)


def anova(fits: Sequence[Any], kind: Any) -> pd.DataFrame:
    """Wald tests of one fit's terms, or likelihood-ratio tests between several fits."""
    first, *others = fits
    if not others:
        return term_tests(first.model.design, first._beta, first._covariance, kind, 1.0, None)
    if kind is not None:
        raise InputError("type= is for the terms of one fit, not for comparing fits.")
    if not all(fit.model.structure.has_likelihood for fit in fits):
        raise InputError("A model with covariate_variance has no likelihood. Use anova() or drop1() of the larger fit.")
    if not all(_have_same_data(first, other) for other in others):
        raise InputError("The models must have the same areas, response, sampling variances and transform.")
    by_size = sorted(map(_by_likelihood, fits), key=lambda fit: fit._n_parameters)
    criteria = [(fit._n_parameters, fit.aic, fit.bic, fit.llf) for fit in by_size]
    return ratio_table([fit.formula for fit in by_size], criteria)


def drop1(fit: Any) -> pd.DataFrame:
    """Twice the fall in the log-likelihood without each term, as a chi-square; or, with no likelihood, Wald tests."""
    design = fit.model.design
    if not fit.model.structure.has_likelihood:
        return wald_drop1(design, fit._beta, fit._covariance)
    full = _by_likelihood(fit)
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in droppable(design.formula.fixed.terms):
        reduced = _by_likelihood(full, f". ~ . - {term_label(term)}")
        dof = full._n_parameters - reduced._n_parameters
        statistic = max(2 * (full.llf - reduced.llf), 0.0)
        p_value = special.chdtrc(dof, statistic) if dof else np.nan
        rows[term_label(term)] = (dof, reduced.aic, statistic, p_value)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])


def step(fit: Any, criterion: str, direction: str, scope: Any) -> tuple[str, pd.DataFrame]:
    """The chosen formula, and the steps that led to it."""
    search = plan_search(fit.model.design.formula, criterion, direction, scope)
    for term in set(search.formula.fixed.terms) - set(search.start):  # a fault in the scope is the user's to hear of
        with muted(GlmmsaeWarning):
            build_design(search.text([term]), fit.model.design.frame, allow_missing_response=True)

    def with_terms(terms: tuple[Term, ...]) -> TermFit | None:
        try:
            found = _by_likelihood(fit, search.text(terms))
        except InputError:  # too many coefficients, or an unsampled area that they cannot reach
            return None
        return TermFit(
            deviance=found._deviance if fit.model.structure.has_likelihood else None,
            beta=found._beta,
            covariance=lambda: found._covariance,
            owners=found.model.design.owners,
            others=len(found._others),
        )

    return run_search(search, with_terms, fit.nobs)
