"""Evaluates a formula's variables on a frame. Only columns, operators and the listed functions are reachable."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, suggestion
from glmmsae.formula.functions import FUNCTIONS, Memory, cross, numbers, single
from glmmsae.formula.syntax import Call, Constant, Name, Node, Sum, children, deparse, walk
from glmmsae.formula.values import Factor, Logical, Numeric, Value, as_factor, factor_of, missing, value_of
from glmmsae.io.frames import column_of
from glmmsae.io.labels import collation_key, match_labels

_ARITHMETIC: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    **{"^": np.power, "%%": np.mod, "%/%": np.floor_divide},
}
_COMPARISONS: dict[str, Any] = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less},
    **{">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
}
_OPERATORS = {*_ARITHMETIC, *_COMPARISONS, "(", "!", "&", "|", ":", "%in%"}
_BUILT_IN: dict[str, Node] = {"pi": Constant(np.pi), "T": Constant(True), "F": Constant(False)}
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
        if name in _BUILT_IN and self.memories.setdefault(Name(name), {"column": name in self.frame}) == {
            "column": False
        }:
            return self._evaluate(_BUILT_IN[name])
        return value_of(column_of(self.frame, name, self.where), name)

    def _apply(self, node: Call | Sum) -> Value:
        operands = [self._evaluate(child) for child in children(node)]
        try:
            if isinstance(node, Sum):
                signed = [
                    numbers(x) if sign == "+" else -numbers(x)
                    for (sign, _), x in zip(node.parts, operands, strict=True)
                ]
                return Numeric(sum(signed[1:], signed[0]))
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
            return Numeric(numbers(first) * (-1 if operator == "-" else 1))
        if operator in _ARITHMETIC:
            if any(numbers(operand).ndim > 1 for operand in operands):
                raise InputError("arithmetic takes single columns")
            values = _ARITHMETIC[operator](numbers(first), numbers(last))
            return Numeric(np.where(missing(first) | missing(last), np.nan, values))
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
        kinds = (isinstance(first, Factor), isinstance(last, Factor))
        if memory.setdefault("kinds", kinds) != kinds:
            raise InputError("it holds text in one data set and numbers in the other")
        if not any(kinds):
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


def _positions(factor: Factor, reference: Factor) -> Any:
    positions = match_labels(factor.labels, reference.labels, "the comparison")
    return np.where(positions < 0, -2, positions)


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
