"""Roots and inverses of small matrices that may be singular."""

import numpy as np

from glmmsae.runtime.arrays import Floats


def whitening(matrix: Floats) -> Floats:
    """An upper-triangular T for which the columns of matrix @ T are orthogonal with mean square one."""
    n_rows, width = matrix.shape
    cross_product = matrix.T @ matrix / n_rows
    scale = np.sqrt(np.diag(cross_product))
    scale[scale == 0] = 1.0
    correlation = cross_product / np.outer(scale, scale)
    if width == 0 or np.linalg.eigvalsh(correlation)[0] > 1e-10:
        return np.linalg.inv(np.linalg.cholesky(correlation).T) / scale[:, None]
    triangle = np.linalg.qr(matrix / scale, mode="r") / np.sqrt(n_rows)
    # Redundant columns, which a random term may have, are only rescaled.
    redundant = len(triangle) < width or np.abs(np.diag(triangle)).min() < 1e-8
    return (np.eye(width) if redundant else np.linalg.inv(triangle)) / scale[:, None]


def lower_root(root: Floats) -> Floats:
    """The lower-triangular F with a non-negative diagonal and F F' = root root', also when that is singular."""
    if len(root) == 1:
        return np.abs(root)
    factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0) + 0.0


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of an information matrix. Directions without information get a huge variance, not a negative one."""
    values, vectors = np.linalg.eigh((matrix + np.swapaxes(matrix, -1, -2)) / 2)
    values = np.maximum(values, 1e-14 * np.abs(values).max(axis=-1, keepdims=True, initial=1e-280))
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2)
