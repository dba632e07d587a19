"""Evaluates a formula's variables on a frame. Only columns, operators and the listed functions are reachable."""

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, suggestion
from glmmsae.formula.arguments import Memory, numbers, single
from glmmsae.formula.factors import cross
from glmmsae.formula.functions import FUNCTIONS
from glmmsae.formula.syntax import Call, Constant, Name, Node, Sum, children, deparse, parse, walk
from glmmsae.formula.values import Factor, Logical, Numeric, Value, as_factor, factor_of, missing, numbers_of, value_of
from glmmsae.io.frames import column_of
from glmmsae.io.labels import collation_key, has_names, label_text, labelled, match_labels
from glmmsae.runtime.arrays import Floats

_ARITHMETIC: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    **{"^": np.power, "%%": np.mod, "%/%": np.floor_divide},
}
_COMPARISONS: dict[str, Any] = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less},
    **{">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
}
_OPERATORS = {*_ARITHMETIC, *_COMPARISONS, "(", "!", "&", "|", ":", "%in%", "["}
BUILT_IN: dict[str, Node] = {
    "pi": Constant(np.pi),
    "T": Constant(True),
    "F": Constant(False),
    "True": Constant(True),
    "False": Constant(False),
    "np.pi": Constant(np.pi),
}
_NAMESPACES = ("base::", "stats::", "splines::", "lme4::")
_signature: Callable[..., inspect.Signature] = cache(inspect.signature)


def _function_name(call: Call) -> str:
    return call.function.split("::")[1] if call.function.startswith(_NAMESPACES) else call.function


def check_functions(node: Node) -> None:
    for part in walk(node):
        if isinstance(part, Call) and part.function not in _OPERATORS and _function_name(part) not in FUNCTIONS:
            raise InputError(f"A formula cannot call {part.function!r}. {suggestion(part.function, FUNCTIONS)}")


class Evaluator:
    """`memories` is filled from the fitting data and read on new data; see `functions`."""

    def __init__(self, frame: pd.DataFrame, memories: dict[Node, Memory], where: str = "the data") -> None:
        self.frame = frame
        self.memories = memories
        self.where = where
        self._values: dict[Node, Value] = {}

    def variable(self, node: Node) -> Value:
        """A value with one entry per row."""
        if node not in self._values:
            check_functions(node)
        with np.errstate(all="ignore"):
            value = self._evaluate(node)
        if _length(value) != len(self.frame):
            raise InputError(f"{deparse(node)} has {_length(value)} values, but there are {len(self.frame)} rows.")
        return value

    def factor(self, node: Node) -> Factor:
        """A grouping variable. A plain column keeps its labels, even integers too long for a float."""
        if isinstance(node, Name):
            return factor_of(column_of(self.frame, node.name, self.where), node.name)
        return as_factor(self.variable(node), deparse(node))

    def grouping(self, parts: tuple[Node, ...]) -> Factor:
        return cross([self.factor(part) for part in parts], ":")

    def undefined(self, node: Node) -> Any:
        """Rows where the arithmetic, not the data, gave a missing value: log(-1), 0/0."""
        rows = missing(self.variable(node))
        if isinstance(node, Name) or not rows.any():
            return np.zeros(len(rows), dtype=bool)
        for part in walk(node):
            if part == Constant(None) or isinstance(part, Call) and isinstance(self._values.get(part), Factor):
                return np.zeros(len(rows), dtype=bool)
            if isinstance(part, Name):
                rows = rows & ~missing(self._evaluate(part))
        return rows

    def _evaluate(self, node: Node) -> Value:
        if isinstance(node, Constant):
            return _constant(node.value)
        if node not in self._values:
            self._values[node] = self._column(node.name) if isinstance(node, Name) else self._apply(node)
        return self._values[node]

    def _column(self, name: str) -> Value:
        if name in BUILT_IN and self.memories.setdefault(Name(name), {"column": name in self.frame}) == {
            "column": False
        }:
            return self._evaluate(BUILT_IN[name])
        memory = self.memories.setdefault(Call("column", (Name(name),)), {})
        value = value_of(column_of(self.frame, name, self.where), name, memory)
        return _as_in_the_fit(value, memory.setdefault("labels", getattr(value, "labels", None)), name)

    def _apply(self, node: Call | Sum) -> Value:
        operands = [self._evaluate(child) for child in children(node)]
        try:
            if isinstance(node, Sum):
                total = operands[0]
                for (sign, _), operand in zip(node.parts[1:], operands[1:], strict=True):
                    total = _arithmetic(_ARITHMETIC[sign], total, operand)
                return total
            if node.function in _OPERATORS:
                return self._operate(node, operands)
            return self._call(node, operands)
        except ValueError as error:
            raise InputError(f"Cannot evaluate {deparse(node)} in {self.where}: {str(error).rstrip('.')}.") from error

    def _call(self, node: Call, operands: list[Value]) -> Value:
        function = FUNCTIONS[_function_name(node)]
        positional, given = operands[: len(node.arguments)], operands[len(node.arguments) :]
        keywords: dict[str, Any] = {k.replace(".", "_"): x for (k, _), x in zip(node.keywords, given, strict=True)}
        if "memory" in _signature(function).parameters:
            keywords["memory"] = self.memories.setdefault(node, {})
        try:
            _signature(function).bind(*positional, **keywords)
        except TypeError as error:
            raise InputError(str(error)) from error
        value = function(*positional, **keywords)
        names = [part.name if isinstance(part, Name) else "" for part in node.arguments] + [
            name for name, _ in node.keywords
        ]
        is_bound = _function_name(node) == "cbind" and any(names)
        if is_bound and isinstance(value, Numeric) and len(names) == len(value.suffixes):
            return Numeric(value.values, tuple(names))  # as in R, columns are named after plain or named arguments
        return value

    def _operate(self, node: Call, operands: list[Value]) -> Value:
        operator, first, last = node.function, operands[0], operands[-1]
        if len(operands) == 1:
            if operator == "(":
                return first
            if operator == "!":
                return Logical(1 - np.abs(np.sign(numbers(first))))
            return _arithmetic(np.multiply, first, _constant(-1.0 if operator == "-" else 1.0))
        if operator in _ARITHMETIC:
            return _arithmetic(_ARITHMETIC[operator], first, last)
        if operator == "[":
            return _column_of(first, last)
        if operator in _COMPARISONS:
            left, right = self._comparable(node, first, last)
            return Logical(np.where(missing(first) | missing(last), np.nan, _COMPARISONS[operator](left, right)))
        if operator == ":":
            return _sequence(first, last)
        if operator == "%in%":
            left, right = self._comparable(node, first, last)
            return Logical(np.isin(left, right).astype(np.float64))
        left, right = np.abs(np.sign(numbers(first))), np.abs(np.sign(numbers(last)))
        decisive = float(operator == "|")
        return Logical(np.where((left == decisive) | (right == decisive), decisive, (left + right) / 2))

    def _comparable(self, node: Call, first: Value, last: Value) -> tuple[Any, Any]:
        """Numbers that compare as the operands do."""
        memory = self.memories.setdefault(node, {})
        first, last = _beside(first, last), _beside(last, first)
        kinds = (isinstance(first, Factor), isinstance(last, Factor))
        if memory.setdefault("kinds", kinds) != kinds:
            raise InputError("it holds text in one data set and numbers in the other")
        if not any(kinds):
            if all((np.abs(numbers(operand)) >= 2.0**53).any() for operand in (first, last)):
                raise InputError("numbers of 16 digits or more cannot be compared exactly. Compare them as text")
            return numbers(first), numbers(last)
        factors = [as_factor(operand, "the operand") for operand in (first, last)]
        if node.function in ("==", "!=", "%in%"):
            longer = max(factors, key=_length)
            left, right = (np.append(_positions(factor, longer), -1)[factor.codes] for factor in factors)
            return left, right
        if "order" not in memory:
            memory["order"] = next((factor.labels for factor in factors if factor.ordered), None)
        order = memory["order"] or sorted({level for factor in factors for level in factor.levels}, key=collation_key)
        if memory["order"] is None and not all(factor.from_text for factor in factors):
            raise InputError(f"{node.function!r} needs numbers, text or an ordered factor on both sides")
        ranks = [match_labels(factor.labels, order, deparse(node)) for factor in factors]
        if any((rank < 0).any() for rank in ranks):
            raise InputError(f"it uses a level other than {listing(order)}")
        return np.append(ranks[0], -1)[factors[0].codes], np.append(ranks[1], -1)[factors[1].codes]


def _as_in_the_fit(value: Value, known: tuple[Any, ...] | None, name: str) -> Value:
    """Where the fit's column or this one is labelled, the other may hold its codes or its names."""
    if known is None:
        return Numeric(codes) if isinstance(value, Factor) and (codes := value.value_codes) is not None else value
    if getattr(value, "labels", None) is known or not (has_names(known) or has_names(getattr(value, "labels", ()))):
        return value
    factor = as_factor(value, name).take(slice(None))
    pairs = zip(factor.labels, match_labels(factor.labels, known, name), strict=True)
    # A new code keeps the kind of the others, so that arithmetic on the codes still works.
    fresh = (lambda own: labelled(label_text(own), own)) if isinstance(value, Numeric) else (lambda own: own)
    return replace(factor, labels=tuple(fresh(own) if at < 0 else known[at] for own, at in pairs))


def _column_of(matrix: Value, which: Value) -> Value:
    columns = numbers(matrix).reshape(len(numbers(matrix)), -1)
    if not np.isin(numbers(which), np.arange(columns.shape[1]) + 1).all():
        raise InputError(f"it has {columns.shape[1]} column(s)")
    chosen = numbers(which).astype(np.int64) - 1
    if len(chosen) == 1:
        return Numeric(columns[:, chosen[0]])
    return Numeric(columns[:, chosen], tuple(np.array(getattr(matrix, "suffixes", ("",)))[chosen].tolist()))


def _arithmetic(function: Any, first: Value, last: Value) -> Value:
    """A single column goes with each of a matrix's."""
    left, right = numbers(first), numbers(last)
    values = np.where(np.isnan(left.T) | np.isnan(right.T), np.nan, function(left.T, right.T)).T
    return Numeric(values, getattr(first if left.ndim > 1 else last, "suffixes", ("",)))


def _positions(factor: Factor, reference: Factor) -> Any:
    positions = match_labels(factor.labels, reference.labels, "the comparison")
    return np.where(positions < 0, -2, positions)


def _beside(value: Value, other: Value) -> Value:
    """Beside a number, a labelled value is its code. Beside a date, text is a date."""
    if not isinstance(value, Factor) or not isinstance(other, Numeric):
        return value
    if other.exact is not None and other.exact.labels and isinstance(other.exact.labels[0], datetime):
        days = FUNCTIONS["as.Date"](value)
        in_seconds = np.nanmax(np.abs(other.values)) > 1e6
        return Numeric(numbers(days) * (86400 if in_seconds else 1))
    return value if (codes := value.value_codes) is None else Numeric(codes)


def _length(value: Value) -> int:
    return len(value.codes if isinstance(value, Factor) else value.values)


def _constant(value: float | str | bool | None) -> Value:
    if isinstance(value, str):
        return Factor(np.zeros(1, np.int64), (value,), from_text=True)
    return Numeric(np.array([value])) if isinstance(value, float) else Logical(np.array([value], dtype=np.float64))


def _sequence(first: Value, last: Value) -> Value:
    if isinstance(first, Factor) and isinstance(last, Factor):
        return cross([first, last], ":")
    start, stop = single(first), single(last)
    if not abs(stop - start) <= 1e6:
        raise InputError("a sequence may have at most a million values")
    step = 1 if stop >= start else -1
    return Numeric(np.arange(start, stop + step / 2, step))


def expression_of(text: str, frame: pd.DataFrame) -> Node:
    """A column's name, or else an R expression."""
    if text in frame.columns or not re.search(r"[-+*/^($\[`]", text):
        return Name(text)
    return parse(text)


def numbers_given(
    source: Any, frame: pd.DataFrame, argument: str, memories: dict[Node, Memory] | None = None
) -> Floats:
    """As `numbers_of`, but text may be an expression."""
    if not isinstance(source, str) or (node := expression_of(source, frame)) == Name(source):
        return numbers_of(source, frame, argument)
    value = Evaluator(frame, {} if memories is None else memories).variable(node)
    if isinstance(value, Factor) or value.values.ndim > 1:
        raise InputError(f"{argument}={source!r} must give one number for each row.")
    return np.array(value.values)
