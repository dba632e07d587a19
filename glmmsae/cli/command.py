"""The `glmmsae` command."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import glmmsae as gs
from glmmsae.areas.choice import interval_option, mse_option
from glmmsae.cli import console
from glmmsae.errors import InputError, optional_module
from glmmsae.io.writing import check_destination, check_table_destination, delimited_text
from glmmsae.report.text import frame_table

_WITH_A_NUMBER = {
    "headcount": gs.Headcount,
    "poverty_gap": gs.PovertyGap,
    "gap": gs.PovertyGap,
    "quantile": gs.Quantile,
}
_CENSUS_OPTIONS = ("counts", "id", "excludes_sample")


def _parser() -> console.Parser:
    parser = console.Parser(prog="glmmsae", description="Small area estimation with generalised linear mixed models.")
    parser.add_argument("--version", action="version", version=f"glmmsae {gs.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="estimate California's counties from a real sample")
    fit = commands.add_parser("fit", help="fit a model and print its summary")
    estimate = commands.add_parser("estimate", help="estimate every area, with MSEs and intervals")
    for command in (fit, estimate):
        console.add_model_arguments(command)
        command.add_argument("--area", metavar="COLUMN", help="the areas (default: the only grouping factor)")
        command.add_argument("--variance", metavar="COLUMN", help="sampling variances: fits a Fay-Herriot model")
        command.add_argument("--variance-scale", help="original (default) or transformed")
        command.add_argument("--transform", help="log, boxcox, logit or arcsin")
        command.add_argument("--shift", type=float, help="added before a log or Box-Cox transform")
    census = estimate.add_argument_group("population")
    census.add_argument("--census", metavar="FILE", help="a file, or a folder of Parquet files")
    census.add_argument("--counts", metavar="COLUMN", help="units in each row of the census")
    census.add_argument("--id", metavar="COLUMN", help="links sampled units to the census")
    census.add_argument("--excludes-sample", action="store_true", default=None)
    census.add_argument("--survey-weights", metavar="COLUMN", help="for the direct estimates")
    areas = estimate.add_argument_group("estimates")
    areas.add_argument(
        "--indicator",
        action="append",
        help="mean, total, gini, headcount:LINE, poverty_gap:LINE or quantile:Q; may repeat",
    )
    areas.add_argument("--predictor", help="mmse (default) or plugin")
    areas.add_argument("--mse", default="auto", help=f"auto, none, {', '.join(gs.mse.BY_NAME)}")
    areas.add_argument("--interval", default="auto", help=f"auto, none, {', '.join(gs.interval.BY_NAME)}")
    areas.add_argument("--level", type=float)
    areas.add_argument("--replicates", type=int)
    areas.add_argument("--seed", type=int)
    areas.add_argument("--n-jobs", type=int, help="threads (default: all cores)")
    areas.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to spread the work over")
    output = estimate.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help=".csv, .tsv, .parquet or .xlsx (default: standard output)")
    output.add_argument("--report", metavar="FILE.html")
    output.add_argument("--shapes", metavar="FILE", help="GeoJSON, for a map in the report")
    output.add_argument("--shapes-key", dest="key", metavar="PROPERTY", help="the property that holds the area labels")
    return parser


def _refuse_with(arguments: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    if extra := console.given(arguments, *names):
        raise InputError(f"--{next(iter(extra)).replace('_', '-')} {reason}.")


def _fit(arguments: argparse.Namespace) -> Any:
    transform, named = arguments.transform, console.given(arguments, "id", "survey_weights")
    if transform not in ("log", "boxcox"):
        _refuse_with(arguments, ["shift"], "needs --transform log or boxcox")
    elif arguments.shift is not None:
        transform = (gs.Log if transform == "log" else gs.BoxCox)(shift=arguments.shift)
    data = console.read_data(
        arguments, [arguments.area, named.get("id")], [arguments.variance, named.get("survey_weights")]
    )
    if arguments.variance is None:
        _refuse_with(arguments, ["variance_scale"], "needs --variance")
        return gs.fit(arguments.formula, data, transform=transform, **console.model_options(arguments))
    _refuse_with(
        arguments, ["family", "link", "nagq", "weights", "offset", "census"], "does not apply to a Fay-Herriot model"
    )
    options = console.given(arguments, "variance", "area", "method", "variance_scale")
    return gs.fay_herriot(arguments.formula, data, transform=transform, **options)


def _indicator(text: str) -> Any:
    name, _, number = text.partition(":")
    if name not in _WITH_A_NUMBER:
        return text
    try:
        value = float(number)
    except ValueError:
        raise InputError(f"--indicator {name} needs a number, as in {name}:0.5.") from None
    return _WITH_A_NUMBER[name](value)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from error


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before the work, so that a mistake costs nothing."""
    if arguments.out is not None:
        check_table_destination(arguments.out)
    if arguments.report is not None:
        check_destination(arguments.report)
        optional_module("matplotlib", "plot", "--report")
    else:
        _refuse_with(arguments, ["shapes"], "needs --report")
    inputs = [os.path.realpath(path) for path in console.given(arguments, "file", "census", "shapes").values()]
    for path in console.given(arguments, "out", "report").values():
        if os.path.realpath(path) in inputs:
            raise InputError(f"Writing {path!r} would replace another file of this command. Choose a new name.")
        inputs.append(os.path.realpath(path))


def _estimate(arguments: argparse.Namespace, call: str) -> None:
    _check_outputs(arguments)
    mse, interval = (None if name.lower() == "none" else name for name in (arguments.mse, arguments.interval))
    options = console.given(arguments, "area", "predictor", "level", "replicates", "seed", "survey_weights", "n_jobs")
    options |= {
        "mse": mse_option(mse),
        "interval": interval_option(interval),
        "indicator": [_indicator(text) for text in arguments.indicator or ["mean"]],
    }
    if arguments.census is None:
        _refuse_with(arguments, _CENSUS_OPTIONS, "needs --census")
    population = (
        None if arguments.census is None else gs.Census(arguments.census, **console.given(arguments, *_CENSUS_OPTIONS))
    )
    model = _fit(arguments)
    with _cluster(arguments.scheduler) as executor:
        results = gs.small_area(model, population, executor=executor, **options)
    if arguments.out is not None:
        results.save(arguments.out)
    elif sys.stdout.isatty():
        print(frame_table(results.table.astype({"area": str}), labels=2).as_text())
    else:
        sys.stdout.write(delimited_text(results.table))
    if arguments.report is not None:
        results.report(arguments.report, call=call, **console.given(arguments, "shapes", "key"))


def _command(argv: Sequence[str]) -> int:
    arguments = _parser().parse_args(argv)
    if arguments.command == "demo":
        from glmmsae.cli.demo import run_demo  # its imports would slow --help

        run_demo()
    elif arguments.command == "fit":
        print(_fit(arguments).summary())
    else:
        _estimate(arguments, shlex.join(["glmmsae", *argv]))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return console.run("glmmsae", _command, argv)
