"""A map of one column."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, listing, require_choice, warn
from glmmsae.io.shapes import read_outlines

_PRECISION = {"cv": "coefficient of variation", "se": "standard error", "mse": "mean squared error"}


def draw_map(
    ax: Any, table: pd.DataFrame, title: str, shapes: Any = None, key: str | None = None, column: str = "estimate"
) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path as Outline

    require_choice("column", column, [name for name in table if name not in ("area", "time", "indicator")])
    areas = table["area"].tolist()
    found = read_outlines(shapes, areas, key)
    if absent := [areas[row] for row in sorted(set(range(len(areas))) - set(found.areas))]:
        warn(f"{len(absent)} area(s) have no shape and are not on the map: {listing(absent)}.", DataWarning)
    outlines = [Outline.make_compound_path(*(Outline(ring, closed=True) for ring in own)) for own in found.rings]
    colours = colormaps["YlOrBr" if column in _PRECISION else "viridis"].with_extremes(bad="lightgrey")
    edges = {"edgecolors": "grey" if column in _PRECISION else "white", "linewidths": 0.4 / max(len(outlines) / 200, 1)}
    collection = PathCollection(outlines, cmap=colours, **edges)
    collection.set_array(np.ma.masked_invalid(np.append(table[column].to_numpy(np.float64), np.nan)[found.areas]))
    ax.add_collection(collection)
    points = np.concatenate([ring for own in found.rings for ring in own])
    ax.update_datalim(points)
    ax.autoscale_view()
    in_degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90
    ax.set(aspect=1 / max(np.cos(np.radians(points[:, 1].mean())), 0.2) if in_degrees else 1.0, title=title)
    ax.set_axis_off()
    ax.figure.colorbar(collection, ax=ax, label=_PRECISION.get(column, column), shrink=0.8)
