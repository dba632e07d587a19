"""Kernels on the matrix A = I + Z'WZ, its Cholesky factor and its inverse, in the storage that `blocks` describes.

The entries of sparse column j lie at pointers[j] up to pointers[j + 1], diagonal first, and `rows` has their rows. The
dense square follows them, row by row. slots[cell] says where the lower triangle of a cell's z z' lies, row by row.

Indices are cast to unsigned in the inner loops, which spares numba its check for negative ones.
"""

import math

import numpy as np

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import helper, kernel


@helper
def _locate(pointers: Ints, rows: Ints, row: int, column: int) -> int:
    """Where an entry of a sparse column lies, by bisection. It must be on the pattern."""
    low = pointers[column]
    high = pointers[column + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _first_dense(rows: Ints, low: int, high: int, n_sparse: int) -> int:
    """The first of a column's entries whose row belongs to the dense square, or `high`."""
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

    Column j becomes L_jj = sqrt(A_jj) and L_aj = A_aj / L_jj, and takes L_aj L_bj off each later A_ab. Returns the
    sparse columns' part of log det A, or NaN if A is not positive.
    """
    n_sparse = len(pointers) - 1

    # The identity
    for j in range(len(values)):
        values[j] = 0.0
    for j in range(n_sparse):
        values[pointers[j]] = 1.0
    for j in range(n_dense):
        values[len(rows) + j * (n_dense + 1)] = 1.0

    # Each row's w z z'
    for j in range(len(weights)):
        places = slots[np.uint64(cells[j])]
        pair = 0
        for a in range(Z.shape[1]):
            scaled = weights[j] * Z[j, a]
            for b in range(a + 1):
                values[np.uint64(places[pair])] += scaled * Z[j, b]
                pair += 1

    # The elimination
    log_determinant = 0.0
    for j in range(n_sparse):
        diagonal = pointers[j]
        end = pointers[j + 1]
        if not values[diagonal] > 0.0:
            return math.nan
        log_determinant += math.log(values[diagonal])
        values[diagonal] = math.sqrt(values[diagonal])
        first_dense = _first_dense(rows, diagonal + 1, end, n_sparse)
        for a in range(diagonal + 1, end):
            entry = values[a] / values[diagonal]
            values[a] = entry
            for b in range(diagonal + 1, min(a + 1, first_dense)):
                values[_locate(pointers, rows, rows[a], rows[b])] -= entry * values[b]
            if a >= first_dense:
                dense_row = values[_row_start(rows, n_sparse, n_dense, rows[a]) :]
                places = rows[first_dense : a + 1]
                column = values[first_dense : a + 1]
                for b in range(len(places)):
                    dense_row[np.uint64(places[b])] -= entry * column[b]
    return log_determinant


@kernel
def substitute(pointers: Ints, rows: Ints, values: Floats, vectors: Floats, forward: bool) -> None:
    """The sparse columns' part of a solve with L if `forward`, or else with L'. In place on each row of `vectors`."""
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
    """Takahashi's recurrence: S = A^-1 on A's pattern, given the dense square of `inverse` and zeros elsewhere.

    S L is upper triangular, with the diagonal 1 / L_jj. So from the last column back, with sums over b > j,

        S_aj = -sum(S_ab L_bj) / L_jj for a > j,    S_jj = (1 / L_jj - sum(S_bj L_bj)) / L_jj.

    Only the lower triangle is kept, so each S_ab that is read goes into the sums of both a and b.
    """
    n_sparse = len(pointers) - 1
    for j in range(n_sparse - 1, -1, -1):
        diagonal = pointers[j]
        end = pointers[j + 1]
        first_dense = _first_dense(rows, diagonal + 1, end, n_sparse)
        for a in range(diagonal + 1, end):
            own_sum = 0.0
            for b in range(diagonal + 1, min(a + 1, first_dense)):
                entry = inverse[_locate(pointers, rows, rows[a], rows[b])]
                own_sum += entry * values[b]
                if b < a:
                    inverse[b] += entry * values[a]
            if a >= first_dense:
                dense_row = inverse[_row_start(rows, n_sparse, n_dense, rows[a]) :]
                own_value = values[a]
                places = rows[first_dense:a]
                column = values[first_dense:a]
                other_sums = inverse[first_dense:a]
                own_sum += dense_row[rows[a]] * own_value
                for b in range(len(places)):
                    entry = dense_row[np.uint64(places[b])]
                    own_sum += entry * column[b]
                    other_sums[b] += entry * own_value
            inverse[a] += own_sum
        rest = 1.0 / values[diagonal]
        for a in range(diagonal + 1, end):
            inverse[a] /= -values[diagonal]
            rest -= values[a] * inverse[a]
        inverse[diagonal] = rest / values[diagonal]


@kernel
def multiply_blocks(Z: Floats, cells: Ints, slots: Ints, matrix: Floats, out: Floats) -> None:
    """Adds to each row of `out` the row of Z times the block of a symmetric matrix that the row touches."""
    for j in range(len(Z)):
        places = slots[np.uint64(cells[j])]
        pair = 0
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
