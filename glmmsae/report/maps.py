"""A map of one column, from GeoJSON or anything with a __geo_interface__, such as a GeoDataFrame."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, require_choice, warn
from glmmsae.io.labels import match_labels


def read_features(shapes: Any) -> list[Mapping[str, Any]]:
    shapes = getattr(shapes, "__geo_interface__", shapes)
    if isinstance(shapes, str | os.PathLike):
        try:
            shapes = json.loads(shapes if str(shapes).lstrip().startswith("{") else Path(shapes).read_bytes())  # type: ignore[arg-type]
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"The shapes cannot be read as GeoJSON: {error}") from error
    if not isinstance(shapes, Mapping) or not isinstance(shapes.get("features"), list):
        raise InputError("A map needs shapes=: a GeoDataFrame, or a GeoJSON feature collection or its path.")
    return shapes["features"]


def _rings(geometry: Mapping[str, Any] | None) -> Iterator[np.ndarray]:
    """Outlines run anticlockwise and holes clockwise, which is how matplotlib tells them apart."""
    if not geometry:
        return
    for part in geometry.get("geometries", []):
        yield from _rings(part)
    polygons = {"Polygon": [geometry.get("coordinates")], "MultiPolygon": geometry.get("coordinates")}.get(
        geometry["type"]
    )
    for polygon in polygons or []:
        for position, ring in enumerate(polygon or []):
            points = np.asarray(ring, dtype=np.float64)[:, :2]
            anticlockwise = points[:-1, 0] @ points[1:, 1] > points[1:, 0] @ points[:-1, 1]
            yield points if anticlockwise == (position == 0) else points[::-1]


def _matches(features: list[Mapping[str, Any]], key: str, areas: list[Any]) -> np.ndarray:
    labels = [
        (feature.get("properties") or {}).get(key, feature.get("id") if key == "id" else None) for feature in features
    ]
    codes, uniques = pd.factorize(pd.Series([label if np.isscalar(label) else None for label in labels], dtype=object))
    return np.append(match_labels(list(uniques), areas, key), -1)[codes]


def draw_map(
    ax: Any, table: pd.DataFrame, title: str, shapes: Any = None, key: str | None = None, column: str = "estimate"
) -> None:
    """`key` is the property that holds the area labels; by default, the only one that matches most areas."""
    from matplotlib import colormaps
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path as Outline

    require_choice("column", column, list(table.columns[2:]))
    features, areas = read_features(shapes), table["area"].tolist()
    keys = list(dict.fromkeys(name for feature in features for name in feature.get("properties") or {})) or ["id"]
    if key is not None:
        require_choice("key", key, [*keys, "id"])
    found = {name: _matches(features, name, areas) for name in ([key] if key else keys)}
    counts = {name: len(set(rows) - {-1}) for name, rows in found.items()}
    best = [name for name in found if counts[name] == max(counts.values()) > 0]
    if not best or any(not np.array_equal(found[name], found[best[0]]) for name in best):
        raise InputError(
            f"{'Several' if best else 'None'} of the shapes' properties ({listing(best or found)}) match the "
            "area labels. Name the right one with key=."
        )
    rows = found[best[0]]
    if absent := [areas[row] for row in sorted(set(range(len(areas))) - set(rows))]:
        warn(f"{len(absent)} area(s) have no shape and are not on the map: {listing(absent)}.", DataWarning)
    rings = [list(_rings(feature.get("geometry"))) for feature in features]
    if not any(rings):
        raise InputError("The shapes have no polygons.")
    outlines = [Outline.make_compound_path(*(Outline(ring, closed=True) for ring in own)) for own in rings]
    collection = PathCollection(
        outlines, edgecolors="white", linewidths=0.4, cmap=colormaps["viridis"].with_extremes(bad="lightgrey")
    )
    collection.set_array(np.ma.masked_invalid(np.append(table[column].to_numpy(np.float64), np.nan)[rows]))
    ax.add_collection(collection)
    points = np.concatenate([ring for own in rings for ring in own])
    ax.update_datalim(points)
    ax.autoscale_view()
    in_degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90
    ax.set(aspect=1 / max(np.cos(np.radians(points[:, 1].mean())), 0.2) if in_degrees else 1.0, title=title)
    ax.set_axis_off()
    ax.figure.colorbar(collection, ax=ax, label=column, shrink=0.8)
