"""Turns columns of text into numbers, logicals or labels, without guessing where a value has two readings."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn

MISSING = {"", "NA", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}
FORMULA_START = "=+-@\t\r"

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[, ']\d{{3}})+|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}|[+-]?[iI]nf", re.ASCII
    ),
    ",": re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[. ']\d{{3}})+|\d+)(?:,\d*)?|,\d+){_EXPONENT}|[+-]?[iI]nf", re.ASCII
    ),
}
_GROUPING = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CODE = re.compile(r"0\d+|\d{16,}")
_LOGICAL = {"true": True, "false": False}
_EVIDENCE_VALUES = 2000


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _marks_shown(values: Iterable[str]) -> set[str]:
    """The decimal marks that some value can only have."""
    readings = (
        [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(value.translate(_PLAIN))] for value in values
    )
    return {marks[0] for marks in readings if len(marks) == 1}


def decimal_mark(columns: Iterable[Iterable[str]]) -> str | None:
    """The file's mark, or None if it shows both or gives no sign of one."""
    shown = set().union(*(_marks_shown(cell.strip() for cell in list(column)[:_EVIDENCE_VALUES]) for column in columns))
    return shown.pop() if len(shown) == 1 else None


class ColumnReader:
    """`labels` are columns that name things: "NA" is a label there. With `labels=None` no column's role is known."""

    def __init__(
        self, source: str, mark: str | None, delimiter: str | None, labels: Iterable[str] | None, forced: bool = False
    ) -> None:
        self.source, self.mark, self.delimiter, self.forced = source, mark, delimiter, forced
        self.labels = None if labels is None else set(labels)

    def read(self, name: str, cells: Any) -> Any:
        codes, uniques = pd.factorize(np.asarray(cells, dtype=object))
        values = [value.strip() for value in uniques]
        if self.labels is not None and name in self.labels:
            return self._labels(name, values)[codes]
        present = [value for value in values if value not in MISSING]
        if present and all(value.lower() in _LOGICAL for value in present):
            flags = [_LOGICAL.get(value.lower()) for value in values]
            return (np.array(flags) if len(present) == len(values) else pd.array(flags, dtype="boolean"))[codes]
        if any(map(_CODE.fullmatch, present)) and all(value.isdigit() for value in present):
            return self._text(name, values)[codes]
        numbers = self._numbers(name, present)
        if len(numbers) == len(present):
            found = np.array([float(numbers.get(value, "nan")) for value in values])
            whole = len(present) == len(values) and all(
                text.lstrip("+-").isdigit() and len(text) < 16 for text in numbers.values()
            )
            return (found.astype(np.int64) if whole else found)[codes]
        counts = np.bincount(codes)
        strays = [at for at, value in enumerate(values) if value not in numbers and value not in MISSING]
        is_rare = len(numbers) >= 2 and counts[strays].sum() <= max(1, 0.2 * len(codes))
        has_decimals = sum("." in text for text in numbers.values()) > 2
        if not (is_rare or has_decimals) or any(map(_CODE.fullmatch, numbers)):
            return self._text(name, values)[codes]
        warn(
            f"Column {name!r} of {self.source} holds numbers, except for {listing((values[at] for at in strays), 5)} "
            f"(first in data row {np.argmax(codes == strays[0]) + 1}), so it was read as text.",
            DataWarning,
        )
        return _strings([None if value in MISSING else numbers.get(value, value) for value in values])[codes]

    def _numbers(self, name: str, values: list[str]) -> Mapping[str, str]:
        """Python's spelling of each value that is a number."""
        plain = [value if value.isascii() else value.translate(_PLAIN) for value in values]
        mark = self.mark if self.forced else self._mark_of(name, plain)
        pattern, table = _NUMBER[mark or "."], _GROUPING[mark or "."]
        return {
            value: text.translate(table) for value, text in zip(values, plain, strict=True) if pattern.fullmatch(text)
        }

    def _mark_of(self, name: str, values: list[str]) -> str:
        shown = _marks_shown(values[:_EVIDENCE_VALUES]) or _marks_shown(
            value for value in values if not value.isdigit()
        )
        if shown:
            return shown.pop() if len(shown) == 1 else self.mark or "."
        unclear = next((value for value in values if _AMBIGUOUS.fullmatch(value)), None)
        usual = "," if self.delimiter == ";" else "."
        if unclear is None or self.mark is not None or usual in unclear or not all(map(looks_numeric, values[:20])):
            return self.mark or usual
        raise InputError(
            f"In column {name!r} of {self.source}, {unclear!r} could have a decimal mark or a thousands separator. "
            "Say which character is the decimal mark (decimal=, or --decimal)."
        )

    def _labels(self, name: str, values: list[str]) -> Any:
        present = [value for value in values if value not in MISSING - {"NA"}]
        if present and all(
            re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]0+)?", value) and not _AMBIGUOUS.fullmatch(value)
            for value in present
        ):
            whole = [int(re.split("[.,]", value)[0]) if value not in MISSING else None for value in values]
            return pd.array(whole, dtype="Int64") if None in whole else np.array(whole)
        if "NA" in present and all(value.isdigit() or value == "NA" for value in present):
            warn(
                f"In column {name!r} of {self.source}, NA is taken as a label. "
                "If it means missing, leave those cells empty.",
                DataWarning,
            )
        return _strings([None if value in MISSING - {"NA"} else _unescaped(value) for value in values])

    def _text(self, name: str, values: list[str]) -> Any:
        # Among short codes, NA is Namibia or North America.
        among_codes = all(len(value) in (2, 3) and value.isupper() for value in values if value not in MISSING)
        keeps_na = among_codes or self.labels is None
        if "NA" in values and keeps_na and not among_codes:
            warn(
                f"In column {name!r} of {self.source}, NA is kept as a label. To read it as missing, list the columns "
                "that hold area labels in labels=.",
                DataWarning,
            )
        return _strings(
            [None if value in MISSING and not (value == "NA" and keeps_na) else _unescaped(value) for value in values]
        )


def _unescaped(value: str) -> str:
    """Undoes the apostrophe that keeps a spreadsheet from running a label."""
    return value[1:] if len(value) > 1 and value[0] == "'" and value[1] in FORMULA_START else value


def _strings(values: list[str | None]) -> Any:
    return pd.Series(values).array
