"""Mixed models: fitting the same one in R, and handing a fit to R."""

from typing import Any

import numpy as np
import pandas as pd

import glmmsae as gs
from glmmsae.errors import warn
from glmmsae.formula.design import Design
from glmmsae.formula.functions import FUNCTIONS
from glmmsae.formula.syntax import Name, deparse
from glmmsae.formula.values import numbers_of
from r_compare.comparison import Comparison, mixed_rows
from r_compare.session import call, columns_for_r

_ALLOWED = [*FUNCTIONS, *"~ + - * / ^ : ( | || & ! == != < > <= >= %in% %% %/% offset".split(" ")]  # noqa: SIM905


def formula_job(text: str, design: Design) -> dict[str, Any]:
    """R reads the user's own formula, so that a mistake in our parser would show."""
    formula = design.formula
    random = [node for bar in formula.bars for node in (*bar.effects.variables, *bar.grouping)]
    assert formula.response is not None
    used = set(design.columns_read(formula.response, *formula.fixed.variables, *formula.offsets, *random))
    # A variable that is only subtracted, as in ". - id", must exist too.
    names = [
        name
        for name in design.frame.columns
        if name in used or (isinstance(name, str) and name in text and design.frame[name].dtype.kind != "M")
    ]
    return {"formula": text, "allowed": _ALLOWED, "data": columns_for_r(design.frame, names)}


def _contrasts(design: Design, given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The matrices that the fit used: for the fixed effects, and for random terms too."""
    found: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
    for recipe, suffix, chosen in [
        (design.recipe, "", found[0]),
        *((term.recipe, "|", found[1]) for term in design.terms),
    ]:
        for coding in (coding for codings in recipe.codings for coding in codings if coding.labels is not None):
            name = coding.variable.name if isinstance(coding.variable, Name) else deparse(coding.variable)
            if name + suffix in (given or {}) and len(coding.suffixes) < len(coding.labels or ()):
                matrix = np.eye(len(coding.suffixes) + 1)[:, 1:] if coding.matrix is None else coding.matrix
                chosen[name] = pd.DataFrame(matrix, columns=list(coding.suffixes))
    return found


def job_for(results: gs.MixedResults) -> dict[str, Any]:
    if not isinstance(results, gs.MixedResults):
        raise gs.InputError(f"This needs a result of fit(); got {type(results).__name__}.")
    model = results.model
    design, spec, family = model.design, model.specification, model.family
    program = (
        "stats"
        if not design.terms
        else "lme4"
        if family.is_linear or family.name not in ("gamma", "gaussian")
        else "glmmTMB"
    )
    for lacking, reason in (
        (spec.transform is not None, "transform=; write the transform in the formula"),
        (spec.method == "adjusted", "method='adjusted'"),
        (model.response_replaced, "a response given to refit(); put it in the data"),
        (family.link in ("loglog", "logc"), f"the {family.link} link"),
        (
            spec.nagq > 1 and (program == "glmmTMB" or sum(term.Z.shape[1] for term in design.terms) > 1),
            "quadrature for this model",
        ),
        (program == "glmmTMB" and design.weights is not None, "precision weights for this family"),
        (program == "stats" and family.has_dispersion and not family.is_linear, "the same plain fit for this family"),
    ):
        if lacking:
            raise gs.InputError(f"R has no counterpart of {reason}.")
    given = {
        name: numbers_of(source, design.frame, name)
        for name, source in (("weights", spec.weights), ("offset", spec.offset))
        if source is not None
    }
    restricted = spec.subset is not None or (given.get("weights", np.ones(1)) == 0).any()
    fixed, both = _contrasts(design, spec.contrasts)
    return (
        formula_job(spec.formula, design)
        | given
        | {
            "subset": np.isin(np.arange(len(design.frame)), design.rows) if restricted else None,
            "contrasts": fixed or None,
            "both_contrasts": both or None,
            "program": program,
            "family": family.name,
            "link": family.link.replace("inverse_squared", "1/mu^2"),
            "size": family.fixed_size,
            "linear": family.is_linear,
            "reml": spec.method == "reml",
            "nagq": spec.nagq,
        }
    )


def compare_fit(model: gs.MixedResults) -> Comparison:
    """Fit the same model in R, tightly converged, and tabulate the agreement."""
    job = job_for(model)
    reference = call("reference", job)
    if job["program"] == "lme4":
        reference["at_ours"] = call("loglik_at", job, model.theta, model.params.to_numpy(), model.size)
    return Comparison.of(model, reference["program"][0], mixed_rows(model, reference))


def compare(formula: str, data: Any, family: Any = "gaussian", **options: Any) -> Comparison:
    """Fit here and in R. `options` are those of `glmmsae.fit`; with `variance=`, those of `glmmsae.fay_herriot`."""
    if "variance" in options:
        from r_compare.fay_herriot import compare_fay_herriot

        return compare_fay_herriot(formula, data, **options)
    return compare_fit(
        gs.lmer(formula, data, **options) if "REML" in options else gs.glmer(formula, data, family, **options)
    )


def to_r(model: gs.MixedResults) -> Any:
    """An rpy2 merMod at this fit's estimates, on which R's summary, predict and ranef work."""
    job = job_for(model)
    if job["program"] == "stats":
        raise gs.InputError("A merMod needs a random term.")
    if job["program"] == "glmmTMB":
        warn(
            f"lme4 treats the {job['family']} family's scale differently, so R will show other modes and variances.",
            gs.DataWarning,
        )
    found = call("model_at", job, model.theta, model.params.to_numpy(), model.size, convert=False)
    from rpy2 import robjects

    return robjects.methods.RS4(found)
