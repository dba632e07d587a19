"""Reads Parquet files and folders in chunks."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from glmmsae.errors import InputError, listing, optional_module, suggestion
from glmmsae.io.formats import format_of
from glmmsae.io.text_columns import ColumnReader


def require_columns(wanted: Iterable[str], present: Collection[str], name: str) -> None:
    if absent := [column for column in wanted if column not in present]:
        raise InputError(f"There is no column {absent[0]!r} in {name}. {suggestion(absent[0], present)}")


def regrouped(batches: Iterable[Any], rows: int) -> Iterator[pd.DataFrame]:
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


def parquet_chunks(
    path: Path, columns: list[str] | None, text: Collection[str], rows: int, optional: Collection[str] = ()
) -> Iterator[pd.DataFrame]:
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
                wanted = wanted + [name for name in optional if name in stored or name in typed]
                require_columns(wanted, [*stored, *typed], file.name)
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

    return regrouped(batches(), rows)
