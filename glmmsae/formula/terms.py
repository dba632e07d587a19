"""The model algebra of R and lme4: a syntax tree to fixed terms, offsets and random terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from glmmsae.errors import InputError
from glmmsae.formula.syntax import Call, Constant, Name, Node, Sum, column_names, deparse, parse, substitute
from glmmsae.runtime import limits

Term = tuple[Node, ...]
_Expansion = list[frozenset[int]]
_STRUCTURES = ("us", "diag", "cs", "ar1", "homdiag", "homcs", "toep", "ou", "exp", "gau", "mat", "rr")


@dataclass(frozen=True)
class Terms:
    """Terms in R's order: by degree, then as written."""

    terms: tuple[Term, ...]
    intercept: bool

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    def text(self) -> str:
        labels = [term_label(term) for term in self.terms]
        return " + ".join((labels or ["1"]) if self.intercept else ["0", *labels])


@dataclass(frozen=True)
class Bar:
    """One random term, after `||` and `/` have been expanded."""

    effects: Terms
    grouping: Term
    diagonal: bool = False  # lme4's diag(): each column has an effect of its own

    @property
    def name(self) -> str:
        return ":".join(part.name if isinstance(part, Name) else deparse(part) for part in self.grouping)

    def text(self) -> str:
        return "diag" * self.diagonal + f"({self.effects.text()} | {term_label(self.grouping)})"


@dataclass(frozen=True)
class Formula:
    response: Node | None
    fixed: Terms
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]

    def right_side(self) -> str:
        offsets = [f"offset({deparse(offset)})" for offset in self.offsets]
        return " + ".join([self.fixed.text(), *offsets, *(bar.text() for bar in self.bars)])

    def text(self) -> str:
        return f"{'' if self.response is None else deparse(self.response)} ~ {self.right_side()}".strip()


def term_label(term: Term) -> str:
    return ":".join(deparse(variable) for variable in term)


def _is_bar(node: Node) -> bool:
    return isinstance(node, Call) and (node.function in ("|", "||") or _is_structured(node))


def _is_structured(node: Call) -> bool:
    return node.function.removeprefix("lme4::") in _STRUCTURES and bool(node.arguments) and _is_bar(node.arguments[0])


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"


class _Expander:
    """Expands operators to sets of variables, which are numbered in order of first appearance."""

    def __init__(self, dot: Sequence[str]) -> None:
        self.dot = dot
        self.numbers: dict[Node, int] = {}
        self.intercept = True

    def variable(self, node: Node) -> frozenset[int]:
        return frozenset([self.numbers.setdefault(node, len(self.numbers))])

    def expand(self, node: Node, adding: bool = True) -> _Expansion:
        match node:
            case Constant(float(value)) if value in (0, 1):
                self.intercept = (value == 1) == adding
                return []
            case Constant():
                raise InputError(f"{deparse(node)} cannot be a term of a formula. Put arithmetic inside I().")
            case Name("."):
                return [self.variable(Name(column)) for column in self.dot]
            case Sum(parts):
                return self.sum(parts, adding)
            case Call("(" | "+", (inner,)):
                return self.expand(inner, adding)
            case Call("-", (inner,)):
                self.expand(inner, not adding)
                return []
            case Call("^", (base, exponent)):
                return self.power(self.expand(base, adding), exponent)
            case Call(":" | "*" | "/" | "%in%" as operator, (left, right)):
                return _combine(operator, self.expand(left, adding), self.expand(right, adding))
            case Call("~"):
                raise InputError("A formula has one '~' only.")
        return [self.variable(node)]

    def sum(self, parts: Iterable[tuple[str, Node]], adding: bool) -> _Expansion:
        kept: dict[frozenset[int], None] = {}
        for sign, part in parts:
            for term in self.expand(part, adding == (sign == "+")):
                if sign == "+":
                    kept.setdefault(term)
                else:
                    kept.pop(term, None)
        return _distinct(kept)

    def power(self, base: _Expansion, exponent: Node) -> _Expansion:
        match exponent:
            case Constant(float(value)) if value >= 1 and value.is_integer():
                result = base
                for _ in range(min(int(value), len(base)) - 1):
                    result = _combine(":", base, result)
                return result
        raise InputError(f"'^{deparse(exponent)}' in a formula needs a whole number. For a power, use I(x^2).")

    def terms(self, node: Node) -> tuple[Term, ...]:
        expansion = sorted(self.expand(node), key=len)
        variables = list(self.numbers)
        return tuple(tuple(variables[number] for number in sorted(term)) for term in expansion)


def _distinct(terms: Iterable[frozenset[int]]) -> _Expansion:
    seen: dict[frozenset[int], None] = {}
    for term in terms:
        seen.setdefault(term)
        if len(seen) > limits.FORMULA_TERMS:
            raise InputError(f"The formula expands to too many terms: the limit is {limits.FORMULA_TERMS:,}.")
    return list(seen)


def _combine(operator: str, left: _Expansion, right: _Expansion) -> _Expansion:
    if operator == "/":
        return _distinct(left + [term.union(*left) for term in right])
    if operator == "%in%":
        return _distinct(term.union(*right) for term in left)
    crossed = _distinct(first | second for first in left for second in right)
    return crossed if operator == ":" else _distinct(left + right + crossed)


def _groupings(node: Node) -> list[Term]:
    """a/b/c stands for a, b:a and c:b:a, innermost first as lme4 lists them."""
    match node:
        case Call("(", (inner,)):
            return _groupings(inner)
        case Call("/", (outer, inner)):
            outers = _groupings(outer)
            return [nested + outers[0] for nested in _groupings(inner)] + outers
        case Call(":", (left, right)):
            return [first + second for first in _groupings(left) for second in _groupings(right)]
        case Sum() | Constant() | Call("*" | "|" | "||" | "%in%" | "^"):
            raise InputError(
                f"{deparse(node)!r} is not a grouping factor. Use a column, a:b or a/b, and one (1|g) term per factor."
            )
    return [(node,)]


def _bars(node: Node) -> list[Bar]:
    assert isinstance(node, Call)
    if _is_structured(node):
        kind = node.function.removeprefix("lme4::")
        if kind not in ("us", "diag") or node.arguments[1:] or set(node.keywords) - {("hom", Constant(False))}:
            raise InputError(
                f"{deparse(node)} asks for a structured covariance, which is not supported. Use (x|g) or us(x|g) for a "
                "free one, or diag(x|g) for independent effects with their own variances."
            )
        return [replace(bar, diagonal=kind == "diag") for bar in _bars(node.arguments[0])]
    expander = _Expander(())
    terms = expander.terms(node.arguments[0])
    if any(_is_bar(variable) or _is_offset(variable) for term in terms for variable in term):
        raise InputError(f"The random term ({deparse(node)}) cannot hold another bar or an offset.")
    if not terms and not expander.intercept:
        raise InputError(f"The random term ({deparse(node)}) has no effects.")
    if node.function == "|":
        effects = [Terms(terms, expander.intercept)]
    else:
        # As in lme4, || separates terms; the columns of one factor stay correlated.
        effects = [Terms((), True)] * expander.intercept + [Terms((term,), False) for term in terms]
    return [Bar(effect, grouping) for effect in effects for grouping in _groupings(node.arguments[1])]


def _sides(text: str) -> tuple[Node | None, Node]:
    tree = parse(text)
    if not (isinstance(tree, Call) and tree.function == "~"):
        raise InputError(f"The formula needs a '~', as in \"y ~ x + (1|area)\"; got {text[:80]!r}.")
    left = tree.arguments[0] if len(tree.arguments) == 2 else None
    if isinstance(left, Call) and left.function == "~":
        raise InputError("A formula has one '~' only.")
    return left, tree.arguments[-1]


def _interpret(response: Node | None, right: Node, columns: Sequence[str]) -> Formula:
    if isinstance(right, Call) and right.function in ("|", "||"):
        raise InputError(f"Put brackets around the random term in {deparse(right)!r}, as in (1|area).")
    used = [] if response is None else column_names(response)
    expander = _Expander([column for column in columns if column not in used])
    fixed, offsets, bars = [], [], []
    for term in expander.terms(right):
        first = term[0]
        if len(term) > 1 and any(_is_bar(variable) or _is_offset(variable) for variable in term):
            raise InputError(f"A random term or offset cannot be part of an interaction: {term_label(term)}.")
        if _is_bar(first):
            bars += _bars(first)
        elif isinstance(first, Call) and _is_offset(first):
            if len(first.arguments) != 1:
                raise InputError(f"{deparse(first)} needs exactly one argument.")
            offsets.append(first.arguments[0])
        elif term == (response,):
            raise InputError(f"The response {deparse(first)!r} is also on the right of the formula.")
        else:
            fixed.append(term)
    return Formula(response, Terms(tuple(fixed), expander.intercept), tuple(offsets), tuple(dict.fromkeys(bars)))


def read_formula(text: str, columns: Sequence[str] = ()) -> Formula:
    """Interpret a formula. `columns` are what a dot stands for."""
    return _interpret(*_sides(text), columns)


def update_formula(old: Formula, change: str) -> str:
    """R's update.formula: in `change`, a dot stands for the same side of `old`."""
    response, right = _sides(change)
    assert old.response is not None
    response = old.response if response is None else substitute(response, ".", old.response)
    return _interpret(response, substitute(right, ".", Call("(", (parse(old.right_side()),))), ()).text()
