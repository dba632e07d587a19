"""The second-order MSE of the spatial model: Singh, Shukla and Kundu (2005), as Molina, Salvati and Pratesi (2009)
state it, g1 + g2 + 2 g3 - g4.

With C = (I - rho W)'(I - rho W), the area variance t, the sampling precisions D and H = C + t D, every term comes from
solves with the bands C and H, a few columns at a time. In these terms V^-1 = C H^-1 D, and area i's weights change with
the parameters through h, column i of H^-1.
"""

import numpy as np
from scipy import sparse

from glmmsae.area_level.area_effects import Autoregression
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import stop_if_abandoned

_COLUMNS = 300


def spatial_correction(
    prior: Autoregression, t: float, rho: float, precisions: Floats, columns: Floats, restricted: bool
) -> Floats:
    """What is added to g1 + g2. Arrays are in the prior's order; `columns` is areas by p."""
    m, d = len(precisions), precisions[:, None]
    C, H, slope = prior.factor(rho), prior.factor(rho, t * precisions), 2 * rho * prior.square - prior.linear
    matrix = sparse.eye_array(m) - rho * prior.linear + rho**2 * prior.square
    loadings = H.solve(d * columns)  # C^-1 V^-1 X
    root = np.linalg.cholesky(np.linalg.inv(columns.T @ (matrix @ loadings)))
    loadings = loadings @ root
    g3, g4, by_parameter, information = np.zeros((2, 2, m)), np.zeros((2, 2, m)), np.zeros((2, m)), np.zeros((2, 2))
    for low in range(0, m, _COLUMNS):
        stop_if_abandoned()
        own = slice(low, low + _COLUMNS)
        unit = np.eye(m, min(_COLUMNS, m - low), -low)
        h = H.solve(unit)
        turned, weighted = slope @ h, H.solve(d * h)
        pulled = C.solve(turned)
        pulled_weighted = H.solve(d * pulled)  # C^-1 V^-1 C^-1 C' h
        g3[0, 0, own] = _dots(matrix @ h, weighted)
        g3[0, 1, own] = g3[1, 0, own] = -t * _dots(turned, weighted)
        g3[1, 1, own] = t**2 * _dots(turned, pulled_weighted)
        by_parameter[:, own] = _dots(h, matrix @ h), -t * _dots(h, turned)
        g4[0, 1, own] = g4[1, 0, own] = -_dots(h, turned)
        g4[1, 1, own] = 2 * t * (_dots(turned, pulled) - _dots(h, prior.square @ h))
        # The information is half of tr(S A S B), with S = C^-1 P C^-1, and A and B either C or -t C'.
        by_t = h * precisions[own] - loadings @ (matrix @ loadings)[own].T
        back, forth = (
            H.solve(d * C.solve(part)) - loadings @ (loadings.T @ part) for part in (slope[:, own].toarray(), unit)
        )
        rows = matrix @ forth, -t * (slope @ forth)
        information += [[np.vdot(row, column) / 2 for column in (by_t, -t * back)] for row in rows]
    # At a variance of zero rho has no effect, and no information.
    covariance = np.linalg.inv(information) if t > 0 else np.diag([1 / information[0, 0], 0.0])
    correction = np.tensordot(covariance, 2 * g3 - g4 / 2)
    if restricted:
        return correction
    score_bias = -np.array([np.vdot(loadings, matrix @ loadings), -t * np.vdot(loadings, slope @ loadings)]) / 2
    return correction - covariance @ score_bias @ by_parameter


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)
