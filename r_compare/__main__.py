"""python -m r_compare: exits with 0 on agreement, 1 on disagreement, and 2 on bad input."""

import sys
from collections.abc import Sequence

from glmmsae.cli import console
from r_compare.mixed import compare
from r_compare.saved import compare_rds
from r_compare.suite import print_suite


def _command(argv: Sequence[str]) -> int:
    parser = console.Parser(
        prog="python -m r_compare", description="Fit a model in glmmsae and in R, and compare the two."
    )
    console.add_model_arguments(parser, required=False)
    parser.add_argument("--variance", metavar="COLUMN", help="compare a Fay-Herriot fit with metafor")
    parser.add_argument("--rds", metavar="FILE", help="compare a model saved from R")
    parser.add_argument("--suite", action="store_true", help="run the parity suite")
    arguments = parser.parse_args(argv)
    if arguments.suite + (arguments.rds is not None) + (arguments.formula is not None) != 1 or (
        arguments.formula is None
    ) != (arguments.file is None):
        parser.error("give FORMULA and FILE, or --rds, or --suite")
    if arguments.suite:
        return int(not print_suite())
    if arguments.rds is not None:
        found = compare_rds(arguments.rds)
    else:
        options = console.model_options(arguments) | console.given(arguments, "variance")
        if "variance" in options and options.keys() - {"variance", "method"}:
            parser.error("--variance goes with --method only")
        found = compare(arguments.formula, console.read_data(arguments, others=[arguments.variance]), **options)
    print(found)
    return int(not found.ok)


def main(argv: Sequence[str] | None = None) -> int:
    return console.run("r_compare", _command, argv)


if __name__ == "__main__":
    sys.exit(main())
