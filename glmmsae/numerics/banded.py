"""Cholesky factors of sparse matrices that an ordering has gathered near the diagonal."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from glmmsae.runtime.arrays import Floats

_FEW_COLUMNS, _SMALLEST_BLOCK = 12, 48


def lower_band(matrix: Any, width: int) -> Floats:
    """LAPACK's storage of a symmetric sparse matrix, transposed so that it is passed without a copy."""
    entries, band = matrix.tocoo(), np.zeros((matrix.shape[0], width + 1))
    low = entries.row >= entries.col
    band[entries.col[low], (entries.row - entries.col)[low]] = entries.data[low]
    return band


class BandedCholesky:
    """Many solves, and the inverse, go by dense blocks, where BLAS is ten times as fast as LAPACK's band routines."""

    def __init__(self, band: Floats) -> None:
        self.factor, failure = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        self.log_determinant = np.inf if failure else 2 * float(np.log(self.factor[0]).sum())

    @cached_property
    def _blocks(self) -> list[tuple[slice, Floats, Floats]]:
        """Each diagonal block's rows and inverse, and the block below it."""
        width, m = self.factor.shape
        size, found = max(width - 1, _SMALLEST_BLOCK), []
        for low in range(0, m, size):
            count = min(size, m - low)
            strip = np.zeros((count, count + size + 2))
            strip[:, :width] = self.factor.T[low : low + count]
            strip = strip.ravel()[:-count].reshape(count, -1).T  # each column slides down to its place
            inverse = lapack.dtrtri(np.tril(strip[:count]), lower=True)[0]
            found.append((slice(low, low + count), inverse, strip[count : min(count + size, m - low)].copy()))
        return found

    def solve(self, columns: Floats) -> Floats:
        if columns.shape[1] <= _FEW_COLUMNS:
            return lapack.dpbtrs(self.factor, columns, lower=True)[0]
        x = np.array(columns, order="C")
        for rows, inverse, below in self._blocks:
            if x[rows].any():
                x[rows] = inverse @ x[rows]
                x[rows.stop : rows.stop + len(below)] -= below @ x[rows]
        for rows, inverse, below in reversed(self._blocks):
            x[rows] = inverse.T @ (x[rows] - below.T @ x[rows.stop : rows.stop + len(below)])
        return x

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """Takahashi's recurrence, by blocks."""
        diagonal, block = np.empty(self.factor.shape[1]), np.zeros((0, 0))
        for rows, inverse, below in reversed(self._blocks):
            carried = below @ inverse
            block = inverse.T @ inverse + carried.T @ block @ carried
            diagonal[rows] = block.diagonal()
        return diagonal
