"""Mixed models: fitting the same one in R, and handing a fit to R."""

from typing import Any

import numpy as np

import glmmsae as gs
from glmmsae.errors import warn
from glmmsae.formula.evaluation import numbers_given
from glmmsae.mixed.model import MixedModel
from r_compare.comparison import Comparison, mixed_rows
from r_compare.session import call
from r_compare.translation import columns_job, contrasts_used, formula_job, is_readable


def _program_for(model: MixedModel) -> str:
    """The R package that has this model's likelihood."""
    if not model.design.terms:
        return "stats"
    if model.family.is_linear or not model.family.has_scale:
        return "lme4"
    return "glmmTMB"


def _require_counterpart(model: MixedModel, program: str) -> None:
    design = model.design
    spec = model.specification
    family = model.family
    for lacking, reason in (
        (spec.transform is not None, "transform=; write the transform in the formula"),
        (spec.design is not None, "a mixed model under a survey design; compare_direct checks direct estimates"),
        (family.name == "inverse_gaussian" and bool(design.terms), "the inverse Gaussian's exact Laplace likelihood"),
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


def job_for(results: gs.MixedResults) -> dict[str, Any]:
    """What R needs to fit the same model to the same rows."""
    if not isinstance(results, gs.MixedResults):
        raise gs.InputError(f"This needs a result of fit(); got {type(results).__name__}.")
    model = results.model
    program = _program_for(model)
    _require_counterpart(model, program)
    design = model.design
    spec = model.specification
    family = model.family
    readable = is_readable(spec.formula, design)
    sources = {"weights": spec.weights, "offset": spec.offset if readable else None}
    given = {name: numbers_given(source, design.frame, name) for name, source in sources.items() if source is not None}
    restricted = spec.subset is not None or (given.get("weights", np.ones(1)) == 0).any()
    fixed, both = contrasts_used(design, spec.contrasts if readable else None)
    return {
        **(formula_job(spec.formula, design) if readable else columns_job(design)),
        **given,
        "subset": np.isin(np.arange(len(design.frame)), design.rows) if restricted else None,
        "contrasts": fixed or None,
        "both_contrasts": both or None,
        "program": program,
        "family": family.name,
        "link": family.link.replace("inverse_squared", "1/mu^2"),
        "size": family.stored()["fixed_size"],
        "linear": family.is_linear,
        "reml": spec.method == "reml",
        "nagq": spec.nagq,
    }


def _rough_start(model: gs.MixedResults) -> dict[str, Any]:
    """glmmTMB starts at zero, where a restricting link has no valid mean and it never returns. This start is valid, and
    far enough from our estimates for it to find its own."""
    own = model.model
    sds = [np.sqrt(np.diag(block)) for block in model.varcorr().values()]
    theta = [
        np.append(
            np.log(0.5 * sd + 1e-3 * np.abs(own.exog @ model.params).min()), np.zeros(len(sd) * (len(sd) - 1) // 2)
        )
        for sd in sds
    ]
    written = [bar.text() for bar in own.design.formula.bars]
    order = np.argsort(
        [written.index(term.bar.text()) if term.bar.text() in written else 0 for term in own.design.terms],
        kind="stable",
    )
    return {
        "beta": model.params.to_numpy() + model.bse.to_numpy() / 2,
        "theta": np.concatenate([theta[t] for t in order]),
        "dispersion": own.solution.dispersion * 1.2,
    }


def compare_fit(model: gs.MixedResults) -> Comparison:
    """Fit the same model in R, tightly converged, and tabulate the agreement."""
    job = job_for(model)
    if job["program"] == "glmmTMB" and not model.model.family.accepts_any_predictor:
        job |= {"start": _rough_start(model), "start_scale": model.bse.to_numpy()}
    reference = call("reference", job)
    if job["program"] == "lme4":
        reference |= call("evaluated_at", job, model.theta, model.params.to_numpy(), model.size)
    if job.get("prebuilt"):
        reference["program"][0] += " (on our model matrices)"
        reference["names"] = list(model.params.index) if len(reference["names"]) == len(model.params) else []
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
    """An rpy2 merMod at this fit's estimates, which R can use as it does any other."""
    job = job_for(model)
    if job["program"] == "stats":
        raise gs.InputError("A merMod needs a random term.")
    if job["program"] == "glmmTMB":
        warn(
            f"lme4 treats the {job['family']} family's scale differently, so R will show other modes and variances.",
            gs.DataWarning,
        )
    found = call("ordinary_model_at", job, model.theta, model.params.to_numpy(), model.size, convert=False)
    from rpy2 import robjects

    return robjects.methods.RS4(found)
