"""How a text table was saved: its encoding, its delimiter, and where its header is."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from glmmsae.errors import DataWarning, InputError, warn
from glmmsae.io.text_columns import MISSING, looks_numeric

Row = Sequence[str]

SAMPLE_ROWS = 200
_UNDECODED = re.compile("[\udc80-\udcff]")


class Decoder:
    """Cells were read as UTF-8, with other bytes kept. Those of the columns in use decide the encoding."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self.encoding = name, encoding
        self.has_utf8 = False
        self.first_other: int | None = None

    def guess(self, cell: str) -> str:
        return cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace") if _UNDECODED.search(cell) else cell

    def note_utf8(self) -> None:
        self.has_utf8 = True
        if self.first_other is not None:
            raise InputError(
                f"{self.name} is UTF-8, except for a byte in line {self.first_other}. Correct it, or name the encoding."
            )

    def text(self, cell: str, line: int) -> str:
        if cell.isascii():
            return cell
        if not _UNDECODED.search(cell):
            self.note_utf8()
            return cell
        content, shown, is_first = cell.encode("utf-8", "surrogateescape"), self.guess(cell), self.first_other is None
        if self.encoding is not None:
            raise InputError(f"{self.name} cannot be read as {self.encoding}: see line {line}.")
        self.first_other = self.first_other or line
        if self.has_utf8 or re.search(rb"\xc3[\x80-\xbf]", content):
            self.note_utf8()
        # Western European words have few accents in a row; Cyrillic, Greek and Asian text has nothing else.
        if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
            raise InputError(
                f"{self.name} is not UTF-8, and line {line} does not read as Western European text either ({shown!r}). "
                "Save it as UTF-8, or name its encoding, such as cp1251."
            )
        if is_first:
            warn(
                f"{self.name} is not UTF-8, so it was read as Windows-1252: line {line} has {shown!r}. "
                "If that is wrong, name the encoding.",
                DataWarning,
            )
        return shown

    def column(self, cells: list[str], lines: Any) -> list[str]:
        return cells if "".join(cells).isascii() else list(map(self.text, cells, lines.tolist()))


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

    text = text[: text.find("\n", 100_000) + 1 or None]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in split_rows(text, delimiter, name, SAMPLE_ROWS) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    lines = sum(1 for line in text.splitlines()[:SAMPLE_ROWS] if line.strip())
    return " " if agreement(best) < lines / 2 and agreement(" ") == lines else best if agreement(best) else ","


def _filled(row: Row) -> int:
    return sum(1 for cell in row if cell.strip())


def header_position(rows: Sequence[Row], name: str) -> int:
    """Rows above it are titles and notes."""
    start = [
        (at, row) for at, row in enumerate(rows[:SAMPLE_ROWS]) if _filled(row) and not re.match(r"sep=.?$", row[0])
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
    rows = [row for row in body[:SAMPLE_ROWS] if _filled(row)]
    if rows and all(len(row) == len(names) + 1 for row in rows) and any(row[-1].strip() for row in rows):
        names.insert(0, "")  # R's write.table leaves its row names unnamed
    if all(looks_numeric(item) for item in names if item):
        raise InputError(f"{name} has no header: its first row holds only numbers. Add a row of column names.")
    return names
