"""What the fitting engines take and give: arrays only."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from glmmsae.engines.families import Family
from glmmsae.engines.response import Response
from glmmsae.runtime.arrays import Floats, Ints

SINGULAR_TOLERANCE = 1e-4  # lme4's, here applied to effects scaled to unit size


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


@dataclass(frozen=True)
class Effects:
    """One random term."""

    codes: Ints
    n_levels: int
    Z: Floats

    @property
    def width(self) -> int:
        return self.Z.shape[1]

    @cached_property
    def basis(self) -> Floats:
        return whitening(self.Z)


@dataclass(frozen=True)
class Inputs:
    X: Floats
    offset: Floats
    terms: tuple[Effects, ...]
    family: Family
    method: str
    nagq: int

    def conditional_predictor(self, solution: "Solution") -> Floats:
        eta = self.X @ solution.beta + self.offset
        for term, effects in zip(self.terms, solution.effects, strict=True):
            for column, values in zip(term.Z.T, effects.T, strict=True):
                eta += column * values[term.codes]
        return eta

    @cached_property
    def basis(self) -> Floats:
        """Engines work with X @ basis, so that neither results nor warnings depend on units."""
        return whitening(self.X)

    @cached_property
    def is_random_intercept(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].width == 1 and bool((self.terms[0].Z == 1).all())


@dataclass(frozen=True)
class Solution:
    beta: Floats
    factors: tuple[Floats, ...]  # each term's covariance is F F', times the residual variance in a linear model
    dispersion: float
    loglik: float
    effects: tuple[Floats, ...]  # conditional modes, levels by width
    converged: bool
    covariance: Floats | None = None  # of beta, where the fit gives it at no cost

    @property
    def theta(self) -> Floats:
        return pack(self.factors)

    def scaled_factors(self, family: Family) -> list[Floats]:
        """Square roots of the terms' covariances, on the linear predictor's scale."""
        scale = np.sqrt(self.dispersion) if family.is_linear else 1.0
        return [factor * scale for factor in self.factors]


class Engine(Protocol):
    def fit(self, response: Response, start: Solution | None = None) -> Solution: ...

    def covariance(self, response: Response, solution: Solution) -> Floats: ...


def pack(factors: Sequence[Floats]) -> Floats:
    """Lower triangles, column by column, as in lme4's theta."""
    return np.array(
        [value for factor in factors for j in range(len(factor)) for value in factor[j:, j]], dtype=np.float64
    )


def unpack(theta: Floats, widths: Sequence[int]) -> list[Floats]:
    factors, position = [], 0
    for width in widths:
        factor = np.zeros((width, width))
        for j in range(width):
            factor[j:, j] = theta[position : position + width - j]
            position += width - j
        factors.append(factor)
    return factors


def lower_root(root: Floats) -> Floats:
    """The lower-triangular F with a non-negative diagonal and F F' = root root', also when that is singular."""
    if len(root) == 1:
        return np.abs(root)
    factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0) + 0.0


def is_singular(inputs: Inputs, solution: Solution) -> bool:
    if inputs.is_random_intercept:
        return solution.factors[0].item() < SINGULAR_TOLERANCE * effect_unit(inputs, solution)
    return any(
        np.linalg.svd(np.linalg.solve(term.basis, factor), compute_uv=False)[-1]
        < SINGULAR_TOLERANCE * effect_unit(inputs, solution)
        for term, factor in zip(inputs.terms, solution.factors, strict=True)
    )


def effect_unit(inputs: Inputs, solution: Solution) -> float:
    """The size of an ordinary effect. It is 1 unless the link leaves the predictor in the response's units."""
    if inputs.family.accepts_any_predictor:
        return 1.0
    return float(np.sqrt(np.mean((inputs.X @ solution.beta + inputs.offset) ** 2))) or 1.0


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of an information matrix. Directions without information get a huge variance, not a negative one."""
    values, vectors = np.linalg.eigh((matrix + np.swapaxes(matrix, -1, -2)) / 2)
    values = np.maximum(values, 1e-14 * np.abs(values).max(axis=-1, keepdims=True, initial=1e-280))
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2)
