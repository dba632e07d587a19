"""Every workload beside its peers: python -m benchmarks.speed [--svy-python PATH] [--slow] [PART ...]

Each measurement runs in a new process, so that its peak memory is its own. Linux only.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers, workloads
from benchmarks.simulation import markdown

HEADER = ["workload", "glmmsae, s", "peak MB", "peer", "peer, s", "peer MB", "times as fast", "answers differ by"]
_AGREEMENT = 0.02  # peers run at their own default tolerances


def _child(name: str, arguments: list[Any]) -> None:
    run, read = getattr(peers, name)(*arguments)
    start = time.perf_counter()
    answer = read(run())
    times = [time.perf_counter() - start]
    # A short run is repeated, and its first, cold time is dropped.
    while times[0] < 10 and (len(times) < 4 or sum(times[1:]) < 1.5) and sum(times[1:]) < 6:
        times.append(timeit.timeit(run, number=1))
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    print(json.dumps({"seconds": np.median(times[1:] or times), "peak": peak, "answer": list(map(float, answer))}))


def measure(name: str, *arguments: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.speed", "--child", json.dumps([name, arguments])]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name}{arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def row(
    label: str, ours: dict[str, Any], peer: str = "", theirs: dict[str, Any] | None = None, times: int = 1
) -> list[str]:
    own = [label, f"{ours['seconds']:.3g}", f"{ours['peak']:.0f}", peer]
    if theirs is None:
        return own + [""] * 4
    gap = np.abs(np.subtract(ours["answer"], theirs["answer"])).max()
    if not gap < _AGREEMENT:
        sys.exit(f"{label}: glmmsae and {peer} differ by {gap:.2g}")
    seconds = times * theirs["seconds"]
    return [*own, f"{seconds:.3g}", f"{theirs['peak']:.0f}", f"{seconds / ours['seconds']:,.1f}", f"{gap:.0e}"]


def _fits(names: list[str], tools: list[str]) -> Iterator[list[str]]:
    for name in names:
        ours = measure("fit_runner", name, "glmmsae")
        yield from (row(name, ours, tool, measure("fit_runner", name, tool)) for tool in tools)


def small(options: argparse.Namespace) -> Iterator[list[str]]:
    found = {tool: measure("fit_runner", "small", tool) for tool in ("glmmsae", "lme4", "glmm", "gpboost")}
    yield from (row("small", found["glmmsae"], tool, found[tool]) for tool in ("lme4", "glmm", "gpboost"))
    yield row("small, refit", measure("refit_runner"), "glmm", found["glmm"])
    yield row("small, telescoping bootstrap of 400", measure("bootstrap_runner"), "801 lme4 fits", found["lme4"], 801)


def large(options: argparse.Namespace) -> Iterator[list[str]]:
    yield from _fits(["large"], ["glmm", "gpboost"] + ["lme4"] * options.slow)
    yield from _fits(["large, 9 nodes"], ["glmm"])


def several_terms(options: argparse.Namespace) -> Iterator[list[str]]:
    yield from _fits(["sleepstudy", "Contraception", "VerbAgg", "grouseticks", "InstEval"], ["lme4", "glmm"])


def fay_herriot(options: argparse.Namespace) -> Iterator[list[str]]:
    ours = measure("fay_herriot_runner", "glmmsae")
    yield from (
        row("Fay-Herriot, 3,000 areas", ours, tool, measure("fay_herriot_runner", tool))
        for tool in ("metafor", "samplics")
    )
    yield row("Fay-Herriot, 3,000 areas, jackknife", measure("fay_herriot_runner", "glmmsae", 3000, "jackknife"))
    yield row("Fay-Herriot, a million areas", measure("fay_herriot_runner", "glmmsae", 1_000_000))


def poverty(options: argparse.Namespace) -> Iterator[list[str]]:
    theirs = json.loads(peers.svy_sae(options.svy_python).splitlines()[-1]) if options.svy_python else None
    yield row("poverty", measure("poverty_runner"), "svy-sae" if theirs else "svy-sae: give --svy-python", theirs)


def national(options: argparse.Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        yield row(
            "national",
            measure("national_runner", str(workloads.write_census(Path(folder) / "census.parquet", 10_000_000))),
        )


def scaling(options: argparse.Namespace) -> Iterator[list[str]]:
    """From 30,000 sampled rows, 300 areas, a million census rows and 40 replicates."""
    with tempfile.TemporaryDirectory() as folder:

        def run(census: int = 1_000_000, rows: int = 30_000, areas: int = 300, replicates: int = 40) -> dict[str, Any]:
            path = Path(folder) / f"{census}-{areas}.parquet"
            return measure(
                "national_runner",
                str(path if path.exists() else workloads.write_census(path, census, areas)),
                rows,
                areas,
                replicates,
            )

        base = run()
        yield row("scaling: base", base)
        for label, change in (
            ("sample and census rows", {"census": 10_000_000, "rows": 300_000}),
            ("areas, with their rows", {"census": 10_000_000, "rows": 300_000, "areas": 3000}),
            ("replicates", {"replicates": 400}),
        ):
            found = run(**change)
            yield row(f"scaling: 10 x {label}", found, f"{found['seconds'] / base['seconds']:.1f} x the base")


def inner_loop(options: argparse.Namespace) -> Iterator[list[str]]:
    from benchmarks.inner_loop import nanoseconds

    for label, value in nanoseconds().items():
        yield [f"{label}, ns on one core", f"{value:.2f}", *[""] * 6]


_DEPENDENCIES = (
    "import numpy, scipy.special, scipy.optimize, pandas, formulaic, statsmodels.base.model, "
    "statsmodels.genmod.families, numba"
)
_FIRST_FIT = (
    "import glmmsae as gs; gs.fit('api00 >= 700 ~ meals + (1|county)', gs.datasets.california_sample(), 'binomial').bse"
)


def start_up(options: argparse.Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:

        def seconds(code: str) -> float:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            return timeit.timeit(
                lambda: subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True),
                number=1,
            )

        yield ["import and first fit, compiling", f"{seconds(_FIRST_FIT):.3g}", *[""] * 6]
        ours, theirs = np.median([[seconds(_FIRST_FIT), seconds(_DEPENDENCIES)] for _ in range(7)], axis=0)
    yield [
        "import and first fit, warm cache",
        f"{ours:.3g}",
        "",
        "importing the dependencies",
        f"{theirs:.3g}",
        "",
        f"1 / {ours / theirs:.2f}",
        "",
    ]


PARTS = {
    part.__name__: part
    for part in (small, large, several_terms, fay_herriot, poverty, national, scaling, inner_loop, start_up)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--svy-python", metavar="PATH", help="a Python that has svy-sae")
    parser.add_argument("--slow", action="store_true", help="also run lme4 on the large workload")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return _child(*json.loads(options.child))
    print(markdown(HEADER, []))
    for name in options.parts or PARTS:
        for cells in PARTS[name](options):
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
