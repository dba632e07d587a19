"""Rows of text cells, from a delimited file or a sheet, to the table's columns."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, DroppedRowsWarning, InputError, suggestion, warn
from glmmsae.io.dialect import SAMPLE_ROWS, Decoder, Row, column_names, header_position
from glmmsae.io.text_columns import ColumnReader, decimal_mark, looks_numeric
from glmmsae.runtime.arrays import Ints

Record = tuple[int, Row]  # with the number of its first line


@dataclass(frozen=True, kw_only=True)
class Options:
    labels: Collection[str] | None = None
    columns: Collection[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    # A census's columns have known roles: those that are neither labels, text nor identifiers hold numbers.
    is_census: bool = False
    text: Collection[str] = ()
    identifier: str | None = None
    optional: Collection[str] = ()

    def chosen(self, present: Collection[str], name: str) -> list[str]:
        """In the file's order. Only a census must have all that is asked for: otherwise a missing one brings all of the
        file's columns, so that whoever asked can name it and suggest another."""
        absent = [column for column in self.columns or () if column not in present]
        if absent and self.is_census:
            raise InputError(f"There is no column {absent[0]!r} in {name}. {suggestion(absent[0], present)}")
        wanted = None if absent or self.columns is None else {*self.columns, *self.optional}
        return [column for column in present if wanted is None or column in wanted]


@dataclass(frozen=True)
class Cells:
    columns: dict[str, Any]  # sequences of text, or Arrow arrays
    lines: Ints


def _is_filled(row: Row) -> bool:
    return bool(row) and bool(row[0].strip() or "".join(row).strip())


class Grid:
    """What the first rows say of the table."""

    def __init__(self, start: Sequence[Row], name: str, delimiter: str | None, options: Options) -> None:
        self.name, self.delimiter, self.options = name, delimiter, options
        self.header_row = at = header_position(start, name)
        self.decoder, self.header, body = Decoder(name, options.encoding), _bare(start[at]), start[at + 1 :]
        names = column_names(start[at], body, name)
        self.width, self.unnamed = len(names), {f"Unnamed: {j}" for j, own in enumerate(names) if not own}
        self.trailing = sum(len(row) == self.width + 1 for row in body[:SAMPLE_ROWS]) > len(body[:SAMPLE_ROWS]) / 2
        spelled = [self.decoder.guess(own) or f"Unnamed: {j}" for j, own in enumerate(names)]
        chosen = set(options.chosen(spelled, name))
        self.asked = chosen if options.columns is None else chosen & {*options.columns, *options.optional}
        self.places: dict[str, int] = {}
        for j, own in enumerate(spelled):
            if own in self.places and own in self.asked:
                raise InputError(
                    f"The header of {name} has {own!r} more than once. Rename one, or add a header if there is none."
                )
            if own in chosen:
                self.places[own] = j
            if own in self.asked:
                self.decoder.text(names[j], at + 1)
        rows = [row for row in body if len(row) >= self.width]
        mark = options.decimal or decimal_mark(zip(*rows, strict=False))
        self.reader = ColumnReader(name, mark, delimiter, options.labels, options.decimal is not None)

    def _without_notes(self, body: list[Record]) -> list[Record]:
        """Drops sentences under the table, and points out a row of totals."""
        while body and self.width > 1:
            line, row = body[-1]
            cells = [self.decoder.guess(cell.strip()) for cell in row if cell.strip()]
            apart = len(body) > 1 and line > body[-2][0] + 1 + sum(cell.count("\n") for cell in body[-2][1])
            is_prose = not looks_numeric(cells[0]) and (apart or re.search(r"[:#*`]|\s.*\s", cells[0]) is not None)
            if not is_prose or not (len(cells) == 1 or (len(row) < self.width and ":" in cells[0])):
                if re.fullmatch(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal):?", cells[0], re.IGNORECASE):
                    warn(
                        f"Line {line} of {self.name} starts with {cells[0]!r}. If it is a row of totals, remove it.",
                        DataWarning,
                    )
                break
            warn(
                f"Line {line} of {self.name} was taken for a note and left out: {cells[0][:60]!r}.", DroppedRowsWarning
            )
            body.pop()
        return body

    def cells(self, records: Iterable[Record], is_last: bool) -> Cells:
        width, second = self.width, min(1, len(self.header) - 1)
        body = [
            (line, row)
            for line, row in records
            if _is_filled(row)
            and not (len(row) > second and self.header[second] in row[second] and _bare(row) == self.header)
        ]
        for line, row in (body := self._without_notes(body) if is_last else body):
            if len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"Line {line} of {self.name} has {len(row)} fields, but the header has {width}. Look for a "
                    f"{self.delimiter!r} inside a value that is not quoted, such as a decimal comma."
                )
        lines = np.array([line for line, _ in body], dtype=np.int64)
        columns = {name: [row[j] if j < len(row) else "" for _, row in body] for name, j in self.places.items()}
        return Cells(
            {name: self.decoder.column(own, lines) if name in self.asked else own for name, own in columns.items()},
            lines,
        )

    def _frame(self, parts: list[Cells], first: int) -> pd.DataFrame:
        options, columns = self.options, {}
        for name in self.places:
            cells = _joined([part.columns[name] for part in parts])
            if name not in self.asked:
                columns[name] = np.asarray(cells, dtype=object)
            elif options.is_census:
                is_label = name in (options.labels or ())
                role = (
                    "id"
                    if name == options.identifier
                    else "label"
                    if is_label
                    else "text"
                    if name in options.text
                    else "number"
                )
                columns[name] = self.reader.read_as(role, name, cells, first)
            elif name not in self.unnamed or any(cell.strip() for cell in np.asarray(cells, dtype=object)):
                columns[name] = self.reader.read(name, cells)
        return pd.DataFrame(
            columns, index=pd.RangeIndex(first, first + sum(len(part.lines) for part in parts)), copy=False
        )

    def frames(self, parts: Iterable[Cells], rows: int) -> Iterator[pd.DataFrame]:
        """Of about `rows` rows, numbered through the whole file."""
        waiting: list[Cells] = []
        done = 0
        for part in parts:
            if 0 < (count := sum(len(own.lines) for own in waiting)) > rows - len(part.lines) and len(part.lines):
                yield self._frame(waiting, done)
                waiting, done = [], done + count
            waiting.append(part)
        yield self._frame(waiting, done)


def _bare(row: Row) -> list[str]:
    cells = [cell.strip().strip('\ufeff"') for cell in row]
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=1)]


def _joined(parts: list[Any]) -> Any:
    if all(isinstance(part, list) for part in parts):
        return [cell for part in parts for cell in part]
    import pyarrow

    own = (
        [pyarrow.array([cell.strip() for cell in part], pyarrow.string())] if isinstance(part, list) else part.chunks
        for part in parts
    )
    return pyarrow.chunked_array([chunk for chunks in own for chunk in chunks])
