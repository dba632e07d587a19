"""The reference grid of marginal means: the values at which a fit's columns are taken, and its averaged rows."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from glmmsae.errors import InputError
from glmmsae.formula.design import Design, NewData
from glmmsae.formula.syntax import Call, Name, Node, walk
from glmmsae.formula.values import Numeric
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats

# A numeric column inside one of these is a factor.
_MAKING_FACTORS = ("factor", "as.factor", "ordered", "as.ordered", "C", "as.character", "interaction", "paste")

Values = Mapping[str, pd.Series]  # each column's values in the grid


def reference_values(model: MixedModel) -> dict[str, pd.Series]:
    """As in emmeans: a factor's levels, both values of a covariate that has two, or else its mean."""
    design = model.design
    variables = design.formula.fixed.variables
    calls = [part for node in variables for part in walk(node) if isinstance(part, Call)]
    made_factors = {part for call in calls if call.function in _MAKING_FACTORS for part in call.arguments}
    survey_weights = None if model.sampling is None else model.sampling.weights
    evaluator = NewData(design, design.frame.iloc[design.rows], "the data").evaluator
    found = {}
    for name in design.columns_read(*variables, *design.offsets):
        column = evaluator.frame[name]
        value = evaluator.variable(Name(name))
        if isinstance(value, Numeric) and Name(name) not in made_factors and column.nunique() > 2:
            is_time = column.dtype.kind in "Mm"
            mean = column.mean() if is_time else np.average(value.values, weights=survey_weights)
            found[name] = pd.Series([mean])
        else:
            codes, first_rows = np.unique(evaluator.factor(Name(name)).codes, return_index=True)
            found[name] = column.iloc[first_rows[codes >= 0]].reset_index(drop=True)
    return found


def grid(values: Values, names: Sequence[str]) -> pd.DataFrame:
    """Every combination of `names`, the last varying fastest. Other columns stay at their first value."""
    shape = [len(values[name]) for name in names]
    size = math.prod(shape)
    if size > limits.REFERENCE_GRID:
        raise InputError(f"The means need a grid of {size:,} combinations; the limit is {limits.REFERENCE_GRID:,}.")
    places = dict(zip(names, np.indices(shape).reshape(len(names), size), strict=True))
    first_places = np.zeros(size, dtype=int)
    columns = {name: own.array.take(places.get(name, first_places)) for name, own in values.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(size))


def averaged_rows(design: Design, values: Values, focal: list[str]) -> tuple[Floats, Floats]:
    """For each combination of the `focal` columns, the model matrix's row and the offset, averaged over the others.

    The rows are (combinations, columns), with the aliased columns too. Each term is averaged over its own variables
    alone. That gives the same as the whole grid, which could be huge.
    """
    n_cells = math.prod(len(values[name]) for name in focal)
    owners = design.recipe.owners

    def averaged_over(nodes: Sequence[Node]) -> tuple[str, ...]:
        return tuple(name for name in design.columns_read(*nodes) if name not in focal and len(values[name]) > 1)

    def crossed_with(others: tuple[str, ...]) -> NewData:
        return NewData(design, grid(values, [*focal, *others]), "the grid")

    rows = np.empty((n_cells, len(owners)))
    for others in {averaged_over(owner) for owner in owners}:
        is_own = [averaged_over(owner) == others for owner in owners]
        by_cell = crossed_with(others).columns(design.recipe).reshape(n_cells, -1, len(owners))
        rows[:, is_own] = by_cell.mean(axis=1)[:, is_own]
    if isinstance(design.offset_argument, np.ndarray):  # it has no columns to be computed from
        return rows, np.full(n_cells, design.offset.mean())
    offsets = crossed_with(averaged_over(design.offsets)).offset()
    return rows, offsets.reshape(n_cells, -1).mean(axis=1)
