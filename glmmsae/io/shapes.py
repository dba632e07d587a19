"""Areas' outlines, from GeoJSON or anything with a __geo_interface__, such as a GeoDataFrame."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, require_choice
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Outlines:
    rings: list[list[Floats]]  # of each shape
    areas: Ints  # each shape's position among the areas, or -1
    labels: list[Any]


def read_features(shapes: Any) -> list[Mapping[str, Any]]:
    if isinstance(shapes, pd.DataFrame | pd.Series) and hasattr(type(shapes), "__geo_interface__"):
        return _of_geopandas(shapes)
    shapes = getattr(shapes, "__geo_interface__", shapes)
    if isinstance(shapes, str | os.PathLike):
        try:
            shapes = json.loads(str(shapes) if str(shapes).lstrip().startswith("{") else Path(shapes).read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"The shapes cannot be read as GeoJSON: {error}") from error
    features = shapes.get("features") if isinstance(shapes, Mapping) else None
    if not isinstance(features, list) or not all(isinstance(feature, Mapping) for feature in features):
        raise InputError("shapes must be a GeoDataFrame, or a GeoJSON feature collection or its path.")
    return features


def _of_geopandas(shapes: Any) -> list[Mapping[str, Any]]:
    """An index of labels is a property like any other. A default one only counts rows."""
    frame = shapes.drop(columns=shapes.geometry.name) if shapes.ndim == 2 else pd.DataFrame(index=shapes.index)
    names = [name or "index" for name in frame.index.names]
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or not len(frame.columns):
        levels = {name: frame.index.get_level_values(at) for at, name in enumerate(names) if name not in frame}
        frame = frame.assign(**levels)
    return [
        {"id": label, "properties": properties, "geometry": getattr(geometry, "__geo_interface__", None)}
        for label, properties, geometry in zip(frame.index, frame.to_dict("records"), shapes.geometry, strict=True)
    ]


def _rings(geometry: Mapping[str, Any] | None) -> Iterator[Floats]:
    """Outlines run anticlockwise and holes clockwise, which is how matplotlib tells them apart."""
    if not geometry:
        return
    for part in geometry.get("geometries", []):
        yield from _rings(part)
    polygons = {"Polygon": [geometry.get("coordinates")], "MultiPolygon": geometry.get("coordinates")}
    for polygon in polygons.get(geometry["type"]) or []:
        for position, ring in enumerate(polygon or []):
            points = np.asarray(ring, dtype=np.float64)[:, :2]
            anticlockwise = points[:-1, 0] @ points[1:, 1] > points[1:, 0] @ points[:-1, 1]
            yield points if anticlockwise == (position == 0) else points[::-1]


def _values(features: list[Mapping[str, Any]], key: str) -> list[Any]:
    values = [(item.get("properties") or {}).get(key, item.get("id") if key == "id" else None) for item in features]
    return [value if np.isscalar(value) else None for value in values]


def _matches(values: list[Any], areas: list[Any], key: str, chosen: bool) -> Ints:
    codes, uniques = pd.factorize(pd.Series(values, dtype=object))
    try:
        return np.append(match_labels(list(uniques), areas, key), -1)[codes]
    except InputError:
        if chosen:
            raise
        return np.full(len(values), -1)


def read_outlines(shapes: Any, areas: list[Any], key: str | None = None, preferred: str | None = None) -> Outlines:
    """`key` is the property that holds the area labels; by default, the one that matches most areas. Of several
    such, `preferred` is taken."""
    features = read_features(shapes)
    keys = list(dict.fromkeys(name for feature in features for name in feature.get("properties") or {})) or ["id"]
    if key is not None:
        require_choice("key", key, [*keys, "id"])
    found = {name: _matches(_values(features, name), areas, name, name == key) for name in ([key] if key else keys)}
    counts = {name: len(set(rows) - {-1}) for name, rows in found.items()}
    best = [name for name in found if counts[name] == max(counts.values()) > 0]
    best = [name for name in best if name == preferred] or best
    if not best or any(not np.array_equal(found[name], found[best[0]]) for name in best):
        raise InputError(
            f"{'Several' if best else 'None'} of the shapes' properties ({listing(best or found)}) match the "
            "area labels. Give the right one the area column's name, or name it with key= in a map."
        )
    try:
        rings = [list(_rings(feature.get("geometry"))) for feature in features]
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The shapes have a damaged geometry: {error}") from error
    if not any(rings):
        raise InputError("The shapes have no polygons.")
    return Outlines(rings, found[best[0]], _values(features, best[0]))
