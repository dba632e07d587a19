"""Which areas are neighbours, from any of the usual ways to say so.

Every form is read into *links*: a frame with a row for each directed link, and the columns area, neighbour and weight.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.io.frames import as_frame
from glmmsae.io.labels import match_labels
from glmmsae.io.reading import read_table
from glmmsae.io.shapes import read_outlines
from glmmsae.runtime.arrays import Ints, ratio

_FORMS = "a frame of pairs, a dict of lists, a square frame or matrix, shapes, or a libpysal object"
_PAIR_WIDTHS = (2, 3)  # the columns of a frame of pairs, without and with weights
_SAME_VERTEX = 1e-9  # relative to the largest coordinate; shapes that touch may differ by rounding
_ROW_SUM_ROUNDING = 0.011  # weights that were written to two decimals, such as three of 0.33, miss one by 0.01
_LABELS_SHOWN = 3  # enough to see how two sets of labels differ


def _links(areas: Iterable[Any], neighbours: Iterable[Any], weights: Any = None) -> pd.DataFrame:
    """Pairs without weights count both ways."""
    starts = list(areas)
    ends = list(neighbours)
    if weights is None:
        return _links(starts + ends, ends + starts, weights=1.0)
    frame = pd.DataFrame({"area": pd.Series(starts, dtype=object), "neighbour": pd.Series(ends, dtype=object)})
    try:
        return frame.assign(weight=np.asarray(weights, dtype=np.float64)).dropna(subset=["area", "neighbour"])
    except (ValueError, TypeError):
        raise InputError("The third column of neighbours must hold the pairs' weights.") from None


def _of_matrix(matrix: Any, rows: list[Any], columns: list[Any]) -> pd.DataFrame:
    """A dense or sparse matrix of weights, with the labels of its rows and columns."""
    if matrix.shape != (len(rows), len(columns)):
        raise InputError(f"A neighbours matrix without labels needs a row for each of the {len(rows)} areas, in order.")
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=np.float64))
    except (ValueError, TypeError):
        raise InputError(f"neighbours must be {_FORMS}.") from None
    areas = np.array(rows, dtype=object)[entries.row]
    neighbours = np.array(columns, dtype=object)[entries.col]
    return _links(areas, neighbours, entries.data)


def _only_counts(names: list[Any]) -> bool:
    """Whether these are the 0, 1, 2... that a frame gets when it is given no labels."""
    return names == list(range(len(names)))


def _of_square_frame(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """The index names the areas. If it only counts, the columns do; and failing those, the order is the data's."""
    rows = frame.index.tolist()
    columns = frame.columns.tolist()
    if _only_counts(rows):
        is_known = match_labels(columns, labels, "neighbours") >= 0
        columns_name_areas = is_known.all() or (is_known.any() and not _only_counts(columns))
        names = columns if columns_name_areas else labels
        return _of_matrix(frame.to_numpy(), names, names)
    if (match_labels(rows, labels, "neighbours") < 0).all() and len(rows) == len(labels):
        raise InputError("The labels of neighbours match no area. If its rows are in the data's order, give an array.")
    columns_name_rows = (match_labels(columns, rows, "neighbours") >= 0).all()
    return _of_matrix(frame.to_numpy(), rows, columns if columns_name_rows else rows)


def _of_frame(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """Pairs, or a square frame whose labels may be in its first column."""
    n_rows, n_columns = frame.shape
    if n_columns in _PAIR_WIDTHS and n_columns != len(labels):
        return _links(*(column for _, column in frame.items()))
    if n_columns == n_rows + 1:
        frame = frame.set_index(frame.columns[0])
    if len(frame.columns) != n_rows:
        raise InputError(f"neighbours must be {_FORMS}; got a frame of shape {frame.shape}.")
    return _of_square_frame(frame, labels)


def _of_shapes(shapes: Any, labels: list[Any], area: str | None) -> pd.DataFrame:
    """Queen contiguity: neighbours share a vertex."""
    outlines = read_outlines(shapes, labels, preferred=area)
    points = np.concatenate([ring for rings in outlines.rings for ring in rings])
    points_per_shape = [sum(map(len, rings)) for rings in outlines.rings]
    shape_of_point = np.repeat(np.arange(len(outlines.rings)), points_per_shape)
    x, y = np.round(points / (_SAME_VERTEX * np.abs(points).max())).T
    _, vertex_of_point = np.unique(x + 1j * y, return_inverse=True)  # complex numbers sort faster than rows
    has_vertex = sparse.csr_array((np.ones(len(points)), (shape_of_point, vertex_of_point)))
    pairs = (has_vertex @ has_vertex.T).tocoo()
    names = np.array(outlines.labels, dtype=object)
    return _links(names[pairs.row], names[pairs.col])


def _of_libpysal(given: Any) -> pd.DataFrame:
    """Its `neighbors` and `weights` map each area to lists of the same length."""
    links = [
        (area, neighbour, weight)
        for area, neighbours in given.neighbors.items()
        for neighbour, weight in zip(neighbours, given.weights[area], strict=True)
    ]
    return _links(*zip(*links, strict=True)) if links else _links([], [])


def _of_lists(given: Mapping[Any, Any] | pd.Series) -> pd.DataFrame:
    """Each area maps to its neighbours, or to a single one."""
    areas = []
    neighbours = []
    for area, others in given.items():
        for neighbour in [others] if np.isscalar(others) else others:
            areas.append(area)
            neighbours.append(neighbour)
    return _links(areas, neighbours)


def read_links(given: Any, labels: list[Any], area: str | None = None) -> pd.DataFrame:
    """The links that `given` describes. `labels` are the data's areas, and `area` is the name of their column."""
    if isinstance(given, str | os.PathLike):
        if Path(given).suffix.lower() in (".json", ".geojson"):
            return _of_shapes(given, labels, area)
        given = read_table(given, labels=())
    is_geojson = isinstance(given, Mapping) and "features" in given
    if is_geojson or hasattr(type(given), "__geo_interface__"):
        return _of_shapes(given, labels, area)
    if hasattr(given, "neighbors") and hasattr(given, "weights"):
        return _of_libpysal(given)
    if isinstance(given, Mapping | pd.Series):
        return _of_lists(given)
    if sparse.issparse(given):
        return _of_matrix(given, labels, labels)
    if isinstance(given, np.ndarray | list):
        if np.shape(given) == (len(labels), len(labels)):
            return _of_matrix(np.array(given), labels, labels)
        return _of_frame(pd.DataFrame(given), labels)
    return _of_frame(as_frame(given, "neighbours"), labels)


def _positions(names: pd.Series, labels: list[Any]) -> tuple[Ints, list[Any]]:
    """Each name's place among the `labels`, or -1; and the names that have none."""
    codes, distinct = pd.factorize(names)
    positions = match_labels(distinct.tolist(), labels, "neighbours")
    return positions[codes], distinct[positions < 0].tolist()


def _between_known_areas(links: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """The row, column and weight of each link between two areas of the data. A repeated link counts once."""
    rows, unknown_areas = _positions(links["area"], labels)
    columns, unknown_neighbours = _positions(links["neighbour"], labels)
    entries = pd.DataFrame({"row": rows, "column": columns, "weight": links["weight"].to_numpy()})
    entries = entries.query("row >= 0 and column >= 0 and row != column and weight > 0")
    if not len(entries):
        raise InputError(
            "neighbours links no two areas of the data. Its labels look like "
            f"{listing(links['area'].unique()[:_LABELS_SHOWN])}, and the areas' like {listing(labels[:_LABELS_SHOWN])}."
        )
    unknown = dict.fromkeys(unknown_areas + unknown_neighbours)
    if unknown:
        warn(f"neighbours has areas that the data lack, which are left out: {listing(unknown)}.", DataWarning)
    return entries.drop_duplicates(["row", "column"])


def weight_matrix(links: pd.DataFrame, labels: list[Any]) -> Any:
    """W: sparse, with rows that add up to one. If they all nearly do so already, they are kept as they were given."""
    if not (np.isfinite(links["weight"]) & (links["weight"] >= 0)).all():
        raise InputError("The neighbours' weights must be zero or more, and not missing.")
    entries = _between_known_areas(links, labels)
    shape = (len(labels), len(labels))
    matrix = sparse.csr_array((entries["weight"], (entries["row"], entries["column"])), shape=shape)
    sums = matrix.sum(axis=1)
    islands = [labels[row] for row in np.flatnonzero(sums == 0)]
    if islands:
        warn(f"These areas have no neighbour, so their effects are independent: {listing(islands)}.", DataWarning)
    if np.abs(sums[sums > 0] - 1).max() < _ROW_SUM_ROUNDING:
        return matrix
    return sparse.diags_array(ratio(1.0, sums)) @ matrix
