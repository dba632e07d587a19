"""The second-order MSE of the spatial model: g1 + g2 + 2 g3 - g4 of Singh, Shukla and Kundu (2005).

The effects have the covariance G = A C^-1. With K = diag(1 / D), which is zero where unsampled, and H = C + A K,

    V^-1 = C H^-1 K,    the predictor's weights G V^-1 = A H^-1 K,    g1 = diag(A H^-1).

For the parameters j = A and rho, write Q_j = C (dG / dj) C. Then Q_A = C and Q_rho = -A C', where C' = dC / drho.
Every term is the diagonal or the trace of a product of these and of solves with the bands C and H. It is read off
from the product's action on probe vectors, so no dense matrix is formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import stop_if_abandoned

_PROBES_AT_ONCE = 300  # bounds the memory
_FEWEST_PROBES = 600  # so a map of up to this many areas is exact
_BANDS_APART = 3  # a band spans two steps between neighbours


def _probes(n_areas: int, diagonals: int) -> Iterator[Floats]:
    """Columns of the identity, as arrays of areas by probes.

    In a large map, areas that are at least six steps apart share one, with random signs (Tang and Saad 2012). That
    moves the MSE by under 0.01%, since these terms are small there and local.
    """
    n_probes = min(max(_BANDS_APART * diagonals, _FEWEST_PROBES), n_areas)
    probe_of_area = np.arange(n_areas) % n_probes
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n_areas)
    for low in range(0, n_probes, _PROBES_AT_ONCE):
        stop_if_abandoned()
        numbers = np.arange(low, min(low + _PROBES_AT_ONCE, n_probes))
        yield np.where(probe_of_area[:, None] == numbers, signs[:, None], 0.0)


@dataclass(frozen=True, kw_only=True)
class _Errors:
    """The moments of the estimates of A and rho, to order 1 / m."""

    variance_of_A: float
    covariance: float  # of the two
    variance_of_rho: float
    bias_of_A: float  # zero under REML
    bias_of_rho: float  # likewise


class _SpatialTerms:
    """The matrices of the module's docstring at the estimates. `covariates` is areas by p."""

    def __init__(self, prior: Autoregression, A: float, rho: float, precisions: Floats, covariates: Floats) -> None:
        self.prior = prior
        self.A = A
        self.K = precisions[:, None]
        self.C = prior.factor(rho)
        self.H = prior.factor(rho, A * precisions)
        self.C_slope = 2 * rho * prior.square - prior.linear
        self.Q_A = sparse.eye_array(len(precisions)) - rho * prior.linear + rho**2 * prior.square
        self.Q_rho = -A * self.C_slope
        # L, for which L L' = C^-1 V^-1 X (X' V^-1 X)^-1 X' V^-1 C^-1.
        solved = self.H.solve(self.K * covariates)
        beta_covariance = np.linalg.inv(covariates.T @ (self.Q_A @ solved))
        self.L = solved @ np.linalg.cholesky(beta_covariance)

    def probes(self) -> Iterator[Floats]:
        return _probes(len(self.K), self.prior.diagonals)

    def _projected(self, vectors: Floats, solved_by_C: Floats) -> Floats:
        """T times the vectors, where T = C^-1 P C^-1 = H^-1 K C^-1 - L L', and P is REML's projection."""
        return self.H.solve(self.K * solved_by_C) - self.L @ (self.L.T @ vectors)

    def _information(self) -> Floats:
        """Of (A, rho): tr(P dG/dj P dG/dk) / 2 = tr(T Q_j T Q_k) / 2."""
        information = np.zeros((2, 2))
        for z in self.probes():
            projected = self._projected(z, self.C.solve(z))
            by_rho = self.Q_rho @ z
            lefts = (self.Q_A @ projected, self.Q_rho @ projected)
            rights = (self._projected(self.Q_A @ z, z), self._projected(by_rho, self.C.solve(by_rho)))
            information += [[np.vdot(left, right) / 2 for right in rights] for left in lefts]
        return information

    def errors(self, is_restricted: bool) -> _Errors:
        """The covariance is the information's inverse. ML's bias is that times the score's mean, -tr(L' Q_j L) / 2."""
        information = self._information()
        if self.A > 0:
            covariance = np.linalg.inv(information)
        else:  # rho has no effect, and so no information
            information_of_A, _ = information.diagonal()
            covariance = np.diag([1 / information_of_A, 0.0])
        mean_score = np.zeros(2)
        if not is_restricted:
            mean_score = np.array([-np.vdot(self.L, Q @ self.L) / 2 for Q in (self.Q_A, self.Q_rho)])
        bias_of_A, bias_of_rho = covariance @ mean_score
        (variance_of_A, of_both), (_, variance_of_rho) = covariance
        return _Errors(
            variance_of_A=variance_of_A,
            covariance=of_both,
            variance_of_rho=variance_of_rho,
            bias_of_A=bias_of_A,
            bias_of_rho=bias_of_rho,
        )

    def correction(self, errors: _Errors) -> Floats:
        """2 g3 - g4, less the bias that the estimates' own gives to g1. Each is the diagonal of H^-1 (...) H^-1, with

            g3:    sum over j, k of Cov(j, k) Q_j H^-1 K C^-1 Q_k
            g4:    sum over j, k of Cov(j, k) C (d2G / dj dk) C / 2
                   = -Cov(A, rho) C' + Var(rho) A (C' C^-1 C' - W'W)
            bias:  sum over j of Bias(j) Q_j

        inside. g3's two cross terms are transposes of each other, so they have the same diagonal.
        """
        Q_A = self.Q_A
        Q_rho = self.Q_rho
        g3_with_A = errors.variance_of_A * Q_A + 2 * errors.covariance * Q_rho
        bias_inside = errors.bias_of_A * Q_A + errors.bias_of_rho * Q_rho
        correction = np.zeros(len(self.K))
        for z in self.probes():
            h = self.H.solve(z)
            by_rho = self.C.solve(Q_rho @ h)
            g3 = g3_with_A @ self.H.solve(self.K * h)
            g3 += errors.variance_of_rho * (Q_rho @ self.H.solve(self.K * by_rho))
            g4 = -errors.covariance * (self.C_slope @ h)
            g4 -= errors.variance_of_rho * (self.C_slope @ by_rho + self.A * (self.prior.square @ h))
            correction += np.vecdot(z, self.H.solve(2 * g3 - g4 - bias_inside @ h))
        return correction


def spatial_correction(
    prior: Autoregression,
    *,
    area_variance: float,
    rho: float,
    precisions: Floats,
    covariates: Floats,
    is_restricted: bool,
) -> Floats:
    """What is added to each area's g1 + g2. Arrays are in the prior's order; `covariates` is areas by p."""
    terms = _SpatialTerms(prior, area_variance, rho, precisions, covariates)
    return terms.correction(terms.errors(is_restricted))
