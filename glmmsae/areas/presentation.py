"""A set of estimates in words and plain data, for the summary, the plots and the report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.areas.diagnostics import diagnose, standardised_values
from glmmsae.areas.findings import Findings
from glmmsae.areas.roll_up import roll_up
from glmmsae.areas.wording import all_warnings, indicator_titles, introduction
from glmmsae.errors import GlmmsaeWarning, muted
from glmmsae.indicators import AVERAGE, OTHER
from glmmsae.report.page import Page
from glmmsae.report.plots import PlotData
from glmmsae.report.text import Summary, Table, frame_table
from glmmsae.runtime.arrays import ratio
from glmmsae.version import __version__

_MOST_ROWS = 20  # of each indicator in a summary: about a screen


def method_lines(findings: Findings) -> list[str]:
    settings = findings.settings
    rows = findings.rows
    lines = _model_lines(findings.model)
    if settings.population != "None":
        lines.append(f"Population: {settings.population}")
    lines += settings.notes
    counted = "Areas" if rows.times is None else "Areas by periods"
    lines.append(f"{counted}: {len(rows.areas):,}, of which {np.count_nonzero(rows.n):,} are sampled")
    interval = "none" if settings.interval is None else f"{100 * settings.level:g}% {settings.interval.name}"
    method = "none" if settings.mse is None else settings.mse.name
    lines.append(f"Predictor: {settings.predictor}; MSE: {method}; interval: {interval}")
    lines += _bootstrap_lines(findings)
    return lines + [f"Then {step}." for step in settings.steps]


def _model_lines(results: Any) -> list[str]:
    lines = []
    if hasattr(results, "formula"):
        lines.append(f"Model: {results.formula}")
    success = getattr(getattr(results, "model", None), "success", None)
    if success:
        lines.append(f"Success: {success}")
    return lines


def _bootstrap_lines(findings: Findings) -> list[str]:
    lines = []
    if findings.replicates:
        lines.append(
            f"Replicates: {findings.replicates:,} (seed {findings.settings.seed}); {findings.failed} failed, "
            f"{findings.boundary} on the boundary"
        )
    mse = findings.mse
    if mse is not None and mse.monte_carlo_se is not None:
        lines.append(f"Monte Carlo error of the MSE: {np.median(ratio(mse.monte_carlo_se, mse.values)):.1%} (median)")
    best = findings.best_second_level
    if best is not None:
        lines.append(f"Most efficient second-level size: {best:.1f}")
    return lines


def area_summary(findings: Findings, table: pd.DataFrame) -> Summary:
    parts: list[str | Table] = ["Small area estimates", *method_lines(findings)]
    for _, rows in table.dropna(axis=1, how="all").groupby("indicator", sort=False):
        parts += ["", frame_table(rows.head(_MOST_ROWS).astype({"area": str}), labels=2)]
        if len(rows) > _MOST_ROWS:
            parts.append(f"... and {len(rows) - _MOST_ROWS:,} more rows in .table")
    return Summary(parts)


def method_notes(findings: Findings) -> list[tuple[str, str]]:
    """The rows of a workbook's second sheet: a heading and a text."""
    overview, *_ = introduction(findings)
    notes = list(indicator_titles(findings).items())
    notes += [("Method", line) for line in [overview, *method_lines(findings)]]
    notes += [("Warning", text) for text in all_warnings(findings)]
    notes.append(("Software", f"glmmsae {__version__}"))
    return notes


def plot_data(findings: Findings, table: pd.DataFrame) -> PlotData:
    level = None if findings.settings.interval is None else findings.settings.level
    return PlotData(
        table=table, level=level, standardised=standardised_values(findings.model), titles=indicator_titles(findings)
    )


def _overall(findings: Findings) -> pd.DataFrame | None:
    """All areas as one, in the latest period. Without the areas' sizes there is no such figure."""
    rows = findings.rows
    if rows.sizes is None or len(rows.areas) == 1:
        return None
    # An indicator that would need a pass over the census is averaged with the rest, and then dropped.
    combines = [AVERAGE if kind == OTHER else kind for kind in rows.combines]
    cheap = replace(findings, for_regions=None, rows=replace(rows, combines=combines))
    if findings.evidence.replicates is None:
        cheap = replace(cheap, settings=replace(findings.settings, mse=None, interval=None))
    with muted(GlmmsaeWarning):  # they were given for the areas
        table = roll_up(cheap, regions=None, sizes=None).table()
    latest = table.groupby("indicator", sort=False).tail(1).set_index("indicator")
    return latest[[kind != OTHER for kind in rows.combines]]


def page_of(findings: Findings, table: pd.DataFrame, call: str | None) -> Page:
    return Page(
        plots=plot_data(findings, table),
        introduction=introduction(findings),
        overall=_overall(findings),
        warnings=all_warnings(findings),
        method=method_lines(findings),
        model=findings.model.summary(),
        diagnostics=diagnose(findings, table).summary(),
        call=call or _python_call(findings),
        seed=findings.settings.seed,
    )


def _python_call(findings: Findings) -> str:
    """The call that would give this result, for a reader to check or repeat."""
    settings = findings.settings
    lines = [f"# model: {findings.model!r}", "gs.small_area("]
    lines.append("    model," if settings.population == "None" else f"    model, gs.{settings.population},")
    for name, method in (("mse", settings.mse), ("interval", settings.interval)):
        typed = "None" if method is None else f"gs.{name}.{method!r}"
        lines.append(f"    {name}={typed},")
    lines += [f"    {name}={value}," for name, value in settings.arguments.items()]
    lines.append(
        f"    predictor={settings.predictor!r}, level={settings.level}, replicates={settings.replicates}, "
        f"seed={settings.seed},"
    )
    return "\n".join([*lines, ")", *(f"# then {step}" for step in settings.steps)])
