"""How a text table was saved: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from glmmsae.errors import DataWarning, InputError, warn
from glmmsae.io.text_columns import MISSING, looks_numeric

Row = Sequence[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_ROWS = 200


def encoding_of(content: bytes, name: str) -> str:
    """`content` may be the start of a file."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > 3 * min(even, odd) and even + odd > len(content[:2000]) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even + odd:
        raise InputError(f"{name} is not a text table. If it has another format, give it that format's extension.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
        return "utf-8"
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        word = re.search(rb"[^\s,;\"]*[\x80-\xff][^\s,;\"]*", content[max(0, error.start - 40) : error.start + 40])
    if re.search(rb"\xc3[\x80-\xbf]", content):  # an accented letter in UTF-8
        raise InputError(f"{name} is UTF-8, except for a byte in line {line}. Correct it, or name the encoding.")
    shown = word.group().decode("cp1252", "replace") if word else ""
    # Western European words have few accents in a row; Cyrillic, Greek and Asian text has nothing else.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        raise InputError(
            f"{name} is not UTF-8, and line {line} does not read as Western European text either ({shown!r}). "
            "Save it as UTF-8, or name its encoding, such as cp1251."
        )
    warn(
        f"{name} is not UTF-8, so it was read as Windows-1252: line {line} has {shown!r}. "
        "If that is wrong, name the encoding.",
        DataWarning,
    )
    return "cp1252"


def decode(content: bytes, encoding: str, name: str, partial: bool = False) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, not partial).lstrip("\ufeff").rstrip("\x1a")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} cannot be read as {encoding}: {error}.") from error


def split_rows(text: str, delimiter: str, name: str, limit: int | None = None) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return list(itertools.islice(reader, limit))
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read past line {reader.line_num}: {error}. Look for a quotation mark that is not closed."
        ) from error


def delimiter_of(text: str, name: str) -> str:
    """The one that gives most rows the same number of fields. A comma loses ties, since it may be a decimal mark."""
    if declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text):
        return declared.group(1)

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in split_rows(text[:100_000], delimiter, name, _SAMPLE_ROWS) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    lines = sum(1 for line in text[:100_000].splitlines()[:_SAMPLE_ROWS] if line.strip())
    return " " if agreement(best) < lines / 2 and agreement(" ") == lines else best if agreement(best) else ","


def _filled(row: Row) -> int:
    return sum(1 for cell in row if cell.strip())


def header_position(rows: Sequence[Row], name: str) -> int:
    """Rows above it are titles and notes."""
    start = [
        (at, row) for at, row in enumerate(rows[:_SAMPLE_ROWS]) if _filled(row) and not re.match(r"sep=.?$", row[0])
    ]
    if not start:
        raise InputError(f"{name} is empty.")
    counts = sorted(_filled(row) for _, row in start)
    width = counts[-1 - len(counts) // 20]

    def is_words(row: Row) -> bool:
        return not any(looks_numeric(cell.strip()) or cell.strip() in MISSING - {""} for cell in row)

    # A header may lack one name: that of an index column.
    wide = [(at, row) for at, row in start if _filled(row) >= max(width - 1, min(width, 2))]
    first = wide[0][0]
    if len(wide) > 2 and is_words(wide[1][1]) and not is_words(wide[2][1]):
        is_title = (
            not is_words(wide[0][1])
            or (len(wide[0][1]) < len(wide[1][1]))
            or wide[1][0] > first + 1
            and _filled(wide[0][1]) < width
        )
        return wide[1][0] if is_title else first
    return first


def column_names(header: Row, body: Sequence[Row], name: str) -> list[str]:
    """Unnamed columns get an empty name."""
    names = [cell.strip().strip("\ufeff") for cell in header]
    rows = [row for row in body[:_SAMPLE_ROWS] if _filled(row)]
    if rows and all(len(row) == len(names) + 1 for row in rows) and any(row[-1].strip() for row in rows):
        names.insert(0, "")  # R's write.table leaves its row names unnamed
    if repeated := [item for item, count in Counter(names).items() if item and count > 1]:
        raise InputError(
            f"The header of {name} has {repeated[0]!r} more than once. Rename one, or add a header if there is none."
        )
    if all(looks_numeric(item) for item in names if item):
        raise InputError(f"{name} has no header: its first row holds only numbers. Add a row of column names.")
    return names
