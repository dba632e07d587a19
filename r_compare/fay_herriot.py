"""A Fay-Herriot fit beside metafor's rma, which fits the same model."""

from typing import Any

import numpy as np

import glmmsae as gs
from r_compare.comparison import LOGLIK, Comparison, Row, fixed_rows, worst
from r_compare.session import call
from r_compare.translation import formula_job, is_readable

_METHODS = {"reml": "REML", "ml": "ML", "fh": "PM", "prasad_rao": "HE"}
_TOLERANCE = 1e-6


def compare_fay_herriot(formula: str, data: Any, **options: Any) -> Comparison:
    """`options` are those of `glmmsae.fay_herriot`."""
    results = gs.fay_herriot(formula, data, **options)
    model = results.model
    if results.method not in _METHODS or model.call["area_variance"] is not None:
        raise gs.InputError("metafor has no counterpart of method='adjusted' or of a known area_variance.")
    if (
        others := [name for name in ("neighbours", "time", "covariate_variance") if model.call[name] is not None]
        + ["family"] * model.is_binomial
    ):
        raise gs.InputError(f"metafor's rma has no counterpart of {others[0]}=.")
    if not is_readable(formula, model.design):
        raise gs.InputError(
            "R cannot read this formula as glmmsae does. Write it with R's functions, on plain columns."
        )
    job = formula_job(formula, model.design) | {
        "formula": "~" + formula.split("~", 1)[1],
        "kept": model.design.kept + 1,
    }
    variances = model.variances[model.sampled]
    reference = call(
        "fay_herriot",
        job | {"y": model.y, "variances": variances, "sampled": model.sampled, "method": _METHODS[results.method]},
    )
    rows: list[Row] = [(LOGLIK, results.llf, reference["loglik"][0], _TOLERANCE)] * (results.method in ("reml", "ml"))
    scale = reference["variance"][0] + variances.min()
    rows += [
        *fixed_rows(results, reference, _TOLERANCE, _TOLERANCE),
        ("variance between areas", results.area_variance, reference["variance"][0], _TOLERANCE * scale),
    ]
    if results.transform is None:
        table = gs.small_area(results, mse="naive", interval=None).table[model.sampled]
        estimate = table["estimate"].to_numpy() - model.design.offset[model.sampled]
        rows += [worst("EBLUP", estimate, reference["estimate"], _TOLERANCE * np.sqrt(scale))]
        # At a variance of zero metafor reports the regression's variance, which is g2 too.
        rows += [worst("g1 + g2", table["mse"].to_numpy(), reference["naive"], _TOLERANCE * scale)]
    return Comparison.of(results, reference["program"][0], rows)
