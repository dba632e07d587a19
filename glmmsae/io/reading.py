"""`read_table`: every supported file format to a frame."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from glmmsae.arguments import FilePath
from glmmsae.errors import DataWarning, InputError, listing, optional_module, require_choice, warn
from glmmsae.io.delimited import read_delimited
from glmmsae.io.formats import format_of
from glmmsae.io.grid import Grid, Options
from glmmsae.io.labels import label_text
from glmmsae.io.parquet import parquet_frames
from glmmsae.io.r_data import RFile
from glmmsae.io.value_labels import apply_value_labels


def read_table(
    path: FilePath,
    *,
    labels: Collection[str] | None = None,
    columns: Collection[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, .rds or .rda file.

    Parameters
    ----------
    path
        A file, or a folder of Parquet files.
    labels
        The columns of area codes, where "NA" is a label. In other text columns it is then missing. A labelled column
        is shown by its codes if it is listed here, and otherwise by its names; either way it answers to both.
    columns
        The only columns to read.
    encoding, delimiter, decimal
        They override what is detected.
    sheet
        A workbook's sheet, or an object in an .rda file.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("areas.csv").write_text("area;rate\\n01;0,25\\n02;0,5\\n")
    >>> gs.read_table("areas.csv").to_dict("list")
    {'area': ['01', '02'], 'rate': [0.25, 0.5]}
    """
    labels, columns = ([given] if isinstance(given, str) else given for given in (labels, columns))
    options = Options(
        labels=labels, columns=columns, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet
    )
    return read_whole(path, options)


def read_whole(path: FilePath, options: Options) -> pd.DataFrame:
    frames = list(read_chunks(path, options, 1 << 40))
    if not frames:
        raise InputError(f"{Path(path).name} has no rows.")
    return frames[0] if len(frames) == 1 else _stacked(frames)


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Parts of a folder, where a label may be a number in one and text in another."""
    mixed = [
        name for name in frames[0] if len({frame[name].dtype.kind == "O" for frame in frames if name in frame}) > 1
    ]
    texts = [
        {name: frame[name].astype(object).map(label_text, na_action="ignore") for name in mixed if name in frame}
        for frame in frames
    ]
    return pd.concat([frame.assign(**own) for frame, own in zip(frames, texts, strict=True)])


def checked_options(path: FilePath, options: Options) -> Options:
    file = Path(path)
    if not file.exists():
        raise InputError(f"The file {str(file)!r} does not exist.")
    if options.decimal is not None:
        require_choice("decimal", options.decimal, (".", ","))
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'):
        raise InputError(f"delimiter must be one character; got {delimiter!r}.")
    if file.is_file() and options.sheet is not None and format_of(file) not in ("excel", "r"):
        raise InputError(f"sheet= is for a workbook or an .rda file, and {file.name} is neither.")
    return replace(options, delimiter=delimiter)


def read_chunks(path: FilePath, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    """Frames of about `rows` rows. Text and Parquet files are streamed, and the other formats read whole."""
    file, options = Path(path), checked_options(path, options)
    try:
        for frame in _READERS[format_of(file)](file, options, rows):
            yield from (
                (frame.iloc[low : low + rows] for low in range(0, len(frame), rows))
                if len(frame) > 2 * rows
                else [frame]
            )
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{file.name} cannot be read: {' '.join(str(error).split()) or type(error).__name__}"
        ) from error


def _text(file: Path, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    grid, cells = read_delimited(file, options)
    return grid.frames(cells, rows)


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a thousands separator.
        return (
            str(int(value))
            if value.is_integer() and abs(value) < 1e15
            else repr(value) + "e0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
        )
    return str(value)


def _only(candidates: list[str], everything: list[str], options: Options, file: Path, kind: str) -> str:
    if options.sheet is not None:
        require_choice("sheet", options.sheet, everything)
        return options.sheet
    if len(candidates) != 1:
        raise InputError(
            f"{file.name} has {len(candidates)} {kind} ({listing(candidates or everything)}). "
            "Choose one with sheet=, or --sheet."
        )
    return candidates[0]


def _excel(file: Path, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    with file.open("rb") as stream:
        book = optional_module("python_calamine", "excel", "Reading Excel").CalamineWorkbook.from_filelike(stream)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tables = [name for name, sheet in sheets.items() if sheet.height > 1 and (sheet.width > 1 or len(sheets) == 1)]
    tables = tables[:1] if tables == ["estimates", "method"] else tables  # a result's own workbook
    sheet = sheets[_only(tables, list(sheets), options, file, "sheets with a table")]
    cells = [[_cell_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    grid = Grid(cells[:2000], file.name, None, options)
    return grid.frames([grid.cells(list(enumerate(cells, 1))[grid.header_row + 1 :], True)], rows)


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    """Statistical packages pad text, and write a missing string as an empty one."""
    for name, column in frame.items():
        if (
            not isinstance(column.dtype, pd.CategoricalDtype)
            and pd.api.types.infer_dtype(column, skipna=True) == "string"
        ):
            stripped = column.str.strip()
            frame[name] = stripped.mask(stripped.fillna("") == "")
    return frame


def _statistical(file: Path, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    library, suffix = (
        optional_module("pyreadstat", "stats", "Reading Stata, SPSS and SAS files"),
        file.suffix.lower()[1:],
    )
    read = partial(
        getattr(library, "read_" + {"zsav": "sav", "xpt": "xport"}.get(suffix, suffix)),
        str(file),
        **({"encoding": options.encoding} if options.encoding else {}),
    )
    names = read(metadataonly=True)[1].column_names
    chosen = options.chosen(names, file.name)
    asked = options.columns is not None and (options.is_census or set(options.columns) <= set(names))
    try:
        frame, meta = read(usecols=chosen)
    except (OverflowError, ValueError):
        if asked:
            raise
        frame, meta = read(usecols=chosen, disable_datetime_conversion=True)
        warn(
            f"{file.name} has a date that is out of range, so its dates are read as the numbers it holds.", DataWarning
        )
    yield apply_value_labels(_trimmed(frame), meta.variable_value_labels, _areas(options), file.name)


def _areas(options: Options) -> list[str]:
    return [*(options.labels or ()), *filter(None, [options.identifier])]


def _r_data(file: Path, options: Options, rows: int) -> Iterator[pd.DataFrame]:
    found = RFile(file, options.encoding)
    frame, labels = found.read(
        _only(list(found.frames), list(found.frames), options, file, "data frames"), options, file.name
    )
    yield apply_value_labels(frame, labels, _areas(options), file.name)


_READERS: dict[str, Callable[[Path, Options, int], Iterator[pd.DataFrame]]] = {
    "text": _text,
    "excel": _excel,
    "parquet": parquet_frames,
    "statistical": _statistical,
    "r": _r_data,
}
