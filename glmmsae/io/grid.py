"""A grid of text cells, from a delimited file or a sheet, to a frame."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from glmmsae.errors import DataWarning, DroppedRowsWarning, InputError, warn
from glmmsae.io.dialect import Row, column_names, header_position
from glmmsae.io.text_columns import ColumnReader, decimal_mark, looks_numeric


@dataclass(frozen=True)
class Options:
    labels: Collection[str] | None = None
    columns: Collection[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def _without_notes(body: list[tuple[int, Row]], width: int, name: str) -> list[tuple[int, Row]]:
    """Drops sentences under the table, and points out a row of totals."""
    while body and width > 1:
        line, row = body[-1]
        cells = [cell.strip() for cell in row if cell.strip()]
        apart = len(body) > 1 and line > body[-2][0] + 1
        is_prose = not looks_numeric(cells[0]) and (apart or re.search(r"[:#*`]|\s.*\s", cells[0]) is not None)
        if not is_prose or not (len(cells) == 1 or (len(row) < width and ":" in cells[0])):
            if re.fullmatch(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal):?", cells[0], re.IGNORECASE):
                warn(
                    f"Line {line} of {name} starts with {cells[0]!r}. If it is a row of totals, remove it.", DataWarning
                )
            break
        warn(f"Line {line} of {name} was taken for a note and left out: {cells[0][:60]!r}.", DroppedRowsWarning)
        body.pop()
    return body


def frame_from_grid(rows: Sequence[Row], name: str, delimiter: str | None, options: Options) -> pd.DataFrame:
    at = header_position(rows, name)
    names = column_names(rows[at], rows[at + 1 : at + 201], name)
    width = len(names)
    body = [(line, row) for line, row in enumerate(rows[at + 1 :], at + 2) if "".join(row).strip() and row != rows[at]]
    cells = []
    for line, row in _without_notes(body, width, name):
        if len(row) != width and "".join(row[width:]).strip():
            raise InputError(
                f"Line {line} of {name} has {len(row)} fields, but the header has {width}. "
                f"Look for a {delimiter!r} inside a "
                "value that is not quoted, such as a decimal comma."
            )
        if len(row) < width and any("\n" in cell for cell in row):
            raise InputError(f"Line {line} of {name} has a quotation mark that is not closed.")
        cells.append(row if len(row) == width else [*row, *[""] * width][:width])
    columns = list(zip(*cells, strict=True)) if cells else [()] * width
    names = [
        item or f"Unnamed: {j}" * any(cell.strip() for cell in column)
        for j, (item, column) in enumerate(zip(names, columns, strict=True))
    ]
    reader = ColumnReader(
        name, options.decimal or decimal_mark(columns), delimiter, options.labels, options.decimal is not None
    )
    wanted = [item for item in names if item and (options.columns is None or item in options.columns)]
    if options.columns is not None and not set(options.columns) <= set(names):
        # Whoever asked will name the missing column, and can suggest one only if it sees them all.
        return pd.DataFrame(
            {
                item: reader.read(item, column) if item in wanted else column
                for item, column in zip(names, columns, strict=True)
                if item
            }
        )
    return pd.DataFrame(
        {item: reader.read(item, columns[names.index(item)]) for item in wanted}, index=pd.RangeIndex(len(cells))
    )
