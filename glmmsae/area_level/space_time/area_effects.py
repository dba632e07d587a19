"""The prior of the areas' effects: independent, or simultaneously autoregressive, u = rho W u + e."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from glmmsae.errors import InputError
from glmmsae.numerics.banded import BandedCholesky, lower_band
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats

_EIGENVALUE_AREAS = 400


class Autoregression:
    """Areas are numbered so that C = (I - rho W)'(I - rho W) is a narrow band: area i has the number `places[i]`."""

    def __init__(self, matrix: Any) -> None:
        m = matrix.shape[0]
        if m > limits.SPATIAL_AREAS:
            raise InputError(f"A spatial model takes up to {limits.SPATIAL_AREAS:,} areas; there are {m:,}.")
        if (np.diff(matrix.indptr).astype(float) ** 2).sum() > 1e10:
            raise InputError("The areas have too many neighbours each. Keep the nearest few.")
        pattern = (matrix + matrix.T + matrix.T @ matrix).tocsr()
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.places, self.W = np.argsort(order), sparse.csr_array(matrix[order][:, order])
        rows, columns = pattern.nonzero()
        width = int(np.abs(self.places[rows] - self.places[columns]).max())
        if m * width > limits.SPATIAL_BAND:
            raise InputError(
                f"These neighbours leave a band of {width:,} entries for each of {m:,} areas; the limit on the product "
                f"is {limits.SPATIAL_BAND:,}. Keep the nearest few neighbours."
            )
        self.linear, self.square = (self.W + self.W.T).tocsr(), (self.W.T @ self.W).tocsr()
        self.bands = lower_band(self.linear, width), lower_band(self.square, width)
        self.largest_rho = 0.999 / max(self.W.sum(axis=1).max(), 1)

    def factor(self, rho: float, diagonal: Any = 0.0) -> BandedCholesky:
        """Of C plus a diagonal."""
        band = rho * self.bands[1]
        band -= self.bands[0]
        band *= rho
        band[:, 0] += 1 + diagonal
        return BandedCholesky(band)

    @cached_property
    def _eigenvalues(self) -> Any:
        return np.linalg.eigvals(self.W.toarray())

    def log_determinants(self, rho: Floats) -> Floats:
        """Of C."""
        if len(self.places) <= _EIGENVALUE_AREAS:
            return 2 * np.log(np.abs(1 - rho[:, None] * self._eigenvalues)).sum(axis=1)
        distinct, codes = np.unique(rho, return_inverse=True)
        return np.array([self.factor(value).log_determinant for value in distinct])[codes]

    def spread(self, rho: float, innovations: Floats) -> Floats:
        """Solves (I - rho W) u = e for each row."""
        return self.factor(rho).solve(innovations.T - rho * (self.W.T @ innovations.T)).T


class AreaPosterior:
    """The effects' posterior covariance for a batch of parameters, given each area's information."""

    def __init__(self, prior: Autoregression | None, variance: Floats, rho: Floats, information: Floats) -> None:
        self.variance, self.diagonal = variance[:, None], variance[:, None] * information
        self.factors = None if prior is None else [prior.factor(*pair) for pair in zip(rho, self.diagonal, strict=True)]
        self.prior, self.rho = prior, rho

    @cached_property
    def log_determinant(self) -> Floats:
        """What the effects add to that of the data's covariance."""
        if self.prior is None or self.factors is None:
            return np.log1p(self.diagonal).sum(axis=1)
        return np.array([factor.log_determinant for factor in self.factors]) - self.prior.log_determinants(self.rho)

    def times(self, vectors: Floats) -> Floats:
        """Parameters by vectors by areas."""
        if self.factors is None:
            return vectors * self.variances()[:, None]
        solved = [factor.solve(own.T).T for factor, own in zip(self.factors, vectors, strict=True)]
        return self.variance[:, None] * np.array(solved)

    def variances(self) -> Floats:
        if self.factors is None:
            return self.variance / (1 + self.diagonal)
        return self.variance * np.array([factor.inverse_diagonal for factor in self.factors])
