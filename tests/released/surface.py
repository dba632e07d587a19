"""The public names, arguments and flags, as plain values."""

import contextlib
import dataclasses
import inspect
import io
import re

import glmmsae as gs
import r_compare
from glmmsae.cli import main
from r_compare.__main__ import main as compare_main


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = (str, int, float, tuple, type(None))
    return [
        [item.name, item.kind.name, "required" if item.default is item.empty else repr(item.default)]
        if item.default is item.empty or isinstance(item.default, plain)
        else [item.name, item.kind.name, "optional"]
        for item in parameters
    ]


def _members(name, value):
    if not inspect.isclass(value) or issubclass(value, BaseException):
        return {name: _arguments(value) if inspect.isfunction(value) else []}
    # Results are made by functions, so their constructors are not public.
    found = {name: [] if name.endswith(("Results", "Comparison")) else _arguments(value)}
    own = [base for base in value.__mro__ if base.__module__.startswith(("glmmsae", "r_compare"))]
    names = {member for base in own for member in vars(base)}
    names |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    for member in sorted(member for member in names if not member.startswith("_")):
        attribute = getattr(value, member, None)
        found[f"{name}.{member}"] = _arguments(attribute) if inspect.isfunction(attribute) else []
    return found


def _flags(command, *words):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        command([*words, "--help"])
    return re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)


def surface():
    found = {}
    for module in (gs, r_compare):
        for name in module.__all__:
            found |= _members(f"{module.__name__}.{name}", getattr(module, name))
    for module in (gs.mse, gs.interval):
        for name, method in module.BY_NAME.items():
            found[f"{module.__name__}:{name}"] = []
            found[f"{module.__name__}.{method.__name__}"] = _arguments(getattr(module, method.__name__))
    for name in ("california_sample", "california_population"):
        found |= _members(f"glmmsae.datasets.{name}", getattr(gs.datasets, name))
    for words in ([], ["fit"], ["estimate"], ["demo"]):
        found |= {" ".join(["glmmsae", *words, flag]): [] for flag in _flags(main, *words)}
    return found | {f"r_compare {flag}": [] for flag in _flags(compare_main)}
