"""The deviance of a linear mixed model with any random terms, and its exact gradient.

The model is y = X beta + Z L u + e, with u ~ N(0, sigma^2 I) and e ~ N(0, sigma^2 W^-1). L holds the terms' covariance
factors. So y has the covariance sigma^2 V, with V = W^-1 + Z L L'Z'. With C = [X y], Woodbury's identity gives

    A = I + L'Z'W Z L,    det V = det A / det W,    S = C'V^-1 C = C'W C - (L'Z'W C)' A^-1 (L'Z'W C).

The residual sum of squares is r = c'S c with c = (-beta, 1), and X'V^-1 X is the leading block of S. The deviance is

    ML:     log det V + r / sigma^2 + n log(2 pi sigma^2)
    REML:   log det V + r / sigma^2 + (n - p) log(2 pi sigma^2) + log det X'V^-1 X.

Cross-products are formed once, so an evaluation costs nothing per row where rows share their levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.engine import ROUNDING_SQUARES
from glmmsae.engines.general import linear_kernels as kernels
from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.runtime.arrays import Floats, Ints

_LEAST_NORM = 1e-150  # keeps 0 / 0 out of a column that is zero throughout a cell; its square is still positive


@dataclass(frozen=True)
class Evaluation:
    """A deviance, the parameters that it was taken at, and its gradient."""

    deviance: float  # minus twice the log-likelihood
    beta: Floats  # (p,), as given or as profiled out
    dispersion: float  # likewise
    effects: Floats  # the conditional modes, in the layout's order
    by_beta: Floats  # (p,)
    by_factors: list[Floats]  # for each term, in the entries of its covariance factor
    by_log_dispersion: float  # at fixed factors
    covariance: Floats | None = None  # of beta, in a linear model


class _Point(NamedTuple):
    """What a search needs of an evaluation, and what the rest follows from."""

    deviance: float
    by_factor: Floats  # (width, width): the gradient in L
    by_log_dispersion: float
    variance: float  # sigma^2
    effects: Floats  # L u at the mode
    schur: Floats  # (p + 1, p + 1): S
    directions: Floats  # (p + 1, p + 1): p rows R with R'R = (X'V^-1 X)^-1, and then c


class CompressedRows(NamedTuple):
    """Rows of weight one that have the same Z'WZ as the data's."""

    Z: Floats  # (compressed rows, width)
    cells: Ints  # each one's combination of levels


def compress(layout: Layout, weights: Floats) -> CompressedRows:
    """A cell's rows are replaced by the `width` rows of a square root of their Z'WZ, if that halves their number."""
    n_cells, width = layout.cell_index.shape
    scaled = layout.Z * np.sqrt(weights)[:, None]
    if len(weights) < 2 * n_cells * width:
        return CompressedRows(Z=scaled, cells=layout.cells)
    products = np.empty((n_cells, width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        products[:, a, b] = np.bincount(layout.cells, scaled[:, a] * scaled[:, b], n_cells)
        products[:, b, a] = products[:, a, b]
    # The root is taken of the correlations, so that a column in small units keeps its digits.
    norms = np.sqrt(products.diagonal(axis1=1, axis2=2)) + _LEAST_NORM
    values, vectors = np.linalg.eigh(products / norms[:, :, None] / norms[:, None, :])
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] * norms[:, :, None]
    return CompressedRows(Z=roots.mT.reshape(-1, width), cells=np.repeat(np.arange(n_cells), width))


def _places_in_factor(layout: Layout) -> Ints:
    """Where each effect's term lies in L, as `linear_kernels` reads it."""
    places = np.empty((layout.size, kernels.N_PLACES), dtype=np.int64)
    for span, positions in zip(layout.spans, layout.positions, strict=True):
        for rank, effects in enumerate(positions.T):
            places[effects, kernels.COLUMN] = span.start + rank
            places[effects, kernels.RANK] = rank
            places[effects, kernels.WIDTH] = span.stop - span.start
    return places


class LinearLikelihood:
    """Of one response. Inside, X is whitened, and y is less its offset and its least-squares fit."""

    def __init__(self, inputs: Inputs, layout: Layout, response: Response) -> None:
        self.layout = layout
        self.basis = inputs.basis
        self.reml = inputs.method == "reml"
        weights = response.weights
        X = inputs.X @ inputs.basis
        y = response.y - inputs.offset
        self.freedom = len(y) - inputs.mean.size if self.reml else len(y)
        self.negligible = ROUNDING_SQUARES * weights @ y**2

        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        self.rough = np.linalg.solve(X.T @ X, X.T @ y)
        columns = np.vstack([X.T, y - X @ self.rough])
        self.cross_product = (columns * weights) @ columns.T  # C'W C
        self.design_cross = np.array([layout.to_effects(layout.Z, weights * column) for column in columns])  # C'W Z

        self.Z, self.cells = compress(layout, weights)
        self.index = layout.cell_index[self.cells]
        self.ones = np.ones(len(self.Z))
        self.places = _places_in_factor(layout)
        self.constant = -np.log(weights).sum()
        if self.reml:
            self.constant -= 2 * np.linalg.slogdet(inputs.basis).logabsdet  # undoes the whitening in det X'V^-1 X

    def at(self, L: Floats, shift: Floats | None = None, dispersion: float | None = None) -> _Point | None:
        """None where the deviance is undefined.

        `L` is the terms' factors combined, and `shift` the whitened coefficients less the rough ones. What is None is
        profiled out. The gradient is the same either way, since the deviance is stationary in what is profiled.
        """
        p = len(self.rough)
        Z = self.Z @ L
        cholesky = self.layout.factorise(Z, self.ones, self.cells)
        if cholesky is None:
            return None
        projected = np.empty(self.design_cross.shape)  # C'W Z L
        kernels.project(self.places, L, self.design_cross, projected)
        solved = cholesky.solve(projected)
        schur = self.cross_product - projected @ solved.T

        directions = np.eye(p + 1)
        if shift is not None:
            directions[p, :p] = -shift
        residual, log_det_information = kernels.profile(schur.copy(), shift is None, directions)
        if not residual > self.negligible:
            return None
        variance = residual / self.freedom if dispersion is None else dispersion
        determinants = self.constant + cholesky.log_determinant
        if self.reml:
            determinants += log_det_information

        # r / sigma^2 is a quadratic form in S, and log det X'V^-1 X changes as the sum of the forms in the rows of R.
        forms = directions.copy() if self.reml else directions[p:].copy()
        residual_form = forms[-1]
        residual_form /= math.sqrt(variance)
        by_factor, scaled_effects = self._gradient(L, Z, cholesky, forms, solved)
        return _Point(
            deviance=determinants + residual / variance + self.freedom * math.log(2 * math.pi * variance),
            by_factor=by_factor,
            by_log_dispersion=self.freedom - residual / variance,
            variance=variance,
            effects=scaled_effects * math.sqrt(variance),
            schur=schur,
            directions=directions,
        )

    def _gradient(
        self, L: Floats, Z: Floats, cholesky: Cholesky, forms: Floats, solved: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient in L of log det A plus the forms d'S d, and L u for the last form. `Z` includes L.

        log det A has the gradient 2 Z'W Z L A^-1. A form is the least value over u of |C d - Z L u|^2_W + |u|^2. So its
        gradient is that at the fixed minimiser u = A^-1 L'Z'W C d, which is -2 Z'W (C d - Z L u) u'. Both are summed
        over the levels that share a factor.
        """
        half_gradient = self.Z.T @ self.layout.times_blocks(Z, self.cells, cholesky.inverse())
        effects = np.empty(self.layout.size)
        kernels.quadratic_gradient(
            self.places, L, self.Z, self.index, forms @ solved, forms @ self.design_cross, effects, half_gradient
        )
        return 2 * half_gradient, effects

    def evaluate(self, beta: Floats | None, factors: Sequence[Floats], dispersion: float | None) -> Evaluation | None:
        """As `at`, on the scale of X. The gradient in beta is -2 X'V^-1 (y - X beta) / sigma^2."""
        p = len(self.rough)
        shift = None if beta is None else np.linalg.solve(self.basis, beta) - self.rough
        found = self.at(self.layout.combine(factors), shift, dispersion)
        if found is None:
            return None
        covariance_root = self.basis @ found.directions[:p, :p].T
        to_residual = found.directions[p]
        by_whitened = -2 * (found.schur @ to_residual)[:p] / found.variance
        return Evaluation(
            deviance=found.deviance,
            beta=self.basis @ (self.rough - to_residual[:p]),
            dispersion=found.variance,
            effects=found.effects,
            by_beta=np.linalg.solve(self.basis.T, by_whitened),
            by_factors=self.layout.split(found.by_factor),
            by_log_dispersion=found.by_log_dispersion,
            covariance=found.variance * covariance_root @ covariance_root.T,
        )
