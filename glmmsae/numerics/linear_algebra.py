"""Roots and inverses of small matrices that may be singular."""

import numpy as np

from glmmsae.runtime.arrays import Floats

_WELL_CONDITIONED = 1e-10  # the least eigenvalue of correlations whose Cholesky factor keeps enough digits
_REDUNDANT = 1e-8  # the share of a column's norm that the earlier columns leave, below which it adds nothing
_LEAST_INFORMATION_SHARE = 1e-14  # of the greatest eigenvalue: anything less is rounding
_LEAST_GREATEST_INFORMATION = 1e-280  # stands in for the greatest in a matrix of zeros


def without_negative_zeros(values: Floats) -> Floats:
    """A copy that prints no "-0.0". In floating point, -0.0 + 0.0 is 0.0."""
    return values + 0.0


def whitening(matrix: Floats) -> Floats:
    """An upper-triangular T for which the columns of matrix @ T are orthogonal with mean square one.

    T is the inverse of an R with R'R = matrix' matrix / rows. Cholesky's R is the faster, and QR's the more accurate.
    """
    n_rows, width = matrix.shape
    cross_product = matrix.T @ matrix / n_rows
    scale = np.sqrt(np.diag(cross_product))
    scale[scale == 0] = 1.0
    correlation = cross_product / np.outer(scale, scale)
    if width == 0 or np.linalg.eigvalsh(correlation).min() > _WELL_CONDITIONED:
        return np.linalg.inv(np.linalg.cholesky(correlation).T) / scale[:, None]
    triangle = np.linalg.qr(matrix / scale, mode="r") / np.sqrt(n_rows)
    if len(triangle) < width or np.abs(np.diag(triangle)).min() < _REDUNDANT:
        # Redundant columns, which a random term may have, are only rescaled.
        return np.eye(width) / scale[:, None]
    return np.linalg.inv(triangle) / scale[:, None]


def lower_root(root: Floats) -> Floats:
    """The lower-triangular F with a non-negative diagonal and F F' = root root', also when that is singular.

    If root' = Q R, then root root' = R'R.
    """
    if len(root) == 1:
        return np.abs(root)
    factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
    column_signs = np.where(np.diag(factor) < 0, -1.0, 1.0)
    return without_negative_zeros(factor * column_signs)


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of each information matrix in (..., n, n).

    Directions without information get a huge variance, not a negative one.
    """
    values, vectors = np.linalg.eigh((matrix + np.matrix_transpose(matrix)) / 2)
    greatest = np.abs(values).max(axis=-1, keepdims=True, initial=_LEAST_GREATEST_INFORMATION)
    values = np.maximum(values, _LEAST_INFORMATION_SHARE * greatest)
    return (vectors / values[..., None, :]) @ vectors.mT
