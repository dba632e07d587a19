"""Pictures of a set of estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, optional_module, require_choice
from glmmsae.report.maps import draw_map

MODEL, DIRECT = "#1f5a94", "#d9822b"
_MOST_LABELS = 60
_MOST_POINTS = 5000


@dataclass(frozen=True, kw_only=True)
class PlotData:
    table: pd.DataFrame
    level: float | None  # of the intervals
    standardised: dict[str, Any]  # the effects and residuals that should be normal


def literal(text: Any) -> str:
    """Keeps matplotlib from reading a label as mathematics."""
    return str(text).replace("$", r"\$")


def _estimates(ax: Any, table: pd.DataFrame, data: PlotData) -> None:
    table = table.sort_values("estimate")
    table = table.iloc[np.linspace(0, len(table) - 1, min(len(table), _MOST_POINTS)).astype(int)]
    at, size = np.arange(len(table)), 14 if len(table) < 200 else 2
    if data.level is not None:
        ax.vlines(at, table["lower"], table["upper"], color=MODEL, alpha=0.35, label=f"{100 * data.level:g}% interval")
    ax.scatter(at, table["direct"], size, DIRECT, marker="x", linewidths=0.8, label="direct")
    ax.scatter(at, table["estimate"], size, MODEL, label="model", zorder=3)
    labelled = len(table) <= _MOST_LABELS
    ax.set_xticks(
        at if labelled else [],
        [literal(str(area)[:20]) for area in table["area"]] if labelled else [],
        rotation=90,
        fontsize=7,
    )
    ax.set(xlabel="areas, ordered by estimate", ylabel=literal(table["indicator"].iloc[0]), title="Estimates")
    ax.legend(frameon=False)


def _direct(ax: Any, table: pd.DataFrame, data: PlotData) -> None:
    ax.scatter(
        table["direct"],
        table["estimate"],
        8 + 60 * table["n"] / max(table["n"].max(), 1),
        MODEL,
        alpha=0.6,
        linewidths=0,
    )
    ax.axline((table["estimate"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
    ax.set(xlabel="direct estimate (point size: sample size)", ylabel="model estimate", title="Direct against model")


def _cv(ax: Any, table: pd.DataFrame, data: PlotData) -> None:
    direct = (table["direct_se"] / table["direct"].abs()).where(table["direct_se"] > 0)
    # Without sample sizes, the direct estimates' own precision orders the areas.
    sized = table["n"].max() > 1
    at = table["n"] if sized else table["direct_se"].rank(ascending=False).fillna(0)
    ax.scatter(at, direct, 14, DIRECT, marker="x", linewidths=0.8, label="direct")
    ax.scatter(at, table["cv"], 14, MODEL, label="model")
    ax.set(
        xlabel="sample size" if sized else "areas, by precision of the direct estimate",
        ylabel="coefficient of variation",
        title="Precision",
        ylim=(0, None),
    )
    ax.legend(frameon=False)


def _qq(ax: Any, table: pd.DataFrame, data: PlotData) -> None:
    for (name, values), colour in zip(
        data.standardised.items(), [MODEL, DIRECT, "#3a923a", "#8b5bb0"] * 30, strict=False
    ):
        ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), _MOST_POINTS)).astype(int))
        ax.scatter(special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], 10, colour, label=literal(name))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8, label="normal")
    ax.set(xlabel="normal quantile", ylabel="standardised value", title="Q-Q plot")
    ax.legend(frameon=False)


_KINDS = {"estimates": _estimates, "direct": _direct, "cv": _cv, "qq": _qq}


def plot(data: PlotData, kind: str, indicator: str | None, ax: Any, options: dict[str, Any]) -> Any:
    require_choice("kind", kind, [*_KINDS, "map"])
    if unknown := options.keys() - ({"shapes", "key", "column"} if kind == "map" else set()):
        raise InputError(f"plot({kind!r}) has no option {unknown.pop()!r}.")
    table = data.table
    indicator = table["indicator"].iloc[0] if indicator is None else indicator
    require_choice("indicator", indicator, list(table["indicator"].unique()))
    table = table[table["indicator"] == indicator]
    if ax is None:
        ax = optional_module("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=(8, 4.5), layout="constrained")[
            1
        ]
    if kind == "map":
        draw_map(ax, table, literal(indicator), **options)
    else:
        _KINDS[kind](ax, table, data)
        ax.spines[["top", "right"]].set_visible(False)
    return ax
