"""Which areas are neighbours, from any of the usual ways to say so; and Moran's I."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.io.frames import as_frame
from glmmsae.io.labels import match_labels
from glmmsae.io.reading import read_table
from glmmsae.io.shapes import read_outlines
from glmmsae.runtime.arrays import Floats, ratio

_FORMS = "a frame of pairs, a dict of lists, a square frame or matrix, shapes, or a libpysal object"


def _links(first: Any, second: Any, weights: Any = None) -> pd.DataFrame:
    """Pairs without weights count both ways."""
    first, second = list(first), list(second)
    if weights is None:
        first, second, weights = first + second, second + first, 1.0
    frame = pd.DataFrame({"area": pd.Series(first, dtype=object), "neighbour": pd.Series(second, dtype=object)})
    try:
        return frame.assign(weight=np.asarray(weights, dtype=np.float64)).dropna(subset=["area", "neighbour"])
    except (ValueError, TypeError):
        raise InputError("The third column of neighbours must hold the pairs' weights.") from None


def _of_matrix(matrix: Any, rows: Any, columns: Any) -> pd.DataFrame:
    if matrix.shape != (len(rows), len(columns)):
        raise InputError(f"A neighbours matrix without labels needs a row for each of the {len(rows)} areas, in order.")
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=np.float64))
    except (ValueError, TypeError):
        raise InputError(f"neighbours must be {_FORMS}.") from None
    return _links(np.array(rows, dtype=object)[entries.row], np.array(columns, dtype=object)[entries.col], entries.data)


def _of_frame(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    if frame.shape[1] in (2, 3) and frame.shape[1] != len(labels):
        return _links(*(frame.iloc[:, j] for j in range(frame.shape[1])))
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    if frame.shape[1] != len(frame):
        raise InputError(f"neighbours must be {_FORMS}; got a frame of shape {frame.shape}.")
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    counted = [names == list(range(len(frame))) for names in (rows, columns)]
    if counted[0]:
        matched = (match_labels(columns, labels, "neighbours") >= 0).mean()
        rows = columns if matched == 1 or (matched > 0 and not counted[1]) else labels
    elif (match_labels(rows, labels, "neighbours") < 0).all() and len(rows) == len(labels):
        raise InputError("The labels of neighbours match no area. If its rows are in the data's order, give an array.")
    same = len(rows) == len(columns) and (match_labels(columns, rows, "neighbours") >= 0).all()
    return _of_matrix(frame.to_numpy(), rows, columns if same and not counted[0] else rows)


def _of_shapes(shapes: Any, labels: list[Any], area: str | None) -> pd.DataFrame:
    """Queen contiguity: neighbours share a vertex."""
    found = read_outlines(shapes, labels, preferred=area)
    points = np.concatenate([ring for own in found.rings for ring in own])
    owners = np.repeat(np.arange(len(found.rings)), [sum(map(len, own)) for own in found.rings])
    vertices = np.unique(np.round(points / (1e-9 * np.abs(points).max())) @ [1, 1j], return_inverse=True)[1]
    touching = sparse.csr_array((np.ones(len(owners)), (owners, vertices)))
    pairs, names = (touching @ touching.T).tocoo(), np.array(found.labels, dtype=object)
    return _links(names[pairs.row], names[pairs.col])


def read_links(given: Any, labels: list[Any], area: str | None = None) -> pd.DataFrame:
    """One row for each directed link: area, neighbour and weight."""
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() not in (".json", ".geojson"):
        given = read_table(given, labels=())
    has_shapes = hasattr(type(given), "__geo_interface__") or (isinstance(given, Mapping) and "features" in given)
    if has_shapes or isinstance(given, str | os.PathLike):
        return _of_shapes(given, labels, area)
    if hasattr(given, "neighbors") and hasattr(given, "weights"):
        links = [
            (own, *link)
            for own, others in given.neighbors.items()
            for link in zip(others, given.weights[own], strict=True)
        ]
        return _links(*zip(*links, strict=True)) if links else _links([], [])
    if isinstance(given, Mapping | pd.Series):
        pairs = [
            (own, other) for own, others in given.items() for other in ([others] if np.isscalar(others) else others)
        ]
        return _links([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    if sparse.issparse(given) or (isinstance(given, np.ndarray | list) and np.shape(given) == (len(labels),) * 2):
        return _of_matrix(given if sparse.issparse(given) else np.array(given), labels, labels)
    if isinstance(given, np.ndarray | list):
        return _of_frame(pd.DataFrame(given), labels)
    return _of_frame(as_frame(given, "neighbours"), labels)


def weight_matrix(links: pd.DataFrame, labels: list[Any]) -> Any:
    """Sparse, with rows that add up to one. Rows that nearly do so already are kept as they were given."""
    if not (np.isfinite(links["weight"]) & (links["weight"] >= 0)).all():
        raise InputError("The neighbours' weights must be zero or more, and not missing.")
    ends, unknown = [], []
    for side in ("area", "neighbour"):
        codes, distinct = pd.factorize(links[side])
        positions = match_labels(distinct.tolist(), labels, "neighbours")
        ends.append(positions[codes])
        unknown += distinct[positions < 0].tolist()
    kept = pd.DataFrame({"row": ends[0], "column": ends[1], "weight": links["weight"].to_numpy()})
    kept = kept.query("row >= 0 and column >= 0 and row != column and weight > 0").drop_duplicates(["row", "column"])
    if not len(kept):
        raise InputError(
            f"neighbours links no two areas of the data. Its labels look like {listing(links['area'].unique()[:3])}, "
            f"and the areas' like {listing(labels[:3])}."
        )
    if unknown:
        warn(
            f"neighbours has areas that the data lack, which are left out: {listing(dict.fromkeys(unknown))}.",
            DataWarning,
        )
    matrix = sparse.csr_array((kept["weight"], (kept["row"], kept["column"])), shape=(len(labels),) * 2)
    sums = matrix.sum(axis=1)
    if islands := [labels[at] for at in np.flatnonzero(sums == 0)]:
        warn(f"These areas have no neighbour, so their effects are independent: {listing(islands)}.", DataWarning)
    return matrix if np.abs(sums[sums > 0] - 1).max() < 0.011 else sparse.diags_array(ratio(1.0, sums)) @ matrix


def morans_i(values: Floats, matrix: Any) -> dict[str, float]:
    """With its moments under permutation (Cliff and Ord 1981, 2.35). Areas without a value are left out."""
    seen = np.flatnonzero(np.isfinite(values))
    W, z, n = matrix[seen][:, seen], values[seen] - values[seen].mean(), len(seen)
    if n < 4 or not W.nnz or not z.any():
        return {"areas": n, "statistic": np.nan, "expected": np.nan, "p_value": np.nan}
    s0, s1, s2 = W.sum(), (W + W.T).power(2).sum() / 2, ((W.sum(axis=0) + W.sum(axis=1)) ** 2).sum()
    statistic, expected, kurtosis = n / s0 * (z @ W @ z) / (z @ z), -1 / (n - 1), n * (z**4).sum() / (z @ z) ** 2
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * (
        n * (n - 1) * s1 - 2 * n * s2 + 6 * s0**2
    )
    variance = max(second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2, 1e-300)
    p_value = special.ndtr((expected - statistic) / np.sqrt(variance))
    return {"areas": n, "statistic": statistic, "expected": expected, "p_value": p_value}
