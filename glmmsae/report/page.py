"""One self-contained HTML page for a set of estimates. Every label is escaped, and pictures are embedded."""

import base64
import io
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import pandas as pd

from glmmsae.errors import InputError, optional_module, recorded
from glmmsae.io.shapes import read_features
from glmmsae.io.writing import check_destination, delimited_text, replacing
from glmmsae.report.findings import area_table, headlines, reliability
from glmmsae.report.plots import MAP_OPTIONS, PlotData, plot
from glmmsae.report.text import Summary
from glmmsae.runtime.muting import muted_library
from glmmsae.version import __version__

_PACKAGES = ("numpy", "scipy", "pandas", "numba", "statsmodels", "formulaic")


@dataclass(frozen=True, kw_only=True)
class Page:
    plots: PlotData
    introduction: list[str]
    overall: pd.DataFrame | None  # by indicator
    warnings: list[str]
    method: list[str]
    model: Summary
    diagnostics: Summary
    call: str
    seed: int


def _picture(page: Page, kind: str, indicator: str, size: tuple[float, float], options: dict[str, Any]) -> str:
    figure = optional_module("matplotlib.figure", "plot", "The report").Figure(size, layout="constrained")
    plot(page.plots, kind, indicator, figure.subplots(), options)
    content = io.BytesIO()
    with muted_library("Glyph .* missing"):  # the table shows every label in full
        figure.savefig(content, format="png", dpi=120)
    return (
        f'<img alt="{escape(kind)} plot: {escape(page.plots.titles[indicator])}" '
        f'src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'
    )


def check_report(path: Any, cv_limit: float, map_options: dict[str, Any]) -> None:
    if not isinstance(cv_limit, int | float) or not cv_limit > 0:
        raise InputError(f"cv_limit must be a positive number, such as 0.3; got {cv_limit!r}.")
    if (suffix := Path(path).suffix.lower()) in (".pdf", ".doc", ".docx", ".xlsx", ".csv", ".png", ".tex", ".md"):
        raise InputError(
            f"The report is a web page, so its name should end in .html, not {suffix}. A browser can print it."
        )
    if unknown := map_options.keys() - MAP_OPTIONS:
        raise InputError(f"report() has no option {unknown.pop()!r}.")
    if map_options:
        read_features(map_options.get("shapes"))
    check_destination(path)
    optional_module("matplotlib", "plot", "The report")


def _pictures(pictures: Iterable[str]) -> str:
    return f'<div class="pictures">{"".join(pictures)}</div>'


def _section(page: Page, name: str, table: pd.DataFrame, cv_limit: float, map_options: dict[str, Any]) -> list[str]:
    overall = page.overall.loc[name] if page.overall is not None and name in page.overall.index else None
    parts = [f"<h2>{escape(page.plots.titles[name])}</h2>", headlines(table, overall, cv_limit)]
    if map_options:
        maps = [map_options, *[map_options | {"column": "cv"}] * bool(table["cv"].notna().any())]
        parts.append(_pictures(_picture(page, "map", name, (5.5, 4.8), options) for options in maps))
    parts.append(f'<div class="wide">{_picture(page, "estimates", name, (10, 4.5), {})}</div>')
    return [*parts, area_table(table, cv_limit, page.plots.level)]


def _annex(page: Page) -> list[str]:
    parts = ["<h2>Annex: method and checks</h2>", "<p>" + "<br>".join(map(escape, page.method)) + "</p>"]
    parts += ["<h3>Model</h3>", f"<pre>{escape(page.model.as_text())}</pre>"]
    parts += ["<h3>Diagnostics</h3>", f'<div class="wide">{page.diagnostics.as_html()}</div>']
    kinds = [(kind, name) for name in page.plots.titles for kind in ("direct", "cv")]
    kinds += [("qq", kinds[0][1])] * bool(page.plots.standardised)
    versions = [f"glmmsae {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    parts += [_pictures(_picture(page, kind, name, (5, 3.8), {}) for kind, name in kinds), "<h3>To reproduce</h3>"]
    return [
        *parts,
        f'<pre class="call">{escape(page.call)}</pre>',
        f"<p>Seed {page.seed}. {escape(', '.join(versions))}.</p>",
    ]


def _guide(page: Page, cv_limit: float) -> str:
    table, level = page.plots.table, page.plots.level
    content = delimited_text(table.assign(reliability=reliability(table["cv"], cv_limit))).encode("utf-8-sig")
    intervals = "" if level is None else f"Ranges in brackets are {100 * level:g}% intervals. "
    return (
        f'<p class="note">{intervals}The coefficient of variation (CV) is the standard error over the estimate. An '
        f"estimate is classed as reliable up to {100 * cv_limit * 2 / 3:.3g}%, and as unreliable above "
        f'{100 * cv_limit:g}%.</p><p><a download="estimates.csv" '
        f'href="data:text/csv;base64,{base64.b64encode(content).decode()}">Download all estimates (CSV)</a></p>'
    )


def write_report(page: Page, path: Any, title: str, cv_limit: float, map_options: dict[str, Any]) -> None:
    with recorded() as of_maps:
        tables = page.plots.table.groupby("indicator", sort=False)
        sections = [part for name, table in tables for part in _section(page, name, table, cv_limit, map_options)]
    parts = [
        f"<h1>{escape(title)}</h1>",
        *(f"<p>{escape(text)}</p>" for text in page.introduction),
        _guide(page, cv_limit),
    ]
    if warnings := page.warnings + of_maps:
        parts.append(
            f'<p class="note">Please read the <a href="#warnings">{len(warnings)} warning(s)</a> before use.</p>'
        )
        items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
        sections.append(f'<h2 id="warnings">Warnings</h2><div class="warnings"><ul>{items}</ul></div>')
    style, script = (
        resources.files("glmmsae.report").joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js")
    )
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = "\n".join([*parts, *sections, *_annex(page), f"<script>{script}</script>"])
    with replacing(path) as temporary:
        page_text = (
            "<!DOCTYPE html>\n<html "
            f'lang="en"><head>{head}<style>{style}</style></head>\n<body>\n{body}\n</body></html>\n'
        )
        temporary.write_text(page_text, encoding="utf-8")
