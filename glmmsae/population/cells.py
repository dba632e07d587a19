"""A census as numbers: identical rows collapsed to cells, sorted by area, and kept on disk when large."""

import functools
import itertools
import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats
from glmmsae.runtime.workers import Workers, stop_if_abandoned

SMALL_CELLS = 300_000  # a census of up to so many cells stays in memory, and is summed for each block of replicates
PARTITION_CELLS = 100_000  # a larger one is read back in parts of about this size, which bounds a worker's memory
PARTITION_AREAS = 400  # and of at most so many areas, since each has its own results
_MEMORY_BYTES = 64 << 20  # past this, the store moves to a temporary file
_WORTH_MERGING = 0.8  # cells per row: if the chunks shrank by more, they probably share cells too

_COUNT = -1  # the row of a cell's values that holds its count
# Named rows, under keys that no column can have: what a unit counts for, and the precision of its response.
MEMBERS = "\0members"
PRECISION = "\0precision"

# For bringing equal rows together. A sorting key is the area, followed by the high bits of a hash.
_HASH_BITS = 36
_HASH_FOLD = np.uint64(29)  # brings a float's high bits down, since a product carries bits only upwards
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio

Sums = Any  # a named tuple of arrays, each with the areas along its first axis


@dataclass(frozen=True)
class Cells:
    """Consecutive areas from `low` on. The rows of `values` are the p columns of X, the offset, each random term's
    columns and level, the `named` rows, and the count."""

    low: int  # the first area
    starts: Ints  # (areas + 1,): where each area's cells begin
    values: Floats  # (rows, cells)
    p: int  # the number of X's columns
    named: tuple[str, ...] = ()  # poverty lines, PRECISION and MEMBERS
    cache: dict[str, Any] = field(default_factory=dict, compare=False)  # for what several tasks derive from the cells

    @property
    def high(self) -> int:
        return self.low + len(self.starts) - 1

    @classmethod
    def of_rows(cls, values: Floats, p: int, named: tuple[str, ...] = ()) -> "Cells":
        """Cells that are not yet sorted into areas."""
        return cls(low=0, starts=np.array([0, values.shape[1]]), values=values, p=p, named=named)

    def of_area(self, area: int) -> "Cells":
        """A view of one area's cells. `area` counts from `low`."""
        first, end = self.starts[area : area + 2]
        starts = np.array([0, end - first])
        return Cells(low=self.low + area, starts=starts, values=self.values[:, first:end], p=self.p, named=self.named)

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
        found = []
        first = self.p + 1  # after the offset
        for width in widths:
            level_row = first + width
            found.append((self.values[first:level_row], self.values[level_row].astype(np.int64)))
            first = level_row + 1
        return found


class Task(ABC):
    """What is wanted from each area's cells, for a block of replicates."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that it holds while it waits for a pass."""

    @abstractmethod
    def for_areas(self, low: int, high: int) -> "Task":
        """The part that a partition with these areas needs."""

    @abstractmethod
    def sums(self, cells: Cells) -> Sums:
        """They can be added over the pieces of an area."""

    def conclude(self, sums: Sums) -> Sums:
        """Any step that needs the sums over whole areas."""
        return sums

    def evaluate(self, cells: Cells) -> Sums:
        return self.conclude(self.sums(cells))


def joined(parts: Sequence[Sums], axis: int = 0) -> Sums:
    return parts[0]._make(np.concatenate(column, axis) for column in zip(*parts, strict=True))


def _row_hashes(values: Floats) -> Any:
    """Of each cell's values, other than its count."""
    hashes = np.zeros(values.shape[1], dtype=np.uint64)
    for row in values[:_COUNT]:
        hashes ^= floats(row).view(np.uint64)
        hashes ^= hashes >> _HASH_FOLD
        hashes *= _HASH_MULTIPLIER
    return hashes


def collapse(areas: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Sorts by area and merges equal rows. A hash brings them together; they are then compared exactly."""
    if not len(areas):
        return areas, values
    hashes = _row_hashes(values)
    keys = areas.astype(np.uint64) << np.uint64(_HASH_BITS) | hashes >> np.uint64(64 - _HASH_BITS)
    order = np.argsort(keys)
    areas = areas[order]
    hashes = hashes[order]
    values = np.take(values, order, axis=1)
    repeats = np.zeros(len(areas), dtype=bool)  # the cell before it
    repeats[1:] = (areas[1:] == areas[:-1]) & (hashes[1:] == hashes[:-1])
    if not repeats.any():
        return areas, values
    for row in values[:_COUNT]:
        repeats[1:] &= row[1:] == row[:-1]
    firsts = np.flatnonzero(~repeats)
    merged = np.take(values, firsts, axis=1)
    merged[_COUNT] = np.add.reduceat(values[_COUNT], firsts)
    return areas[firsts], merged


class _Span(NamedTuple):
    """Consecutive cells of the store's file."""

    first: int  # the place of the first
    areas: Ints  # each one's area, counted from the partition's first


class _Chunk(NamedTuple):
    """The cells of one call to `add`, which are sorted by area."""

    first: int  # the place of the first in the file
    areas: Ints  # the codes of those that it has, or after `finish` their places
    starts: Ints  # (areas + 1,): where each area's cells begin in the chunk

    def span(self, low: int, high: int) -> _Span:
        """Its cells of these areas."""
        begin, end = np.searchsorted(self.areas, [low, high])
        sizes = np.diff(self.starts[begin : end + 1])
        return _Span(first=self.first + int(self.starts[begin]), areas=np.repeat(self.areas[begin:end] - low, sizes))

    def piece(self, area: int, piece: int, n_pieces: int) -> _Span:
        """One of equal parts of its cells of an area."""
        begin, end = self.starts[np.searchsorted(self.areas, [area, area + 1])]
        start = begin + (end - begin) * piece // n_pieces
        stop = begin + (end - begin) * (piece + 1) // n_pieces
        return _Span(first=self.first + int(start), areas=np.zeros(stop - start, dtype=np.int64))


class CellStore:
    """Chunks are added in any order of rows, and read back as partitions of consecutive areas."""

    def __init__(self, p: int, named: tuple[str, ...] = ()) -> None:
        self.p = p
        self.named = named
        self.width = 0  # the values of a cell
        self.rows = 0  # that were added
        self.n_cells = 0  # that they were collapsed to
        self.lowest = np.array(np.inf)  # of each of a cell's values
        self.highest = np.array(-np.inf)
        self.small: Cells | None = None  # all cells, if they are few
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES, prefix="glmmsae-")  # noqa: SIM115
        self._close = weakref.finalize(self, self._file.close)
        self._chunks: list[_Chunk] = []

    def __getstate__(self) -> dict[str, Any]:
        """Workers get a small census whole, and a large one partition by partition."""
        return {"small": self.small}

    def add(self, local: Ints, codes: Ints, values: Floats) -> None:
        """`local` numbers the chunk's areas in their final order, and `codes` names them."""
        self.rows += len(local)
        local, values = collapse(local, values)
        self.lowest = np.minimum(self.lowest, values.min(axis=1, initial=np.inf))
        self.highest = np.maximum(self.highest, values.max(axis=1, initial=-np.inf))
        self._chunks.append(_Chunk(first=self.n_cells, areas=codes, starts=block_starts(local, len(codes))))
        self._file.write(np.ascontiguousarray(values.T).data)
        self.width = len(values)
        self.n_cells += len(local)

    def finish(self, positions: Ints, n_areas: int) -> None:
        """`positions` gives each code's place among the areas."""
        self._chunks = [chunk._replace(areas=positions[chunk.areas]) for chunk in self._chunks]
        self._sizes = np.zeros(n_areas, dtype=np.int64)  # each area's cells
        for chunk in self._chunks:
            self._sizes[chunk.areas] += np.diff(chunk.starts)
        if self.n_cells <= SMALL_CELLS:
            self.small = self._whole_areas(0, n_areas)
            self._close()

    def _whole_areas(self, low: int, high: int) -> Cells:
        return self._read(low, high, [chunk.span(low, high) for chunk in self._chunks])

    def _read(self, low: int, high: int, spans: list[_Span]) -> Cells:
        areas = np.concatenate([span.areas for span in spans])
        rows = np.empty((len(areas), self.width))
        filled = 0
        for span in spans:
            count = len(span.areas)
            if count:
                self._file.seek(span.first * self.width * rows.itemsize)
                self._file.readinto(rows[filled : filled + count].data)
            filled += count
        if len(spans) > 1 and self.n_cells < _WORTH_MERGING * self.rows:
            areas, values = collapse(areas, rows.T)
        else:
            order = np.argsort(areas, kind="stable")
            areas = areas[order]
            values = rows[order].T
        return Cells(low=low, starts=block_starts(areas, high - low), values=floats(values), p=self.p, named=self.named)

    def _ranges(self) -> list[tuple[int, int]]:
        """Runs of areas that fit in a partition. An area that does not is a run by itself."""
        ends = np.cumsum(self._sizes)
        ranges = []
        low = 0
        while low < len(ends):
            cells_before = ends[low] - self._sizes[low]
            high = int(np.searchsorted(ends, cells_before + PARTITION_CELLS, side="right"))
            high = min(max(high, low + 1), low + PARTITION_AREAS)
            ranges.append((low, high))
            low = high
        return ranges

    def _pieces(self, low: int, high: int, whole: Bools | None) -> int:
        """The number of partitions that a run is read in."""
        if whole is not None and whole[low]:
            return 1
        return max(1, math.ceil(self._sizes[low:high].sum() / PARTITION_CELLS))

    def partitions(self, whole: Bools | None = None) -> Iterator[Cells]:
        """An area too large for one partition is split, unless it is to stay `whole`."""
        if self.small is not None:
            yield self.small
            return
        for low, high in self._ranges():
            n_pieces = self._pieces(low, high, whole)
            if n_pieces == 1:
                yield self._whole_areas(low, high)
                continue
            for piece in range(n_pieces):
                yield self._read(low, high, [chunk.piece(low, piece, n_pieces) for chunk in self._chunks])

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
        # Each task's parts are let go as soon as they are joined.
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
    """The partition's first area, and each task's result. For a piece of an area, that is not yet concluded."""
    cells, tasks, is_whole = item
    found = []
    for task in tasks:
        stop_if_abandoned()
        found.append(task.evaluate(cells) if is_whole else task.sums(cells))
    return cells.low, found


def _added(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return [own._make(map(np.add, own, other)) for own, other in zip(first, second, strict=True)]
