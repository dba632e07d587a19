"""The layout of several random terms, and Cholesky factors in that layout.

Terms that share a factor are merged. The factor with the most effects goes first, followed by the factors that it is
nested in: those columns stay sparse without fill. Crossed factors leave a dense remainder for LAPACK.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmsae.engines.general import block_kernels as kernels
from glmmsae.engines.inputs import Effects
from glmmsae.errors import InputError
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints, block_starts, floats


def parent_levels(inner: Effects, outer: Effects) -> Ints | None:
    """Each inner level's outer level, or None if the inner factor is not nested in the outer one."""
    parents = np.zeros(inner.n_levels, dtype=np.int64)
    parents[inner.codes] = outer.codes
    return parents if (parents[inner.codes] == outer.codes).all() else None


def _arrange(terms: Sequence[Effects]) -> tuple[list[list[int]], int]:
    """The terms of each factor in elimination order, and how many of the factors are sparse."""
    factors: list[list[int]] = []
    for number, term in enumerate(terms):
        twins = [factor for factor in factors if np.array_equal(terms[factor[0]].codes, term.codes)]
        if twins:
            twins[0].append(number)
        else:
            factors.append([number])
    factors.sort(key=lambda factor: -terms[factor[0]].n_levels)
    chains = []
    for first in range(len(factors)):
        chain = [factors[first]]
        for factor in factors[first + 1 :]:
            if parent_levels(terms[chain[-1][0]], terms[factor[0]]) is not None:
                chain.append(factor)
        chains.append(chain)
    best = max(chains, key=lambda chain: sum(terms[t].n_levels * terms[t].width for factor in chain for t in factor))
    return best + [factor for factor in factors if factor not in best], len(best)


class Layout:
    """Row j touches the effects index[j], with the values Z[j]. Term t has the columns spans[t] of both."""

    def __init__(self, terms: Sequence[Effects]) -> None:
        self.terms = terms
        factors, n_sparse_factors = _arrange(terms)
        self.width = sum(term.width for term in terms)
        if self.width > limits.EFFECTS_PER_ROW:
            raise InputError(f"Each row has {self.width} random effects; the limit is {limits.EFFECTS_PER_ROW}.")
        n_rows = len(terms[0].codes)
        self.spans = [slice(0, 0)] * len(terms)
        self.positions = [np.empty((0, 0), dtype=np.int64)] * len(terms)  # each term's effects, levels by width
        self.Z = np.empty((n_rows, self.width))
        self.index = np.empty((n_rows, self.width), dtype=np.int64)
        self.cells = np.zeros(n_rows, dtype=np.int64)
        self.size = column = self.n_sparse = 0
        for rank, factor in enumerate(factors):
            leader = terms[factor[0]]
            width = sum(terms[t].width for t in factor)
            effects, first = self.size + np.arange(leader.n_levels * width).reshape(-1, width), column
            for t in factor:
                self.spans[t] = slice(column, column + terms[t].width)
                self.positions[t] = effects[:, column - first : column - first + terms[t].width]
                self.Z[:, self.spans[t]] = terms[t].Z
                column += terms[t].width
            self.index[:, first:column] = effects[leader.codes]
            self.size += effects.size
            self.n_sparse = self.size if rank < n_sparse_factors else self.n_sparse
            keys = self.cells * leader.n_levels + leader.codes
            self.cells = np.unique(keys, return_inverse=True)[1] if rank else keys
        self.n_dense = self.size - self.n_sparse
        if self.n_dense > limits.DENSE_EFFECTS:
            raise InputError(
                f"The crossed random terms leave a dense block of {self.n_dense:,} effects "
                f"({8e-9 * self.n_dense**2:.1f} GB a copy); the limit is {limits.DENSE_EFFECTS:,}. "
                "Drop or coarsen the second-largest grouping factor, or write a/b if the factors are nested."
            )
        self._build_pattern()

    def _build_pattern(self) -> None:
        self.cell_index = np.zeros((self.cells.max() + 1, self.width), dtype=np.int64)
        self.cell_index[self.cells] = self.index
        if len(self.cell_index) * self.width**2 > limits.DESIGN_CELLS:
            raise InputError(
                f"{self.width} random effects in each of {len(self.cell_index):,} combinations of levels are too many: "
                f"the limit on combinations times effects squared is {limits.DESIGN_CELLS:,}."
            )
        later, earlier = np.tril_indices(self.width)
        row, column = self.cell_index[:, later], self.cell_index[:, earlier]
        sparse = column < self.n_sparse
        keys, places = np.unique(column[sparse] * self.size + row[sparse], return_inverse=True)
        self.rows = keys % self.size
        self.pointers = block_starts(keys // self.size, self.n_sparse)
        self.slots = np.ascontiguousarray(len(keys) + (row - self.n_sparse) * self.n_dense + column - self.n_sparse)
        self.slots[sparse] = places

    def combine(self, factors: Sequence[Floats]) -> Floats:
        """The terms' covariance factors on the diagonal of one matrix."""
        combined = np.zeros((self.width, self.width))
        for span, factor in zip(self.spans, factors, strict=True):
            combined[span, span] = factor
        return combined

    def split(self, combined: Floats) -> list[Floats]:
        return [combined[span, span] for span in self.spans]

    def scale(self, factors: Sequence[Floats], vectors: Floats) -> Floats:
        """Multiplies each level's effects, along the last axis, by its term's factor."""
        scaled = np.empty_like(vectors)
        for term, positions, factor in zip(self.terms, self.positions, factors, strict=True):
            scaled[..., positions] = term.covariance.effects(vectors[..., positions], factor)
        return scaled

    def by_term(self, vector: Floats) -> tuple[Floats, ...]:
        return tuple(vector[positions] + 0.0 for positions in self.positions)

    def to_rows(self, Z: Floats, per_effect: Floats, base: Floats) -> Floats:
        """base + Z per_effect."""
        per_row = np.array(base)
        kernels.apply_design(Z, self.index, floats(per_effect), per_row, False)
        return per_row

    def to_effects(self, Z: Floats, per_row: Floats) -> Floats:
        per_effect = np.zeros(self.size)
        kernels.apply_design(Z, self.index, per_effect, floats(per_row), True)
        return per_effect

    def times_blocks(self, Z: Floats, cells: Ints, matrix: Floats) -> Floats:
        out = np.zeros(Z.shape)
        kernels.multiply_blocks(Z, cells, self.slots, matrix, out)
        return out

    def factorise(self, Z: Floats, weights: Floats, cells: Ints) -> "Cholesky | None":
        """The factor of I + Z'WZ, or None if that is not positive definite."""
        values = np.empty(len(self.rows) + self.n_dense**2)
        log_determinant = kernels.eliminate(
            Z, weights, cells, self.slots, self.pointers, self.rows, self.n_dense, values
        )
        if self.n_dense and log_determinant == log_determinant:
            factor, failure = lapack.dpotrf(self.dense(values), lower=False, clean=False, overwrite_a=True)
            log_determinant += np.nan if failure else 2 * np.log(factor.diagonal()).sum()
        return Cholesky(self, values, log_determinant) if np.isfinite(log_determinant) else None

    def locate(self, first: Ints, second: Ints) -> Ints:
        """Where a factor or an inverse keeps the entries of these pairs of effects; -1 off the pattern."""
        row, column = np.maximum(first, second), np.minimum(first, second)
        keys = np.repeat(np.arange(self.n_sparse), np.diff(self.pointers)) * self.size + self.rows
        places = np.minimum(np.searchsorted(keys, column * self.size + row), len(keys) - 1)
        dense = len(keys) + (row - self.n_sparse) * self.n_dense + column - self.n_sparse
        return np.where(column >= self.n_sparse, dense, np.where(keys[places] == column * self.size + row, places, -1))

    def dense(self, values: Floats) -> Floats:
        """The dense square as LAPACK sees it: column-major, with our lower triangle as its upper one."""
        return values[len(self.rows) :].reshape(self.n_dense, self.n_dense).T


@dataclass(frozen=True)
class Cholesky:
    layout: Layout
    values: Floats
    log_determinant: float

    def solve(self, vectors: Floats) -> Floats:
        """The solution for a vector, or for each row of a matrix."""
        layout = self.layout
        solution = np.array(vectors, ndmin=2, order="C")
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, True)
        if layout.n_dense and len(solution):
            tail = solution[:, layout.n_sparse :]
            tail[:] = lapack.dpotrs(layout.dense(self.values), tail.T, lower=False)[0].T
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, False)
        return solution.reshape(vectors.shape)

    def correlated(self, normal: Floats) -> Floats:
        """Turns each row of independent normal variables into one whose covariance is the matrix's inverse."""
        layout, draws = self.layout, np.array(normal, order="C")
        if layout.n_dense:
            tail = draws[:, layout.n_sparse :]
            tail[:] = lapack.dtrtrs(layout.dense(self.values), tail.T, lower=False)[0].T
        kernels.substitute(layout.pointers, layout.rows, self.values, draws, False)
        return draws

    def half_solve(self, vectors: Floats) -> Floats:
        """L^-1 v for each row v, where L L' is the matrix. `correlated` does the other half of `solve`."""
        layout = self.layout
        solution = np.array(vectors, order="C")
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, True)
        if layout.n_dense:
            tail = solution[:, layout.n_sparse :]
            tail[:] = lapack.dtrtrs(layout.dense(self.values), tail.T, lower=False, trans=True)[0].T
        return solution

    def inverse(self) -> Floats:
        """The entries of the inverse that lie on the matrix's own pattern."""
        layout = self.layout
        inverse = self.values.copy()
        inverse[: len(layout.rows)] = 0.0
        if layout.n_dense:
            lapack.dpotri(layout.dense(inverse), lower=False, overwrite_c=True)
        kernels.complete_inverse(layout.pointers, layout.rows, layout.n_dense, self.values, inverse)
        return inverse

    def level_blocks(self) -> list[Floats]:
        """For each term, the inverse's diagonal block at each level."""
        layout, inverse, blocks = self.layout, self.inverse(), []
        for term, span in zip(layout.terms, layout.spans, strict=True):
            cell = np.zeros(term.n_levels, dtype=np.int64)
            cell[term.codes] = layout.cells
            columns = np.arange(span.start, span.stop)
            later, earlier = np.maximum.outer(columns, columns), np.minimum.outer(columns, columns)
            blocks.append(inverse[layout.slots[cell][:, later * (later + 1) // 2 + earlier]])
        return blocks
