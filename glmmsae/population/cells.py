"""A census as numbers: identical rows collapsed to cells, sorted by area, and kept on disk when large."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from glmmsae.runtime.arrays import Floats, Ints, block_starts, floats
from glmmsae.runtime.workers import Workers

PARTITION_CELLS = 100_000
SMALL_CELLS = 300_000
_MEMORY_BYTES = 64 << 20

Sums = tuple[Floats, ...]  # each has the areas along its first axis


@dataclass(frozen=True)
class Cells:
    """Consecutive areas from `low` on. The rows of `values` are the p columns of X, the offset, any others, and the
    count."""

    low: int
    starts: Ints
    values: Floats
    p: int

    @property
    def high(self) -> int:
        return self.low + len(self.starts) - 1

    @property
    def counts(self) -> Floats:
        return self.values[-1]

    def linear_predictor(self, beta: Floats) -> Floats:
        return beta @ self.values[: self.p] + self.values[self.p]

    def terms(self, widths: Sequence[int]) -> list[tuple[Floats, Ints]]:
        """Each random term's columns and level codes."""
        ends = self.p + np.cumsum([width + 1 for width in widths], dtype=np.int64)
        return [
            (self.values[end - width : end], self.values[end].astype(np.int64))
            for end, width in zip(ends, widths, strict=True)
        ]


class Task(Protocol):
    """Sums over an area's cells, for a block of replicates."""

    @property
    def nbytes(self) -> int: ...

    def for_areas(self, low: int, high: int) -> "Task": ...

    def evaluate(self, cells: Cells) -> Sums: ...


def collapse(areas: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Sorts by area and merges equal rows. A hash brings them together; they are then compared exactly."""
    if not len(areas):
        return areas, values
    mixed = np.zeros(len(areas), dtype=np.uint64)
    for row in values[:-1]:
        mixed ^= floats(row).view(np.uint64)
        mixed ^= mixed >> np.uint64(29)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(areas.astype(np.uint64) << np.uint64(36) | mixed >> np.uint64(28))
    areas, mixed, values = areas[order], mixed[order], np.take(values, order, axis=1)
    twins = np.flatnonzero((areas[1:] == areas[:-1]) & (mixed[1:] == mixed[:-1]))
    if not len(twins):
        return areas, values
    repeats = np.zeros(len(areas), dtype=bool)
    repeats[twins + 1] = True
    for row in values[:-1]:
        repeats[1:] &= row[1:] == row[:-1]
    firsts = np.flatnonzero(~repeats)
    merged = np.take(values, firsts, axis=1)
    merged[-1] = np.add.reduceat(values[-1], firsts)
    return areas[firsts], merged


class CellStore:
    """Chunks are added in any order of rows, and read back as partitions of consecutive areas."""

    def __init__(self, p: int) -> None:
        self.p, self.width, self.rows, self.n_cells = p, 0, 0, 0
        self.small: Cells | None = None
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, prefix="glmmsae-")  # noqa: SIM115
        self._close = weakref.finalize(self, self._file.close)
        self._chunks: list[tuple[int, Ints, Ints]] = []  # first cell, area codes, starts

    def __getstate__(self) -> dict[str, Any]:
        """Workers get a small census whole, and a large one partition by partition."""
        return {"small": self.small}

    def add(self, local: Ints, codes: Ints, values: Floats) -> None:
        """`local` numbers the chunk's areas in their final order, and `codes` names them."""
        self.rows += len(local)
        local, values = collapse(local, values)
        self._chunks.append((self.n_cells, codes, block_starts(local, len(codes))))
        self._file.write(np.ascontiguousarray(values.T).data)
        self.width, self.n_cells = len(values), self.n_cells + len(local)

    def finish(self, positions: Ints, n_areas: int) -> None:
        """`positions` gives each code's place among the areas."""
        self._chunks = [(first, positions[codes], starts) for first, codes, starts in self._chunks]
        self._sizes = np.zeros(n_areas, dtype=np.int64)
        for _, areas, starts in self._chunks:
            self._sizes[areas] += np.diff(starts)
        if self.n_cells <= SMALL_CELLS:
            self.small = self._cells(0, n_areas, self._spans(0, n_areas))
            self._close()

    def _spans(self, low: int, high: int) -> list[tuple[int, Ints]]:
        """Where each chunk keeps these areas, and the area of each cell there."""
        spans = []
        for first, areas, starts in self._chunks:
            a, b = np.searchsorted(areas, [low, high])
            spans.append((first + int(starts[a]), np.repeat(areas[a:b] - low, np.diff(starts[a : b + 1]))))
        return spans

    def _cells(self, low: int, high: int, spans: list[tuple[int, Ints]]) -> Cells:
        areas = np.concatenate([part for _, part in spans])
        rows, filled = np.empty((len(areas), self.width)), 0
        for first, part in spans:
            if len(part):
                self._file.seek(first * self.width * 8)
                self._file.readinto(rows[filled : filled + len(part)].data)
            filled += len(part)
        if len(spans) > 1 and self.n_cells < 0.8 * self.rows:
            areas, values = collapse(areas, rows.T)
        else:
            order = np.argsort(areas, kind="stable")
            areas, values = areas[order], rows[order].T
        return Cells(low, block_starts(areas, high - low), floats(values), self.p)

    def _ranges(self) -> list[tuple[int, int]]:
        ends, ranges, low = np.cumsum(self._sizes), [], 0
        while low < len(ends):
            high = max(
                low + 1, int(np.searchsorted(ends, ends[low] - self._sizes[low] + PARTITION_CELLS, side="right"))
            )
            ranges.append((low, high))
            low = high
        return ranges

    def _pieces(self, low: int, high: int, whole_areas: bool) -> int:
        return 1 if whole_areas else max(1, -(-int(self._sizes[low:high].sum()) // PARTITION_CELLS))

    def partitions(self, whole_areas: bool = False) -> Iterator[Cells]:
        """An area too large for one partition is split, unless `whole_areas`."""
        for low, high in self._ranges():
            pieces = self._pieces(low, high, whole_areas)
            if pieces == 1:
                yield self._cells(low, high, self._spans(low, high))
                continue
            places = [(first, starts, np.searchsorted(areas, [low, high])) for first, areas, starts in self._chunks]
            for piece in range(pieces):
                cuts = [
                    first + starts[a] + (starts[b] - starts[a]) * np.array([piece, piece + 1]) // pieces
                    for first, starts, (a, b) in places
                ]
                yield self._cells(
                    low, high, [(int(start), np.zeros(stop - start, dtype=np.int64)) for start, stop in cuts]
                )

    def evaluate(self, tasks: Sequence[Task], workers: Workers, whole_areas: bool) -> list[Sums]:
        """One pass over the census for all of the tasks. Partial sums are added in a fixed order."""
        items = (
            (cells, [task.for_areas(cells.low, cells.high) for task in tasks]) for cells in self.partitions(whole_areas)
        )
        count = sum(self._pieces(*bounds, whole_areas) for bounds in self._ranges())
        parts: list[list[Sums]] = [[] for _ in tasks]
        previous = -1
        for low, found in workers.map(_evaluate_partition, None, items, count, "census"):
            for own, sums in zip(parts, found, strict=True):
                own.append(tuple(a + b for a, b in zip(own.pop(), sums, strict=True)) if low == previous else sums)
            previous = low
        return [tuple(np.concatenate(column) for column in zip(*parts.pop(0), strict=True)) for _ in tasks]


def _evaluate_partition(_: None, item: tuple[Cells, list[Task]]) -> tuple[int, list[Sums]]:
    cells, tasks = item
    return cells.low, [task.evaluate(cells) for task in tasks]
