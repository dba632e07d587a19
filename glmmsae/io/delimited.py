"""Splits a text table into columns of cells, a block at a time.

Python's csv module decides what a row is. A block in which every line is plainly one full row goes to pyarrow instead,
if that is installed, which gives the same cells faster.
"""

import csv
import importlib.util
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glmmsae.errors import InputError
from glmmsae.io.dialect import SAMPLE_ROWS, delimiter_of
from glmmsae.io.grid import Cells, Grid, Options, Record
from glmmsae.io.text_blocks import TAIL_BYTES, blocks_of
from glmmsae.io.text_columns import looks_numeric

_LONGEST_FIELD, _SAMPLE_BYTES, _WORTH_ARROW = 64 << 20, 1 << 20, 200_000
_END = "\x1e\x1e"


def _looks_like(line: str, first: list[str], delimiter: str) -> bool:
    """Whether a line inside quotes is really another row like `first`."""
    cells = line.split(delimiter)
    numeric = [j for j, cell in enumerate(first[:-1][:50]) if looks_numeric(cell.strip(' "'))]
    agree = sum(looks_numeric(cells[j].strip(' "')) for j in numeric if j < len(cells))
    return len(cells) >= len(first) > 1 and 2 * agree > len(numeric) - (not numeric)


class _Splitter:
    """Keeps a record whose quotes are still open for the next block."""

    def __init__(self, name: str, delimiter: str) -> None:
        self.name, self.delimiter, self.line, self.open = name, delimiter, 1, ""
        self.width: int | None = None
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))

    def _stray(self, line: int) -> InputError:
        return InputError(f"Line {line} of {self.name} has a quotation mark that is not closed. Remove or double it.")

    def _check(self, lines: list[str], row: list[str], number: int) -> None:
        first, width = lines[0].split(self.delimiter), self.width or 0
        swallowed = (
            len(lines) > 1
            and len(first) >= width
            and any(_looks_like(line, first[:width], self.delimiter) for line in lines[1:20])
        )
        if width and (swallowed or (len(row) < width and (len(lines) > 1 or len(first) == width > len(row) > 1))):
            raise self._stray(number)

    def records(self, block: bytes, is_last: bool) -> Sequence[Record]:
        lines = (self.open + block.decode("utf-8", "surrogateescape")).split("\n")
        lines = [line + "\n" for line in (lines if lines[-1] else lines[:-1])]
        reader, found, done = csv.reader([*lines, _END], delimiter=self.delimiter, skipinitialspace=True), [], 0
        try:
            for row in reader:
                if reader.line_num > len(lines):
                    break
                if reader.line_num > done + 1 or (len(row) != self.width and '"' in lines[done]):
                    self._check(lines[done : reader.line_num], row, self.line + done)
                found.append((self.line + done, row))
                done = reader.line_num
        except csv.Error:
            raise self._stray(self.line + done) from None
        self.line, self.open = self.line + done, "".join(lines[done:])
        if self.open and is_last:
            raise self._stray(self.line)
        if self.open:
            self._check(lines[done:], [""] * (self.width or 0), self.line)
        return found


def _plain_cells(block: bytes, grid: Grid, splitter: _Splitter, header: bytes) -> Cells | None:
    """None unless each line is one full row."""
    delimiter, quoted = splitter.delimiter, b'"' in block
    if splitter.open or not grid.places or not delimiter.isascii() or delimiter == " " or len(block) < _WORTH_ARROW:
        return None
    if quoted and (b' "' in block or block[block.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2):
        return None
    if importlib.util.find_spec("pyarrow") is None:
        return None
    import pyarrow
    from pyarrow import compute, csv

    names = [str(j) for j in range(grid.width + grid.trailing)]
    wanted = [names[j] for j in [*grid.places.values(), *[grid.width] * grid.trailing]]
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(block),
            csv.ReadOptions(column_names=names, block_size=len(block) + 1 if quoted else 1 << 20),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quoted),
            csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pyarrow.string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    columns = [compute.utf8_trim_whitespace(table[name]) for name in wanted]
    if (quoted and len(table) != block.count(b"\n")) or (grid.trailing and compute.max(columns.pop()).as_py()):
        return None
    # A row of empty cells, or the header again, shows in the first column.
    first = next(iter(grid.places))
    suspects = compute.is_in(
        columns[0], pyarrow.array(["", first, "\ufeff" + first, header.decode("utf-8", "replace")])
    )
    if compute.any(suspects).as_py():
        rows = zip(*(column.filter(suspects).to_pylist() for column in columns), strict=True)
        if any(row[0] or not any(row) for row in rows):
            return None
    if not block.isascii() and not all(compute.all(compute.string_is_ascii(own)).as_py() for own in columns):
        grid.decoder.note_utf8()
    lines, splitter.line = np.arange(splitter.line, splitter.line + len(table)), splitter.line + len(table)
    return Cells(dict(zip(grid.places, columns, strict=True)), lines)


def read_delimited(file: Path, options: Options) -> tuple[Grid, Iterator[Cells]]:
    blocks, start, is_last = blocks_of(file, options.encoding), b"", False
    while not is_last and len(start) < _SAMPLE_BYTES:
        block, is_last = next(blocks)
        start += block
    sample = start[: start.find(b"\n", _SAMPLE_BYTES) + 1 or None].decode("utf-8", "surrogateescape")
    splitter = _Splitter(file.name, options.delimiter or delimiter_of(sample, file.name))
    reader: Any = csv.reader(io.StringIO(sample, newline="\n"), delimiter=splitter.delimiter, skipinitialspace=True)
    rows = [(row, reader.line_num) for row in itertools.islice(reader, 10 * SAMPLE_ROWS)]
    grid = Grid([row for row, _ in rows], file.name, splitter.delimiter, options)
    skipped = rows[grid.header_row][1]
    if any(cell.count("\n") > 3 and cell.count(splitter.delimiter) > 3 for cell in rows[grid.header_row][0]):
        raise splitter._stray(rows[grid.header_row - 1][1] + 1 if grid.header_row else 1)
    splitter.line, splitter.width = skipped + 1, grid.width
    body = b"".join(start.split(b"\n", skipped)[skipped:])
    header = rows[grid.header_row][0][min(next(iter(grid.places.values()), 0), len(rows[grid.header_row][0]) - 1)]

    def cells() -> Iterator[Cells]:
        for block, last in itertools.chain(_with_short_tail(body, is_last), blocks):
            plain = (
                None
                if last or grid.asked < set(grid.places)
                else _plain_cells(block, grid, splitter, header.encode("utf-8", "surrogateescape"))
            )
            yield plain or grid.cells(splitter.records(block, last), last)

    return grid, cells()


def _with_short_tail(body: bytes, is_last: bool) -> list[tuple[bytes, bool]]:
    """The last block is always split with care, so it should be short."""
    cut = body.rfind(b"\n", 0, -TAIL_BYTES) + 1 if is_last else 0
    return [(body[:cut], False)] * bool(cut) + [(body[cut:], is_last)]
