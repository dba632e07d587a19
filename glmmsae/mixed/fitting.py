"""`fit` and R's spellings of it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae import limits
from glmmsae.errors import ConvergenceWarning, InputError, SingularFitWarning, require_choice, require_integer, warn
from glmmsae.formula.values import as_frame
from glmmsae.mixed.checks import separation
from glmmsae.mixed.families import as_family
from glmmsae.mixed.inputs import Solution
from glmmsae.mixed.model import MixedModel, Specification
from glmmsae.mixed.results import MixedResults
from glmmsae.transforms import BoxCox, as_transform


def fit(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    nagq: int = 1,
    method: str | None = None,
    weights: Any = None,
    offset: Any = None,
    transform: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
) -> MixedResults:
    """Fit a linear or generalised linear mixed model from an lme4 formula.

    `weights` are trials or precisions, as in lme4, never survey weights. `method` is "reml" (the Gaussian default),
    "ml" or "adjusted". `transform` fits a Gaussian model to a transformed response. See docs/api.md.
    """
    specification = specify(formula, family, link, nagq, method, weights, offset, transform, subset, contrasts)
    return finish_fit(MixedModel(specification, as_frame(data)))


def lmer(formula: str, data: Any, REML: bool = True, **options: Any) -> MixedResults:
    """`fit` for a Gaussian model, with R's argument names."""
    return fit(formula, data, "gaussian", **{"method": "reml" if REML else "ml", **options})


def glmer(formula: str, data: Any, family: Any, nAGQ: int = 1, **options: Any) -> MixedResults:
    """`fit`, with R's argument names."""
    return fit(formula, data, family, **{"nagq": nAGQ, **options})


def glmer_nb(formula: str, data: Any, nAGQ: int = 1, **options: Any) -> MixedResults:
    """R's glmer.nb: a negative binomial model with its size estimated."""
    return glmer(formula, data, "negative_binomial", nAGQ, **options)


def specify(
    formula: str, family: Any, link: Any, nagq: int, method: str | None, weights: Any, offset: Any, transform: Any,
    subset: Any, contrasts: Mapping[str, Any] | None,
) -> Specification:  # fmt: skip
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
    return Specification(formula, chosen, method, nagq, weights, offset, subset, contrasts, as_transform(transform))


def finish_fit(model: MixedModel, start: Solution | None = None, quiet: bool = False) -> MixedResults:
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
    if (
        model.family.name == "negative_binomial"
        and model.family.has_dispersion
        and model.solution.dispersion > 1e4 * model.response.y.max()
    ):
        notes.append(
            (
                "The counts are not overdispersed: the size is at its limit, and the fit is a Poisson one.",
                ConvergenceWarning,
            )
        )
    given, found = model.specification.transform, model.transform
    if isinstance(found, BoxCox) and given != found and found.lam in BoxCox.POWER_RANGE:
        notes.append((f"The Box-Cox power is at the end of its range, {found.lam:g}. Try a shift.", ConvergenceWarning))
    results = MixedResults(model, tuple(message for message, _ in notes))
    if not quiet:
        for message, category in notes:
            warn(message, category)
        if results.singular:
            warn(results.singular_message, SingularFitWarning)
    return results


def update(
    old: MixedResults, formula: str | None, data: Any, changes: dict[str, Any], same_rows: bool = False
) -> MixedResults:
    from glmmsae.formula.terms import update_formula

    model, spec = old.model, old.model.specification
    arguments = {
        name: getattr(spec, name)
        for name in ("family", "nagq", "method", "weights", "offset", "transform", "subset", "contrasts")
    }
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
    text = model.design.formula.text() if formula is None else update_formula(model.design.formula, formula)
    if arguments["contrasts"]:
        arguments["contrasts"] = {
            name: value for name, value in arguments["contrasts"].items() if name.removesuffix("|") in text
        }
    new = MixedModel(
        specify(text, **{"link": None, **arguments, **changes}), model.design.frame if data is None else as_frame(data)
    )
    if model.response_replaced and data is None and new.design.formula.response == model.design.formula.response:
        if (
            not np.array_equal(new.design.rows, model.design.rows)
            or new.family.name != model.family.name
            or "weights" in changes
        ):
            raise InputError("This fit came from refit(), and its response does not fit the update. Give data=.")
        new = new.with_response(model.observed)
    return finish_fit(new, quiet=same_rows)
