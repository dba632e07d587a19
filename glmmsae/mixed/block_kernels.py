"""Kernels on the matrix A = I + (Z L)' W (Z L), stored as sparse leading columns followed by a dense square.

`pointers` and `rows` describe the lower triangle of the sparse columns, diagonal first. Their pattern has no fill.
"""

import math

from glmmsae.arrays import Floats, Ints
from glmmsae.jit import helper, kernel


@helper
def _locate(pointers: Ints, rows: Ints, n_dense: int, row: int, column: int) -> int:
    n_sparse = len(pointers) - 1
    if column >= n_sparse:
        return len(rows) + (row - n_sparse) * n_dense + column - n_sparse
    low, high = pointers[column], pointers[column + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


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
        cell, pair = cells[j], 0
        for a in range(Z.shape[1]):
            scaled = weights[j] * Z[j, a]
            for b in range(a + 1):
                values[slots[cell, pair]] += scaled * Z[j, b]
                pair += 1
    log_determinant = 0.0
    for j in range(n_sparse):
        low, high = pointers[j], pointers[j + 1]
        if not values[low] > 0.0:
            return math.nan
        log_determinant += math.log(values[low])
        values[low] = math.sqrt(values[low])
        for a in range(low + 1, high):
            values[a] /= values[low]
            for b in range(low + 1, a + 1):
                values[_locate(pointers, rows, n_dense, rows[a], rows[b])] -= values[a] * values[b]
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
    for j in range(len(pointers) - 2, -1, -1):
        low, high = pointers[j], pointers[j + 1]
        for a in range(low + 1, high):
            for b in range(low + 1, a + 1):
                entry = inverse[_locate(pointers, rows, n_dense, rows[a], rows[b])] / values[low]
                inverse[a] -= entry * values[b]
                if b < a:
                    inverse[b] -= entry * values[a]
        rest = 1.0 / values[low]
        for a in range(low + 1, high):
            rest -= values[a] * inverse[a]
        inverse[low] = rest / values[low]


@kernel
def multiply_blocks(Z: Floats, cells: Ints, slots: Ints, matrix: Floats, out: Floats) -> None:
    """Adds to each row of `out` the row of Z times the block of a symmetric matrix that the row touches."""
    for j in range(len(Z)):
        cell, pair = cells[j], 0
        for a in range(Z.shape[1]):
            for b in range(a + 1):
                entry = matrix[slots[cell, pair]]
                out[j, a] += entry * Z[j, b]
                if b < a:
                    out[j, b] += entry * Z[j, a]
                pair += 1


@kernel
def apply_design(Z: Floats, index: Ints, per_effect: Floats, per_row: Floats, transposed: bool) -> None:
    """per_row += Z per_effect, or if transposed, per_effect += Z' per_row."""
    for j in range(len(Z)):
        for a in range(Z.shape[1]):
            if transposed:
                per_effect[index[j, a]] += Z[j, a] * per_row[j]
            else:
                per_row[j] += Z[j, a] * per_effect[index[j, a]]
