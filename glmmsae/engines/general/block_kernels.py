"""Kernels on the matrix A = I + (Z L)' W (Z L), stored as sparse leading columns followed by a dense square.

`pointers` and `rows` describe the lower triangle of the sparse columns, diagonal first. Their pattern has no fill.
Indices are cast to unsigned in the inner loops, which spares numba its check for negative ones.
"""

import math

import numpy as np

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import helper, kernel


@helper
def _locate(pointers: Ints, rows: Ints, row: int, column: int) -> int:
    """An entry of a sparse column."""
    low, high = pointers[column], pointers[column + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _first_dense(rows: Ints, low: int, high: int, n_sparse: int) -> int:
    while low < high and rows[low] < n_sparse:
        low += 1
    return low


@helper
def _row_start(rows: Ints, n_sparse: int, n_dense: int, row: int) -> int:
    """Where a row of the dense square would begin if it had all of the matrix's columns."""
    return len(rows) + (row - n_sparse) * n_dense - n_sparse


@kernel
def eliminate(
    Z: Floats, weights: Floats, cells: Ints, slots: Ints, pointers: Ints, rows: Ints, n_dense: int, values: Floats
) -> float:
    """Forms A in `values`, factors its sparse columns and leaves their Schur complement in the dense square.

    Returns the sparse columns' log-determinant, or NaN if A is not positive.
    """
    n_sparse = len(pointers) - 1
    for j in range(len(values)):
        values[j] = 0.0
    for j in range(n_sparse):
        values[pointers[j]] = 1.0
    for j in range(n_dense):
        values[len(rows) + j * (n_dense + 1)] = 1.0
    for j in range(len(weights)):
        places, pair = slots[np.uint64(cells[j])], 0
        for a in range(Z.shape[1]):
            scaled = weights[j] * Z[j, a]
            for b in range(a + 1):
                values[np.uint64(places[pair])] += scaled * Z[j, b]
                pair += 1
    log_determinant = 0.0
    for j in range(n_sparse):
        low, high = pointers[j], pointers[j + 1]
        if not values[low] > 0.0:
            return math.nan
        log_determinant += math.log(values[low])
        values[low] = math.sqrt(values[low])
        split = _first_dense(rows, low + 1, high, n_sparse)
        for a in range(low + 1, high):
            entry = values[a] = values[a] / values[low]
            for b in range(low + 1, min(a + 1, split)):
                values[_locate(pointers, rows, rows[a], rows[b])] -= entry * values[b]
            if a >= split:
                target, places, column = (
                    values[_row_start(rows, n_sparse, n_dense, rows[a]) :],
                    rows[split : a + 1],
                    values[split : a + 1],
                )
                for b in range(len(places)):
                    target[np.uint64(places[b])] -= entry * column[b]
    return log_determinant


@kernel
def substitute(pointers: Ints, rows: Ints, values: Floats, vectors: Floats, forward: bool) -> None:
    """The sparse columns' part of a forward or backward substitution, in place on each row of `vectors`."""
    n_sparse = len(pointers) - 1
    for r in range(len(vectors)):
        x = vectors[r]
        if forward:
            for j in range(n_sparse):
                x[j] /= values[pointers[j]]
                for a in range(pointers[j] + 1, pointers[j + 1]):
                    x[rows[a]] -= values[a] * x[j]
        else:
            for j in range(n_sparse - 1, -1, -1):
                rest = x[j]
                for a in range(pointers[j] + 1, pointers[j + 1]):
                    rest -= values[a] * x[rows[a]]
                x[j] = rest / values[pointers[j]]


@kernel
def complete_inverse(pointers: Ints, rows: Ints, n_dense: int, values: Floats, inverse: Floats) -> None:
    """Takahashi's recurrence: A's inverse on A's pattern, given the dense square of `inverse` and zeros elsewhere."""
    n_sparse = len(pointers) - 1
    for j in range(n_sparse - 1, -1, -1):
        low, high = pointers[j], pointers[j + 1]
        split = _first_dense(rows, low + 1, high, n_sparse)
        for a in range(low + 1, high):
            own = 0.0
            for b in range(low + 1, min(a + 1, split)):
                entry = inverse[_locate(pointers, rows, rows[a], rows[b])]
                own += entry * values[b]
                inverse[b] += entry * values[a] * (b < a)
            if a >= split:
                source, scale = inverse[_row_start(rows, n_sparse, n_dense, rows[a]) :], values[a]
                places, column, sums = rows[split:a], values[split:a], inverse[split:a]
                own += source[rows[a]] * scale
                for b in range(len(places)):
                    entry = source[np.uint64(places[b])]
                    own += entry * column[b]
                    sums[b] += entry * scale
            inverse[a] += own
        rest = 1.0 / values[low]
        for a in range(low + 1, high):
            inverse[a] /= -values[low]
            rest -= values[a] * inverse[a]
        inverse[low] = rest / values[low]


@kernel
def multiply_blocks(Z: Floats, cells: Ints, slots: Ints, matrix: Floats, out: Floats) -> None:
    """Adds to each row of `out` the row of Z times the block of a symmetric matrix that the row touches."""
    for j in range(len(Z)):
        places, pair = slots[np.uint64(cells[j])], 0
        for a in range(Z.shape[1]):
            for b in range(a + 1):
                entry = matrix[np.uint64(places[pair])]
                out[j, a] += entry * Z[j, b]
                if b < a:
                    out[j, b] += entry * Z[j, a]
                pair += 1


@kernel
def apply_design(Z: Floats, index: Ints, per_effect: Floats, per_row: Floats, transposed: bool) -> None:
    """per_row += Z per_effect, or if transposed, per_effect += Z' per_row."""
    for a in range(Z.shape[1]):
        if transposed:
            for j in range(len(Z)):
                per_effect[np.uint64(index[j, a])] += Z[j, a] * per_row[j]
        else:
            for j in range(len(Z)):
                per_row[j] += Z[j, a] * per_effect[np.uint64(index[j, a])]
