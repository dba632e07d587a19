"""R's expression grammar, as far as formulas use it: text to a tree, and a tree back to R's own spelling."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from glmmsae.errors import InputError
from glmmsae.runtime import limits


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Constant:
    value: float | str | bool | None


@dataclass(frozen=True)
class Symbol(Constant):
    """An argument that names a function or a contrast, and so is no column."""


@dataclass(frozen=True)
class Call:
    """A function call, an operator or a pair of brackets, which is the function "("."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


@dataclass(frozen=True)
class Sum:
    """A run of + and -, kept flat so that a long formula is not a deep one."""

    parts: tuple[tuple[str, "Node"], ...]


Node = Name | Constant | Call | Sum

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*(?:::[\w.]+)?)
      | (?P<quoted>`(?:[^`\\]|\\.)+`)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<operator>%in%|%%|%/%|\|\||&&|[<>=!]=|\*\*|[-+*/^:~|&!<>(),=$\[\]{}])""",
    re.VERBOSE,
)
_PRECEDENCE = {
    **{"~": 1, "|": 2, "||": 2, "&": 3, "&&": 3},
    **dict.fromkeys(("==", "!=", "<", ">", "<=", ">="), 5),
    **{"+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, "%%": 8, "%/%": 8, ":": 9, "^": 11},
}
_PREFIX_PRECEDENCE = {"~": 1, "!": 4, "-": 10, "+": 10}
_UNSPACED = {"^", ":", "/", "%%", "%/%"}
_CONSTANTS: dict[str, float | bool | None] = {"TRUE": True, "FALSE": False, "NA": None, "Inf": float("inf")}
_NAMING = ("FUN", "contr", "contrasts")
_SYNTACTIC = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str, int]] = []
        self.index = 0
        self.frame: str | None = None  # the d of d$x
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                self.fail(f"unexpected {text[position]!r}", position, " Put unusual names in `backticks`.")
            if match.lastgroup != "space":
                self.tokens.append((str(match.lastgroup), "^" if match[0] == "**" else match[0], position))
            position = match.end()
        self.tokens.append(("end", "", len(text)))

    def fail(self, problem: str, position: int, hint: str = "") -> NoReturn:
        nearby = " ".join(self.text[max(0, position - 30) : position + 30].split())
        raise InputError(f"Cannot read the formula: {problem} at character {position + 1}, in {nearby!r}.{hint}")

    def unexpected(self, wanted: str) -> NoReturn:
        kind, token, position = self.tokens[self.index]
        self.fail(f"expected {wanted} but found {'the end' if kind == 'end' else repr(token)}", position)

    def operator(self, ahead: int = 0) -> str:
        kind, token, _ = self.tokens[min(self.index + ahead, len(self.tokens) - 1)]
        return token if kind == "operator" else ""

    def expect(self, token: str) -> None:
        if self.operator() != token:
            self.unexpected(repr(token))
        self.index += 1

    def expression(self, above: int, depth: int) -> Node:
        left = self.operand(depth)
        while self.operator() in ("$", "["):
            left = self.indexed(left, depth := depth + 1)
        while _PRECEDENCE.get(operator := self.operator(), 0) > above:
            depth += 1
            if operator in "+-":
                parts = [("+", left)]
                while (sign := self.operator()) in ("+", "-"):
                    self.index += 1
                    parts.append((sign, self.expression(_PRECEDENCE[sign], depth)))
                left = Sum(tuple(parts))
            else:
                self.index += 1
                binds = _PREFIX_PRECEDENCE["-"] if operator == "^" else _PRECEDENCE[operator]
                left = Call(operator, (left, self.expression(binds, depth)))
        return left

    def indexed(self, whole: Node, depth: int) -> Node:
        """d$x, d[["x"]] and d[, "x"] are the data's column x, and m[, 1] is a matrix's first."""
        opening, position = self.tokens[self.index][1:]
        self.index += 1
        if opening == "$":
            part = self.operand(depth)
            part = Constant(part.name) if isinstance(part, Name) else part
        else:
            inner = self.operator() if self.operator() in ("[", ",") else ""
            self.index += bool(inner)
            part = self.expression(0, depth)
            for _ in range(1 + (inner == "[")):
                self.expect("]")
            if inner == "," and not (isinstance(part, Constant) and isinstance(part.value, str)):
                return Call("[", (whole, part))
        if not (isinstance(whole, Name) and isinstance(part, Constant) and isinstance(part.value, str)):
            self.fail("only a column can be picked, as in d$x or scale(x)[, 1]", position)
        if self.frame not in (None, whole.name):
            self.fail(f"it reads from both {self.frame} and {whole.name}", position, " Merge them into one frame.")
        self.frame = whole.name
        return Name(part.value)

    def operand(self, depth: int) -> Node:
        if depth > limits.FORMULA_DEPTH:
            raise InputError(f"The formula is nested too deeply: the limit is {limits.FORMULA_DEPTH} levels.")
        kind, token, _ = self.tokens[self.index]
        if kind == "end" or (kind == "operator" and token not in "([{" and token not in _PREFIX_PRECEDENCE):
            self.unexpected("a column, number or function")
        self.index += 1
        if kind == "number":
            return Constant(float(token.rstrip("L")))
        if kind in ("text", "quoted"):
            return Constant(_unquote(token)) if kind == "text" else Name(_unquote(token))
        if kind == "name":
            if self.operator() == "(":
                return self.call(token, depth + 1)
            return Constant(_CONSTANTS[token]) if token in _CONSTANTS else Name(token)
        if token in "[{":  # formulaic's list, and its brackets for arithmetic
            self.index -= 1
            return self.call("c" if token == "[" else "I", depth + 1, token + {"[": "]", "{": "}"}[token])
        if token != "(":
            return Call(token, (self.expression(_PREFIX_PRECEDENCE[token], depth + 1),))
        inner = self.expression(0, depth + 1)
        self.expect(")")
        return Call("(", (inner,))

    def call(self, function: str, depth: int, brackets: str = "()") -> Node:
        arguments: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        self.expect(brackets[0])
        while self.operator() != brackets[1]:
            if arguments or keywords:
                if self.operator() != ",":
                    self.unexpected(f"',' or {brackets[1]!r}")
                self.index += 1
            if self.operator(1) == "=":
                kind, keyword, _ = self.tokens[self.index]
                self.index += 2
                keywords.append((keyword if kind == "name" else _unquote(keyword), self.expression(0, depth)))
            else:
                arguments.append(self.expression(0, depth))
        self.index += 1
        if function == "Q" and len(arguments) == 1 and isinstance(name := getattr(arguments[0], "value", 0), str):
            return Name(name)
        if function == "C" and len(arguments) > 1:
            arguments[1] = Symbol(deparse(arguments[1]))
        keywords = [(key, Symbol(deparse(node)) if key in _NAMING else node) for key, node in keywords]
        return Call(function, tuple(arguments), tuple(keywords))


def _unquote(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1:-1])


def parse(text: str) -> Node:
    if not isinstance(text, str):
        raise InputError(f'The formula must be text such as "y ~ x + (1|area)"; got {type(text).__name__}.')
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The formula is too long: the limit is {limits.FORMULA_CHARACTERS:,} characters.")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.tokens[parser.index][0] != "end":
        parser.unexpected("an operator")
    return tree


def number_text(value: float) -> str:
    """A number as R prints it: 15 digits, in whichever of fixed and scientific notation is shorter."""
    if value - value != 0:
        return "NaN" if value != value else "Inf" if value > 0 else "-Inf"
    mantissa, exponent = f"{value + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.lstrip("-").replace(".", "")) - 1 - int(exponent))
    fixed, scientific = f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def quote_name(name: str) -> str:
    if _SYNTACTIC.fullmatch(name) and name not in _CONSTANTS:
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def deparse(node: Node) -> str:
    """The text that R would put in a coefficient's name."""
    match node:
        case Name(name):
            return quote_name(name)
        case Symbol(text):
            return str(text)
        case Call("[", (whole, part)):
            return f"{deparse(whole)}[, {deparse(part)}]"
        case Constant(None):
            return "NA"
        case Constant(bool(value)):
            return "TRUE" if value else "FALSE"
        case Constant(str(value)):
            return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        case Constant(float(value)):
            return number_text(value)
        case Sum(parts):
            return deparse(parts[0][1]) + "".join(f" {sign} {deparse(part)}" for sign, part in parts[1:])
        case Call("(", (inner,)):
            return f"({deparse(inner)})"
        case Call(operator, (operand,)) if operator in _PREFIX_PRECEDENCE:
            return operator + deparse(operand)
        case Call(operator, (left, right)) if operator in _PRECEDENCE:
            return (operator if operator in _UNSPACED else f" {operator} ").join((deparse(left), deparse(right)))
    assert isinstance(node, Call)
    named = [f"{quote_name(keyword)} = {deparse(value)}" for keyword, value in node.keywords]
    return f"{node.function}({', '.join([deparse(argument) for argument in node.arguments] + named)})"


def children(node: Node) -> list[Node]:
    if isinstance(node, Sum):
        return [part for _, part in node.parts]
    return [*node.arguments, *(value for _, value in node.keywords)] if isinstance(node, Call) else []


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def column_names(*nodes: Node) -> list[str]:
    """The names that the expressions read, in order of first use."""
    return list(dict.fromkeys(part.name for node in nodes for part in walk(node) if isinstance(part, Name)))


def substitute(node: Node, name: str, replacement: Node) -> Node:
    if isinstance(node, Sum):
        return Sum(tuple((sign, substitute(part, name, replacement)) for sign, part in node.parts))
    if isinstance(node, Call):
        arguments = tuple(substitute(argument, name, replacement) for argument in node.arguments)
        return Call(node.function, arguments, node.keywords)
    return replacement if node == Name(name) else node
