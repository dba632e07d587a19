"""lme4's predict and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.engines.inputs import MISSING_LEVEL, NEW_LEVEL
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.errors import DataWarning, InputError, listing, require_choice, warn
from glmmsae.formula.design import NewData
from glmmsae.formula.terms import read_formula
from glmmsae.io.frames import as_frame
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import conditional_precision, scaled_factors
from glmmsae.runtime.arrays import Bools, Floats, Ints

_ROWS_PER_SOLVE = 256


def chosen_columns(model: MixedModel, re_form: Any) -> dict[int, Bools]:
    """The terms that `re_form` conditions on, and which of their effects."""
    terms = model.design.terms
    if re_form is None or re_form is True:
        return {t: np.ones(term.Z.shape[1], dtype=bool) for t, term in enumerate(terms)}
    if not isinstance(re_form, str):
        if re_form is pd.NA or (np.isscalar(re_form) and (re_form != re_form or re_form == 0)):
            return {}
        raise InputError(f"re_form must be None, 'NA', '~0' or a formula such as '~(1|area)'; got {re_form!r}.")
    if re_form.strip().lower() in ("na", "none"):
        return {}
    bars = read_formula(re_form if "~" in re_form else "~" + re_form).bars
    wanted = {
        (frozenset(bar.grouping), frozenset(own)): bar.text()
        for bar in bars
        for own in [()] * bar.effects.intercept + list(bar.effects.terms)
    }
    keys = [[(frozenset(term.bar.grouping), frozenset(own)) for own in term.recipe.owners] for term in terms]
    if unknown := dict.fromkeys(text for key, text in wanted.items() if not any(key in own for own in keys)):
        raise InputError(
            f"re_form has {listing(unknown)}, but the model has {listing(term.bar.text() for term in terms)}."
        )
    return {t: used for t, own in enumerate(keys) if (used := np.array([key in wanted for key in own])).any()}


def chosen_terms(model: MixedModel, re_form: Any) -> list[int]:
    chosen = chosen_columns(model, re_form)
    if not all(used.all() for used in chosen.values()):
        raise InputError("Correlated effects are redrawn together, so here re_form must name whole terms.")
    return list(chosen)


def predict(
    model: MixedModel, covariance: Floats | None, newdata: Any, re_form: Any, allow_new_levels: bool, scale: str
) -> Any:
    """A Series, or with `covariance` a frame of `fit` and `se_fit`."""
    require_choice("type", scale, ("link", "response"))
    design, chosen = model.design, chosen_columns(model, re_form)
    if newdata is None:
        index = design.index
        predictor = model.inputs.mean
        parts = {t: (design.terms[t].Z * chosen[t], design.terms[t].factor.codes) for t in chosen}
    else:
        frame = as_frame(newdata, "newdata")
        new = NewData(design, frame, "the new data")
        index = frame.index
        predictor = LinearPredictor(X=new.X(), offset=new.offset())
        parts = {
            t: (np.where(chosen[t], new.Z(design.terms[t]), 0.0), _levels(new, model, t, allow_new_levels))
            for t in chosen
        }
    eta = predictor(model.solution.beta)
    for t, (Z, codes) in parts.items():
        eta = eta + (Z * model.inputs.terms[t].predicted(model.solution.effects[t], codes)).sum(axis=1)
    if (absent := np.isnan(eta)).any():
        warn(f"{absent.sum()} row(s) of the new data have missing values, so their predictions are NaN.", DataWarning)
    fit = eta if scale == "link" else model.family.mean(eta)
    if covariance is None:
        return pd.Series(fit, index=index)
    variance = _prediction_variance(model, covariance, np.nan_to_num(predictor.X), parts)
    slope = np.where(absent, np.nan, 1.0 if scale == "link" else np.abs(model.family.mean_slope(eta)))
    return pd.DataFrame({"fit": fit, "se_fit": np.sqrt(variance) * slope}, index=index)


def _levels(new: NewData, model: MixedModel, t: int, allow_new_levels: bool) -> Ints:
    term = model.design.terms[t]
    factor, positions = new.groups(term)
    if (positions == NEW_LEVEL).any() and not allow_new_levels:
        unseen = [label for label, position in zip(factor.labels, positions, strict=True) if position == NEW_LEVEL]
        raise InputError(
            f"{term.name!r} has the level {listing(unseen)}, which the fit never saw. "
            "Pass allow_new_levels=True to predict with an effect of zero."
        )
    return np.append(positions, NEW_LEVEL if allow_new_levels else MISSING_LEVEL)[factor.codes]


def _prediction_variance(
    model: MixedModel, covariance: Floats, X: Floats, parts: dict[int, tuple[Floats, Ints]]
) -> Floats:
    """The variance of x'beta + z'b about its prediction, with the variance parameters taken as known."""
    if not parts:
        return np.einsum("jc,jc->j", X @ covariance, X)
    layout, factors = model.layout, scaled_factors(model)
    cholesky, fitted_Z, weights = conditional_precision(model)
    crossed = np.array([layout.to_effects(fitted_Z, weights * column) for column in model.design.X.T]).reshape(
        -1, layout.size
    )
    variance = np.zeros(len(X))
    for low in range(0, len(X), _ROWS_PER_SOLVE):
        rows = slice(low, low + _ROWS_PER_SOLVE)
        loadings = np.zeros((len(X[rows]), layout.size))
        for t, (Z, codes) in parts.items():
            own = np.nan_to_num(Z[rows])
            seen = codes[rows] >= 0
            loadings[np.flatnonzero(seen)[:, None], layout.positions[t][codes[rows][seen]]] = own[seen] @ factors[t]
            variance[rows] += np.where(seen, 0.0, model.inputs.terms[t].prior_variance(own, factors[t]))
        solved = cholesky.solve(loadings)
        net = X[rows] - solved @ crossed.T
        variance[rows] += (solved * loadings).sum(axis=1) + (net @ covariance * net).sum(axis=1)
    return variance


def residuals(model: MixedModel, kind: str | None) -> pd.Series:
    family, response = model.family, model.response
    kind = kind or ("response" if family.is_linear else "deviance")
    require_choice("type", kind, ("response", "pearson", "deviance", "working"))
    eta = model.inputs.conditional_predictor(model.solution)
    mean = family.mean(eta)
    values = response.y - mean
    dispersion = model.solution.dispersion
    if kind == "working":
        values = values / (family.mean_slope(eta) + 1e-300)
    elif kind == "pearson":
        values = family.pearson_residuals(response.y, mean, response.weights, dispersion)
    elif kind == "deviance":
        values = family.deviance_residuals(response.y, mean, response.weights, dispersion)
    return pd.Series(values, index=model.design.index)
