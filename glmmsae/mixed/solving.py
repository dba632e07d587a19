"""From a call to a solved model, and what is to be said of the solution."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.engines.inputs import Solution
from glmmsae.engines.transform_search import shift_range
from glmmsae.errors import (
    ConvergenceWarning,
    GlmmsaeWarning,
    InputError,
    SingularFitWarning,
    listing,
    recorded,
    require_choice,
    require_integer,
    warn,
)
from glmmsae.families.arguments import as_family
from glmmsae.formula.terms import update_formula
from glmmsae.io.frames import as_frame
from glmmsae.mixed.checks import laplace_doubt, separation
from glmmsae.mixed.model import MixedModel, Specification
from glmmsae.mixed.weight_checks import check_prior_weights
from glmmsae.runtime import limits
from glmmsae.survey.design import SurveyDesign, require_design
from glmmsae.transforms import BoxCox, Log, as_transform


def specify(
    formula: str,
    family: Any,
    link: Any,
    nagq: int,
    method: str | None,
    weights: Any,
    offset: Any,
    transform: Any,
    subset: Any,
    contrasts: Mapping[str, Any] | None,
    design: Any,
) -> Specification:
    chosen = as_family(family, link)
    nagq = require_integer("nagq", nagq, 0, limits.QUADRATURE_NODES)
    method = (
        method.lower() if isinstance(method, str) else "reml" if method is None and chosen.is_linear else method or "ml"
    )
    require_choice("method", method, ("reml", "ml", "adjusted"))
    if method == "reml" and not chosen.is_linear:
        raise InputError("method='reml' is for Gaussian models with the identity link. Use 'ml' or 'adjusted'.")
    if transform is not None and not chosen.is_linear:
        raise InputError("transform= is for Gaussian models with the identity link.")
    # A linear model's integral is exact, so nagq changes nothing there.
    nagq = 1 if chosen.is_linear else nagq
    weights, offset, subset, contrasts = copy.deepcopy((weights, offset, subset, contrasts))
    return Specification(
        formula=formula,
        family=chosen,
        method=method,
        nagq=nagq,
        weights=weights,
        offset=offset,
        subset=subset,
        contrasts=contrasts,
        transform=as_transform(transform),
        design=copy.deepcopy(require_design(design)),
    )


def note_r_options(control: Any = None, verbose: Any = 0, start: Any = None) -> None:
    """lme4's options for its optimisers. They are accepted so that a call can be pasted."""
    empty = control is None or (isinstance(control, Mapping | list) and not control)
    given = {"control": not empty, "verbose": bool(verbose), "start": start is not None}
    if any(given.values()):
        warn(
            f"{', '.join(name + '=' for name in given if given[name])} has no effect here: the optimiser finds its own "
            "start, always converges tightly, and prints nothing.",
            GlmmsaeWarning,
        )


def solved(model: MixedModel, start: Solution | None = None, quiet: bool = False) -> MixedModel:
    """Solve the model and diagnose the solution. With `quiet`, the diagnosis is only recorded."""
    model.solve(start)
    problem = separation(model.design, model.inputs, model.response, model.solution)
    if problem is None and not model.solution.converged:
        problem = (
            "The fit did not converge, so its estimates may not be the maximum. Simplify the random terms or the link."
        )
    notes = [] if problem is None else [(problem, ConvergenceWarning)]
    if problem is not None:
        model.solution = replace(model.solution, converged=False)
    elif doubt := laplace_doubt(model.design, model.inputs, model.solution):
        notes.append((doubt, ConvergenceWarning))
    if doubt := model.family.dispersion_doubt(model.response.y, model.solution.dispersion):
        notes.append((doubt, ConvergenceWarning))
    given, found = model.specification.transform, model.transform
    if isinstance(found, Log) and given != found and found.shift > 0.999 * shift_range(model.observed.y[None])[1][0]:
        notes.append(("The log's shift is at the end of its range: the response needs no log.", ConvergenceWarning))
    if isinstance(found, BoxCox) and given != found and found.lam in BoxCox.POWER_RANGE:
        notes.append((f"The Box-Cox power is at the end of its range, {found.lam:g}. Try a shift.", ConvergenceWarning))
    model.messages = tuple(message for message, _ in notes)
    if not quiet:
        check_prior_weights(model)
        for message, category in notes:
            warn(message, category)
        if model.singular:
            warn(singular_message(model), SingularFitWarning)
    return model


def fitted(bind: Callable[[], MixedModel], quiet: bool = False, start: Solution | None = None) -> MixedModel:
    with recorded() as warnings:
        model = solved(bind(), start, quiet)
    model.warnings, model.steps = tuple(warnings), None
    return model


def updated(
    model: MixedModel, formula: str | None, data: Any, changes: dict[str, Any], same_rows: bool = False
) -> MixedModel:
    return fitted(lambda: bound_again(model, formula, data, changes, same_rows), quiet=same_rows)


def _following_rows(given: Any, old: pd.Index, new: pd.Index) -> Any:
    """An array was given in the order of the old data, and keeps to its rows if they are reordered."""
    if isinstance(given, SurveyDesign):
        return replace(given, **{name: _following_rows(part, old, new) for name, part in vars(given).items()})
    is_array = np.shape(given) == (len(old),) and not isinstance(given, pd.Series)
    return pd.Series(np.asarray(given), index=old) if is_array and old.is_unique and new.isin(old).all() else given


def bound_again(
    model: MixedModel, formula: str | None, data: Any, changes: dict[str, Any], same_rows: bool = False
) -> MixedModel:
    spec, frame = model.specification, model.design.frame if data is None else as_frame(data)
    arguments = {
        name: getattr(spec, name)
        for name in ("family", "nagq", "method", "weights", "offset", "transform", "subset", "contrasts", "design")
    }
    if not frame.index.equals(model.design.frame.index):
        for name in ("weights", "offset", "subset", "design"):
            arguments[name] = _following_rows(arguments[name], model.design.frame.index, frame.index)
    note_r_options(**{name: changes.pop(name) for name in ("control", "verbose", "start") if name in changes})
    if "REML" in changes:
        changes["method"] = "reml" if changes.pop("REML") else "ml"
    if "nAGQ" in changes:
        changes["nagq"] = changes.pop("nAGQ")
    if {"family", "link"} & changes.keys() and spec.method != "adjusted":
        arguments["method"] = None
    if unknown := changes.keys() - arguments.keys() - {"link"}:
        raise InputError(f"update() has no argument {unknown.pop()!r}. It takes those of fit().")
    if same_rows:
        arguments["subset"] = np.isin(np.arange(len(model.design.frame)), model.design.rows)
    own = model.own_formula
    text = own.text() if formula is None else update_formula(own, formula)
    if arguments["contrasts"]:
        arguments["contrasts"] = {
            name: value for name, value in arguments["contrasts"].items() if name.removesuffix("|") in text
        }
    new = MixedModel(specify(text, **{"link": None, **arguments, **changes}), frame)
    if model.response_replaced and data is None and new.design.formula.response == model.design.formula.response:
        if (
            not np.array_equal(new.design.rows, model.design.rows)
            or type(new.family) is not type(model.family)
            or "weights" in changes
        ):
            raise InputError("This fit came from refit(), and its response does not fit the update. Give data=.")
        new = new.with_response(model.observed)
    return new


def singular_message(model: MixedModel) -> str:
    zero = [
        term.name for term, factor in zip(model.design.terms, model.solution.factors, strict=True) if not factor.any()
    ]
    if len(zero) < len(model.design.terms):
        cause = f"the variance for {listing(zero)} is zero" if zero else "a variance is zero or a correlation is +-1"
        return f"Boundary (singular) fit: {cause}. The data do not support every random effect."
    plain = "linear model" if model.family.is_linear else "GLM"
    remedy = " method='adjusted' keeps it positive." if model.inputs.is_random_intercept else ""
    return (
        "Boundary (singular) fit: "
        f"the variance for {listing(zero)} is zero, so the fit equals the plain {plain}.{remedy}"
    )
