"""The default MSE and interval under every kind of model: python -m benchmarks.study [--areas N] [NAME ...]"""

import argparse
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

import glmmsae as gs
from benchmarks.simulation import Outcome, markdown, mean_of, relative_bias, run_samples
from benchmarks.worlds import SIZES, WORLDS

# The first release's default interval was the pivot for these, and the percentile one for the rest.
_WITH_PIVOT = re.compile("logit.*|Poisson|Gaussian|weighted logit|Fay-Herriot(, log)?")
HEADER = [
    "model",
    "areas",
    "coverage, n = 0 / 4 / 12 / 40",
    "lowest / highest tenth",
    "MSE bias %",
    "MSE ratio, tenths",
    "length over the earlier default's (its coverage)",
    "estimate bias %",
    "refused",
]


def one_sample(name: str, areas: int, replicates: int, generator: np.random.Generator, number: int) -> Outcome:
    drawn = WORLDS[name](generator, areas, partial(gs.small_area, replicates=replicates, seed=number, n_jobs=1))
    table, truth = drawn.result.table, drawn.truth
    found: Outcome = {"groups": drawn.groups, "indicators": table["indicator"].unique().astype(object)}
    found |= {name: table[name].to_numpy().reshape(truth.shape) for name in ("estimate", "mse")}
    earlier = drawn.result.interval(method="pivot" if _WITH_PIVOT.fullmatch(name) else "percentile")
    for key, bounds in (("", table), ("earlier ", earlier)):
        lower, upper = (bounds[side].to_numpy().reshape(truth.shape) for side in ("lower", "upper"))
        found |= {key + "covered": (lower <= truth + 1e-12) & (truth - 1e-12 <= upper), key + "length": upper - lower}
    return found | {"error": (found["estimate"] - truth) ** 2, "truth": truth}


def rows(name: str, areas: int, samples: int, replicates: int, stream: int) -> Iterator[list[str]]:
    found = run_samples(partial(one_sample, name, areas, replicates), samples, stream)
    groups = [found["groups"][0] == size for size in SIZES]
    for j, indicator in enumerate(found["indicators"][0]):
        covered, mse, error = (found[key][:, j] for key in ("covered", "mse", "error"))
        ranks = found["estimate"][:, j].argsort(axis=1).argsort(axis=1) / (covered.shape[1] - 1)
        tenths, bias = (ranks <= 0.1, ranks >= 0.9), relative_bias(mse, error)
        coverage = [mean_of(covered[:, own], 100) for own in groups if own.any()]
        yield [
            name if len(found["indicators"][0]) == 1 else f"{name}: {indicator}",
            str(areas),
            " / ".join(f"{part.value:.1f}" for part in coverage) + f" (±{max(part.error for part in coverage):.1f})",
            " / ".join(f"{100 * covered[own].mean():.1f}" for own in tenths),
            f"{bias.value:.0f} (±{bias.error:.0f})",
            " / ".join(f"{mse[own].mean() / error[own].mean():.2f}" for own in tenths),
            f"{np.median(found['length'][:, j]) / np.median(found['earlier length'][:, j]):.2f} "
            f"({100 * found['earlier covered'][:, j].mean():.1f})",
            f"{relative_bias(found['estimate'][:, j], found['truth'][:, j]).value:.1f}"
            * bool(found["truth"].min() >= 0),
            f"{found['refused']:.0%}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(WORLDS).replace("%", "%%"))
    parser.add_argument("--areas", type=int, nargs="+", default=[21, 99], help="sampled areas")
    parser.add_argument("--budget", type=int, default=5000, help="samples times areas, for each row")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--stream", type=int, default=2, help="another value gives independent samples")
    options = parser.parse_args()
    print(markdown(HEADER, []), flush=True)
    for name in options.names or WORLDS:
        for areas in options.areas:
            for row in rows(name, areas, options.budget // areas, options.replicates, options.stream):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
