"""The command's options."""

import argparse

import glmmsae as gs
from glmmsae.cli import console

INDICATORS = "mean, total, rate, gini, quintile_share, headcount:LINE, poverty_gap:LINE, fgt:LINE:ALPHA or quantile:Q"
READING = ("encoding", "delimiter", "decimal", "sheet")


def _add_design(command: argparse.ArgumentParser) -> None:
    design = command.add_argument_group("survey design")
    design.add_argument("--design-weights", metavar="COLUMN", help="the survey's weights, for the model too")
    design.add_argument("--strata", metavar="COLUMN")
    design.add_argument("--cluster", metavar="COLUMN", help="primary sampling units")
    design.add_argument("--fpc", metavar="COLUMN", help="each stratum's population of clusters, or its sampled share")


def _add_model(command: argparse.ArgumentParser) -> None:
    console.add_model_arguments(command)
    command.add_argument("--area", metavar="COLUMN", help="the areas (default: the only grouping factor)")
    command.add_argument("--transform", help="log, boxcox, logit or arcsin")
    command.add_argument("--shift", help="added before a log or Box-Cox transform: a number, or for a log, estimate")
    command.add_argument("--step", nargs="?", const="bic", metavar="bic|aic", help="choose among the fixed terms")
    command.add_argument("--scope", metavar="TERMS", help="terms that --step may add")
    _add_design(command)
    area_level = command.add_argument_group("area-level (Fay-Herriot) models")
    area_level.add_argument(
        "--area-data", metavar="FILE", help="each area's covariates; the survey then gives smoothed direct estimates"
    )
    area_level.add_argument("--variance", metavar="COLUMN", help="sampling variances, where FILE has one row per area")
    area_level.add_argument("--variance-scale", help="original (default) or transformed")
    area_level.add_argument("--effective-n", metavar="COLUMN", help="for shares, in place of --variance")
    area_level.add_argument("--neighbours", metavar="FILE", help="a table of pairs, or GeoJSON")
    area_level.add_argument("--time", metavar="COLUMN", help="the periods")
    area_level.add_argument("--covariate-variance", action="append", metavar="COVARIATE=COLUMN", help="may repeat")


def _add_estimates(command: argparse.ArgumentParser) -> None:
    census = command.add_argument_group("population")
    census.add_argument("--census", metavar="FILE", help="a file, or a folder of Parquet files")
    census.add_argument("--counts", metavar="COLUMN", help="units in each row of the census")
    census.add_argument("--census-weights", metavar="COLUMN", help="what each unit counts for, such as household size")
    census.add_argument("--cluster-size", type=float, help="units per cluster, where the census lacks the clusters")
    census.add_argument("--id", metavar="COLUMN", help="links sampled units to the census")
    census.add_argument("--excludes-sample", action="store_true", default=None)
    census.add_argument("--survey-weights", metavar="COLUMN", help="for the direct estimates only")
    for name in READING:
        census.add_argument(
            f"--census-{name}", metavar=name.upper(), help=f"default: detected, or --{name} where that suits"
        )
    areas = command.add_argument_group("estimates")
    areas.add_argument("--indicator", action="append", help=f"{INDICATORS}; LINE may be a column; may repeat")
    areas.add_argument("--areas", action="append", metavar="LABEL", help="estimate only this area; may repeat")
    areas.add_argument("--change", nargs=2, metavar=("START", "END"), help="the change between two periods of --time")
    areas.add_argument("--predictor", help="mmse (default) or plugin")
    areas.add_argument("--mse", default="auto", help=f"auto, none, {', '.join(gs.mse.BY_NAME)}")
    areas.add_argument("--interval", default="auto", help=f"auto, none, {', '.join(gs.interval.BY_NAME)}")
    areas.add_argument("--level", type=float)
    areas.add_argument("--replicates", type=int)
    areas.add_argument("--seed", type=int)
    areas.add_argument("--n-jobs", type=int, help="threads (default: all cores)")
    areas.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to spread the work over")
    output = command.add_argument_group("output")
    _add_out(output)
    output.add_argument("--report", metavar="FILE.html")
    output.add_argument("--shapes", metavar="FILE", help="GeoJSON, for maps in the report")
    output.add_argument("--shapes-key", dest="key", metavar="PROPERTY", help="the property that holds the area labels")
    output.add_argument("--validate", metavar="FILE", help="write the errors on areas left out, in 10 folds")


def _add_out(group: argparse._ActionsContainer) -> None:
    group.add_argument("--out", metavar="FILE", help=".csv, .tsv, .parquet or .xlsx (default: standard output)")


def parser() -> console.Parser:
    main = console.Parser(prog="glmmsae", description="Small area estimation with generalised linear mixed models.")
    main.add_argument("--version", action="version", version=f"glmmsae {gs.__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="estimate California's counties from a real sample")
    demo.add_argument("--report", metavar="FILE.html", help="also write the report")
    fit = commands.add_parser("fit", help="fit a model and print its summary")
    _add_model(fit)
    fit.add_argument("--checks", action="store_true", help="also print R squared and the variance inflation factors")
    estimate = commands.add_parser("estimate", help="estimate every area, with MSEs and intervals")
    _add_model(estimate)
    _add_estimates(estimate)
    direct = commands.add_parser("direct", help="each area's estimate from its own sample alone")
    direct.add_argument("response", help="a column, or an expression such as 'income < 5000'")
    direct.add_argument("file")
    direct.add_argument("--area", metavar="COLUMN", required=True)
    direct.add_argument("--indicator", action="append", help=f"{INDICATORS}; may repeat")
    direct.add_argument("--smooth", action="store_true", help="pool the variances, and add effective sample sizes")
    _add_design(direct)
    _add_out(direct)
    console.add_reading_arguments(direct)
    return main
