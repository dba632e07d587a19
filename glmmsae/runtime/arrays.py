"""Array aliases shared by the numeric code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # always float64; numpy's stubs lose that through linalg and bincount
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def floats(values: Any) -> Floats:
    """A writable C-ordered float array: any other layout would make numba compile the kernel again."""
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


def block_starts(sorted_codes: Ints, n_blocks: int) -> Ints:
    """Where each code's run begins, with the total length appended."""
    return np.searchsorted(sorted_codes, np.arange(n_blocks + 1)).astype(np.int64)


def block_sums(values: Floats, starts: Ints, axis: int = -1) -> Floats:
    """Sums over the runs that `starts` delimits; an empty run gives zero."""
    values = np.moveaxis(values, axis, -1)
    filled = np.flatnonzero(np.diff(starts))
    sums = np.zeros(values.shape[:-1] + (len(starts) - 1,))
    if len(filled):
        sums[..., filled] = np.add.reduceat(values, starts[filled], axis=-1)
    return np.moveaxis(sums, -1, axis)


def group_sums(codes: Ints, values: Any, n_groups: int = 0) -> Floats:
    return np.bincount(codes, values, n_groups).astype(np.float64, copy=False)


def any_in_row(table: Bools) -> Bools:
    """table.any(axis=1), with the type that numpy's stubs lose."""
    return np.asarray(table.any(axis=1))


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Floats:
    """numerator / denominator, and `otherwise` where the denominator is zero."""
    numerator, denominator = np.broadcast_arrays(numerator, denominator)
    return np.divide(numerator, denominator, out=np.full(numerator.shape, otherwise), where=denominator != 0)


def sort_order(codes: Ints, n_levels: int) -> Ints:
    """A stable sort; numpy uses a radix sort for 16-bit keys."""
    return np.argsort(codes.astype(np.uint16) if n_levels < 2**16 else codes, kind="stable")


def correlations(covariance: Floats) -> Floats:
    sd = np.sqrt(covariance.diagonal())
    return np.clip(ratio(covariance, np.outer(sd, sd)), -1, 1)
