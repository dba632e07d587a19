"""The summary of a mixed model, laid out as in lme4."""

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import require_choice
from glmmsae.mixed.inference.satterthwaite import coefficient_tests
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.prediction import residuals
from glmmsae.mixed.random_effects import VarCorr
from glmmsae.mixed.solving import singular_message
from glmmsae.report.model_tables import coefficient_table
from glmmsae.report.text import Summary, Table
from glmmsae.runtime.arrays import correlations

_MOST_CORRELATIONS = 12


def _heading(model: MixedModel) -> list[str | Table]:
    family, mixed = model.family, "mixed " * bool(model.design.terms)
    method = {"reml": "REML", "ml": "maximum likelihood", "adjusted": "adjusted maximum likelihood"}[
        model.inputs.method
    ]
    if family.is_linear:
        lines: list[str | Table] = [f"Linear {mixed}model fit by {method}"]
    else:
        rule = (
            "Laplace Approximation"
            if model.inputs.nagq == 1
            else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {model.inputs.nagq}"
        )
        lines = [
            f"Generalized linear {mixed}model fit by {method}" + f" ({rule})" * bool(mixed),
            f" Family: {family.description(model.solution.dispersion)}  ( {family.link} )",
        ]
    lines.append(f"Formula: {model.specification.formula}")
    if model.success is not None:
        lines.append(f"Success: {model.success}")
    if model.transform is not None:
        lines.append(f"Response transformed by {model.transform}")
    if model.specification.design is not None:
        lines.append(f"Design: {model.specification.design}; standard errors are design-based")
    if model.added_cluster is not None:
        lines.append(f"The clusters were given a random intercept: {model.added_cluster}")
    if model.weighted is not None:
        return [*lines, "The coefficients and effects are weighted, and the variances are not. There is no likelihood."]
    if model.inputs.method == "reml":
        return [*lines, "", f"REML criterion at convergence: {-2 * model.solution.loglik:.1f}"]
    fit = [f"{value:.1f}" for value in (model.aic, model.bic, model.solution.loglik, -2 * model.solution.loglik)]
    return [
        *lines,
        "",
        Table(
            ["     AIC", "     BIC", "  logLik", "deviance", "df.resid"],
            [[*fit, str(len(model.response.y) - len(model.estimates))]],
            labels=0,
        ),
    ]


def _headings(names: list[str]) -> list[str]:
    """Shortened, unless that would make two alike."""
    short = [name[:11] for name in names]
    return short if len(set(short)) == len(short) else names


def mixed_summary(model: MixedModel, ddf: str | None) -> Summary:
    parts = _heading(model)
    quartiles = np.quantile(residuals(model, "pearson") / model.sigma, np.linspace(0, 1, 5))
    parts += [
        "",
        "Scaled residuals:",
        Table(["Min", "1Q", "Median", "3Q", "Max"], [[f"{value:.4f}" for value in quartiles]], labels=0),
        "",
    ]
    groups = "; ".join(
        f"{name}, {count}"
        for name, count in {term.name: len(term.factor.labels) for term in model.design.terms}.items()
    )
    if groups:
        parts += ["Random effects:", VarCorr(model).table()]
    parts.append(f"Number of obs: {len(model.response.y)}" + f", groups:  {groups}" * bool(groups))
    frame = pd.DataFrame(
        {"Estimate": model.solution.beta, "Std. Error": np.sqrt(model.covariance.diagonal())}, model.names
    )
    statistic = frame["Estimate"] / frame["Std. Error"]
    if ddf is not None:
        require_choice("ddf", str(ddf).lower(), ("satterthwaite",))
        frame = coefficient_tests(model)
    elif model.family.is_linear:
        frame["t value"] = statistic
    else:
        frame["z value"], frame["Pr(>|z|)"] = statistic, 2 * special.ndtr(-np.abs(statistic))
    parts += ["", "Fixed effects:", *coefficient_table(frame)] if len(frame) else []
    if 1 < len(frame) <= _MOST_CORRELATIONS:
        names, correlation = list(frame.index), correlations(model.covariance)
        rows = [
            [names[a], *(f"{correlation[a, b]:.3f}" * (b < a) for b in range(len(names) - 1))]
            for a in range(1, len(names))
        ]
        parts += ["", "Correlation of Fixed Effects:", Table(["", *_headings(names[:-1])], rows)]
    notes = (
        [*model.messages, *[singular_message(model)] * model.singular] if model.design.terms else list(model.messages)
    )
    return Summary(parts + ["", *notes] * bool(notes))
