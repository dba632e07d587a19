"""anova, drop1 and step for area-level fits."""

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


def _by_likelihood(fit: Any, formula: str | None = None) -> Any:
    """Only the full likelihood's maxima can be compared across covariates."""
    if formula is None and fit.method == "ml":
        return fit
    with muted(GlmmsaeWarning):
        return fit.update(formula, **({"method": "ml"} if fit.model.structure.has_likelihood else {}))


def anova(fits: Sequence[Any], kind: Any) -> pd.DataFrame:
    if len(fits) == 1:
        return term_tests(fits[0].model.design, fits[0]._beta, fits[0]._covariance, kind, 1.0, None)
    if kind is not None:
        raise InputError("type= is for the terms of one fit, not for comparing fits.")
    if not all(fit.model.structure.has_likelihood for fit in fits):
        raise InputError("A model with covariate_variance has no likelihood. Use anova() or drop1() of the larger fit.")
    data = [np.sort(np.array([fit.model.direct, fit.model.variances])[:, fit.model.sampled]) for fit in fits]
    if any(own.shape != data[0].shape or not np.allclose(own, data[0], rtol=1e-9, atol=0) for own in data) or (
        len({fit.model.transform for fit in fits}) > 1
    ):
        raise InputError("The models must have the same areas, response, sampling variances and transform.")
    fits = sorted(map(_by_likelihood, fits), key=lambda fit: len(fit._values))
    return ratio_table([fit.formula for fit in fits], [(len(fit._values), fit.aic, fit.bic, fit.llf) for fit in fits])


def drop1(fit: Any) -> pd.DataFrame:
    design = fit.model.design
    if not fit.model.structure.has_likelihood:
        return wald_drop1(design, fit._beta, fit._covariance)
    full = _by_likelihood(fit)
    rows = {"<none>": (np.nan, full.aic, np.nan, np.nan)}
    for term in droppable(design.formula.fixed.terms):
        reduced = _by_likelihood(full, f". ~ . - {term_label(term)}")
        dof, statistic = len(full._values) - len(reduced._values), max(2 * (full.llf - reduced.llf), 0.0)
        rows[term_label(term)] = (dof, reduced.aic, statistic, special.chdtrc(dof or np.nan, statistic))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["npar", "AIC", "LRT", "Pr(Chi)"])


def step(fit: Any, criterion: str, direction: str, scope: Any) -> tuple[str, pd.DataFrame]:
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
