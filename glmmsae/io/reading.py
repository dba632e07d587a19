"""`read_table`: every supported file format to a frame."""

import gzip
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from glmmsae.arguments import FilePath
from glmmsae.errors import InputError, listing, optional_module, require_choice
from glmmsae.io.dialect import decode, delimiter_of, encoding_of, split_rows
from glmmsae.io.formats import format_of
from glmmsae.io.grid import Options, frame_from_grid
from glmmsae.io.parquet import parquet_chunks
from glmmsae.runtime.muting import muted_library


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
        The columns of area codes, where "NA" is a label. In other text columns it is then missing.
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
    file = Path(path)
    if not file.exists():
        raise InputError(f"The file {str(file)!r} does not exist.")
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter must be one character; got {delimiter!r}.")
    labels, columns = ([given] if isinstance(given, str) else given for given in (labels, columns))
    options = Options(
        labels=labels, columns=columns, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet
    )
    try:
        frame = _READERS[format_of(file)](file, options)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{file.name} cannot be read: {' '.join(str(error).split()) or type(error).__name__}"
        ) from error
    return (
        frame[[name for name in frame.columns if name in columns]]
        if columns is not None and set(columns) <= set(frame.columns)
        else frame
    )


def _text(file: Path, options: Options) -> pd.DataFrame:
    content = file.read_bytes()
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    text = decode(content, options.encoding or encoding_of(content, file.name), file.name)
    delimiter = options.delimiter or delimiter_of(text, file.name)
    return frame_from_grid(split_rows(text, delimiter, file.name), file.name, delimiter, options)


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


def _excel(file: Path, options: Options) -> pd.DataFrame:
    with file.open("rb") as stream:
        book = optional_module("python_calamine", "excel", "Reading Excel").CalamineWorkbook.from_filelike(stream)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tables = [name for name, sheet in sheets.items() if sheet.height > 1 and (sheet.width > 1 or len(sheets) == 1)]
    rows = sheets[_only(tables, list(sheets), options, file, "sheets with a table")].to_python(skip_empty_area=False)
    return frame_from_grid([[_cell_text(cell) for cell in row] for row in rows], file.name, None, options)


def _parquet(file: Path, options: Options) -> pd.DataFrame:
    chunks = list(parquet_chunks(file, None, options.labels or (), 1 << 40))
    return chunks[0] if len(chunks) == 1 else pd.concat(chunks)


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


def _statistical(file: Path, options: Options) -> pd.DataFrame:
    library = optional_module("pyreadstat", "stats", "Reading Stata, SPSS and SAS files")
    reader = getattr(
        library, "read_" + {"zsav": "sav", "xpt": "xport"}.get(file.suffix.lower()[1:], file.suffix.lower()[1:])
    )
    frame, meta = reader(str(file), **({"encoding": options.encoding} if options.encoding else {}))
    frame = _trimmed(frame)
    for name, words in meta.variable_value_labels.items():
        used = sorted(frame[name].dropna().unique()) if name in frame else []
        # A column with a label for every value is a factor. Area codes stay codes, so that they match a census.
        if used and all(value in words for value in used) and name not in (options.labels or ()):
            names = [words[value] for value in used]
            frame[name] = pd.Categorical(frame[name], used).rename_categories(
                names if len(set(names)) == len(names) else used
            )
    return frame


def _r_data(file: Path, options: Options) -> pd.DataFrame:
    library = optional_module("rdata", "stats", "Reading R's data files")
    with muted_library("Missing constructor|Unknown encoding|Unknown file type|Wrong extension"):
        found = (library.read_rds if file.suffix.lower() == ".rds" else library.read_rda)(
            file, default_encoding=options.encoding or "utf-8"
        )
    objects = {file.stem: found} if file.suffix.lower() == ".rds" else found
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.name} holds no data frame. For a fitted model, see r_compare.compare_rds.")
    frame = (
        frames[_only(list(frames), list(frames), options, file, "data frames")]
        .rename(columns=str)
        .reset_index(drop=True)
    )
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.rename_categories([str(level) for level in column.cat.categories])
    return frame


_READERS: dict[str, Callable[[Path, Options], pd.DataFrame]] = {
    "text": _text,
    "excel": _excel,
    "parquet": _parquet,
    "statistical": _statistical,
    "r": _r_data,
}
