"""A census as numbers: identical rows collapsed to cells, sorted by area, and kept on disk when large."""

import functools
import itertools
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats
from glmmsae.runtime.workers import Workers, stop_if_abandoned

PARTITION_CELLS = 100_000
SMALL_CELLS = 300_000
_MEMORY_BYTES = 64 << 20

PARTITION_AREAS = 400
_COUNT = -1  # the row of a cell's values that holds its count
MEMBERS, PRECISION = "\0members", "\0precision"  # keys that no column can have

Sums = Any  # a named tuple of arrays, each with the areas along its first axis


@dataclass(frozen=True)
class Cells:
    """Consecutive areas from `low` on. The rows of `values` are the p columns of X, the offset, each random term's
    columns and level, the `named` rows, and the count."""

    low: int
    starts: Ints
    values: Floats
    p: int
    named: tuple[str, ...] = ()
    cache: dict[str, Any] = field(default_factory=dict, compare=False)  # for what several tasks derive from the cells

    @property
    def high(self) -> int:
        return self.low + len(self.starts) - 1

    @classmethod
    def of_rows(cls, values: Floats, p: int, named: tuple[str, ...] = ()) -> "Cells":
        """Cells that are not yet sorted into areas."""
        return cls(low=0, starts=np.array([0, values.shape[1]]), values=values, p=p, named=named)

    # These are views of `values`, so writing to one changes the cells.

    @property
    def fixed_columns(self) -> Floats:
        """X, transposed: (p, cells)."""
        return self.values[: self.p]

    @property
    def offset(self) -> Floats:
        return self.values[self.p]

    @property
    def counts(self) -> Floats:
        """The units in each cell."""
        return self.values[_COUNT]

    @property
    def mean(self) -> LinearPredictor:
        return LinearPredictor(X=self.fixed_columns.T, offset=self.offset)

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.named, self.values[_COUNT - len(self.named) : _COUNT], strict=True))

    @cached_property
    def mass(self) -> Floats:
        """What each cell counts for in its area."""
        return self.counts * self.columns[MEMBERS] if MEMBERS in self.named else self.counts

    @cached_property
    def noise(self) -> Floats:
        """The variance of a unit's part in the total, per mass, and relative to a plain unit's."""
        return np.ones(len(self.counts)) * self.columns.get(MEMBERS, 1.0) / self.columns.get(PRECISION, 1.0)

    def terms(self, widths: Sequence[int]) -> list[tuple[Floats, Ints]]:
        """Each random term's columns and level codes."""
        ends = self.p + np.cumsum([width + 1 for width in widths], dtype=np.int64)
        return [
            (self.values[end - width : end], self.values[end].astype(np.int64))
            for end, width in zip(ends, widths, strict=True)
        ]


class Task(ABC):
    """What is wanted from each area's cells, for a block of replicates."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def for_areas(self, low: int, high: int) -> "Task": ...

    @abstractmethod
    def sums(self, cells: Cells) -> Sums:
        """They can be added over the pieces of an area."""

    def conclude(self, sums: Sums) -> Sums:
        return sums

    def evaluate(self, cells: Cells) -> Sums:
        return self.conclude(self.sums(cells))


def joined(parts: Sequence[Sums], axis: int = 0) -> Sums:
    return parts[0]._make(np.concatenate(column, axis) for column in zip(*parts, strict=True))


def collapse(areas: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Sorts by area and merges equal rows. A hash brings them together; they are then compared exactly."""
    if not len(areas):
        return areas, values
    mixed = np.zeros(len(areas), dtype=np.uint64)
    for row in values[:_COUNT]:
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
    for row in values[:_COUNT]:
        repeats[1:] &= row[1:] == row[:-1]
    firsts = np.flatnonzero(~repeats)
    merged = np.take(values, firsts, axis=1)
    merged[_COUNT] = np.add.reduceat(values[_COUNT], firsts)
    return areas[firsts], merged


class CellStore:
    """Chunks are added in any order of rows, and read back as partitions of consecutive areas."""

    def __init__(self, p: int, named: tuple[str, ...] = ()) -> None:
        self.named, self.lowest, self.highest = named, np.array(np.inf), np.array(-np.inf)  # the last two by row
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
        self.lowest = np.minimum(self.lowest, values.min(axis=1, initial=np.inf))
        self.highest = np.maximum(self.highest, values.max(axis=1, initial=-np.inf))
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
        return Cells(low=low, starts=block_starts(areas, high - low), values=floats(values), p=self.p, named=self.named)

    def _ranges(self) -> list[tuple[int, int]]:
        ends, ranges, low = np.cumsum(self._sizes), [], 0
        while low < len(ends):
            high = max(
                low + 1, int(np.searchsorted(ends, ends[low] - self._sizes[low] + PARTITION_CELLS, side="right"))
            )
            ranges.append((low, min(high, low + PARTITION_AREAS)))
            low = ranges[-1][1]
        return ranges

    def _pieces(self, low: int, high: int, whole: Bools | None) -> int:
        return (
            1 if whole is not None and whole[low] else max(1, -(-int(self._sizes[low:high].sum()) // PARTITION_CELLS))
        )

    def partitions(self, whole: Bools | None = None) -> Iterator[Cells]:
        """An area too large for one partition is split, unless it is to stay `whole`."""
        if self.small is not None:
            yield self.small
            return
        for low, high in self._ranges():
            pieces = self._pieces(low, high, whole)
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

    def evaluate(self, tasks: Sequence[Task], workers: Workers, whole: Bools | None) -> list[Sums]:
        """One pass over the census for all of the tasks. Partial sums are added in a fixed order."""
        pieces = {low: self._pieces(low, high, whole) for low, high in self._ranges()}
        items = (
            (cells, [task.for_areas(cells.low, cells.high) for task in tasks], pieces[cells.low] == 1)
            for cells in self.partitions(whole)
        )
        found = workers.map(_evaluate_partition, None, items, sum(pieces.values()), "census")
        parts = []
        for low, group in itertools.groupby(found, key=lambda item: item[0]):
            sums = functools.reduce(_added, (part for _, part in group))
            if pieces[low] > 1:
                sums = [task.for_areas(low, low + 1).conclude(own) for task, own in zip(tasks, sums, strict=True)]
            parts.append(sums)
        return [joined([part.pop(0) for part in parts]) for _ in tasks]

    def regrouped(self, regions: Ints, n_regions: int) -> "CellStore":
        """The same cells, with each area's region as their area."""
        store = CellStore(self.p, self.named)
        for cells in self.partitions():
            codes, local = np.unique(regions[cells.low : cells.high], return_inverse=True)
            store.add(np.repeat(local, np.diff(cells.starts)), codes, cells.values)
        store.finish(np.arange(n_regions), n_regions)
        return store


def _evaluate_partition(_: None, item: tuple[Cells, list[Task], bool]) -> tuple[int, list[Sums]]:
    cells, tasks, is_whole = item
    found = []
    for task in tasks:
        stop_if_abandoned()
        found.append(task.evaluate(cells) if is_whole else task.sums(cells))
    return cells.low, found


def _added(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return [own._make(map(np.add, own, other)) for own, other in zip(first, second, strict=True)]
