"""The printed summary of an area-level fit. `fit` is a `FayHerriotResults`, which imports this."""

from typing import Any

import pandas as pd

from glmmsae.report.model_tables import coefficient_table
from glmmsae.report.text import Summary, Table

_METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "fh": "Fay-Herriot moments",
    "prasad_rao": "Prasad-Rao moments",
    "adjusted": "adjusted likelihood",
    "moments": "Ybarra and Lohr's moments",
}


def _heading(fit: Any) -> list[str]:
    lines = [f"Fay-Herriot model fit by {_METHODS[fit.method]}", f"Formula: {fit.formula}"]
    if fit.model.is_binomial:
        lines.append("Family: binomial (logit), with effective sample sizes")
    if fit.transform is not None:
        lines.append(f"Response transformed by {fit.transform}")
    noisy = fit.model.call["covariate_variance"]
    if noisy:
        lines.append(f"Measured with error: {', '.join(noisy)}")
    return lines


def _criteria(fit: Any) -> Table:
    """All three are of the full likelihood."""
    values = [f"{value:.1f}" for value in (fit.aic, fit.bic, -fit._deviance / 2)]
    return Table(["     AIC", "     BIC", "  logLik"], [values], labels=0)


def _variances(fit: Any) -> list[str]:
    of_areas = f"Area variance: {fit.area_variance:.5g}"
    if fit.model.call["area_variance"] is not None:
        of_areas += f" (given); factor of the sampling variances: {fit.variance_factor:.5g}"
    lines = [of_areas]
    if fit.rho is not None:
        lines.append(f"Spatial autoregression (rho): {fit.rho:.4g}")
    if fit.time_rho is not None:
        lines.append(f"Time variance: {fit.time_variance:.5g}; autocorrelation: {fit.time_rho:.4g}")
    return lines


def area_level_summary(fit: Any) -> Summary:
    counted = "Areas" if fit.model.call["time"] is None else "Areas by periods"
    coefficients = pd.DataFrame(
        {"Estimate": fit.params, "Std. Error": fit.bse, "z value": fit.tvalues, "Pr(>|z|)": fit.pvalues}
    )
    parts: list[str | Table] = [
        *_heading(fit),
        "",
        _criteria(fit),
        "",
        *_variances(fit),
        f"{counted}: {len(fit.model.y)}, of which {fit.nobs} are sampled",
        "",
        "Fixed effects:",
        *coefficient_table(coefficients),
    ]
    if fit.singular:
        parts += ["", fit.singular_message]
    return Summary(parts)
