"""The areas' effects: independent, or simultaneously autoregressive.

With u = rho W u + e and innovations e ~ N(0, A I), the effects have the covariance A C^-1, where

    C = (I - rho W)'(I - rho W) = I - rho (W + W') + rho^2 W'W.

Independent effects have C = I.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from glmmsae.area_level.space_time.parameters import LARGEST_CORRELATION
from glmmsae.errors import InputError
from glmmsae.numerics.banded import BandedCholesky, lower_band
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats

_EIGENVALUE_AREAS = 400  # up to here, W's eigenvalues cost less than a factor of C for each rho
_MOST_PRODUCTS = 1e10  # the multiplications that forming W'W may take


def _refuse_large_maps(matrix: Any) -> None:
    n_areas = matrix.shape[0]
    if n_areas > limits.SPATIAL_AREAS:
        raise InputError(f"A spatial model takes up to {limits.SPATIAL_AREAS:,} areas; there are {n_areas:,}.")
    neighbour_counts = np.diff(matrix.indptr).astype(float)
    if (neighbour_counts**2).sum() > _MOST_PRODUCTS:
        raise InputError("The areas have too many neighbours each. Keep the nearest few.")


def _refuse_wide_bands(n_areas: int, width: int) -> None:
    if n_areas * width > limits.SPATIAL_BAND:
        raise InputError(
            f"These neighbours leave a band of {width:,} entries for each of {n_areas:,} areas; the limit on the "
            f"product is {limits.SPATIAL_BAND:,}. Keep the nearest few neighbours."
        )


class Autoregression:
    """The matrix C for any rho, from the sparse weights W.

    The areas are numbered anew so that C is a narrow band: area i gets the number `places[i]`. Every array that the
    methods take or return is in that order.
    """

    def __init__(self, matrix: Any) -> None:
        _refuse_large_maps(matrix)
        pattern = (matrix + matrix.T + matrix.T @ matrix).tocsr()
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.places = np.argsort(order)
        rows, columns = pattern.nonzero()
        width = int(np.abs(self.places[rows] - self.places[columns]).max())
        _refuse_wide_bands(len(order), width)
        self.W = sparse.csr_array(matrix[order][:, order])
        self.linear = (self.W + self.W.T).tocsr()  # what -rho multiplies in C
        self.square = (self.W.T @ self.W).tocsr()  # what rho^2 does
        self._linear_band = lower_band(self.linear, width)
        self._square_band = lower_band(self.square, width)
        self.diagonals = width + 1  # in the lower half of the band
        # No eigenvalue of W exceeds its largest row sum.
        self.largest_rho = LARGEST_CORRELATION / max(self.W.sum(axis=1).max(), 1)

    @property
    def band_size(self) -> int:
        """The values that one factor holds."""
        return len(self.places) * self.diagonals

    def factor(self, rho: float, diagonal: Floats | float = 0.0) -> BandedCholesky:
        """Of C + diag(`diagonal`). The band is built in place, as (rho W'W - (W + W')) rho + I."""
        band = rho * self._square_band
        band -= self._linear_band
        band *= rho
        main_diagonal = band[:, 0]
        main_diagonal += 1 + diagonal
        return BandedCholesky(band)

    @cached_property
    def _eigenvalues(self) -> Any:
        return np.linalg.eigvals(self.W.toarray())

    def log_determinants(self, rho: Floats) -> Floats:
        """log |C| for each rho. It is 2 sum log |1 - rho w|, over the eigenvalues w of W."""
        if len(self.places) <= _EIGENVALUE_AREAS:
            return 2 * np.log(np.abs(1 - rho[:, None] * self._eigenvalues)).sum(axis=1)
        distinct, codes = np.unique(rho, return_inverse=True)
        return np.array([self.factor(value).log_determinant for value in distinct])[codes]

    def spread(self, rho: float, innovations: Floats) -> Floats:
        """The effects u = (I - rho W)^-1 e = C^-1 (I - rho W)' e. Both are replicates by areas."""
        e = innovations.T
        return self.factor(rho).solve(e - rho * (self.W.T @ e)).T


class AreaPosterior:
    """The covariance of the effects given the data, for a batch of parameters.

    With J the diagonal matrix of each area's information about its effect, it is

        M = (C / A + J)^-1 = A (C + A J)^-1.

    The second form holds at A = 0 too. `variance` and `rho` have one entry a set; `information` is sets by areas.
    """

    def __init__(self, prior: Autoregression | None, variance: Floats, rho: Floats, information: Floats) -> None:
        self._prior = prior
        self._rho = rho
        self._variance = variance[:, None]
        self._diagonal = self._variance * information
        self._factors = []  # of C + A J, where C is not I
        if prior is not None:
            self._factors = [prior.factor(own, diagonal) for own, diagonal in zip(rho, self._diagonal, strict=True)]

    @cached_property
    def log_determinant(self) -> Floats:
        """log |C + A J| - log |C|: what the effects add to the log determinant of the data's covariance."""
        if self._prior is None:
            return np.log1p(self._diagonal).sum(axis=1)
        with_data = np.array([factor.log_determinant for factor in self._factors])
        return with_data - self._prior.log_determinants(self._rho)

    def times(self, vectors: Floats) -> Floats:
        """M times each of `vectors`, which is sets by vectors by areas."""
        if self._prior is None:
            return vectors * self.variances()[:, None]
        solved = [factor.solve(own.T).T for factor, own in zip(self._factors, vectors, strict=True)]
        return self._variance[:, None] * np.array(solved)

    def variances(self) -> Floats:
        """The diagonal of M: sets by areas."""
        if self._prior is None:
            return self._variance / (1 + self._diagonal)
        return self._variance * np.array([factor.inverse_diagonal for factor in self._factors])
