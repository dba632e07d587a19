"""The marks that the plots share."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import optional_module
from glmmsae.runtime.arrays import Floats

MODEL, DIRECT = "#1f5a94", "#d9822b"
_MOST_LABELS, _MOST_POINTS, _LONGEST_LABEL = 60, 5000, 24


def axes(ax: Any) -> Any:
    if ax is None:
        pyplot = optional_module("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(8, 4.5), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Keeps matplotlib from reading a label as mathematics."""
    return str(text).replace("$", r"\$")


def short_labels(labels: Iterable[Any]) -> list[str]:
    """Long labels lose the part that does least to tell them apart."""
    texts, room = [str(label) for label in labels], _LONGEST_LABEL - 1
    for head in (room // 2, room, 0):
        short = [
            text if len(text) <= room + 1 else f"{text[:head]}…{text[len(text) - room + head :]}" for text in texts
        ]
        if len(set(short)) == len(set(texts)):
            return short
    for start in range(0, max(map(len, texts)), 4):
        short = [text if len(text) <= room + 1 else f"…{text[start : start + room]}…" for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return texts


def thinned(count: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def points(ax: Any, x: Any, y: Any, colour: str = MODEL, **options: Any) -> None:
    """Smaller and fainter as there are more."""
    crowding = np.sqrt(max(len(x) / 150, 1))
    ax.scatter(
        x,
        y,
        **{"s": max(16 / crowding, 2), "color": colour, "alpha": max(0.85 / crowding, 0.25), "linewidths": 0} | options,
    )


def caterpillar(ax: Any, table: pd.DataFrame, labels: Any, interval: str | None, name: str | None = None) -> None:
    at = np.arange(len(table))
    if interval is not None:
        width = float(np.clip(400 / len(table), 0.3, 1.5))
        ax.vlines(at, table["lower"], table["upper"], color="#9db9d5", linewidth=width, label=interval, zorder=1)
    if "direct" in table:
        points(ax, at, table["direct"], DIRECT, label="direct", zorder=2)
    points(ax, at, table["estimate"], label=name, zorder=3, alpha=1)
    if len(table) > _MOST_LABELS:
        ax.set_xticks([])
    else:
        few = len(table) <= 8
        ax.set_xticks(at, map(literal, short_labels(labels)), rotation=0 if few else 90, fontsize=9 if few else 7)


def normal_quantiles(ax: Any, samples: Mapping[str, Floats]) -> None:
    for (name, values), colour in zip(samples.items(), itertools.cycle([MODEL, DIRECT, "#3a923a", "#8b5bb0"])):
        ranks = thinned(len(values))
        ax.scatter(special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], 10, colour, label=literal(name))
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8, label="normal")
    ax.set(xlabel="normal quantile", ylabel="standardised value", title="Q-Q plot")
    ax.legend(frameon=False)
