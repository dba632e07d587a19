"""A formula and a frame to the arrays of a model, and the same arrays for new data."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import AliasedColumnsWarning, DroppedRowsWarning, InputError, listing, warn
from glmmsae.formula.arguments import Memory
from glmmsae.formula.evaluation import Evaluator, expression_of, numbers_given
from glmmsae.formula.factors import cross
from glmmsae.formula.matrix import MatrixRecipe, plan_matrix
from glmmsae.formula.syntax import Name, Node, column_names, deparse, parse
from glmmsae.formula.terms import Bar, Formula, Term, Terms, read_formula
from glmmsae.formula.values import Factor, Logical, Numeric, Value, missing, numbers_of, take
from glmmsae.io.labels import match_labels, warn_of_twins
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats, Ints

ALIAS_TOLERANCE = 1e-7  # R's lm and lme4 use the same


@dataclass(frozen=True)
class RandomTerm:
    bar: Bar
    recipe: MatrixRecipe
    Z: Floats
    factor: Factor
    parts: tuple[tuple[Any, ...], ...]  # the labels of each variable in the grouping

    @property
    def name(self) -> str:
        return self.bar.name

    @property
    def is_intercept(self) -> bool:
        return not self.bar.effects.terms


@dataclass(frozen=True)
class Design:
    formula: Formula
    frame: pd.DataFrame
    rows: Ints  # positions in `frame` of the rows used
    response: Value
    X: Floats
    weights: Floats | None
    offset: Floats
    terms: tuple[RandomTerm, ...]
    recipe: MatrixRecipe
    kept: Ints  # the recipe's columns that are not aliased
    memories: dict[Node, Memory]
    offset_argument: str | Floats | None
    values: Mapping[Node, Value]  # of each variable, in the rows used
    contrasts: Mapping[str, Any]
    names: list[str] = field(default_factory=list)
    incomplete: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    left_out: Ints | None = None  # the rows of the subset that have a missing value or a weight of zero

    @property
    def response_name(self) -> str:
        assert self.formula.response is not None
        return deparse(self.formula.response)

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.rows]

    @property
    def owners(self) -> list[Term]:
        owners = self.recipe.owners
        return [owners[column] for column in self.kept]

    @property
    def offsets(self) -> list[Node]:
        """The offsets that new data must supply."""
        named = [expression_of(self.offset_argument, self.frame)] if isinstance(self.offset_argument, str) else []
        return [*self.formula.offsets, *named]

    def columns_read(self, *nodes: Node) -> list[str]:
        return [name for name in column_names(*nodes) if name in self.frame.columns]


class NewData:
    """A fitted design's columns, evaluated on other rows. Missing values give NaN."""

    def __init__(self, design: Design, frame: pd.DataFrame, where: str) -> None:
        self.design = design
        self.where = where
        self.n_rows = len(frame)
        self.evaluator = Evaluator(frame, copy.copy(design.memories), where)

    def columns(self, recipe: MatrixRecipe) -> Floats:
        values = {variable: self.evaluator.variable(variable) for variable in recipe.terms.variables}
        return recipe.build(values, self.n_rows, self.where)

    def X(self, refused: Callable[[Bools], str] | None = None) -> Floats:
        """Rows whose mean the sample cannot estimate get a warning, or an error if `refused` can name any of them."""
        design, full = self.design, self.columns(self.design.recipe)
        if full.shape[1] == len(design.kept):
            return full
        if (broken := undetermined(full, design.kept, design.memories)).any():
            rows, names = (
                np.asarray(broken.any(axis=1)),
                listing(np.array(design.recipe.names)[broken.any(axis=0)].tolist()),
            )
            need = f"need the coefficient {names}, which the sample cannot estimate"
            if refused is None:
                warn(
                    f"{rows.sum():,} row(s) of {self.where} {need}; it is taken as zero. {_MERGE}",
                    AliasedColumnsWarning,
                )
            elif areas := refused(rows):
                raise InputError(f"In {self.where}, the area(s) {areas} {need}. {_MERGE}")
        return full.T[design.kept].T

    def Z(self, term: RandomTerm) -> Floats:
        return self.columns(term.recipe)

    def offset(self) -> Floats:
        if isinstance(self.design.offset_argument, np.ndarray):
            raise InputError(
                f"The fit's offset was an array, so it is unknown for {self.where}. "
                "Give offset= as a column's name, or put offset(...) in the formula."
            )
        return _total_offset(self.design.offsets, self.evaluator)

    def groups(self, term: RandomTerm) -> tuple[Factor, Ints]:
        """The rows' grouping, and each of its levels' position in the fit (-1 for a new level)."""
        parts = []
        for node, known in zip(term.bar.grouping, term.parts, strict=True):
            part = self.evaluator.factor(node).take(slice(None))
            positions = match_labels(part.labels, known, deparse(node))
            labels = tuple(new if at < 0 else known[at] for new, at in zip(part.labels, positions, strict=True))
            parts.append(Factor(part.codes, labels))
        factor = cross(parts, ":")
        return factor, match_labels(factor.labels, term.factor.labels, term.name)


_ALIASES = Name("")  # the key under which `memories` holds how dropped columns follow from kept ones


_MERGE = "Simplify the model or merge levels."


def undetermined(full: Floats, kept: Ints, memories: dict[Node, Memory]) -> Bools:
    """Where a dropped column does not repeat the kept ones, so that a prediction depends on which was dropped."""
    dropped, broken = np.setdiff1d(np.arange(full.shape[1]), kept), np.zeros(full.shape, dtype=bool)
    if not len(dropped):
        return broken
    relation = memories[_ALIASES]["relation"]
    gap = np.abs(full[:, dropped] - full[:, kept] @ relation)
    size = np.abs(full[:, kept]) @ np.abs(relation) + np.abs(full[:, dropped])
    broken[:, dropped] = gap > 1e-5 * size + 1e-8 * memories[_ALIASES]["scale"]
    return broken


def _require_estimable(
    broken: Bools, recipe: MatrixRecipe, values: Mapping[Node, Value], observed: Any, labels: pd.Index
) -> None:
    if broken.any():
        unseen = [
            f"{deparse(node)} = {value.levels[code]}"
            for node, value in values.items()
            if isinstance(value, Factor)
            for code in np.setdiff1d(value.codes, value.codes[observed])
        ]
        raise InputError(
            f"The area(s) {listing(labels[broken.any(axis=1)])} cannot be estimated: no sampled area tells the effect "
            f"of {listing(unseen or np.array(recipe.names)[broken.any(axis=0)].tolist())}. {_MERGE}"
        )


def _total_offset(nodes: list[Node], evaluator: Evaluator) -> Floats:
    total = np.zeros(len(evaluator.frame))
    for node in nodes:
        value = evaluator.variable(node)
        if isinstance(value, Factor) or value.values.ndim > 1:
            raise InputError(f"The offset {deparse(node)!r} must be one numeric column.")
        total += value.values
    return total


def build_design(
    text: str,
    frame: pd.DataFrame,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    allow_missing_response: bool = False,
    usable: Bools | None = None,
    estimable: bool = False,
) -> Design:
    """With `estimable`, the rows that have a response must determine the mean of those that have none."""
    formula = read_formula(text, [column for column in frame.columns if isinstance(column, str)])
    if formula.response is None:
        raise InputError(f"The formula {text!r} has no response on the left of '~'.")
    if not len(frame):
        raise InputError("The data have no rows.")
    evaluator = Evaluator(frame, {})
    effects = [variable for bar in formula.bars for variable in bar.effects.variables]
    nodes = dict.fromkeys([formula.response, *formula.fixed.variables, *effects, *formula.offsets])
    values = {node: evaluator.variable(node) for node in nodes}
    groups = {part: evaluator.factor(part) for bar in formula.bars for part in bar.grouping}
    given = {
        name: numbers_given(source, frame, name, evaluator.memories)
        for name, source in (("weights", weights), ("offset", offset))
        if source is not None
    }

    checked: dict[str, Value] = {deparse(node): value for node, value in (*groups.items(), *values.items())}
    checked |= {f"{name}=": Numeric(numbers) for name, numbers in given.items()}
    wanted = _subset(subset, evaluator)
    chosen = wanted if usable is None else wanted & usable
    if "weights" in given:
        chosen = _without_zero_weights(chosen, given["weights"])
    _refuse_undefined(values, evaluator, chosen)
    optional = deparse(formula.response) if allow_missing_response else None
    keep = _complete_rows(checked, chosen, optional, frame)
    rows: Any = slice(None) if keep.all() else keep
    n_rows = int(keep.sum())

    values = {node: take(value, rows) for node, value in values.items()}
    for node, value in (groups | values).items():
        if isinstance(value, Factor) and isinstance(node, Name) and value.labels and isinstance(value.labels[-1], str):
            warn_of_twins(value.labels, node.name)
    recipe = plan_matrix(formula.fixed, values, _checked_contrasts(contrasts, values))
    X = recipe.build(values, n_rows, "the data")
    observed = ~missing(values[formula.response]) if allow_missing_response else slice(None)
    kept = independent_columns(X[observed], recipe, evaluator.memories)
    if len(kept) < X.shape[1]:
        if estimable:
            _require_estimable(undetermined(X, kept, evaluator.memories), recipe, values, observed, frame.index)
        dropped = listing(name for column, name in enumerate(recipe.names) if column not in kept)
        warn(f"The model matrix is rank deficient: dropped the aliased column(s) {dropped}.", AliasedColumnsWarning)
    terms = [
        term
        for bar in formula.bars
        for term in _separated(_random_term(bar, values, [groups[part].take(rows) for part in bar.grouping], contrasts))
    ]
    names = recipe.names
    return Design(
        formula=formula,
        frame=frame,
        rows=np.flatnonzero(keep),
        response=values[formula.response],
        X=X if len(kept) == X.shape[1] else X.T[kept].T,
        weights=given["weights"][rows] if "weights" in given else None,
        offset=(_total_offset(list(formula.offsets), evaluator) + given.get("offset", 0.0))[rows],
        terms=_in_lme4_order(terms),
        recipe=recipe,
        kept=kept,
        memories=evaluator.memories,
        offset_argument=offset if offset is None or isinstance(offset, str) else given["offset"],
        values=values,
        contrasts=contrasts or {},
        names=[names[column] for column in kept],
        incomplete=np.flatnonzero(chosen & ~keep),
        left_out=np.flatnonzero(wanted & ~keep),
    )


def _checked_contrasts(contrasts: Mapping[str, Any] | None, values: Mapping[Node, Value]) -> Mapping[str, Any]:
    factors = [
        node.name if isinstance(node, Name) else deparse(node)
        for node, value in values.items()
        if not isinstance(value, Numeric)
    ]
    if unknown := [name for name in contrasts or {} if name.removesuffix("|") not in factors]:
        raise InputError(f"contrasts= names {listing(unknown)}, but the formula's factors are: {listing(factors)}.")
    return contrasts or {}


def _subset(subset: Any, evaluator: Evaluator) -> Bools:
    if subset is None:
        return np.ones(len(evaluator.frame), dtype=bool)
    if isinstance(subset, str):
        value = evaluator.variable(parse(subset))
        if isinstance(value, Logical):
            return value.values == 1
    elif pd.api.types.infer_dtype(np.ravel(subset), skipna=True) == "boolean":
        return numbers_of(subset, evaluator.frame, "subset") == 1
    raise InputError('subset must be one True or False per row, or a condition such as "age >= 18".')


def _without_zero_weights(chosen: Bools, weights: Floats) -> Bools:
    if (weights[chosen] < 0).any():
        raise InputError(f"weights must not be negative; the lowest is {np.nanmin(weights[chosen]):g}.")
    if zeros := int((weights[chosen] == 0).sum()):
        warn(f"Dropped {zeros} row(s) with a weight of zero.", DroppedRowsWarning)
    return chosen & (weights != 0)


def _refuse_undefined(values: Mapping[Node, Value], evaluator: Evaluator, chosen: Bools) -> None:
    for node in values:
        if not isinstance(node, Name) and (rows := evaluator.undefined(node) & chosen).any():
            raise InputError(
                f"{deparse(node)} is not a number (NaN) in {rows.sum()} row(s): "
                f"{listing(evaluator.frame.index[rows], 5)}. "
                "Look for the log or root of a negative value, or 0/0."
            )


def _complete_rows(checked: Mapping[str, Value], chosen: Bools, optional: str | None, frame: pd.DataFrame) -> Bools:
    """One positional mask over everything that the model reads."""
    keep, gaps, infinite = chosen.copy(), {}, {}
    for name, value in checked.items():
        if not isinstance(value, Factor):
            if np.isfinite(value.values).all():
                continue
            infinite[name] = np.isinf(value.values).reshape(len(keep), -1).any(axis=1)
        if name != optional and (absent := missing(value) & chosen).any():
            if optional is not None:
                raise InputError(
                    f"{name!r} is missing in {absent.sum()} row(s): {listing(frame.index[absent], 5)}. "
                    "Every area needs its covariates; only the response may be missing."
                )
            gaps[name] = int(absent.sum())
            keep &= ~absent
    for name, rows in infinite.items():
        if (rows & keep).any():
            raise InputError(
                f"{name!r} is infinite in {(rows & keep).sum()} row(s): {listing(frame.index[rows & keep], 5)}. "
                "Correct or remove them; the log of zero is a common cause."
            )
    detail = ", ".join(f"{count} in {name}" for name, count in gaps.items())
    if not keep.any():
        raise InputError(f"No rows are left to fit. Missing values: {detail or 'none'}.")
    if gaps:
        warn(
            f"Dropped {chosen.sum() - keep.sum()} of {chosen.sum()} rows with missing values ({detail}).",
            DroppedRowsWarning,
        )
    return keep


def independent_columns(X: Floats, recipe: MatrixRecipe, memories: dict[Node, Memory]) -> Ints:
    """The columns that earlier ones do not span."""
    cross_product = X.T @ X
    scale = np.sqrt(np.diag(cross_product))
    if not np.isfinite(scale).all():
        raise InputError(f"{listing(np.array(recipe.names)[~np.isfinite(scale)])} is too large to square. Rescale it.")
    if not len(scale) or (scale.all() and np.linalg.eigvalsh(cross_product / np.outer(scale, scale))[0] > 1e-9):
        return np.arange(X.shape[1])
    triangle = np.asarray(np.linalg.qr(X / np.where(scale > 0, scale, 1), mode="r"))
    basis, kept = np.empty((len(triangle), 0)), []
    for position, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > ALIAS_TOLERANCE:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
    dropped = sorted(set(range(X.shape[1])) - set(kept))
    if dropped:
        relation = np.linalg.lstsq(triangle[:, kept], triangle[:, dropped])[0] * scale[dropped] / scale[kept, None]
        memories[_ALIASES] = {"relation": relation, "scale": scale[dropped] / np.sqrt(len(X))}
    return np.array(kept, dtype=np.int64)


def _random_term(
    bar: Bar, values: Mapping[Node, Value], parts: list[Factor], contrasts: Mapping[str, Any] | None
) -> RandomTerm:
    # As in lme4, contrasts= is for the fixed effects. A key that ends in "|" is for random terms.
    recipe = plan_matrix(
        bar.effects, values, {name[:-1]: given for name, given in (contrasts or {}).items() if name.endswith("|")}
    )
    if len(recipe.owners) > limits.EFFECTS_PER_ROW:
        raise InputError(
            f"{bar.text()} has {len(recipe.owners):,} effects per level; the limit is {limits.EFFECTS_PER_ROW}."
        )
    factor = cross(parts, ":")
    Z = recipe.build(values, len(factor.codes), "the data")
    return RandomTerm(bar=bar, recipe=recipe, Z=Z, factor=factor, parts=tuple(part.labels for part in parts))


def _separated(term: RandomTerm) -> list[RandomTerm]:
    if not term.bar.diagonal:
        return [term]
    return [
        replace(
            term,
            bar=Bar(Terms((owner,) if owner else (), not owner), term.bar.grouping),
            recipe=replace(term.recipe, only=j) if owner else MatrixRecipe(Terms((), True), ()),
            Z=term.Z[:, j : j + 1],
        )
        for j, owner in enumerate(term.recipe.owners)
    ]


def _in_lme4_order(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Most levels first. Where lme4 has to sort, it also reverses ties; `theta` follows this order."""
    sizes = [len(term.factor.labels) for term in terms]
    if sizes == sorted(sizes, reverse=True):
        return tuple(terms)
    return tuple(sorted(terms, key=lambda term: len(term.factor.labels))[::-1])
