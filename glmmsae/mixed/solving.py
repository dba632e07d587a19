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
from glmmsae.families.family import Family
from glmmsae.formula.terms import update_formula
from glmmsae.io.frames import as_frame
from glmmsae.mixed.checks import laplace_doubt
from glmmsae.mixed.model import MixedModel, Specification
from glmmsae.mixed.separation import separation
from glmmsae.mixed.weight_checks import check_prior_weights
from glmmsae.runtime import limits
from glmmsae.survey.design import SurveyDesign, require_design
from glmmsae.transforms import BoxCox, Log, as_transform

_END_OF_RANGE = 0.999  # a shift above this share of its largest value has run into it
_NOT_CONVERGED = (
    "The fit did not converge, so its estimates may not be the maximum. Simplify the random terms or the link."
)
_KEPT_BY_UPDATE = ("family", "nagq", "method", "weights", "offset", "transform", "subset", "contrasts", "design")
_GIVEN_BY_ROW = ("weights", "offset", "subset", "design")  # arguments that may hold an array in the data's order
_R_OPTIONS = ("control", "verbose", "start")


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
    """The arguments of `fit`, checked, and copied so that the caller cannot change them later."""
    chosen = as_family(family, link)
    nagq = require_integer("nagq", nagq, 0, limits.QUADRATURE_NODES)
    method = _checked_method(method, chosen)
    if transform is not None and not chosen.is_linear:
        raise InputError("transform= is for Gaussian models with the identity link.")
    if chosen.is_linear:
        nagq = 1  # its integral is exact, so nagq changes nothing
    return Specification(
        formula=formula,
        family=chosen,
        method=method,
        nagq=nagq,
        weights=copy.deepcopy(weights),
        offset=copy.deepcopy(offset),
        subset=copy.deepcopy(subset),
        contrasts=copy.deepcopy(contrasts),
        transform=as_transform(transform),
        design=copy.deepcopy(require_design(design)),
    )


def _checked_method(given: str | None, family: Family) -> str:
    if given is None:
        return "reml" if family.is_linear else "ml"
    method = given.lower() if isinstance(given, str) else given or "ml"
    require_choice("method", method, ("reml", "ml", "adjusted"))
    if method == "reml" and not family.is_linear:
        raise InputError("method='reml' is for Gaussian models with the identity link. Use 'ml' or 'adjusted'.")
    return method


def note_r_options(control: Any = None, verbose: Any = 0, start: Any = None) -> None:
    """lme4's options for its optimisers. They are accepted so that a call can be pasted."""
    has_no_control = control is None or (isinstance(control, Mapping | list) and not control)
    is_given = {"control=": not has_no_control, "verbose=": bool(verbose), "start=": start is not None}
    given = [name for name in is_given if is_given[name]]
    if given:
        warn(
            f"{', '.join(given)} has no effect here: the optimiser finds its own start, always converges tightly, and "
            "prints nothing.",
            GlmmsaeWarning,
        )


def solved(model: MixedModel, start: Solution | None = None, quiet: bool = False) -> MixedModel:
    """Solve the model and diagnose the solution. With `quiet`, the diagnosis is only recorded."""
    model.solve(start)
    failure = separation(model.design, model.inputs, model.response, model.solution)
    if failure is None and not model.solution.converged:
        failure = _NOT_CONVERGED
    if failure is not None:
        model.solution = replace(model.solution, converged=False)
    doubts = (
        failure or laplace_doubt(model.design, model.inputs, model.solution),
        model.family.dispersion_doubt(model.response.y, model.solution.dispersion),
        _transform_doubt(model),
    )
    model.messages = tuple(doubt for doubt in doubts if doubt)
    if not quiet:
        check_prior_weights(model)
        for message in model.messages:
            warn(message, ConvergenceWarning)
        if model.singular:
            warn(singular_message(model), SingularFitWarning)
    return model


def _transform_doubt(model: MixedModel) -> str | None:
    """A message if the transform's estimated shift or power is at the end of its range."""
    found = model.transform
    if found == model.specification.transform:  # nothing was estimated
        return None
    if isinstance(found, Log):
        _, largest_shift = shift_range(model.observed.y[None])
        if found.shift > _END_OF_RANGE * largest_shift.item():
            return "The log's shift is at the end of its range: the response needs no log."
    if isinstance(found, BoxCox) and found.lam in BoxCox.POWER_RANGE:
        return f"The Box-Cox power is at the end of its range, {found.lam:g}. Try a shift."
    return None


def fitted(bind: Callable[[], MixedModel], quiet: bool = False, start: Solution | None = None) -> MixedModel:
    """Solves the model that `bind` makes, and keeps the warnings that both steps give."""
    with recorded() as warnings:
        model = solved(bind(), start, quiet)
    model.warnings = tuple(warnings)
    model.steps = None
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
    if is_array and old.is_unique and new.isin(old).all():
        return pd.Series(np.asarray(given), index=old)
    return given


def bound_again(
    model: MixedModel, formula: str | None, data: Any, changes: dict[str, Any], same_rows: bool = False
) -> MixedModel:
    """The unsolved model that `update` asks for. With `same_rows`, it uses no row that this one dropped."""
    old_frame = model.design.frame
    frame = old_frame if data is None else as_frame(data)
    arguments = {name: getattr(model.specification, name) for name in _KEPT_BY_UPDATE}
    if not frame.index.equals(old_frame.index):
        for name in _GIVEN_BY_ROW:
            arguments[name] = _following_rows(arguments[name], old_frame.index, frame.index)
    changes = _in_our_spelling(changes)
    if changes.keys() & {"family", "link"} and arguments["method"] != "adjusted":
        arguments["method"] = None  # the new family's default
    if same_rows:
        arguments["subset"] = np.isin(np.arange(len(old_frame)), model.design.rows)
    own = model.own_formula
    text = own.text() if formula is None else update_formula(own, formula)
    if arguments["contrasts"]:
        arguments["contrasts"] = {
            name: value for name, value in arguments["contrasts"].items() if name.removesuffix("|") in text
        }
    new = MixedModel(specify(text, **{"link": None, **arguments, **changes}), frame)
    if model.response_replaced and data is None and new.design.formula.response == model.design.formula.response:
        return _with_replaced_response(new, model, changes)
    return new


def _in_our_spelling(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `update`, checked, with R's names translated or left out."""
    changes = dict(given)
    note_r_options(**{name: changes.pop(name) for name in _R_OPTIONS if name in changes})
    if "REML" in changes:
        changes["method"] = "reml" if changes.pop("REML") else "ml"
    if "nAGQ" in changes:
        changes["nagq"] = changes.pop("nAGQ")
    unknown = changes.keys() - {*_KEPT_BY_UPDATE, "link"}
    if unknown:
        raise InputError(f"update() has no argument {unknown.pop()!r}. It takes those of fit().")
    return changes


def _with_replaced_response(new: MixedModel, old: MixedModel, changes: dict[str, Any]) -> MixedModel:
    """The response that `refit` was given is not in the data, so it is carried over."""
    has_same_rows = np.array_equal(new.design.rows, old.design.rows)
    has_same_family = type(new.family) is type(old.family)
    if not has_same_rows or not has_same_family or "weights" in changes:
        raise InputError("This fit came from refit(), and its response does not fit the update. Give data=.")
    return new.with_response(old.observed)


def singular_message(model: MixedModel) -> str:
    terms = model.design.terms
    zero = [term.name for term, factor in zip(terms, model.solution.factors, strict=True) if not factor.any()]
    cause = f"the variance for {listing(zero)} is zero"
    if len(zero) < len(terms):
        if not zero:
            cause = "a variance is zero or a correlation is +-1"
        return f"Boundary (singular) fit: {cause}. The data do not support every random effect."
    plain = "linear model" if model.family.is_linear else "GLM"
    remedy = " method='adjusted' keeps it positive." if model.inputs.is_random_intercept else ""
    return f"Boundary (singular) fit: {cause}, so the fit equals the plain {plain}.{remedy}"
