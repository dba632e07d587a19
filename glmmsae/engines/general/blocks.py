"""The layout of several random terms' effects in one vector, and Cholesky factors of I + Z'WZ in that layout.

Terms that share a grouping factor are merged into a group. The chain of nested groups with the most effects goes
first, from the finest outwards. Eliminating those effects fills no new entries, so their columns stay sparse. Crossed
groups leave a dense square for LAPACK.

A matrix is one vector of values: the lower triangle of the sparse columns, and then the dense square. A cell is a
combination of levels that some row has. All of a cell's rows touch the same entries.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmsae.engines.general import block_kernels as kernels
from glmmsae.engines.inputs import Effects
from glmmsae.errors import InputError
from glmmsae.numerics.linear_algebra import without_negative_zeros
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints, block_starts, floats

_GIGABYTES_PER_VALUE = 8e-9
_OFF_PATTERN = -1


def parent_levels(inner: Effects, outer: Effects) -> Ints | None:
    """Each inner level's outer level, or None if the inner factor is not nested in the outer one."""
    parents = np.zeros(inner.n_levels, dtype=np.int64)
    parents[inner.codes] = outer.codes
    return parents if (parents[inner.codes] == outer.codes).all() else None


@dataclass(eq=False)
class _Group:
    """The terms of one grouping factor."""

    leader: Effects  # the first of them, whose levels all share
    members: list[int]  # their places among the model's terms
    width: int  # their effects at one level

    @property
    def size(self) -> int:
        return self.leader.n_levels * self.width


def _groups_of(terms: Sequence[Effects]) -> list[_Group]:
    """Those with the most levels come first."""
    groups: list[_Group] = []
    for number, term in enumerate(terms):
        for group in groups:
            if np.array_equal(group.leader.codes, term.codes):
                group.members.append(number)
                group.width += term.width
                break
        else:
            groups.append(_Group(leader=term, members=[number], width=term.width))
    return sorted(groups, key=lambda group: -group.leader.n_levels)


def _largest_chain(groups: Sequence[_Group]) -> list[_Group]:
    """Groups of which each is nested in the next. Of the chains that start at each group, it has the most effects."""
    chains = []
    for rank, finest in enumerate(groups):
        chain = [finest]
        for coarser in groups[rank + 1 :]:
            if parent_levels(chain[-1].leader, coarser.leader) is not None:
                chain.append(coarser)
        chains.append(chain)
    return max(chains, key=lambda chain: sum(group.size for group in chain))


class Layout:
    """The design matrix of the effects is held by rows: row j has the values Z[j] at the effects index[j]."""

    width: int  # the effects that one row touches
    size: int  # all effects
    n_sparse: int  # the leading effects, whose columns are sparse
    n_dense: int  # the rest
    Z: Floats  # (rows, width)
    index: Ints  # (rows, width), increasing along a row
    spans: list[slice]  # each term's columns of those two
    positions: list[Ints]  # each term's effects: (levels, its width)
    cells: Ints  # (rows,): each row's cell
    cell_index: Ints  # (cells, width): the effects that each cell touches
    pointers: Ints  # (n_sparse + 1,): where each sparse column's entries begin
    rows: Ints  # the matrix's row for each of those entries
    slots: Ints  # (cells, pairs): where the lower triangle of a cell's z z' lies among the values

    def __init__(self, terms: Sequence[Effects]) -> None:
        self.terms = terms
        groups = _groups_of(terms)
        nested = _largest_chain(groups)
        crossed = [group for group in groups if group not in nested]
        self.width = sum(term.width for term in terms)
        self.n_sparse = sum(group.size for group in nested)
        self.n_dense = sum(group.size for group in crossed)
        self.size = self.n_sparse + self.n_dense
        self._check_size()
        self._place_effects(nested + crossed)
        self._find_cells(nested + crossed)
        self._build_pattern()

    def _check_size(self) -> None:
        if self.width > limits.EFFECTS_PER_ROW:
            raise InputError(f"Each row has {self.width} random effects; the limit is {limits.EFFECTS_PER_ROW}.")
        if self.n_dense > limits.DENSE_EFFECTS:
            raise InputError(
                f"The crossed random terms leave a dense block of {self.n_dense:,} effects "
                f"({_GIGABYTES_PER_VALUE * self.n_dense**2:.1f} GB a copy); the limit is {limits.DENSE_EFFECTS:,}. "
                "Drop or coarsen the second-largest grouping factor, or write a/b if the factors are nested."
            )

    def _place_effects(self, groups: Sequence[_Group]) -> None:
        """Group by group, level by level within a group, and term by term within a level."""
        n_rows = len(self.terms[0].codes)
        self.Z = np.empty((n_rows, self.width))
        self.index = np.empty((n_rows, self.width), dtype=np.int64)
        spans = {}
        positions = {}
        first_effect = 0
        first_column = 0
        for group in groups:
            effects = first_effect + np.arange(group.size).reshape(-1, group.width)
            self.index[:, first_column : first_column + group.width] = effects[group.leader.codes]
            low = 0
            for number in group.members:
                high = low + self.terms[number].width
                spans[number] = slice(first_column + low, first_column + high)
                positions[number] = effects[:, low:high]
                self.Z[:, spans[number]] = self.terms[number].Z
                low = high
            first_effect += group.size
            first_column += group.width
        self.spans = [spans[number] for number in range(len(self.terms))]
        self.positions = [positions[number] for number in range(len(self.terms))]

    def _find_cells(self, groups: Sequence[_Group]) -> None:
        """With one group, the cells are its levels."""
        first, *others = groups
        self.cells = first.leader.codes.astype(np.int64)
        for group in others:
            combinations = self.cells * group.leader.n_levels + group.leader.codes
            _, self.cells = np.unique(combinations, return_inverse=True)
        n_cells = int(self.cells.max()) + 1
        if n_cells * self.width**2 > limits.DESIGN_CELLS:
            raise InputError(
                f"{self.width} random effects in each of {n_cells:,} combinations of levels are too many: "
                f"the limit on combinations times effects squared is {limits.DESIGN_CELLS:,}."
            )
        self.cell_index = np.zeros((n_cells, self.width), dtype=np.int64)
        self.cell_index[self.cells] = self.index

    def _build_pattern(self) -> None:
        later, earlier = np.tril_indices(self.width)
        row = self.cell_index[:, later]
        column = self.cell_index[:, earlier]
        is_sparse = column < self.n_sparse
        keys, places = np.unique(self._key(row[is_sparse], column[is_sparse]), return_inverse=True)
        self.rows = keys % self.size
        self.pointers = block_starts(keys // self.size, self.n_sparse)
        self.slots = np.ascontiguousarray(self._dense_place(row, column))
        self.slots[is_sparse] = places

    def _key(self, row: Ints, column: Ints) -> Ints:
        """A number that sorts entries by column, and then by row."""
        return column * self.size + row

    def _dense_place(self, row: Ints, column: Ints) -> Ints:
        return len(self.rows) + (row - self.n_sparse) * self.n_dense + column - self.n_sparse

    # The terms' covariance factors

    def combine(self, factors: Sequence[Floats]) -> Floats:
        """The terms' covariance factors on the diagonal of one (width, width) matrix."""
        combined = np.zeros((self.width, self.width))
        for span, factor in zip(self.spans, factors, strict=True):
            combined[span, span] = factor
        return combined

    def split(self, combined: Floats) -> list[Floats]:
        """The inverse of `combine`."""
        return [combined[span, span] for span in self.spans]

    def scale(self, factors: Sequence[Floats], vectors: Floats) -> Floats:
        """Multiplies each level's effects, along the last axis, by its term's factor."""
        scaled = np.empty_like(vectors)
        for term, positions, factor in zip(self.terms, self.positions, factors, strict=True):
            scaled[..., positions] = term.covariance.effects(vectors[..., positions], factor)
        return scaled

    def by_term(self, vector: Floats) -> tuple[Floats, ...]:
        """Each term's effects, as (levels, its width)."""
        return tuple(without_negative_zeros(vector[positions]) for positions in self.positions)

    # Products. Their Z has the shape of the layout's own, and usually includes the factors.

    def to_rows(self, Z: Floats, per_effect: Floats, base: Floats) -> Floats:
        """base + Z per_effect: (rows,)."""
        per_row = np.array(base)
        kernels.apply_design(Z, self.index, floats(per_effect), per_row, transposed=False)
        return per_row

    def to_effects(self, Z: Floats, per_row: Floats) -> Floats:
        """Z' per_row: (effects,)."""
        per_effect = np.zeros(self.size)
        kernels.apply_design(Z, self.index, per_effect, floats(per_row), transposed=True)
        return per_effect

    def times_blocks(self, Z: Floats, cells: Ints, matrix: Floats) -> Floats:
        """M z at the effects that z touches, for each row z of Z and a symmetric M on the pattern."""
        out = np.zeros(Z.shape)
        kernels.multiply_blocks(Z, cells, self.slots, matrix, out)
        return out

    # Matrices on the pattern

    def factorise(self, Z: Floats, weights: Floats, cells: Ints) -> "Cholesky | None":
        """The factor of I + Z'WZ, or None if that is not positive definite. `cells` are those of Z's rows."""
        values = np.empty(len(self.rows) + self.n_dense**2)
        log_determinant = kernels.eliminate(
            Z, weights, cells, self.slots, self.pointers, self.rows, self.n_dense, values
        )
        if self.n_dense and not math.isnan(log_determinant):
            factor, failure = lapack.dpotrf(self.dense(values), lower=False, clean=False, overwrite_a=True)
            if failure:
                return None
            log_determinant += 2 * np.log(factor.diagonal()).sum()
        return Cholesky(self, values, log_determinant) if math.isfinite(log_determinant) else None

    def locate(self, first: Ints, second: Ints) -> Ints:
        """Where a factor or an inverse keeps the entries of these pairs of effects; -1 off the pattern."""
        row = np.maximum(first, second)
        column = np.minimum(first, second)
        wanted = self._key(row, column)
        stored_columns = np.repeat(np.arange(self.n_sparse), np.diff(self.pointers))
        stored = self._key(self.rows, stored_columns)
        nearest = np.minimum(np.searchsorted(stored, wanted), len(stored) - 1)
        sparse_place = np.where(stored[nearest] == wanted, nearest, _OFF_PATTERN)
        return np.where(column < self.n_sparse, sparse_place, self._dense_place(row, column))

    def dense(self, values: Floats) -> Floats:
        """A view of the dense square as LAPACK sees it: column-major, with our lower triangle as its upper one."""
        return values[len(self.rows) :].reshape(self.n_dense, self.n_dense).T


@dataclass(frozen=True)
class Cholesky:
    """The lower-triangular L with L L' = A = I + Z'WZ. Matrices of vectors are (vectors, effects)."""

    layout: Layout  # which says where each entry lies
    values: Floats  # L's entries
    log_determinant: float  # of A

    def solve(self, vectors: Floats) -> Floats:
        """A^-1 v, for a vector or for each row of a matrix."""
        layout = self.layout
        solution = np.array(vectors, ndmin=2, order="C")
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, forward=True)
        if layout.n_dense and len(solution):
            tail = solution[:, layout.n_sparse :]
            solved, _ = lapack.dpotrs(layout.dense(self.values), tail.T, lower=False)
            tail[:] = solved.T
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, forward=False)
        return solution.reshape(vectors.shape)

    def half_solve(self, vectors: Floats) -> Floats:
        """L^-1 v for each row v, whose squares add up to v'A^-1 v. `correlated` does the other half of `solve`."""
        layout = self.layout
        solution = np.array(vectors, order="C")
        kernels.substitute(layout.pointers, layout.rows, self.values, solution, forward=True)
        self._substitute_dense(solution, forward=True)
        return solution

    def correlated(self, normal: Floats) -> Floats:
        """L'^-1 z for each row z. It turns independent standard normal variables into ones with the covariance A^-1."""
        layout = self.layout
        draws = np.array(normal, order="C")
        self._substitute_dense(draws, forward=False)
        kernels.substitute(layout.pointers, layout.rows, self.values, draws, forward=False)
        return draws

    def _substitute_dense(self, vectors: Floats, forward: bool) -> None:
        """The dense square's part of a solve with L or with L', in place. LAPACK sees that square as L'."""
        layout = self.layout
        if layout.n_dense:
            tail = vectors[:, layout.n_sparse :]
            solved, _ = lapack.dtrtrs(layout.dense(self.values), tail.T, lower=False, trans=forward)
            tail[:] = solved.T

    def inverse(self) -> Floats:
        """The entries of A^-1 that lie on the pattern."""
        layout = self.layout
        inverse = self.values.copy()
        inverse[: len(layout.rows)] = 0.0
        if layout.n_dense:
            lapack.dpotri(layout.dense(inverse), lower=False, overwrite_c=True)
        kernels.complete_inverse(layout.pointers, layout.rows, layout.n_dense, self.values, inverse)
        return inverse

    def level_blocks(self) -> list[Floats]:
        """For each term, the diagonal block of A^-1 at each level: (levels, its width, its width)."""
        layout = self.layout
        inverse = self.inverse()
        blocks = []
        for term, span in zip(layout.terms, layout.spans, strict=True):
            cell_of_level = np.zeros(term.n_levels, dtype=np.int64)  # any that has the level will do
            cell_of_level[term.codes] = layout.cells
            columns = np.arange(span.start, span.stop)
            later = np.maximum.outer(columns, columns)
            earlier = np.minimum.outer(columns, columns)
            pairs = later * (later + 1) // 2 + earlier  # their places in a lower triangle, row by row
            blocks.append(inverse[layout.slots[cell_of_level][:, pairs]])
        return blocks
