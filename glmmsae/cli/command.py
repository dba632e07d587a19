"""The `glmmsae` command."""

import argparse
import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

import glmmsae as gs
from glmmsae.areas.choice import interval_option, mse_option
from glmmsae.cli import console, models
from glmmsae.cli.models import refuse_with
from glmmsae.cli.options import INDICATORS, READING, parser
from glmmsae.errors import InputError, optional_module, recorded, require_choice, require_integer, require_level
from glmmsae.indicators import as_indicators, line_columns
from glmmsae.io.formats import format_of
from glmmsae.io.text_blocks import blocks_of
from glmmsae.io.writing import check_table_destination, delimited_text
from glmmsae.report.page import check_report
from glmmsae.report.text import frame_table

_WITH_NUMBERS: dict[str, Any] = {
    "headcount": gs.Headcount,
    "poverty_gap": gs.PovertyGap,
    "gap": gs.PovertyGap,
    "fgt": gs.FGT,
    "quantile": gs.Quantile,
}
_CENSUS = ("counts", "id", "excludes_sample", "cluster_size", "census_weights", *(f"census_{name}" for name in READING))
_INPUTS = ("file", "census", "shapes", "neighbours", "area_data")


def _indicator(text: str) -> Any:
    name, *parts = text.split(":")
    if name in ("mean", "total", "rate", "gini", "quintile_share") and not parts:
        return name
    if name not in _WITH_NUMBERS:
        raise InputError(f"--indicator {text} is not known. Choose from: {INDICATORS}.")
    values: list[Any] = []
    for at, part in enumerate(parts):
        try:
            values.append(float(part))
        except ValueError:
            values.append(part if part[:1].isalpha() and not at and name != "quantile" else None)
    if None in values or len(values) != 1 + (name == "fgt"):
        raise InputError(f"--indicator {name} needs a number, as in {name}:{'5000:2' if name == 'fgt' else 0.5}.")
    return _WITH_NUMBERS[name](*values)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from error


def _check_files(arguments: argparse.Namespace) -> None:
    """Before the work, so that a mistake costs nothing."""
    inputs, outputs = console.given(arguments, *_INPUTS), console.given(arguments, "out", "validate", "report")
    for name, path in inputs.items():
        if not os.path.exists(path):
            flag = "" if name == "file" else f" of --{name.replace('_', '-')}"
            raise InputError(f"The file {path!r}{flag} does not exist.")
    if "report" not in outputs:
        refuse_with(arguments, ["shapes"], "needs --report")
    if "shapes" not in inputs and getattr(arguments, "key", None) is not None:
        raise InputError("--shapes-key needs --shapes.")
    taken = [os.path.realpath(path) for path in inputs.values()]
    for name, path in outputs.items():
        if os.path.realpath(path) in taken:
            raise InputError(f"Writing {path!r} would replace another file of this command. Choose a new name.")
        taken.append(os.path.realpath(path))
        if name == "report":
            check_report(path, 0.3, console.given(arguments, "shapes", "key"))
        else:
            check_table_destination(path)


def _is_utf8(file: Path) -> bool:
    try:
        return all(block.decode() is not None for block, _ in blocks_of(file, None))
    except (UnicodeError, InputError):
        return False


def _suiting_the_census(arguments: argparse.Namespace) -> dict[str, Any]:
    """The survey's reading options, where the census needs them too."""
    census, own = Path(arguments.census), console.given(arguments, *READING)
    if not own or not census.is_file() or format_of(census) != "text":
        return {}
    if "encoding" in own and _is_utf8(census):
        del own["encoding"]
    start = next(blocks_of(census, own.get("encoding")))[0][:100_000]
    delimiter = own.get("delimiter", "").replace("\\t", "\t").encode()
    suits = {"encoding": True, "delimiter": start.count(delimiter) >= start.count(b"\n")}
    suits["decimal"] = own.get("decimal") == "." or (start.count(b",") > 0 and (b";" in start or b"\t" in start))
    if other := {",": rb"\d\.(\d{1,2}|\d{4,})\b", ".": rb"\d,\d{1,2};"}.get(own.get("decimal", "")):
        suits["decimal"] = suits["decimal"] and not re.search(other, start)
    return {name: value for name, value in own.items() if suits.get(name)}


def _population(arguments: argparse.Namespace) -> Any:
    if arguments.census is None:
        refuse_with(arguments, _CENSUS, "needs --census")
        return None
    given = {name.removeprefix("census_"): value for name, value in console.given(arguments, *_CENSUS).items()}
    return gs.Census(arguments.census, **_suiting_the_census(arguments) | given)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = console.given(arguments, "area", "predictor", "level", "replicates", "seed", "survey_weights", "n_jobs")
    require_level(options.get("level", 0.95))
    require_choice("predictor", options.get("predictor", "mmse"), ("mmse", "plugin", "ratio"))
    for name, least in (("replicates", 2), ("seed", 0), ("n_jobs", -1)):
        require_integer(name, options.get(name, least), least)
    if arguments.time is None:
        refuse_with(arguments, ["change"], "needs --time")
    mse, interval = (None if name.lower() == "none" else name for name in (arguments.mse, arguments.interval))
    indicators = [_indicator(text) for text in arguments.indicator or ["mean"]]
    return options | {
        "mse": mse_option(mse),
        "interval": interval_option(interval),
        "indicator": indicators,
        "areas": arguments.areas,
    }


def _show(table: pd.DataFrame) -> None:
    if sys.stdout.isatty():
        print(frame_table(table.astype({table.columns[0]: str}), labels=2).as_text())
    else:
        sys.stdout.write(delimited_text(table))


def _estimate(arguments: argparse.Namespace, call: str) -> None:
    options, population = _options(arguments), _population(arguments)
    lines = line_columns(as_indicators(options["indicator"]))
    with _cluster(arguments.scheduler) as executor, recorded() as warnings:
        optional = [*lines, *console.given(arguments, "census_weights").values()]
        model = models.fitted(arguments, optional)
        if success := getattr(model.model, "success", None):
            console.say("glmmsae", "note", f"The estimates count the rows where {success}.")
        results = gs.small_area(model, population, executor=executor, **options)
        shown = results if arguments.change is None else results.change(*arguments.change)
    shown = gs.SmallAreaResults(shown._findings.with_warnings(warnings), shown.table)  # with those of the reading
    try:
        if arguments.out is not None:
            shown.save(arguments.out)
        if arguments.report is not None:
            shown.report(arguments.report, call=call, **console.given(arguments, "shapes", "key"))
        if arguments.validate is not None:
            gs.write_table(results.validate(), arguments.validate)
    finally:  # last, since a closed pipe ends the command; and even so, since the work is done
        if arguments.out is None:
            _show(shown.table)


def _fit(arguments: argparse.Namespace) -> None:
    model = models.fitted(arguments)
    parts = [model.summary(), *([] if model.steps is None else [model.steps.drop(columns="formula").to_string()])]
    if arguments.checks:
        parts += [f"R squared:\n{model.r_squared().to_string()}", f"Variance inflation:\n{model.vif().to_string()}"]
    print(*parts, sep="\n\n")


def _direct(arguments: argparse.Namespace) -> None:
    indicators = [_indicator(text) for text in arguments.indicator or ["mean"]]
    data, y = models.read_survey(
        arguments, arguments.response, [arguments.area], line_columns(as_indicators(indicators))
    )
    table = gs.direct_estimates(
        y, data, arguments.area, indicator=indicators, design=models.design_of(arguments), smooth=arguments.smooth
    )
    if arguments.out is None:
        _show(table)
    else:
        gs.write_table(table, arguments.out)


def _command(argv: Sequence[str]) -> int:
    arguments = parser().parse_args(argv)
    _check_files(arguments)
    with console.in_terms_of_flags(getattr(arguments, "census", None)):
        if arguments.command == "demo":
            from glmmsae.cli.demo import run_demo  # its imports would slow --help

            run_demo(arguments.report)
        elif arguments.command == "estimate":
            _estimate(arguments, shlex.join(["glmmsae", *argv]))
        else:
            (_fit if arguments.command == "fit" else _direct)(arguments)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return console.run("glmmsae", _command, argv)
