"""Terms and evaluated variables to a matrix with R's columns, names and order."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula.syntax import Name, Node, deparse
from glmmsae.formula.terms import Term, Terms
from glmmsae.formula.values import CONTRASTS, Factor, Logical, Numeric, Value, as_factor, stray_words
from glmmsae.io.labels import match_labels
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats

_DECORATED_NUMBER = re.compile(r"-?[$€£]\s?-?[\d., ]+|-?[\d., ]+\s?[%$€£]|-?\d[\d., ]*[.,]\d+")


@dataclass(frozen=True)
class Coding:
    """How one variable enters one term. A factor has `labels`, and `matrix` unless its columns are indicators."""

    variable: Node
    suffixes: tuple[str, ...]
    labels: tuple[Any, ...] | None = None
    matrix: Floats | None = None

    def columns(self, value: Value, where: str) -> list[Floats]:
        if self.labels is None:
            if isinstance(value, Factor):
                raise InputError(
                    f"{deparse(self.variable)!r} was numeric in the fit, but in {where} it holds text: "
                    f"{listing(stray_words(value) or value.labels, 5)}."
                )
            return [value.values] if value.values.ndim == 1 else list(value.values.T)
        codes = self._codes(as_factor(value, deparse(self.variable)), where)
        if self.matrix is not None:
            return [np.append(column, np.nan)[codes] for column in self.matrix.T]
        blank = np.where(codes < 0, np.nan, 0.0)
        return [blank + (codes == level) for level in range(len(self.labels) - len(self.suffixes), len(self.labels))]

    def _codes(self, factor: Factor, where: str) -> Any:
        assert self.labels is not None
        if factor.labels is self.labels:
            return factor.codes
        factor, name = factor.take(slice(None)), deparse(self.variable)
        labels = factor.labels
        if self.labels == (False, True) and isinstance(self.labels[0], bool) and set(labels) <= {0, 1}:
            labels = tuple(map(bool, labels))
        positions = match_labels(labels, self.labels, name)
        if (positions < 0).any():
            unseen = [label for label, position in zip(labels, positions, strict=True) if position < 0]
            raise InputError(
                f"In {where}, {name!r} has the level {listing(unseen)}, which the fit never saw "
                f"(it saw {listing(self.labels)}). Recode it, or merge it with a sampled level."
            )
        return np.append(positions, -1)[factor.codes]


@dataclass(frozen=True)
class MatrixRecipe:
    """Builds the same columns from the fitting data and from new data."""

    terms: Terms
    codings: tuple[tuple[Coding, ...], ...]
    only: int | None = None  # the one column of a part of a diag() term

    @property
    def chosen(self) -> slice:
        return slice(None) if self.only is None else slice(self.only, self.only + 1)

    @property
    def names(self) -> list[str]:
        names = ["(Intercept)"] * self.terms.intercept
        for codings in self.codings:
            parts = [[deparse(coding.variable) + suffix for suffix in coding.suffixes] for coding in codings]
            names += [":".join(combination[::-1]) for combination in itertools.product(*parts[::-1])]
        return names[self.chosen]

    @property
    def owners(self) -> list[Term]:
        """The term of each column; the intercept's is empty."""
        owners: list[Term] = [()] * self.terms.intercept
        for term, codings in zip(self.terms.terms, self.codings, strict=True):
            owners += [term] * _width(codings)
        return owners[self.chosen]

    def build(self, values: Mapping[Node, Value], n_rows: int, where: str) -> Floats:
        """The matrix, column-major. A row with a missing value holds NaN."""
        width = self.terms.intercept + sum(map(_width, self.codings))
        if width > limits.DESIGN_COLUMNS or width * n_rows > limits.DESIGN_CELLS:
            widest = max(self.codings, key=_width)
            name = ":".join(deparse(coding.variable) for coding in widest)
            raise InputError(
                f"The model matrix would have {n_rows:,} rows and {width:,} columns ({8e-9 * width * n_rows:.1f} GB), "
                f"{_width(widest):,} of them for {name!r}; the limits are {limits.DESIGN_COLUMNS:,} columns and "
                f"{limits.DESIGN_CELLS:,} cells. If that is an identifier, make it a random term: (1|{name})."
            )
        matrix = np.empty((width, n_rows))
        position = int(self.terms.intercept)
        matrix[:position] = 1.0
        for codings in self.codings:
            parts = [coding.columns(values[coding.variable], where) for coding in codings]
            for combination in itertools.product(*parts[::-1]):
                matrix[position] = combination[0]
                for column in combination[1:]:
                    matrix[position] *= column
                position += 1
        return matrix[self.chosen].T


def _width(codings: tuple[Coding, ...]) -> int:
    return math.prod(len(coding.suffixes) for coding in codings)


def plan_matrix(terms: Terms, values: Mapping[Node, Value], contrasts: Mapping[str, Any]) -> MatrixRecipe:
    """R's rule: a factor is coded by contrasts where the rest of its term is already in the model."""
    needs_intercept = not terms.intercept
    earlier: list[frozenset[Node]] = []
    codings = []
    for term in terms.terms:
        row = []
        for variable in term:
            value = values[variable]
            if isinstance(value, Numeric):
                row.append(Coding(variable, value.suffixes))
                continue
            rest = frozenset(term) - {variable}
            reduced = (not rest or any(rest <= other for other in earlier)) and not needs_intercept
            needs_intercept = False
            row.append(_factor_coding(variable, value, reduced, contrasts))
        earlier.append(frozenset(term))
        codings.append(tuple(row))
    return MatrixRecipe(terms, tuple(codings))


def _factor_coding(variable: Node, value: Factor | Logical, reduced: bool, contrasts: Mapping[str, Any]) -> Coding:
    name = variable.name if isinstance(variable, Name) else deparse(variable)
    factor = as_factor(value, name)
    size = len(factor.labels)
    if size < 2:
        raise InputError(f"{name!r} has the single level {listing(factor.labels)}, so it has no effect. Remove it.")
    if isinstance(variable, Name) and factor.from_text:
        refuse_numbers_with_strays(factor, name)
    if factor.contrast is not None and not isinstance(factor.contrast, str) and name not in contrasts:
        return _by_formulaic(variable, factor, reduced)
    chosen = contrasts.get(name, factor.contrast or ("poly" if factor.ordered else "treatment"))
    if isinstance(chosen, str):
        chosen = chosen.removeprefix("contr.")
        require_choice(f"contrasts[{name!r}]", chosen, CONTRASTS)
    if not reduced or size > limits.DESIGN_COLUMNS or (isinstance(chosen, str) and chosen == "treatment"):
        return Coding(variable, factor.levels[reduced:], factor.labels)
    matrix, suffixes = (
        _named_contrast(chosen, factor, name) if isinstance(chosen, str) else _given(chosen, factor, name)
    )
    return Coding(variable, tuple(suffixes or map(str, range(1, matrix.shape[1] + 1))), factor.labels, matrix)


def _by_formulaic(variable: Node, factor: Factor, reduced: bool) -> Coding:
    levels, contrast = list(factor.levels), factor.contrast
    if len(levels) > limits.DESIGN_COLUMNS:
        return Coding(variable, factor.levels[reduced:], factor.labels)
    pattern = contrast.get_factor_format(levels, reduced_rank=reduced)
    names = [pattern.format(name="", field=field) for field in contrast.get_coding_column_names(levels, reduced)]
    return Coding(variable, tuple(names), factor.labels, np.array(contrast.get_coding_matrix(levels, reduced), float))


def refuse_numbers_with_strays(factor: Factor, name: str) -> None:
    """A numeric column with a typing error arrives as text, and would otherwise become a factor."""
    if not any(level.lstrip("$€£ ")[:1].isdigit() or level[:1] in "-." for level in factor.levels):
        return
    decorated = [level for level in factor.levels if _DECORATED_NUMBER.fullmatch(level)]
    if len(decorated) > max(8, len(factor.levels) / 2):
        raise InputError(
            f"Column {name!r} holds numbers written as text, such as {decorated[0]!r}. Convert it to numbers. "
            f"If it really is a factor, write factor({name})."
        )
    words = set(stray_words(factor))
    counts = np.bincount(factor.codes, minlength=len(factor.levels))
    strays = sum(count for count, level in zip(counts, factor.levels, strict=True) if level in words)
    numbers = len(factor.levels) - len(words)
    is_rare = numbers >= 2 and strays <= max(1, (0.2 if numbers > 20 else 0.02) * len(factor.codes))
    has_decimals = sum("." in level for level in factor.levels if level not in words) > 2
    if words and (is_rare or has_decimals):
        raise InputError(
            f"Column {name!r} holds numbers, except for {listing(sorted(words))} in {strays} row(s). "
            f"Correct those values or mark them missing. If it really is a factor, write factor({name})."
        )


def _named_contrast(kind: str, factor: Factor, name: str) -> tuple[Floats, list[str]]:
    from formulaic.transforms import contrasts

    size = len(factor.labels)
    if kind == "poly" and size > 20:
        raise InputError(
            f"{name!r} is ordered and has {size} levels; polynomial contrasts allow 20. Make it unordered."
        )
    builders = {"poly": contrasts.PolyContrasts, "sum": contrasts.SumContrasts, "SAS": contrasts.SASContrasts}
    matrix = builders.get(kind, contrasts.HelmertContrasts)().get_coding_matrix(list(range(size)))
    degrees = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, size))][: size - 1]
    return np.array(matrix, dtype=np.float64), {"poly": degrees, "SAS": list(factor.levels[:-1])}.get(kind, [])


def _given(given: Any, factor: Factor, name: str) -> tuple[Floats, list[str]]:
    """A matrix with a row per level. A frame's rows are matched by label, and its columns name the coefficients."""
    matrix = np.array(given, dtype=np.float64).reshape(len(given), -1)
    suffixes, given = (
        [],
        given.to_frame(0).set_axis(pd.RangeIndex(1), axis=1) if isinstance(given, pd.Series) else given,
    )
    if isinstance(given, pd.DataFrame):
        suffixes = [] if isinstance(given.columns, pd.RangeIndex) else [str(column) for column in given.columns]
        if not isinstance(given.index, pd.RangeIndex):
            rows = match_labels(factor.labels, given.index.tolist(), name)
            matrix = matrix[rows[rows >= 0]]
    if len(matrix) != len(factor.labels):
        raise InputError(f"contrasts[{name!r}] needs one row for each of the levels {listing(factor.labels)}.")
    return matrix, suffixes
