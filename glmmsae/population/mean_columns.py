"""From the area means of a formula's variables to those of the model's columns."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import Design, NewData
from glmmsae.formula.syntax import Name, Node
from glmmsae.formula.terms import term_label
from glmmsae.formula.values import Factor, Numeric, numbers_of
from glmmsae.io.frames import column_of
from glmmsae.runtime.arrays import Bools, Floats, Ints

FRAME_OF_MEANS = "the frame of means"
USE_CELLS = "Give the population as cells instead: Census(frame, counts=)."

_ROUNDING = 1e-10  # of a column's size: values that differ by less are equal
_PERFECT_CORRELATION = 1 - 1e-12


def _varies(values: Any, first_rows: Ints) -> Bools:
    """Whether each column differs within some area. `first_rows` names, for each row, one row of its area."""
    if values.dtype.kind != "f":
        return (values != values[first_rows]).any(axis=0)
    return (np.abs(values - values[first_rows]) > _ROUNDING * np.abs(values).max(axis=0)).any(axis=0)


class MeanColumns:
    """What the sample shows of each of X's columns. `areas` are those of its rows."""

    def __init__(self, design: Design, areas: Factor) -> None:
        self.design = design
        self.rows = design.frame.iloc[design.rows]
        _, self.firsts = np.unique(areas.codes, return_index=True)  # each area's first row
        self._first_rows = self.firsts[areas.codes]
        self._evaluator = NewData(design, self.rows, "the sample").evaluator
        self.varying = _varies(design.X, self._first_rows)  # within areas
        # Within an area, the column is a + bx for one variable x. Its mean is then its value at the variables' means.
        self.affine = np.zeros(len(design.owners), dtype=bool)
        # And b is the same in every area, so the column can be normal with one variance.
        self.plain = np.zeros(len(design.owners), dtype=bool)
        for j, term in enumerate(design.owners):
            moving = [node for node in term if self._node_varies(node)]
            self.affine[j] = len(moving) <= 1 and all(map(self._is_affine, moving))
            self.plain[j] = self.affine[j] and (not moving or len(term) == 1)

    def _node_varies(self, node: Node) -> bool:
        value = self._evaluator.variable(node)
        values = value.codes if isinstance(value, Factor) else value.values
        return bool(_varies(values, self._first_rows).any())

    def _is_affine(self, node: Node) -> bool:
        """Whether it is a numeric column of the data, or a straight line in one, such as scale(x)."""
        value = self._evaluator.variable(node)
        names = self.design.columns_read(node)
        if not isinstance(value, Numeric) or value.values.size != len(self.rows) or len(names) != 1:
            return False
        if isinstance(node, Name):
            return True
        source = self._evaluator.variable(Name(names[0]))
        if not isinstance(source, Numeric) or len(np.unique(source.values)) <= 2:  # any two points lie on a line
            return False
        return abs(np.corrcoef(source.values, value.values.ravel())[0, 1]) > _PERFECT_CORRELATION

    def check_normality(self) -> None:
        design = self.design
        if not self.plain.all():
            terms = dict.fromkeys(term_label(design.owners[j]) for j in np.flatnonzero(~self.plain))
            raise InputError(
                "Under a nonlinear link, area means need covariates that are normal within an area, and "
                f"{listing(terms)} cannot be: it is a factor, a power, a product or another nonlinear term. {USE_CELLS}"
            )
        binary = [design.names[j] for j in np.flatnonzero(self.varying) if len(np.unique(design.X[:, j])) == 2]
        if binary:
            warn(
                f"{listing(binary)} takes two values, so it is far from normal within an area. {USE_CELLS}",
                DataWarning,
            )

    def means(self, frame: pd.DataFrame) -> Floats:
        """(rows of the frame, p). A column that is not affine must be in the frame, under its own name."""
        design = self.design
        not_affine = {j: design.names[j] for j in np.flatnonzero(~self.affine)}
        unknown = [name for name in not_affine.values() if name not in frame.columns]
        if unknown:
            raise InputError(
                f"The area mean of {listing(unknown)} does not follow from the means of its variables. Add a column of "
                f"that name to {FRAME_OF_MEANS}, with each area's mean or share. {USE_CELLS}"
            )
        means = self._at_means(frame)
        for j, name in not_affine.items():
            means[:, j] = numbers_of(name, frame, "The mean", FRAME_OF_MEANS)
        return means

    def _at_means(self, frame: pd.DataFrame) -> Floats:
        """X at the variables' means. Variables that no affine column needs are filled from the sample's first row."""
        design = self.design
        variables = design.recipe.terms.variables
        needed = design.columns_read(*(node for j in np.flatnonzero(self.affine) for node in design.owners[j]))
        columns = {name: column_of(frame, name, FRAME_OF_MEANS).array for name in needed}
        filler = self.rows[design.columns_read(*variables)].iloc[np.zeros(len(frame), dtype=int)]
        data = NewData(design, filler.reset_index(drop=True).assign(**columns), FRAME_OF_MEANS)
        values = {node: data.evaluator.variable(node) for node in variables}
        return design.recipe.build(values, len(frame), FRAME_OF_MEANS)[:, design.kept]
