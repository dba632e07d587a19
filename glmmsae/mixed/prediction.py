"""lme4's predict and residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmsae.engines.inputs import MISSING_LEVEL, NEW_LEVEL
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.errors import DataWarning, InputError, listing, require_choice, warn
from glmmsae.formula.design import NewData, RandomTerm
from glmmsae.formula.syntax import Node
from glmmsae.formula.terms import read_formula
from glmmsae.io.frames import as_frame
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import conditional_precision, scaled_factors
from glmmsae.runtime.arrays import Bools, Floats, Ints

_ROWS_PER_SOLVE = 256  # each row needs a dense vector of all the effects, so this bounds the memory
_LEAST_SLOPE = 1e-300  # keeps 0 / 0 out of a row whose mean is on its limit

_EffectKey = tuple[frozenset[Node], frozenset[Node]]  # the variables of an effect's grouping, and its own


class _TermRows(NamedTuple):
    """A random term at the rows that are predicted."""

    Z: Floats  # (rows, width), with zeros for the effects that are left out
    codes: Ints  # each row's level, or NEW_LEVEL, or MISSING_LEVEL


# re_form


def chosen_columns(model: MixedModel, re_form: Any) -> dict[int, Bools]:
    """The terms that `re_form` conditions on, by their numbers, and which of their effects."""
    terms = model.design.terms
    if re_form is None or re_form is True:
        return {number: np.ones(term.Z.shape[1], dtype=bool) for number, term in enumerate(terms)}
    if _names_no_term(re_form):
        return {}
    if not isinstance(re_form, str):
        raise InputError(f"re_form must be None, 'NA', '~0' or a formula such as '~(1|area)'; got {re_form!r}.")
    wanted = _effects_named(re_form)
    keys_by_term = [[(frozenset(term.bar.grouping), frozenset(own)) for own in term.recipe.owners] for term in terms]
    known = set().union(*keys_by_term)
    unknown = dict.fromkeys(text for key, text in wanted.items() if key not in known)
    if unknown:
        raise InputError(
            f"re_form has {listing(unknown)}, but the model has {listing(term.bar.text() for term in terms)}."
        )
    used_by_term = [np.array([key in wanted for key in keys]) for keys in keys_by_term]
    return {number: used for number, used in enumerate(used_by_term) if used.any()}


def _names_no_term(re_form: Any) -> bool:
    """R's NA in any of Python's spellings, or zero."""
    if isinstance(re_form, str):
        return re_form.strip().lower() in ("na", "none")
    if re_form is pd.NA:
        return True
    return bool(np.isscalar(re_form) and (pd.isna(re_form) or re_form == 0))


def _effects_named(re_form: str) -> dict[_EffectKey, str]:
    """Each effect of a formula of random terms, with the text of its term."""
    formula = read_formula(re_form if "~" in re_form else "~" + re_form)
    found: dict[_EffectKey, str] = {}
    for bar in formula.bars:
        grouping = frozenset(bar.grouping)
        if bar.effects.intercept:
            found[grouping, frozenset()] = bar.text()
        for effect in bar.effects.terms:
            found[grouping, frozenset(effect)] = bar.text()
    return found


def chosen_terms(model: MixedModel, re_form: Any) -> list[int]:
    chosen = chosen_columns(model, re_form)
    if not all(used.all() for used in chosen.values()):
        raise InputError("Correlated effects are redrawn together, so here re_form must name whole terms.")
    return list(chosen)


# Predictions


def predict(
    model: MixedModel, covariance: Floats | None, newdata: Any, re_form: Any, allow_new_levels: bool, scale: str
) -> Any:
    """x'beta + offset + z'b at the effects' modes, or its mean.

    The result is a Series, or with the coefficients' `covariance` a frame of `fit` and `se_fit`. A mean's standard
    error is the predictor's times |dmu/deta|.
    """
    require_choice("type", scale, ("link", "response"))
    design = model.design
    chosen = chosen_columns(model, re_form)
    if newdata is None:
        index = design.index
        predictor = model.inputs.mean
        new = None
    else:
        frame = as_frame(newdata, "newdata")
        index = frame.index
        new = NewData(design, frame, "the new data")
        predictor = LinearPredictor(X=new.X(), offset=new.offset())
    parts = {number: _term_rows(design.terms[number], used, new, allow_new_levels) for number, used in chosen.items()}

    eta = predictor(model.solution.beta)
    for number, part in parts.items():
        effects = model.inputs.terms[number].predicted(model.solution.effects[number], part.codes)
        eta = eta + (part.Z * effects).sum(axis=1)
    absent = np.isnan(eta)
    if absent.any():
        warn(f"{absent.sum()} row(s) of the new data have missing values, so their predictions are NaN.", DataWarning)
    fit = eta if scale == "link" else model.family.mean(eta)
    if covariance is None:
        return pd.Series(fit, index=index)

    errors = np.sqrt(_prediction_variance(model, covariance, np.nan_to_num(predictor.X), parts))
    if scale == "response":
        errors *= np.abs(model.family.mean_slope(eta))
    errors[absent] = np.nan
    return pd.DataFrame({"fit": fit, "se_fit": errors}, index=index)


def _term_rows(term: RandomTerm, used: Bools, new: NewData | None, allow_new_levels: bool) -> _TermRows:
    """At the new rows, or else at the fit's own."""
    if new is None:
        return _TermRows(Z=np.where(used, term.Z, 0.0), codes=term.factor.codes)
    return _TermRows(Z=np.where(used, new.Z(term), 0.0), codes=_levels(new, term, allow_new_levels))


def _levels(new: NewData, term: RandomTerm, allow_new_levels: bool) -> Ints:
    """Each new row's level in the fit. As in lme4, a missing label is a new level where those are allowed."""
    factor, positions = new.groups(term)
    if (positions == NEW_LEVEL).any() and not allow_new_levels:
        unseen = [label for label, position in zip(factor.labels, positions, strict=True) if position == NEW_LEVEL]
        raise InputError(
            f"{term.name!r} has the level {listing(unseen)}, which the fit never saw. "
            "Pass allow_new_levels=True to predict with an effect of zero."
        )
    if_missing = NEW_LEVEL if allow_new_levels else MISSING_LEVEL
    return np.append(positions, if_missing)[factor.codes]  # a missing label has the code -1


def _prediction_variance(model: MixedModel, covariance: Floats, X: Floats, parts: dict[int, _TermRows]) -> Floats:
    """The variance of x'beta + z'b about its prediction, for each row of X. The variance parameters are taken as known.

    Write b = F u and a = F'z. Given beta, u has the covariance P = (I + A'WA)^-1, where A and W are the sample's Z F
    and working weights. Its mode moves by -P A'WX for a unit of beta, and its error is uncorrelated with that of beta.
    So with V the coefficients' covariance, the variance is

        a'Pa + n'Vn,    n = x - X'WA P a.

    A level that the sample lacks has no part in a, and adds its prior variance z'FF'z.
    """
    if not parts:
        return np.einsum("jc,jc->j", X @ covariance, X)
    layout = model.layout
    factors = scaled_factors(model)
    cholesky, A, weights = conditional_precision(model)
    crossed = np.array([layout.to_effects(A, weights * column) for column in model.design.X.T])
    crossed = crossed.reshape(-1, layout.size)  # X'WA, also where X has no columns

    variance = np.zeros(len(X))
    for first in range(0, len(X), _ROWS_PER_SOLVE):
        rows = slice(first, first + _ROWS_PER_SOLVE)
        loadings = np.zeros((len(X[rows]), layout.size))  # a, for each row
        for number, part in parts.items():
            Z = np.nan_to_num(part.Z[rows])
            codes = part.codes[rows]
            seen = codes >= 0
            places = layout.positions[number][codes[seen]]
            loadings[np.flatnonzero(seen)[:, None], places] = Z[seen] @ factors[number]
            variance[rows] += np.where(seen, 0.0, model.inputs.terms[number].prior_variance(Z, factors[number]))
        solved = cholesky.solve(loadings)
        net = X[rows] - solved @ crossed.T
        of_effects = (solved * loadings).sum(axis=1)
        of_coefficients = (net @ covariance * net).sum(axis=1)
        variance[rows] += of_effects + of_coefficients
    return variance


def residuals(model: MixedModel, kind: str | None) -> pd.Series:
    """At the effects' modes. A response residual is y - mu, and a working one is that over dmu/deta."""
    family = model.family
    response = model.response
    kind = kind or ("response" if family.is_linear else "deviance")
    require_choice("type", kind, ("response", "pearson", "deviance", "working"))
    eta = model.inputs.conditional_predictor(model.solution)
    mean = family.mean(eta)
    if kind == "response":
        values = response.y - mean
    elif kind == "working":
        values = (response.y - mean) / (family.mean_slope(eta) + _LEAST_SLOPE)
    elif kind == "pearson":
        values = family.pearson_residuals(response.y, mean, response.weights, model.solution.dispersion)
    else:
        values = family.deviance_residuals(response.y, mean, response.weights, model.solution.dispersion)
    return pd.Series(values, index=model.design.index)
