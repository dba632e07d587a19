"""Writes tables whole or not at all, with labels that a spreadsheet cannot run."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.arguments import Data, FilePath
from glmmsae.errors import InputError, listing, optional_module
from glmmsae.io.frames import as_frame
from glmmsae.io.labels import Code
from glmmsae.io.text_columns import FORMULA_START, looks_numeric

_EXTRAS = {".csv": None, ".tsv": None, ".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "excel")}
_EXCEL_ROWS = 1_048_575


def check_destination(path: Any) -> Path:
    file = Path(os.path.realpath(path))
    if not file.parent.is_dir() or (file.exists() and not file.is_file()) or not os.access(file.parent, os.W_OK):
        raise InputError(
            f"{os.fspath(path)!r} cannot be written: its folder is missing or read-only, or it is not a regular file."
        )
    return file


def check_table_destination(path: Any) -> str:
    """The format's extension. Call it before long work, so that a mistake shows at once."""
    suffix = Path(path).suffix.lower()
    if suffix not in _EXTRAS:
        raise InputError(f"{os.fspath(path)!r} needs one of the extensions {listing(_EXTRAS)}.")
    check_destination(path)
    if extra := _EXTRAS[suffix]:
        optional_module(*extra, f"Writing {suffix} files")
    return suffix


@contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place only if the block succeeds."""
    file = check_destination(path)
    temporary = file.with_name(f".{uuid.uuid4().hex}{file.suffix}")
    try:
        yield temporary
        if file.exists():
            shutil.copymode(file, temporary)
        os.replace(temporary, file)
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be written: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)


def _escaped(value: Any) -> Any:
    risky = isinstance(value, str) and value[:1] in tuple(FORMULA_START) and not looks_numeric(value)
    return "'" + value if risky else value


def delimited_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    """A label that a spreadsheet would run gets a leading apostrophe, which `read_table` removes."""
    safe = table.apply(lambda column: column if column.dtype.kind in "iufb" else column.astype(object).map(_escaped))
    return safe.rename(columns=_escaped).to_csv(index=False, sep=delimiter, lineterminator="\n")


def _write_excel(table: pd.DataFrame, path: Path, notes: Sequence[tuple[str, str]]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _EXCEL_ROWS:
        raise InputError(
            f"An Excel sheet holds {_EXCEL_ROWS:,} rows, and the table has {len(table):,}. Write CSV or Parquet."
        )
    for value in (*table.columns, *table.select_dtypes(exclude="number").to_numpy().ravel()):
        if ILLEGAL_CHARACTERS_RE.search(str(value)):
            raise InputError(
                f"The label {value!r} has a control character, which Excel cannot hold. Write CSV or Parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("estimates")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # Excel keeps 15 digits, so longer codes go in as text.
        value = int(value) if isinstance(value, Code) else value
        largest = np.inf if isinstance(value, float) else 1e15
        if isinstance(value, int | float | np.number | np.bool_) and abs(float(value)) < largest:
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    for row in (table.columns, *table.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    if notes:
        sheet = book.create_sheet("method")
        sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 14, 120
        for note in notes:
            sheet.append([cell(ILLEGAL_CHARACTERS_RE.sub(" ", text)[:32_000]) for text in note])
    book.save(path)


def write_table(table: Data, path: FilePath) -> None:
    """Write a table, whole or not at all. Labels stay text, whatever a spreadsheet would make of them.

    Parameters
    ----------
    table
        Any frame.
    path
        Its extension picks the format: .csv, .tsv, .parquet or .xlsx.

    Examples
    --------
    >>> gs.write_table({"area": ["=1+1"], "rate": [0.25]}, "areas.csv")
    >>> gs.read_table("areas.csv")["area"].tolist()
    ['=1+1']
    """
    write_with_notes(as_frame(table, "table"), path, ())


def write_with_notes(frame: pd.DataFrame, path: FilePath, notes: Sequence[tuple[str, str]]) -> None:
    """A workbook gets the notes, each a heading and a text, as a second sheet."""
    suffix = check_table_destination(path)
    with replacing(path) as temporary:
        if suffix == ".parquet":
            mixed = [name for name, column in frame.items() if pd.api.types.infer_dtype(column).startswith("mixed")]
            frame.astype(dict.fromkeys(mixed, str)).to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_excel(frame, temporary, notes)
        else:
            temporary.write_text(delimited_text(frame, "," if suffix == ".csv" else "\t"), encoding="utf-8", newline="")
