"""One self-contained HTML page for a set of estimates. Every label is escaped, and pictures are embedded."""

import base64
import io
import platform
from dataclasses import dataclass
from html import escape
from importlib import metadata
from typing import Any

import numpy as np

from glmmsae.errors import InputError, optional_module
from glmmsae.io.writing import replacing
from glmmsae.report.plots import PlotData, plot
from glmmsae.report.text import Summary, frame_table
from glmmsae.runtime.muting import muted_library
from glmmsae.version import __version__

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 2.2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15rem .6rem } th { border-bottom: 1px solid #8893a2 }
tr.flagged { background: #fdebd3 } pre { background: #f4f6f8; padding: .8rem; overflow-x: auto; font-size: 13px }
pre.call { white-space: pre-wrap } .wide { overflow-x: auto } img { max-width: 100% }
.small { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)) }
"""
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "statsmodels", "formulaic")


@dataclass(frozen=True, kw_only=True)
class Page:
    plots: PlotData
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
        f'<img alt="{escape(kind)} plot of {escape(indicator)}" '
        f'src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'
    )


def write_report(page: Page, path: Any, title: str, cv_limit: float, map_options: dict[str, Any]) -> None:
    if not isinstance(cv_limit, int | float) or not cv_limit > 0:
        raise InputError(f"cv_limit must be a positive number, such as 0.3; got {cv_limit!r}.")
    parts = [f"<h1>{escape(title)}</h1>", "<p>" + "<br>".join(map(escape, page.method)) + "</p>"]
    parts += ["<h2>Model</h2>", f"<pre>{escape(page.model.as_text())}</pre>"]
    tables = []
    for name, table in page.plots.table.groupby("indicator", sort=False):
        parts += [f"<h2>Plots: {escape(name)}</h2>", _picture(page, "estimates", name, (10, 4.5), {})]
        parts += [_picture(page, "map", name, (8, 6), map_options)] if map_options else []
        parts += [
            '<div class="small">',
            *(_picture(page, kind, name, (4, 3.6), {}) for kind in ("direct", "cv", "qq")),
            "</div>",
        ]
        flagged = (table["cv"] > cv_limit).to_numpy()
        shown = (
            table.drop(columns="indicator")
            .dropna(axis=1, how="all")
            .astype({"area": str})
            .assign(flag=np.where(flagged, "unreliable", ""))
        )
        note = (
            f"{flagged.sum()} of {len(table)} estimates have a coefficient of variation above "
            f"{100 * cv_limit:g}%, and are flagged."
        )
        note = (
            "No MSE was computed, so no estimate could be checked for reliability."
            if table["mse"].isna().all()
            else note
        )
        tables += [
            f"<h2>Table: {escape(name)}</h2>",
            f"<p>{note}</p>",
            f'<div class="wide">{frame_table(shown, digits=3).as_html(flagged.tolist())}</div>',
        ]
    versions = [
        f"glmmsae {__version__}",
        f"Python {platform.python_version()}",
        *(f"{name} {metadata.version(name)}" for name in _PACKAGES),
    ]
    parts += ["<h2>Diagnostics</h2>", f'<div class="wide">{page.diagnostics.as_html()}</div>', *tables]
    parts += [
        "<h2>To reproduce</h2>",
        f'<pre class="call">{escape(page.call)}</pre>',
        f"<p>Seed {page.seed}. {escape(', '.join(versions))}.</p>",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{escape(title)}</title><style>{_STYLE}</style>'
    )
    with replacing(path) as temporary:
        temporary.write_text(
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n' + "\n".join(parts) + "\n</body></html>\n",
            encoding="utf-8",
        )
