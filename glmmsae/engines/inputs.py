"""What the fitting engines take and give: arrays only."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from glmmsae.engines.response import Response
from glmmsae.families.family import Family
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime.arrays import Floats, Ints

SINGULAR_TOLERANCE = 1e-4  # lme4's, here applied to effects scaled to unit size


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
