"""Pictures of a set of estimates."""

import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmmsae.errors import InputError, require_choice
from glmmsae.io.labels import label_text, shown_label
from glmmsae.report import drawing
from glmmsae.report.drawing import DIRECT, literal
from glmmsae.report.maps import draw_map

MAP_OPTIONS = {"shapes", "key", "column"}


@dataclass(frozen=True, kw_only=True)
class PlotData:
    table: pd.DataFrame
    level: float | None  # of the intervals
    standardised: dict[str, Any]  # the effects and residuals that should be normal
    titles: dict[str, str]  # each indicator in words


def row_labels(table: pd.DataFrame) -> pd.Series:
    areas = table["area"].astype(object).map(shown_label)
    return areas + ", " + table["time"].map(label_text).astype(str) if "time" in table else areas


def _estimates(ax: Any, table: pd.DataFrame, data: PlotData, title: str) -> None:
    table = table.sort_values("estimate").iloc[drawing.thinned(len(table))]
    interval = None if data.level is None else f"{100 * data.level:g}% interval"
    drawing.caterpillar(ax, table, row_labels(table), interval, "model")
    ax.set(xlabel="areas, ordered by estimate", ylabel=title, title="Estimates")
    ax.legend(frameon=False, loc="upper left", markerscale=1 if len(table) < 300 else 3)


def _direct(ax: Any, table: pd.DataFrame, data: PlotData, title: str) -> None:
    drawing.points(ax, table["direct"], table["estimate"])
    ax.axline((table["estimate"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
    ax.set(xlabel=f"{title}: direct", ylabel="model estimate", title="Direct against model")


def _cv(ax: Any, table: pd.DataFrame, data: PlotData, title: str) -> None:
    direct = (table["direct_se"] / table["direct"].abs()).where(table["direct_se"] > 0)
    # Without sample sizes, the direct estimates' own precision orders the areas.
    sized = table["n"].max() > 1
    at = table["n"] if sized else table["direct_se"].rank(ascending=False).fillna(0)
    drawing.points(ax, at, direct, DIRECT, label="direct")
    drawing.points(ax, at, table["cv"], label="model")
    across = "sample size" if sized else "areas, by precision of the direct estimate"
    ax.set(xlabel=across, ylabel="coefficient of variation", title="Precision", ylim=(0, min(ax.get_ylim()[1], 2)))
    ax.legend(frameon=False, loc="upper right")


def _qq(ax: Any, table: pd.DataFrame, data: PlotData, title: str) -> None:
    drawing.normal_quantiles(ax, data.standardised)


_KINDS = {"estimates": _estimates, "direct": _direct, "cv": _cv, "qq": _qq}


def plot(data: PlotData, kind: str, indicator: str | None, ax: Any, options: dict[str, Any]) -> Any:
    require_choice("kind", kind, [*_KINDS, "map"])
    if unknown := options.keys() - (MAP_OPTIONS if kind == "map" else set()):
        raise InputError(f"plot({kind!r}) has no option {unknown.pop()!r}.")
    indicator = data.table["indicator"].iloc[0] if indicator is None else indicator
    require_choice("indicator", indicator, list(data.titles))
    table, ax, title = data.table[data.table["indicator"] == indicator], drawing.axes(ax), data.titles[indicator]
    if kind == "map" and "time" in table:
        table, title = table[table["time"] == table["time"].max()], f"{title}, {label_text(table['time'].max())}"
    title = literal(textwrap.fill(title, 44))
    if kind == "map":
        draw_map(ax, table, title, **options)
    else:
        _KINDS[kind](ax, table, data, title)
    return ax
