"""Reads a census file in chunks, and only the columns that are needed."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from glmmsae.errors import InputError, listing, optional_module, suggestion
from glmmsae.io.cells import MISSING, ColumnReader, decimal_mark
from glmmsae.io.dialect import column_names, decode, delimiter_of, encoding_of, header_position, split_rows
from glmmsae.io.reading import format_of, read_table

WHOLE_FILE_BYTES = 4 << 20  # smaller text files are read at once, which needs no pyarrow
_SNIFFED_BYTES = 1 << 20


def read_chunks(
    path: Any, columns: list[str], labels: Collection[str], text: Collection[str], rows: int
) -> Iterator[pd.DataFrame]:
    """`labels` name areas or units, and `text` are the other columns that are not numbers."""
    file = Path(path)
    kind = format_of(file)
    if kind != "parquet" and (kind != "text" or file.stat().st_size <= WHOLE_FILE_BYTES):
        frame = read_table(file, labels=[*labels, *text] if kind == "text" else labels, columns=columns)
        yield from (frame.iloc[low : low + rows] for low in range(0, len(frame), rows))
        return
    arrow = optional_module("pyarrow", "parquet", "Streaming a census file")
    try:
        yield from (parquet_chunks if kind == "parquet" else _text_chunks)(file, columns, [*labels, *text], rows)
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{file.name} cannot be read: {' '.join(str(error).split())}") from error


def _require_columns(wanted: Iterable[str], present: Collection[str], name: str) -> None:
    if absent := [column for column in wanted if column not in present]:
        raise InputError(f"There is no column {absent[0]!r} in {name}. {suggestion(absent[0], present)}")


def _regrouped(batches: Iterable[Any], rows: int) -> Iterator[pd.DataFrame]:
    """Frames of about `rows` rows, numbered through the whole file."""
    import pyarrow

    waiting: list[Any] = []
    done = 0

    def flush() -> pd.DataFrame:
        table = pyarrow.concat_tables(waiting, promote_options="permissive")
        waiting.clear()
        return table.to_pandas(ignore_metadata=True).set_axis(pd.RangeIndex(done, done + len(table)))

    for batch in batches:
        if waiting and sum(map(len, waiting)) + len(batch) > rows:
            yield (frame := flush())
            done += len(frame)
        waiting.append(pyarrow.table(batch))
    if waiting:
        yield flush()


def _parquet_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    visible = [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(path).parts)
    ]
    # Skipping a stray file could lose part of the census.
    if others := [file.name for file in visible if format_of(file) != "parquet"]:
        raise InputError(f"The folder {path.name} must hold only Parquet files, but has {listing(others, 5)}.")
    if not visible:
        raise InputError(f"The folder {path.name} has no Parquet files.")
    return visible


def parquet_chunks(path: Path, columns: list[str] | None, text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
    """Folders named key=value give a column, as Spark and pyarrow write them."""
    parquet, arrow = (optional_module(name, "parquet", "Reading Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    files = _parquet_files(path)
    folders = [file.relative_to(path).parent.parts for file in files]
    keys = [
        {key: unquote(value) for key, sign, value in (part.partition("=") for part in own) if sign} for own in folders
    ]
    reader = ColumnReader(path.name, ".", None, text)
    typed = {
        name: arrow.array(
            reader.read(name, [own.get(name, "").replace("__HIVE_DEFAULT_PARTITION__", "") for own in keys]),
            from_pandas=True,
        )
        for name in keys[0]
    }

    def batches() -> Iterator[Any]:
        for at, file in enumerate(files):
            with parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False) as source:
                stored = [name for name in source.schema_arrow.names if not name.startswith("__index_level_")]
                wanted = list(dict.fromkeys([*stored, *typed])) if columns is None else columns
                _require_columns(wanted, [*stored, *typed], file.name)
                own = [name for name in wanted if name in stored]
                empty = [source.schema_arrow.empty_table().select(own)] * (
                    source.metadata.num_rows == 0 and len(files) == 1
                )
                for batch in empty or source.iter_batches(min(rows, 1 << 16), columns=own):
                    yield arrow.table(
                        {
                            name: batch[name] if name in stored else arrow.repeat(typed[name][at], len(batch))
                            for name in wanted
                        }
                    )

    return _regrouped(batches(), rows)


def _text_chunks(file: Path, columns: list[str], text: Collection[str], rows: int) -> Iterator[pd.DataFrame]:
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
    _require_columns(columns, names, file.name)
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

    return _regrouped(batches(), rows)
