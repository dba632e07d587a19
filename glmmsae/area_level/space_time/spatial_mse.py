"""The second-order MSE of the spatial model: g1 + g2 + 2 g3 - g4 of Singh, Shukla and Kundu (2005).

With C = (I - rho W)'(I - rho W), the area variance t, the sampling precisions D and H = C + t D, V^-1 = C H^-1 D. So
every term is the diagonal or trace of a product of solves with the bands C and H.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import stop_if_abandoned

_COLUMNS, _FEWEST_PROBES = 300, 600


def _probes(m: int, bandwidth: int) -> Iterator[Floats]:
    """Columns of the identity. In a large map, areas that are at least six steps apart share one, with random signs
    (Tang and Saad 2012). That moves the MSE by under 0.01%, since these terms are small there and local."""
    colours = np.arange(m) % max(3 * bandwidth, _FEWEST_PROBES)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], m)
    for low in range(0, colours.max() + 1, _COLUMNS):
        stop_if_abandoned()
        yield signs[:, None] * (colours[:, None] == np.arange(low, min(low + _COLUMNS, colours.max() + 1)))


def spatial_correction(
    prior: Autoregression, t: float, rho: float, precisions: Floats, columns: Floats, restricted: bool
) -> Floats:
    """What is added to g1 + g2. Arrays are in the prior's order; `columns` is areas by p."""
    m, d, bandwidth = len(precisions), precisions[:, None], prior.bands[0].shape[1]
    C, H = prior.factor(rho), prior.factor(rho, t * precisions)
    # C (dV / dt) C, and C (dV / drho) C.
    slope = 2 * rho * prior.square - prior.linear
    by_t, by_rho = sparse.eye_array(m) - rho * prior.linear + rho**2 * prior.square, -t * slope
    loadings = H.solve(d * columns)  # C^-1 V^-1 X
    loadings = loadings @ np.linalg.cholesky(np.linalg.inv(columns.T @ (by_t @ loadings)))
    information = np.zeros((2, 2))
    for z in _probes(m, bandwidth):
        # Half of tr(S A S B), with S = C^-1 P C^-1.
        plain = H.solve(d * C.solve(z)) - loadings @ (loadings.T @ z)
        solved = [H.solve(d * z), H.solve(d * C.solve(by_rho @ z))]
        solved = [own - loadings @ (loadings.T @ (part @ z)) for own, part in zip(solved, (by_t, by_rho), strict=True)]
        information += [[np.vdot(row, column) / 2 for column in solved] for row in (by_t @ plain, by_rho @ plain)]
    # At a variance of zero rho has no effect, and no information.
    spread = np.linalg.inv(information) if t > 0 else np.diag([1 / information[0, 0], 0.0])
    bias = spread @ [-np.vdot(loadings, part @ loadings) / 2 for part in (by_t, by_rho)] * (not restricted)
    correction = np.zeros(m)
    for z in _probes(m, bandwidth):
        h = H.solve(z)
        weighted, pulled = H.solve(d * h), C.solve(by_rho @ h)
        g3 = (spread[0, 0] * by_t + 2 * spread[0, 1] * by_rho) @ weighted + spread[1, 1] * (
            by_rho @ H.solve(d * pulled)
        )
        g4 = -spread[0, 1] * (slope @ h) - spread[1, 1] * (slope @ pulled + t * (prior.square @ h))
        correction += np.vecdot(z, H.solve(2 * g3 - g4 - (bias[0] * by_t + bias[1] * by_rho) @ h))
    return correction
