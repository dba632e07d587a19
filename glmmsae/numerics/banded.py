"""Cholesky factors of sparse matrices that an ordering has gathered near the diagonal."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmsae.runtime.arrays import Floats

_FEW_COLUMNS = 12  # up to this many right-hand sides, LAPACK's band routine beats forming the blocks
_SMALLEST_BLOCK = 48  # with smaller blocks, Python's overhead outweighs the arithmetic


def lower_band(matrix: Any, width: int) -> Floats:
    """LAPACK's storage of a symmetric sparse matrix, transposed so that it is passed without a copy.

    It is (size, width + 1), and [j, d] holds the entry d places below the diagonal in column j.
    """
    entries = matrix.tocoo()
    depth = entries.row - entries.col
    is_lower = depth >= 0
    band = np.zeros((matrix.shape[0], width + 1))
    band[entries.col[is_lower], depth[is_lower]] = entries.data[is_lower]
    return band


class _Block(NamedTuple):
    """Some columns of the factor L. They are no fewer than the band is wide, so they reach only one block down."""

    rows: slice  # those of the diagonal block D
    inverse: Floats  # of D
    below: Floats  # the block B under D
    rows_below: slice  # those of B


class BandedCholesky:
    """L L' = A, from A's `lower_band`, which is overwritten.

    Many solves, and the inverse, go by dense blocks, where BLAS is ten times as fast as LAPACK's band routines.
    """

    factor: Floats  # (width + 1, size): L in LAPACK's storage, whose first row is the diagonal
    log_determinant: float  # of A; infinite if that is not positive definite

    def __init__(self, band: Floats) -> None:
        self.factor, failure = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        diagonal = self.factor[0]
        self.log_determinant = np.inf if failure else 2 * float(np.log(diagonal).sum())

    @cached_property
    def _blocks(self) -> list[_Block]:
        n_diagonals, size = self.factor.shape
        block_size = max(n_diagonals - 1, _SMALLEST_BLOCK)
        blocks = []
        for low in range(0, size, block_size):
            high = min(low + block_size, size)
            end = min(high + block_size, size)
            count = high - low
            # Reading padded columns back with a stride that is one shorter slides each down to its place.
            padded = np.zeros((count, count + block_size + 2))
            padded[:, :n_diagonals] = self.factor.T[low:high]
            columns = padded.ravel()[:-count].reshape(count, -1).T
            inverse, _ = lapack.dtrtri(np.tril(columns[:count]), lower=True)
            below = columns[count : end - low].copy()
            blocks.append(_Block(rows=slice(low, high), inverse=inverse, below=below, rows_below=slice(high, end)))
        return blocks

    def solve(self, columns: Floats) -> Floats:
        """A^-1 times (size, any number of) columns, by forward and then backward substitution."""
        if columns.shape[1] <= _FEW_COLUMNS:
            solution, _ = lapack.dpbtrs(self.factor, columns, lower=True)
            return solution
        x = np.array(columns, order="C")
        for block in self._blocks:
            if x[block.rows].any():
                x[block.rows] = block.inverse @ x[block.rows]
                x[block.rows_below] -= block.below @ x[block.rows]
        for block in reversed(self._blocks):
            x[block.rows] = block.inverse.T @ (x[block.rows] - block.below.T @ x[block.rows_below])
        return x

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """By Takahashi's recurrence. From the last back, a diagonal block of A^-1 follows from the next one, S:

        D'^-1 D^-1 + (B D^-1)' S (B D^-1).
        """
        diagonal = np.empty(self.factor.shape[1])
        of_inverse = np.zeros((0, 0))
        for block in reversed(self._blocks):
            carried = block.below @ block.inverse
            of_inverse = block.inverse.T @ block.inverse + carried.T @ of_inverse @ carried
            diagonal[block.rows] = of_inverse.diagonal()
        return diagonal
