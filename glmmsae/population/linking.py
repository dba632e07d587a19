"""Finds the sampled units in a census by their identifier."""

from functools import cached_property

import numpy as np
import pandas as pd

from glmmsae.errors import FEW_NAMED, InputError, listing
from glmmsae.formula.design import Design
from glmmsae.formula.values import Factor, factor_of
from glmmsae.io.frames import column_of, plain_column
from glmmsae.io.labels import code_of, label_text, match_labels, tidy
from glmmsae.population.cells import Cells
from glmmsae.population.rows import CELL_MEANS, RowMeaning
from glmmsae.runtime.arrays import Bools, Floats

_SAME_EXPOSURE_WITHIN = 1e-6  # relative: exposures that were stored in single precision still agree
_LARGEST_EXACT_FLOAT = 2.0**53  # past it, a float cannot hold every whole number
_UNTIDY_TEXT = r"^\s|[^ -~]|\s$"  # a space at either end, or a character that is not plain ASCII


class Linker:
    """`areas` is None where the sample does not record them; they are then taken from the census."""

    def __init__(self, design: Design, name: str, areas: Factor | None, meaning: RowMeaning, area_name: str) -> None:
        self.name = name
        self.areas = areas
        self.meaning = meaning
        self.area_name = area_name
        self.ids = _plain(column_of(design.frame, name, "the sample").iloc[design.rows])
        if self.ids.hasnans or not self.ids.is_unique:
            faults = listing(self.ids[self.ids.duplicated() | self.ids.isna()].unique(), FEW_NAMED)
            raise InputError(f"The identifier {name!r} is missing or repeated in the sample: {faults}.")
        # What the census says of each sampled row.
        self.found = np.zeros(len(self.ids), dtype=np.int64)  # how often it has it
        self.census_areas = np.full(len(design.rows), None)
        self.columns: dict[str, Floats] = {}  # the cells' named rows

    @cached_property
    def _own_digits(self) -> pd.Index:
        digits = _digits(self.ids)
        if not digits.is_unique:
            raise InputError(
                f"The identifier {self.name!r} is text in one table and numbers in the other. Use one type."
            )
        return digits

    def _positions(self, ids: pd.Index) -> np.ndarray:
        """Each of the census's identifiers' place in the sample, or -1."""
        if (self.ids.dtype.kind in "iuf") == (ids.dtype.kind in "iuf"):
            return self.ids.get_indexer(ids)
        # One side was read as text. Digits are compared, without leading zeros, since floats would round long codes.
        return self._own_digits.get_indexer(_digits(ids))

    def observed_units(
        self, frame: pd.DataFrame, areas: Factor, cells: Cells, excludes_sample: bool, cell_means: bool
    ) -> Floats:
        """How many of each row's units are in the sample. With an exposure, the sample may have seen part of one."""
        positions = self._positions(_plain(column_of(frame, self.name, "the census")))
        rows = np.flatnonzero(positions >= 0)  # of the census
        units = positions[rows]  # the same rows of the sample
        counts = cells.counts[rows]
        meaning = self.meaning
        np.add.at(self.found, units, 1)
        seen = meaning.units[units]
        if meaning.exposure is not None:
            seen = seen * meaning.exposure[units] / np.exp(cells.offset[rows])
            seen = np.where(np.isclose(seen, counts, rtol=_SAME_EXPOSURE_WITHIN), counts, seen)
        moved = np.zeros(len(rows), dtype=bool)
        if self.areas is not None:
            expected = match_labels(areas.labels, self.areas.labels, self.area_name)[areas.codes[rows]]
            moved = expected != self.areas.codes[units]
        unclear = (counts > 1) & cell_means
        for faulty, fault in (
            (np.full(len(rows), excludes_sample), "are in the census, although excludes_sample=True"),
            (self.found[units] > 1, "appear more than once in the census"),
            (moved, f"have another {self.area_name!r} in the census than in the sample"),
            (counts < seen, "have more trials or exposure in the sample than in the census"),
            (unclear, f"lie in cells of the census, and have weights=. {CELL_MEANS} See"),
        ):
            if faulty.any():
                raise InputError(
                    f"Sampled units {fault}: {self.name} = {listing(self.ids[units[faulty]].unique(), FEW_NAMED)}."
                )
        self.census_areas[units] = np.array(areas.labels, dtype=object)[areas.codes[rows]]
        for name, column in cells.columns.items():
            self.columns.setdefault(name, np.ones(len(self.ids)))[units] = column[rows]
        observed = np.zeros(len(frame))
        observed[rows] = seen
        return observed

    def require_found(self, rows: Bools) -> None:
        """These rows of the sample must have been in the census."""
        absent = (self.found == 0) & rows
        if absent.any():
            raise InputError(
                f"{absent.sum():,} sampled unit(s) are not in the census: "
                f"{self.name} = {listing(self.ids[absent], FEW_NAMED)}. "
                "If the census leaves the sample out, give excludes_sample=True in place of id=."
            )


def _plain(column: pd.Series) -> pd.Index:
    """Identifiers in a form that is the same however the table was stored."""
    column = plain_column(column)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    ids = pd.Index(column.astype(object).map(code_of) if is_factor else column).infer_objects()
    if ids.dtype.kind == "f" and (np.abs(ids) > _LARGEST_EXACT_FLOAT).any():
        factor_of(column, str(column.name))  # which refuses codes that have lost digits
    if ids.inferred_type == "decimal":
        return ids.map(tidy)
    if ids.inferred_type == "string" and pd.Series(ids).str.contains(_UNTIDY_TEXT).any():
        return ids.map(tidy)
    return ids


def _digits(ids: pd.Index) -> pd.Index:
    text = ids.map(label_text) if ids.dtype.kind == "f" else ids
    return text.astype(str).str.lstrip("0")
