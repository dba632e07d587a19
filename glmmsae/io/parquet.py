"""Reads Parquet files and folders in chunks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from glmmsae.errors import InputError, listing, optional_module
from glmmsae.io.formats import format_of
from glmmsae.io.frames import from_arrow
from glmmsae.io.grid import Options
from glmmsae.io.text_columns import ColumnReader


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


def parquet_frames(path: Path, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    """Folders named key=value give a column, as Spark and pyarrow write them. Parts may differ in their types."""
    parquet, arrow = (optional_module(name, "parquet", "Reading Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    files = _parquet_files(path)
    folders = [file.relative_to(path).parent.parts for file in files]
    keys = [
        {key: unquote(value) for key, sign, value in (part.partition("=") for part in own) if sign} for own in folders
    ]
    reader = ColumnReader(path.name, ".", None, [*(options.labels or ()), *options.text])
    typed = {
        name: arrow.array(
            reader.read(name, [own.get(name, "").replace("__HIVE_DEFAULT_PARTITION__", "") for own in keys]),
            from_pandas=True,
        )
        for name in keys[0]
    }

    waiting: list[Any] = []
    done = 0

    def flush() -> pd.DataFrame:
        table = arrow.concat_tables(waiting)
        waiting.clear()
        columns = {name: from_arrow(table[name]) for name in table.column_names}
        return pd.DataFrame(columns, index=pd.RangeIndex(done, done + len(table)), copy=False)

    for at, file in enumerate(files):
        with parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False) as source:
            stored = [name for name in source.schema_arrow.names if not name.startswith("__index_level_")]
            wanted = options.chosen(list(dict.fromkeys([*stored, *typed])), file.name)
            own = [name for name in wanted if name in stored]
            empty = [source.schema_arrow.empty_table().select(own)] * (
                source.metadata.num_rows == 0 and len(files) == 1
            )
            for batch in empty or source.iter_batches(min(rows, 1 << 16), columns=own):
                table = arrow.table(
                    {
                        name: batch[name] if name in stored else arrow.repeat(typed[name][at], len(batch))
                        for name in wanted
                    }
                )
                if waiting and (sum(map(len, waiting)) + len(table) > rows or table.schema != waiting[0].schema):
                    yield (frame := flush())
                    done += len(frame)
                waiting.append(table)
    if waiting:
        yield flush()
