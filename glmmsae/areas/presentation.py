"""A set of estimates in words and plain data, for the summary, the plots and the report."""

from dataclasses import replace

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

_MOST_ROWS = 20


def method_lines(findings: Findings) -> list[str]:
    settings, rows, mse = findings.settings, findings.rows, findings.mse
    lines = [f"Model: {findings.model.formula}"] if hasattr(findings.model, "formula") else []
    lines += [
        f"Success: {success}"
        for success in [getattr(getattr(findings.model, "model", None), "success", None)]
        if success
    ]
    lines += [f"Population: {settings.population}"] * (settings.population != "None")
    lines += settings.notes
    lines.append(
        f"Areas{'' if rows.times is None else ' by periods'}: {len(rows.areas):,}, of which "
        f"{np.count_nonzero(rows.n):,} are sampled"
    )
    interval = "none" if settings.interval is None else f"{100 * settings.level:g}% {settings.interval.name}"
    method = "none" if settings.mse is None else settings.mse.name
    lines.append(f"Predictor: {settings.predictor}; MSE: {method}; interval: {interval}")
    if findings.replicates:
        failed, boundary = findings.counts
        lines.append(
            f"Replicates: {findings.replicates:,} (seed {settings.seed}); {failed} failed, {boundary} on the boundary"
        )
    if mse is not None and mse.monte_carlo_se is not None:
        lines.append(f"Monte Carlo error of the MSE: {np.median(ratio(mse.monte_carlo_se, mse.values)):.1%} (median)")
    if (best := findings.best_second_level) is not None:
        lines.append(f"Most efficient second-level size: {best:.1f}")
    return lines + [f"Then {step}." for step in settings.steps]


def area_summary(findings: Findings, table: pd.DataFrame) -> Summary:
    parts: list[str | Table] = ["Small area estimates", *method_lines(findings)]
    for _, own in table.dropna(axis=1, how="all").groupby("indicator", sort=False):
        parts += ["", frame_table(own.head(_MOST_ROWS).astype({"area": str}), labels=2)]
        parts += [f"... and {len(own) - _MOST_ROWS:,} more rows in .table"] * (len(own) > _MOST_ROWS)
    return Summary(parts)


def method_notes(findings: Findings) -> list[tuple[str, str]]:
    notes = [(name, title) for name, title in indicator_titles(findings).items()]
    notes += [("Method", line) for line in [introduction(findings)[0], *method_lines(findings)]]
    return [*notes, *(("Warning", text) for text in all_warnings(findings)), ("Software", f"glmmsae {__version__}")]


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
    bare = replace(
        findings,
        for_regions=None,
        rows=replace(rows, combines=[AVERAGE if kind == OTHER else kind for kind in rows.combines]),
    )
    if findings.evidence.replicates is None:
        bare = replace(bare, settings=replace(findings.settings, mse=None, interval=None))
    with muted(GlmmsaeWarning):  # they were given for the areas
        table = roll_up(bare, None, None).table().groupby("indicator", sort=False).tail(1).set_index("indicator")
    return table[[kind != OTHER for kind in rows.combines]]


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
    settings, model = findings.settings, findings.model
    lines = [
        f"# model: {model!r}",
        "gs.small_area(",
        f"    model, gs.{settings.population}," if settings.population != "None" else "    model,",
    ]
    methods = (("mse", settings.mse), ("interval", settings.interval))
    lines += [f"    {name}={method if method is None else f'gs.{name}.{method!r}'}," for name, method in methods]
    lines += [f"    {name}={value}," for name, value in settings.arguments.items()]
    lines.append(
        f"    predictor={settings.predictor!r}, level={settings.level}, replicates={settings.replicates}, "
        f"seed={settings.seed},"
    )
    return "\n".join([*lines, ")", *(f"# then {step}" for step in settings.steps)])
