"""Turns columns of text into numbers, logicals or labels, without guessing where a value has two readings."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.io.labels import Code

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
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,14})([.,]0+)?", re.ASCII)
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
    cells = {cell for column in columns for cell in set(column) if "." in cell or "," in cell}
    shown = _marks_shown(cell.strip() for cell in itertools.islice(sorted(cells), 0, None, len(cells) // 20_000 + 1))
    return shown.pop() if len(shown) == 1 else None


class ColumnReader:
    """`labels` are columns that name things: "NA" is a label there. With `labels=None` no column's role is known."""

    def __init__(
        self, source: str, mark: str | None, delimiter: str | None, labels: Iterable[str] | None, forced: bool = False
    ) -> None:
        self.source, self.mark, self.delimiter, self.forced = source, mark, delimiter, forced
        self.labels = None if labels is None else set(labels)
        self.marks: dict[str, str] = {}  # each column's, as its earlier chunks were read

    def read_as(self, role: str, name: str, cells: Any, first: int) -> Any:
        """A chunk of a column that holds a "label", "text", "id" or "number". No value's reading depends on the
        chunk."""
        if not isinstance(cells, list) and (found := self._by_arrow(role, name, cells)) is not None:
            return found
        codes, values = _distinct(cells)
        if role != "number":
            absent = MISSING - {"NA"}  # where it is no level of the sample's, it is refused as an unknown one
            labels = [None if value in absent else _label(value, role != "text") for value in values]
            if role == "id":
                whole = all(isinstance(label, int) for label in labels)
                return (
                    np.array(labels, dtype=np.int64)
                    if whole
                    else _strings([own if own is None else str(own) for own in labels])
                )[codes]
            places, distinct = pd.factorize(np.array(labels, dtype=object))
            return pd.Categorical.from_codes(places[codes], pd.Index(distinct, dtype=object))
        present = [value for value in values if value not in MISSING]
        if present and all(value.lower() in _LOGICAL for value in present):
            return pd.array([_LOGICAL.get(value.lower()) for value in values], dtype="boolean")[codes]
        numbers = self._numbers(name, present)
        if strays := [at for at, value in enumerate(values) if value not in numbers and value not in MISSING]:
            raise InputError(
                f"Column {name!r} of {self.source} must hold numbers, as it does in the sample, but has "
                f"{listing((values[at] for at in strays), 5)} (first in data row "
                f"{first + np.argmax(codes == strays[0]) + 1})."
            )
        return np.array([float(numbers.get(value, "nan")) for value in values])[codes]

    def _by_arrow(self, role: str, name: str, cells: Any) -> Any:
        """Plain numbers and identifiers, without a loop. None leaves the column to the general rules."""
        import pyarrow
        from pyarrow import compute

        if role == "id":
            if compute.all(compute.match_substring_regex(cells, r"^[1-9]\d{0,14}$")).as_py():
                return compute.cast(cells, pyarrow.int64()).to_numpy()
            unusual = compute.match_substring_regex(cells, r"^'|^-?\d+[.,]0+$")
            plain = not compute.any(compute.or_(unusual, compute.is_in(cells, pyarrow.array(MISSING)))).as_py()
            return cells.to_pandas().array if plain else None
        mark = self.marks.get(name) or self.mark or ("," if self.delimiter == ";" else ".")
        if role != "number" or (mark == "," and compute.any(compute.match_substring(cells, ".")).as_py()):
            return None
        values = compute.replace_substring(cells, ",", ".") if mark == "," else cells
        for attempt in (
            lambda: values,
            lambda: compute.if_else(compute.is_in(values, pyarrow.array(MISSING)), None, values),
        ):
            with contextlib.suppress(pyarrow.ArrowInvalid):
                found = compute.cast(attempt(), pyarrow.float64()).to_numpy()
                if name not in self.marks and (found[np.isfinite(found)] % 1).any():
                    self.marks[name] = mark
                return found
        return None

    def read(self, name: str, cells: Any) -> Any:
        codes, values = _distinct(cells)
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
        if any(sign in value for value in plain for sign in ".,") and self.marks.setdefault(name, mark or ".") != mark:
            raise InputError(f"Column {name!r} of {self.source} has both decimal marks. Correct it, or give decimal=.")
        pattern, table = _NUMBER[mark or "."], _GROUPING[mark or "."]
        return {
            value: text.translate(table) for value, text in zip(values, plain, strict=True) if pattern.fullmatch(text)
        }

    def _mark_of(self, name: str, values: list[str]) -> str:
        shown = _marks_shown(values[:_EVIDENCE_VALUES]) or _marks_shown(
            value for value in values if not value.isdigit()
        )
        if shown or name in self.marks:
            return shown.pop() if len(shown) == 1 else self.marks.get(name) or self.mark or "."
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
        labels = [None if value in MISSING - {"NA"} else _label(value, True) for value in values]
        if present and not any(isinstance(label, str) for label in labels):
            whole = [label if label is None else int(label) for label in labels]
            return pd.array(whole, dtype="Int64") if None in whole else np.array(whole)
        if "NA" in present and all(value.isdigit() or value == "NA" for value in present):
            warn(
                f"In column {name!r} of {self.source}, NA is taken as a label. "
                "If it means missing, leave those cells empty.",
                DataWarning,
            )
        return _strings([label if label is None else str(label) for label in labels])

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


def _distinct(cells: Any) -> tuple[Any, list[str]]:
    if not isinstance(cells, list):
        encoded = cells.combine_chunks().dictionary_encode()
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    codes, uniques = pd.factorize(np.array(cells, dtype=object))
    return codes, [value.strip() for value in uniques]


def _label(value: str, from_float: bool) -> Code | str:
    """A whole number is one however it is written, as 6 or as 6.0. A leading zero makes it text."""
    whole = _WHOLE.fullmatch(value)
    if whole and (whole[2] is None or (from_float and not _AMBIGUOUS.fullmatch(value))):
        return Code(whole[1])
    return _unescaped(value)


def _unescaped(value: str) -> str:
    """Undoes the apostrophe that keeps a spreadsheet from running a label."""
    return value[1:] if len(value) > 1 and value[0] == "'" and value[1] in FORMULA_START else value


def _strings(values: list[str | None]) -> Any:
    return pd.Series(values).array
