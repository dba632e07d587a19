"""The summaries of fitted models."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmmsae.errors import require_choice
from glmmsae.mixed.random_effects import VarCorr, correlations
from glmmsae.report.text import Summary, Table, aligned_numbers

if TYPE_CHECKING:
    from glmmsae.area_level.fay_herriot import FayHerriotResults
    from glmmsae.mixed.results import MixedResults

_STARS = ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  "), (np.inf, "   "))
_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_MOST_CORRELATIONS = 12


def variance_table(components: VarCorr) -> Table:
    labels, variances, tails = [], [], []
    for name, frame in components.items():
        correlation = correlations(frame.to_numpy())
        for row, effect in enumerate(frame.columns):
            labels.append((" " + name * (row == 0), effect))
            variances.append(frame.iat[row, row])
            tails.append([f"{value:.2f}" for value in correlation[row, :row]])
    if components.residual_variance is not None:
        labels.append((" Residual", ""))
        variances.append(components.residual_variance)
        tails.append([])
    width = max(map(len, tails), default=0)
    numbers = zip(aligned_numbers(variances), aligned_numbers(np.sqrt(variances)), strict=True)
    rows = [
        [*label, *pair, *tail, *[""] * (width - len(tail))]
        for label, pair, tail in zip(labels, numbers, tails, strict=True)
    ]
    return Table([" Groups", "Name", "Variance", "Std.Dev.", *(["Corr"] + [""] * width)[:width]], rows, labels=2)


def coefficient_table(frame: pd.DataFrame) -> list[str | Table]:
    header, columns = ["", *frame.columns], [list(frame.index)]
    for name, column in frame.items():
        if name.startswith("Pr("):
            columns.append(["< 2e-16" if p < 2e-16 else f"{p:.3g}" for p in column])
            columns.append([next((stars for limit, stars in _STARS if p < limit), "") for p in column])
            header.append("")
        else:
            columns.append(
                aligned_numbers(column) if name in ("Estimate", "Std. Error") else [f"{value:.3f}" for value in column]
            )
    table = Table(header, list(zip(*columns, strict=True)))
    return [table, "---", _LEGEND] if header[-1] == "" else [table]


def _heading(results: "MixedResults") -> list[str | Table]:
    family, mixed = results.model.family, "mixed " * bool(results.model.design.terms)
    method = {"reml": "REML", "ml": "maximum likelihood", "adjusted": "adjusted maximum likelihood"}[results.method]
    if family.is_linear:
        lines: list[str | Table] = [f"Linear {mixed}model fit by {method}"]
    else:
        rule = (
            "Laplace Approximation"
            if results.nagq == 1
            else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {results.nagq}"
        )
        size = "" if results.size is None else f"(size = {results.size:.5g})"
        lines = [
            f"Generalized linear {mixed}model fit by {method}" + f" ({rule})" * bool(mixed),
            f" Family: {family.name}{size}  ( {family.link} )",
        ]
    lines.append(f"Formula: {results.formula}")
    if results.transform is not None:
        lines.append(f"Response transformed by {results.transform}")
    if results.method == "reml":
        return [*lines, "", f"REML criterion at convergence: {-2 * results.llf:.1f}"]
    fit = [f"{value:.1f}" for value in (results.aic, results.bic, results.llf, -2 * results.llf)]
    return [
        *lines,
        "",
        Table(["     AIC", "     BIC", "  logLik", "deviance", "df.resid"], [[*fit, str(results.df_resid)]], labels=0),
    ]


def _headings(names: list[str]) -> list[str]:
    """Shortened, unless that would make two alike."""
    short = [name[:11] for name in names]
    return short if len(set(short)) == len(short) else names


def mixed_summary(results: "MixedResults", ddf: str | None) -> Summary:
    parts = _heading(results)
    quartiles = np.quantile(results.residuals("pearson", scaled=True), np.linspace(0, 1, 5))
    parts += [
        "",
        "Scaled residuals:",
        Table(["Min", "1Q", "Median", "3Q", "Max"], [[f"{value:.4f}" for value in quartiles]], labels=0),
        "",
    ]
    groups = "; ".join(f"{name}, {count}" for name, count in results.ngroups.items())
    if groups:
        parts += ["Random effects:", variance_table(results.varcorr())]
    parts.append(f"Number of obs: {results.nobs}" + f", groups:  {groups}" * bool(groups))
    frame = pd.DataFrame({"Estimate": results.params, "Std. Error": results.bse})
    if ddf is not None:
        require_choice("ddf", str(ddf).lower(), ("satterthwaite",))
        frame = results.satterthwaite()
    elif results.model.family.is_linear:
        frame["t value"] = results.tvalues
    else:
        frame["z value"], frame["Pr(>|z|)"] = results.tvalues, results.pvalues
    parts += ["", "Fixed effects:", *coefficient_table(frame)] if len(frame) else []
    if 1 < len(frame) <= _MOST_CORRELATIONS:
        names, correlation = list(frame.index), correlations(results.cov_params().to_numpy())
        rows = [
            [names[a], *(f"{correlation[a, b]:.3f}" * (b < a) for b in range(len(names) - 1))]
            for a in range(1, len(names))
        ]
        parts += ["", "Correlation of Fixed Effects:", Table(["", *_headings(names[:-1])], rows)]
    notes = (
        [*results.messages, *[results.singular_message] * results.singular]
        if results.model.design.terms
        else list(results.messages)
    )
    return Summary(parts + ["", *notes] * bool(notes))


def fay_herriot_summary(results: "FayHerriotResults") -> Summary:
    method = {
        "reml": "REML",
        "ml": "maximum likelihood",
        "fh": "Fay-Herriot moments",
        "prasad_rao": "Prasad-Rao moments",
    }
    parts: list[str | Table] = [
        f"Fay-Herriot model fit by {method.get(results.method, 'adjusted likelihood')}",
        f"Formula: {results.formula}",
    ]
    if results.transform is not None:
        parts.append(f"Response transformed by {results.transform}")
    known = results.model.call["area_variance"] is not None
    frame = pd.DataFrame(
        {"Estimate": results.params, "Std. Error": results.bse, "z value": results.tvalues, "Pr(>|z|)": results.pvalues}
    )
    parts += [
        "",
        Table(
            ["     AIC", "     BIC", "  logLik"],
            [[f"{value:.1f}" for value in (results.aic, results.bic, results.llf)]],
            labels=0,
        ),
        "",
        f"Area variance: {results.area_variance:.5g}"
        + f" (given); factor of the sampling variances: {results.variance_factor:.5g}" * known,
        f"Areas: {len(results.model.y)}, of which {results.nobs} are sampled",
        "",
        "Fixed effects:",
        *coefficient_table(frame),
    ]
    return Summary(parts + ["", results.singular_message] * results.singular)
