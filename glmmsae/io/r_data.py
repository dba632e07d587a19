"""R's .rds and .rda files. rdata parses them; columns are converted here, one at a time and only if they are used."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, optional_module
from glmmsae.io.grid import Options
from glmmsae.runtime.muting import muted_library

_MISSING_INTEGER64 = np.iinfo(np.int64).min


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while node is not None and node.info.type.name == "LIST":
        tag = node.tag.referenced_object or node.tag
        yield tag.value.value.decode("utf-8", "replace"), node.value[0]
        node = node.value[1]


class RFile:
    def __init__(self, file: Path, encoding: str | None) -> None:
        self.library = optional_module("rdata", "stats", "Reading R's data files")
        with muted_library("Unknown file type|Wrong extension"):
            self.parsed, self.encoding = self.library.parser.parse_file(file), encoding or "utf-8"
        root = self.parsed.object
        objects = dict(_pairs(root)) if root.info.type.name == "LIST" else {file.stem: root}
        self.frames = {name: node for name, node in objects.items() if "data.frame" in self._attribute(node, "class")}
        if not self.frames:
            raise InputError(f"{file.name} holds no data frame. For a fitted model, see r_compare.compare_rds.")

    def _plain(self, node: Any) -> Any:
        """The vector alone, without its attributes."""
        bare = replace(node, attributes=None, info=replace(node.info, attributes=False, object=False))
        with muted_library("Unknown encoding"):
            return self.library.conversion.convert(replace(self.parsed, object=bare), default_encoding=self.encoding)

    def _attribute(self, node: Any, name: str) -> list[Any]:
        found = dict(_pairs(node.attributes)).get(name)
        return [] if found is None else np.ma.asarray(self._plain(found)).tolist()

    def _column(self, node: Any) -> Any:
        values, kinds = self._plain(node), self._attribute(node, "class")
        if not isinstance(values, np.ndarray):
            return np.full(len(values), None) if "data.frame" not in kinds and "POSIXlt" not in kinds else None
        if "integer64" in kinds:
            whole = np.ma.getdata(values).view(np.int64)
            return pd.arrays.IntegerArray(whole.copy(), whole == _MISSING_INTEGER64)
        if "factor" in kinds:
            levels = self._attribute(node, "levels")
            column = pd.Categorical.from_codes(
                np.ma.filled(values, 0) - 1, ["\0" if own is None else own for own in levels], "ordered" in kinds
            )
            return column.remove_categories("\0") if None in levels else column
        if values.dtype.kind in "ib":
            kind = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
            values = kind(np.ma.getdata(values).copy(), np.ma.getmaskarray(values))
        elif values.dtype.kind == "f":
            values = np.where(
                np.isnan(np.ma.getdata(values)), np.nan, np.ma.filled(values, np.nan)
            )  # R's NA is a signalling NaN
        column = pd.Series(values.tolist() if values.dtype.kind in "UO" else values)
        if {"Date", "POSIXct"} & set(kinds):
            return pd.to_datetime(column.astype(float), unit="D" if "Date" in kinds else "s", errors="coerce").array
        declared = column.isin(self._attribute(node, "na_values"))
        if ends := self._attribute(node, "na_range"):
            declared |= column.between(*ends).fillna(False)
        return column.mask(declared).array

    def read(self, name: str, options: Options, source: str) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
        """The frame, and its columns' value labels. Column j of a matrix z is called z.j, as R writes it."""
        frame, columns, labels = self.frames[name], {}, {}
        names = list(map(str, self._attribute(frame, "names")))
        parts = [
            (own if width == 1 else f"{own}.{j + 1}", node, j, width)
            for own, node in zip(names, frame.value, strict=True)
            for width in [int(np.prod(self._attribute(node, "dim")[1:]))]
            for j in range(width)
        ]
        chosen = options.chosen([part[0] for part in parts], source)
        for own, node, j, width in (part for part in parts if part[0] in chosen):
            if own in columns and own in (options.columns or chosen):
                raise InputError(f"{source} has more than one column called {own!r}. Rename one.")
            if (column := self._column(node)) is not None:
                columns[own] = column[j * len(column) // width : (j + 1) * len(column) // width]
            if (named := dict(_pairs(node.attributes)).get("labels")) is not None:
                labels[own] = dict(zip(self._plain(named).tolist(), self._attribute(named, "names"), strict=False))
        return pd.DataFrame(columns), labels
