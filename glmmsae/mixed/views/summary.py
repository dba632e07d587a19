"""The summary of a mixed model, laid out as in lme4."""

import numpy as np
import pandas as pd

from glmmsae.errors import require_choice
from glmmsae.mixed.inference.satterthwaite import coefficient_tests
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.prediction import residuals
from glmmsae.mixed.random_effects import VarCorr
from glmmsae.mixed.solving import singular_message
from glmmsae.mixed.tails import normal_p_value
from glmmsae.report.model_tables import coefficient_table
from glmmsae.report.text import Summary, Table
from glmmsae.runtime.arrays import correlations

_MOST_CORRELATIONS = 12  # with more coefficients than this, their table is too wide to read
_LONGEST_HEADING = 11  # the length of "(Intercept)"
_METHODS = {"reml": "REML", "ml": "maximum likelihood", "adjusted": "adjusted maximum likelihood"}
_QUARTILES = {"Min": 0.0, "1Q": 0.25, "Median": 0.5, "3Q": 0.75, "Max": 1.0}

Parts = list[str | Table]  # lines and tables, in order


def mixed_summary(model: MixedModel, ddf: str | None) -> Summary:
    return Summary(
        [
            *_title(model),
            *_call(model),
            *_likelihood(model),
            *_residuals(model),
            *_random_part(model),
            *_fixed_part(model, ddf),
            *_correlations(model),
            *_notes(model),
        ]
    )


def _title(model: MixedModel) -> Parts:
    family = model.family
    kind = "mixed model" if model.design.terms else "model"
    method = _METHODS[model.inputs.method]
    if family.is_linear:
        return [f"Linear {kind} fit by {method}"]
    title = f"Generalized linear {kind} fit by {method}"
    if model.design.terms:
        nagq = model.inputs.nagq
        title += " (Laplace Approximation)" if nagq == 1 else f" (Adaptive Gauss-Hermite Quadrature, nAGQ = {nagq})"
    return [title, f" Family: {family.description(model.solution.dispersion)}  ( {family.link} )"]


def _call(model: MixedModel) -> Parts:
    lines: Parts = [f"Formula: {model.specification.formula}"]
    if model.success is not None:
        lines.append(f"Success: {model.success}")
    if model.transform is not None:
        lines.append(f"Response transformed by {model.transform}")
    if model.specification.design is not None:
        lines.append(f"Design: {model.specification.design}; standard errors are design-based")
    if model.added_cluster is not None:
        lines.append(f"The clusters were given a random intercept: {model.added_cluster}")
    return lines


def _likelihood(model: MixedModel) -> Parts:
    if model.weighted is not None:
        return ["The coefficients and effects are weighted, and the variances are not. There is no likelihood."]
    deviance = -2 * model.loglik
    if model.inputs.method == "reml":
        return ["", f"REML criterion at convergence: {deviance:.1f}"]
    criteria = [f"{value:.1f}" for value in (model.aic, model.bic, model.loglik, deviance)]
    residual_freedom = len(model.response.y) - len(model.estimates)
    headings = ["     AIC", "     BIC", "  logLik", "deviance", "df.resid"]
    return ["", Table(headings, [[*criteria, str(residual_freedom)]], labels=0)]


def _residuals(model: MixedModel) -> Parts:
    quartiles = np.quantile(residuals(model, "pearson") / model.sigma, list(_QUARTILES.values()))
    table = Table(list(_QUARTILES), [[f"{value:.4f}" for value in quartiles]], labels=0)
    return ["", "Scaled residuals:", table, ""]


def _random_part(model: MixedModel) -> Parts:
    size = f"Number of obs: {len(model.response.y)}"
    if not model.design.terms:
        return [size]
    groups = "; ".join(f"{name}, {count}" for name, count in model.n_levels.items())
    return ["Random effects:", VarCorr(model).table(), f"{size}, groups:  {groups}"]


def _fixed_part(model: MixedModel, ddf: str | None) -> Parts:
    if ddf is None:
        tests = _wald_tests(model)
    else:
        require_choice("ddf", str(ddf).lower(), ("satterthwaite",))
        tests = coefficient_tests(model)
    if tests.empty:
        return []
    return ["", "Fixed effects:", *coefficient_table(tests)]


def _wald_tests(model: MixedModel) -> pd.DataFrame:
    """As in lme4, a linear model gets no p-values."""
    tests = pd.DataFrame({"Estimate": model.solution.beta, "Std. Error": model.standard_errors}, index=model.names)
    statistics = tests["Estimate"] / tests["Std. Error"]
    if model.family.is_linear:
        tests["t value"] = statistics
    else:
        tests["z value"] = statistics
        tests["Pr(>|z|)"] = normal_p_value(statistics)
    return tests


def _correlations(model: MixedModel) -> Parts:
    """The triangle below the diagonal."""
    names = list(model.names)
    if not 1 < len(names) <= _MOST_CORRELATIONS:
        return []
    correlation = correlations(model.covariance)
    columns = names[:-1]
    rows = []
    for row in range(1, len(names)):
        cells = [f"{correlation[row, column]:.3f}" if column < row else "" for column in range(len(columns))]
        rows.append([names[row], *cells])
    return ["", "Correlation of Fixed Effects:", Table(["", *_headings(columns)], rows)]


def _headings(names: list[str]) -> list[str]:
    """Shortened, unless that would make two alike."""
    short = [name[:_LONGEST_HEADING] for name in names]
    return short if len(set(short)) == len(short) else names


def _notes(model: MixedModel) -> Parts:
    notes = list(model.messages)
    if model.design.terms and model.singular:
        notes.append(singular_message(model))
    return ["", *notes] if notes else []
