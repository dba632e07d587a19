"""Reads a census file in chunks, and only the columns that are needed."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from glmmsae.errors import InputError, optional_module
from glmmsae.io.dialect import column_names, decode, delimiter_of, encoding_of, header_position, split_rows
from glmmsae.io.formats import format_of
from glmmsae.io.parquet import parquet_chunks, regrouped, require_columns
from glmmsae.io.reading import read_table
from glmmsae.io.text_columns import MISSING, ColumnReader, decimal_mark

WHOLE_FILE_BYTES = 4 << 20  # smaller text files are read at once, which needs no pyarrow
_SNIFFED_BYTES = 1 << 20


def read_chunks(
    path: Any,
    columns: list[str],
    labels: Collection[str],
    text: Collection[str],
    rows: int,
    optional: Collection[str] = (),
) -> Iterator[pd.DataFrame]:
    file = Path(path)
    kind = format_of(file)
    if kind != "parquet" and (kind != "text" or file.stat().st_size <= WHOLE_FILE_BYTES):
        frame = read_table(
            file, labels=[*labels, *text] if kind == "text" else labels, columns=None if optional else columns
        )
        yield from (frame.iloc[low : low + rows] for low in range(0, len(frame), rows))
        return
    arrow = optional_module("pyarrow", "parquet", "Streaming a census file")
    try:
        yield from (parquet_chunks if kind == "parquet" else _text_chunks)(
            file, columns, [*labels, *text], rows, optional
        )
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{file.name} cannot be read: {' '.join(str(error).split())}") from error


def _text_chunks(
    file: Path, columns: list[str], text: Collection[str], rows: int, optional: Collection[str]
) -> Iterator[pd.DataFrame]:
    import pyarrow
    from pyarrow import compute, csv

    with pyarrow.input_stream(file) as stream:
        start = stream.read(_SNIFFED_BYTES)
    encoding = encoding_of(start, file.name)
    sample = decode(start, encoding, file.name, partial=True)
    delimiter = delimiter_of(sample, file.name)
    grid = split_rows(sample, delimiter, file.name, 2000)[:-1]
    at = header_position(grid, file.name)
    names = [name or f"Unnamed: {j}" for j, name in enumerate(column_names(grid[at], grid[at + 1 :], file.name))]
    require_columns(columns, names, file.name)
    columns = columns + [name for name in optional if name in names]
    mark = decimal_mark(zip(*(row for row in grid[at + 1 :] if len(row) == len(names)), strict=True))
    reader = ColumnReader(file.name, mark, delimiter, ())
    source = csv.open_csv(
        file,
        csv.ReadOptions(
            encoding="utf8" if encoding.startswith("utf-8") else encoding, skip_rows=at + 1, column_names=names
        ),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: "error" if row.text.strip(delimiter + " \t") else "skip",
        ),
        csv.ConvertOptions(include_columns=columns, column_types=dict.fromkeys(columns, pyarrow.string())),
    )
    absent = {True: pyarrow.array(MISSING - {"NA"}), False: pyarrow.array(MISSING)}

    def convert(name: str, cells: Any) -> Any:
        values = compute.if_else(compute.is_in(cells, absent[name in text]), None, cells)
        if name in text:
            return values
        if (mark or ("," if delimiter == ";" else ".")) == "." or not compute.any(
            compute.match_substring(cells, ".")
        ).as_py():
            try:
                return compute.cast(
                    compute.replace_substring(values, ",", ".") if mark == "," else values, pyarrow.float64()
                )
            except pyarrow.ArrowInvalid:
                pass
        # Logicals, thousands separators and stray words take the slower, careful route.
        found = pd.Series(reader.read(name, cells.to_pylist()))
        if found.dtype.kind not in "iufb":
            raise InputError(f"Column {name!r} of {file.name} must hold numbers, as it does in the sample.")
        return pyarrow.array(found if found.dtype.kind == "b" else found.astype(float), from_pandas=True)

    def batches() -> Iterator[Any]:
        for batch in source:
            table = pyarrow.table({name: compute.utf8_trim_whitespace(batch[name]) for name in columns})
            filled = compute.not_equal(table[columns[0]], "")
            for name in columns[1:]:
                filled = compute.or_(filled, compute.not_equal(table[name], ""))
            table = table.filter(filled)
            yield pyarrow.table({name: convert(name, table[name]) for name in columns})

    return regrouped(batches(), rows)
