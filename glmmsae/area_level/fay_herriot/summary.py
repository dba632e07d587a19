"""The printed summary of an area-level fit."""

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


def area_level_summary(fit: Any) -> Summary:
    model, call = fit.model, fit.model.call
    parts: list[str | Table] = [f"Fay-Herriot model fit by {_METHODS[fit.method]}", f"Formula: {fit.formula}"]
    parts += ["Family: binomial (logit), with effective sample sizes"] * model.is_binomial
    parts += [f"Response transformed by {fit.transform}"] * (fit.transform is not None)
    parts += [f"Measured with error: {', '.join(call['covariate_variance'] or ())}"] * bool(call["covariate_variance"])
    criteria = [f"{value:.1f}" for value in (fit.aic, fit.bic, -fit._deviance / 2)]
    factor = f" (given); factor of the sampling variances: {fit.variance_factor:.5g}" * (
        call["area_variance"] is not None
    )
    parts += ["", Table(["     AIC", "     BIC", "  logLik"], [criteria], labels=0), ""]
    parts.append(f"Area variance: {fit.area_variance:.5g}{factor}")
    if fit.rho is not None:
        parts.append(f"Spatial autoregression (rho): {fit.rho:.4g}")
    if fit.time_rho is not None:
        parts.append(f"Time variance: {fit.time_variance:.5g}; autocorrelation: {fit.time_rho:.4g}")
    counted = "Areas" if call["time"] is None else "Areas by periods"
    frame = pd.DataFrame(
        {"Estimate": fit.params, "Std. Error": fit.bse, "z value": fit.tvalues, "Pr(>|z|)": fit.pvalues}
    )
    parts += [f"{counted}: {len(model.y)}, of which {fit.nobs} are sampled", "", "Fixed effects:"]
    return Summary([*parts, *coefficient_table(frame), *["", fit.singular_message] * fit.singular])
