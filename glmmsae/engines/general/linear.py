"""The deviance of a linear mixed model with any random terms, and its exact gradient.

Cross-products are formed once, so an evaluation costs nothing per row where rows share their levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.general import linear_kernels as kernels
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Evaluation:
    """A deviance (minus twice the log-likelihood), the parameters it was taken at, and its gradient."""

    deviance: float
    beta: Floats
    dispersion: float
    effects: Floats
    by_beta: Floats
    by_factors: list[Floats]
    by_log_dispersion: float
    covariance: Floats | None = None


class _Point(NamedTuple):
    deviance: float
    by_factor: Floats
    by_log_dispersion: float
    variance: float
    effects: Floats
    schur: Floats
    directions: Floats


def compress(layout: Layout, weights: Floats) -> tuple[Floats, Ints]:
    """At most `width` rows per combination of levels, with the same Z'WZ as the data's rows."""
    n_cells, width = layout.cell_index.shape
    scaled = layout.Z * np.sqrt(weights)[:, None]
    if len(weights) < 2 * n_cells * width:
        return scaled, layout.cells
    products = np.empty((n_cells, width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        products[:, a, b] = products[:, b, a] = np.bincount(layout.cells, scaled[:, a] * scaled[:, b], n_cells)
    size = np.sqrt(products.diagonal(axis1=1, axis2=2)) + 1e-150
    values, vectors = np.linalg.eigh(products / size[:, :, None] / size[:, None, :])
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :] * size[:, :, None]).swapaxes(1, 2)
    return roots.reshape(-1, width), np.repeat(np.arange(n_cells), width)


class LinearLikelihood:
    def __init__(self, inputs: Inputs, layout: Layout, response: Response) -> None:
        self.layout, self.basis, self.reml = layout, inputs.basis, inputs.method == "reml"
        weights, self.n_rows = response.weights, len(response.y)
        X, y = inputs.X @ inputs.basis, response.y - inputs.offset
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        self.rough = np.linalg.solve(X.T @ X, X.T @ y)
        columns = np.vstack([X.T, y - X @ self.rough])
        self.cross_product = (columns * weights) @ columns.T
        self.negligible = 1e-26 * weights @ y**2
        self.design_cross = np.array([layout.to_effects(layout.Z, weights * column) for column in columns])
        self.Z, self.cells = compress(layout, weights)
        self.index, self.ones = layout.cell_index[self.cells], np.ones(len(self.Z))
        self.places = np.empty((layout.size, 3), dtype=np.int64)
        for span, positions in zip(layout.spans, layout.positions, strict=True):
            for k, effects in enumerate(positions.T):
                self.places[effects] = span.start + k, k, span.stop - span.start
        self.constant = -np.log(weights).sum() - (2 * np.linalg.slogdet(inputs.basis)[1] if self.reml else 0.0)

    def at(self, L: Floats, shift: Floats | None = None, dispersion: float | None = None) -> _Point | None:
        """`L` is the terms' factors combined, and `shift` the whitened coefficients less the rough ones. What is None
        is profiled out. Returns None where the deviance is undefined."""
        layout, p, Z = self.layout, len(self.rough), self.Z @ L
        cholesky = layout.factorise(Z, self.ones, self.cells)
        if cholesky is None:
            return None
        projected, directions = np.empty(self.design_cross.shape), np.eye(p + 1)
        kernels.project(self.places, L, self.design_cross, projected)
        solved = cholesky.solve(projected)
        schur = self.cross_product - projected @ solved.T
        if shift is not None:
            directions[p, :p] = -shift
        residual, log_determinant = kernels.profile(schur.copy(), shift is None, directions)
        if not residual > self.negligible:
            return None
        dof = self.n_rows - p * self.reml
        variance = residual / dof if dispersion is None else dispersion
        deviance = self.constant + cholesky.log_determinant + self.reml * log_determinant
        # The residual term and REML's log-determinant are both quadratic forms in the Schur complement.
        forms = directions[0 if self.reml else p :].copy()
        forms[-1] /= math.sqrt(variance)
        half, effects = self.Z.T @ layout.times_blocks(Z, self.cells, cholesky.inverse()), np.empty(layout.size)
        kernels.quadratic_gradient(
            self.places, L, self.Z, self.index, forms @ solved, forms @ self.design_cross, effects, half
        )
        return _Point(
            deviance=deviance + residual / variance + dof * math.log(2 * math.pi * variance),
            by_factor=2 * half,
            by_log_dispersion=dof - residual / variance,
            variance=variance,
            effects=effects * math.sqrt(variance),
            schur=schur,
            directions=directions,
        )

    def evaluate(self, beta: Floats | None, factors: Sequence[Floats], dispersion: float | None) -> Evaluation | None:
        shift = None if beta is None else np.linalg.solve(self.basis, beta) - self.rough
        if (found := self.at(self.layout.combine(factors), shift, dispersion)) is None:
            return None
        spread, combination = self.basis @ found.directions[:-1, :-1].T, found.directions[-1]
        return Evaluation(
            deviance=found.deviance,
            beta=self.basis @ (self.rough - combination[:-1]),
            dispersion=found.variance,
            effects=found.effects,
            by_beta=np.linalg.solve(self.basis.T, -2 * (found.schur @ combination)[:-1] / found.variance),
            by_factors=self.layout.split(found.by_factor),
            by_log_dispersion=found.by_log_dispersion,
            covariance=found.variance * spread @ spread.T,
        )
