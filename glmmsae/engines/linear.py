"""The deviance of a linear mixed model with any random terms, and its exact gradient.

Cross-products are formed once, so an evaluation costs nothing per row where rows share their levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmsae.engines.blocks import Layout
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
        pointers = np.arange(0, self.Z.size + 1, layout.width)
        self.design = sparse.csr_array(
            (self.Z.ravel(), layout.cell_index[self.cells].ravel(), pointers), shape=(len(self.Z), layout.size)
        )
        self.design_transposed = self.design.T
        self.constant = -np.log(weights).sum() - (2 * np.linalg.slogdet(inputs.basis)[1] if self.reml else 0.0)

    def evaluate(self, beta: Floats | None, factors: Sequence[Floats], dispersion: float | None) -> Evaluation | None:
        """`beta` or `dispersion` given as None is profiled out. None where the deviance is undefined."""
        layout, p = self.layout, len(self.rough)
        Z = self.Z @ layout.combine(factors)
        cholesky = layout.factorise(Z, np.ones(len(Z)), self.cells)
        if cholesky is None:
            return None
        projected = layout.scale([factor.T for factor in factors], self.design_cross)
        solved = cholesky.solve(projected)
        schur = self.cross_product - projected @ solved.T
        try:
            root = np.linalg.inv(np.linalg.cholesky(schur[:p, :p]))
        except np.linalg.LinAlgError:
            return None
        shift = root.T @ (root @ schur[:p, p]) if beta is None else np.linalg.solve(self.basis, beta) - self.rough
        combination = np.append(-shift, 1.0)
        residual = combination @ schur @ combination
        if not residual > self.negligible:
            return None
        dof = self.n_rows - p * self.reml
        variance = residual / dof if dispersion is None else dispersion
        deviance = self.constant + cholesky.log_determinant + residual / variance + dof * np.log(2 * np.pi * variance)

        # The residual term and REML's log-determinant are both quadratic forms in the Schur complement.
        directions = combination[None] / np.sqrt(variance)
        if self.reml:
            deviance -= 2 * np.log(root.diagonal()).sum()
            directions = np.vstack([directions, np.column_stack([root, np.zeros(p)])])
        spherical = directions @ solved
        explained = self.design_transposed @ (self.design @ layout.scale(factors, spherical).T)
        unexplained = directions @ self.design_cross - explained.T
        by_determinant = layout.split(self.Z.T @ layout.times_blocks(Z, self.cells, cholesky.inverse()))
        by_factors = [
            2 * (part - np.tensordot(unexplained[:, at], spherical[:, at], ((0, 1), (0, 1))))
            for part, at in zip(by_determinant, layout.positions, strict=True)
        ]
        spread = self.basis @ root.T
        return Evaluation(
            deviance=deviance,
            beta=self.basis @ (shift + self.rough),
            dispersion=variance,
            effects=layout.scale(factors, combination @ solved),
            by_beta=np.linalg.solve(self.basis.T, -2 * (schur @ combination)[:p] / variance),
            by_factors=by_factors,
            by_log_dispersion=dof - residual / variance,
            covariance=variance * spread @ spread.T,
        )
