"""What the command lines share: one-line errors, warnings on standard error, and the options of a model and a file."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import pandas as pd

from glmmsae.cli.messages import with_flags
from glmmsae.errors import GlmmsaeWarning, InputError, ReplicateError
from glmmsae.formula.evaluation import BUILT_IN
from glmmsae.formula.syntax import Name, column_names, parse
from glmmsae.formula.terms import read_formula
from glmmsae.io.grid import Options
from glmmsae.io.reading import read_whole

BAD_INPUT, INTERRUPTED = 2, 130


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def add_model_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    count = None if required else "?"
    parser.add_argument("formula", nargs=count, help='an lme4 formula, such as "y ~ x + (1|area)"')
    parser.add_argument("file", nargs=count, help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, .rds or .rda")
    model = parser.add_argument_group("model")
    model.add_argument(
        "--family", help="gaussian (default), binomial, poisson, negative_binomial, gamma or inverse_gaussian"
    )
    model.add_argument("--link")
    model.add_argument("--nagq", type=int, help="quadrature nodes (default 1: Laplace)")
    model.add_argument("--method", help="reml, ml or adjusted; for Fay-Herriot also fh or prasad_rao")
    model.add_argument("--weights", metavar="COLUMN", help="trials or precisions, as in lme4; not survey weights")
    model.add_argument("--offset", metavar="COLUMN")
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    file = parser.add_argument_group("reading FILE (detected unless given)")
    for name in ("encoding", "delimiter", "decimal", "sheet"):
        file.add_argument(f"--{name}")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return given(arguments, "family", "link", "nagq", "method", "weights", "offset")


def names_in(text: str | None) -> list[str]:
    """The columns that text may stand for, as a name or as an expression."""
    try:
        return [] if text is None else [text, *column_names(parse(text))]
    except InputError:
        return [str(text)]


def read_columns(
    path: str, labels: Iterable[str], columns: Iterable[str], optional: Iterable[str], reading: dict[str, Any]
) -> pd.DataFrame:
    options = Options(labels=list(labels), columns=list(columns), optional=list(optional), **reading)
    return read_whole(path, options)


def read_data(
    arguments: argparse.Namespace,
    labels: Iterable[str | None] = (),
    others: Iterable[str | None] = (),
    optional_labels: Iterable[str | None] = (),
    optional: Iterable[str] = (),
) -> pd.DataFrame:
    """Only the columns that the command uses, so that a fault elsewhere in the file does not stop it."""
    dot = "\0"
    formula = read_formula(arguments.formula, [dot])
    groupings = [part for bar in formula.bars for part in bar.grouping]
    effects = [node for bar in formula.bars for node in bar.effects.variables]
    covariates = column_names(*formula.fixed.variables, *formula.offsets, *effects)
    response = column_names(formula.response) if formula.response else []
    maybe = [
        *optional,
        *filter(None, optional_labels),
        *names_in(arguments.weights),
        *names_in(arguments.offset),
        *BUILT_IN,
    ]
    columns = [
        name
        for name in (*response, *covariates, *column_names(*groupings), *labels, *others)
        if name and name not in BUILT_IN
    ]
    named = (*labels, *optional_labels, *(node.name for node in groupings if isinstance(node, Name)))
    options = Options(
        labels=[name for name in named if name and name not in covariates],
        columns=None if dot in columns else columns,
        optional=[name for name in maybe if name not in BUILT_IN or name in (*response, *covariates)],
        **given(arguments, "encoding", "delimiter", "decimal", "sheet"),
    )
    return read_whole(arguments.file, options)


@contextmanager
def in_terms_of_flags(census: str | None) -> Iterator[None]:
    """Rewords the library's warnings and errors."""
    show = warnings.showwarning
    warnings.showwarning = lambda message, *more, **named: show(with_flags(str(message), census), *more, **named)
    try:
        yield
    except (InputError, ReplicateError) as error:
        raise InputError(with_flags(str(error), census)) from error
    finally:
        warnings.showwarning = show


def say(program: str, kind: str, message: Any) -> None:
    print(f"{program}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def run(program: str, command: Callable[[Sequence[str]], int], argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal may lack a label's letters. A file or pipe gets UTF-8 whatever the locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", GlmmsaeWarning)
            warnings.showwarning = lambda message, *_, **__: say(program, "warning", message)
            status = command(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, ReplicateError, OSError, MemoryError) as error:
        say(program, "error", str(error) or "Out of memory.")
        return BAD_INPUT
    except KeyboardInterrupt:
        say(program, "error", "Interrupted.")
        return INTERRUPTED
