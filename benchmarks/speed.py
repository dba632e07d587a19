"""Every workload beside its peers: python -m benchmarks.speed [--baseline CHECKOUT] [--svy-python PATH] [--slow]
[PART ...]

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

from benchmarks import mapping, other_jobs, peers, workloads
from benchmarks.simulation import markdown

HEADER = ["workload", "glmmsae, s", "peak MB", "peer", "peer, s", "peer MB", "times as fast", "answers differ by"]
_AGREEMENT = 0.02  # peers run at their own default tolerances


def _child(name: str, arguments: list[Any]) -> None:
    run, read = next(getattr(own, name) for own in (peers, mapping, other_jobs) if hasattr(own, name))(*arguments)
    start = time.perf_counter()
    answer = read(run())
    times = [time.perf_counter() - start]
    # A short run is repeated, and its first, cold time is dropped.
    while times[0] < 10 and (len(times) < 4 or sum(times[1:]) < 1.5) and sum(times[1:]) < 6:
        times.append(timeit.timeit(run, number=1))
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    print(json.dumps({"seconds": np.median(times[1:] or times), "peak": peak, "answer": list(map(float, answer))}))


def measure(name: str, *arguments: Any, checkout: str = ".") -> dict[str, Any]:
    """With the glmmsae of `checkout`, and these benchmarks."""
    code = "import sys, benchmarks; sys.path.insert(0, sys.argv.pop()); from benchmarks.speed import main; main()"
    command = [sys.executable, "-c", code, "--child", json.dumps([name, arguments]), checkout]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name}{arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def row(
    label: str,
    ours: dict[str, Any],
    peer: str = "",
    theirs: dict[str, Any] | None = None,
    times: int = 1,
    must_agree: bool = True,
) -> list[str]:
    own = [label, f"{ours['seconds']:.3g}", f"{ours['peak']:.0f}", peer]
    if theirs is None:
        return own + [""] * 4
    seconds = times * theirs["seconds"]
    both = [*own, f"{seconds:.3g}", f"{theirs['peak']:.0f}", f"{seconds / ours['seconds']:.3g}"]
    if not must_agree:
        return [*both, ""]
    gap = np.abs(np.subtract(ours["answer"], theirs["answer"])).max()
    if not gap < _AGREEMENT:
        sys.exit(f"{label}: glmmsae and {peer} differ by {gap:.2g}")
    return [*both, f"{gap:.0e}"]


def beside_baseline(options: argparse.Namespace, label: str, *job: Any) -> list[str]:
    theirs = options.baseline and measure(*job, checkout=options.baseline)
    return row(label, measure(*job), "baseline" if theirs else "", theirs)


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
    yield from _fits(list(peers.FITS)[3:], ["lme4", "glmm"])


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
        path = workloads.write_census(Path(folder) / "census.parquet", 10_000_000)
        yield beside_baseline(options, "national logit", "national_runner", str(path))


def mapping_jobs(options: argparse.Namespace) -> Iterator[list[str]]:
    yield from (beside_baseline(options, name, "job_runner", name) for name in mapping.JOBS)
    yield beside_baseline(options, "the shape of emdi's example", "emdi_runner")


def slower_routes(options: argparse.Namespace) -> Iterator[list[str]]:
    """The jobs whose effects, or effects and units, are drawn. A baseline's answers may be wrong there."""
    for name in mapping.DRAWN_JOBS:
        found = measure("job_runner", name)
        theirs = options.baseline and measure("job_runner", name, checkout=options.baseline)
        yield row(name, found, "baseline" if theirs else "", theirs, must_agree=False)


def weighted(options: argparse.Namespace) -> Iterator[list[str]]:
    for name in ("one-fold logit", "one-fold mean", "two-fold headcount"):
        found, plain = (measure("job_runner", name, 400, with_weights) for with_weights in (True, False))
        yield row(f"{name}, weighted", found, "unweighted", plain, must_agree=False)


def poverty_map(options: argparse.Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = mapping.write_census(Path(folder) / "census", 10_000_000, 3000)
        yield beside_baseline(options, "national poverty map", "map_runner", str(path), 10_000_000, 100_000, 3000)


def scaling(options: argparse.Namespace) -> Iterator[list[str]]:
    """The national job, beside others that each have a tenth of something."""
    with tempfile.TemporaryDirectory() as folder:

        def run(
            census: int = 10_000_000, rows: int = 100_000, areas: int = 3000, replicates: int = 400
        ) -> dict[str, Any]:
            path = Path(folder) / f"{census}-{areas}"
            path = path if path.exists() else mapping.write_census(path, census, areas)
            return measure("map_runner", str(path), census, rows, areas, replicates)

        whole = run()
        for label, change in (
            ("the rows", {"census": 1_000_000, "rows": 10_000}),
            ("the areas and rows", {"census": 1_000_000, "rows": 10_000, "areas": 300}),
            ("the replicates", {"replicates": 40}),
        ):
            yield row("national poverty map", whole, f"a tenth of {label}", run(**change), must_agree=False)


def spatial(options: argparse.Namespace) -> Iterator[list[str]]:
    yield row(
        "spatial fit and MSE, 3,000 areas",
        measure("spatial_runner", "glmmsae"),
        "dense numpy",
        measure("spatial_runner", "dense"),
    )
    yield row("the same with the default interval", measure("spatial_runner", "glmmsae", 3000, "auto"))


def stepwise(options: argparse.Namespace) -> Iterator[list[str]]:
    yield from (row(f"step, {family}", measure("step_runner", family)) for family in ("gaussian", "binomial"))


def streaming(options: argparse.Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = other_jobs.write_csv_census(Path(folder) / "census.csv", 3_000_000)
        yield beside_baseline(options, "a CSV census of 3 million rows", "streaming_runner", str(path), 3_000_000)


def unchanged(options: argparse.Namespace) -> Iterator[list[str]]:
    """The fits and the small jobs, beside a baseline."""
    for name in peers.FITS:
        yield beside_baseline(options, name, "fit_runner", name, "glmmsae")
    for job in (["refit_runner"], ["bootstrap_runner"], ["poverty_runner"], ["fay_herriot_runner", "glmmsae"]):
        yield beside_baseline(options, job[0].removesuffix("_runner"), *job)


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


def first_demo(options: argparse.Namespace) -> Iterator[list[str]]:
    """What `make demo` runs once it has installed the package, with nothing compiled."""

    def measured(checkout: str) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(Path(checkout).resolve())}
            start = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "glmmsae", "demo"], cwd=cache, env=environment, stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"The demo of {checkout} failed.")
        return {"seconds": time.perf_counter() - start, "peak": usage.ru_maxrss / 1024}

    theirs = options.baseline and measured(options.baseline)
    yield row("the first demo", measured("."), "baseline" if theirs else "", theirs, must_agree=False)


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
        f"{theirs / ours:.2f}",
        "",
    ]


_FITS = (small, large, several_terms, fay_herriot, spatial, stepwise)
_ESTIMATES = (poverty, national, mapping_jobs, slower_routes, weighted, poverty_map, scaling, streaming)
PARTS = {part.__name__: part for part in (*_FITS, *_ESTIMATES, unchanged, inner_loop, first_demo, start_up)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--svy-python", metavar="PATH", help="a Python that has svy-sae")
    parser.add_argument(
        "--baseline", metavar="CHECKOUT", help="a checkout of an earlier release, to run beside this one"
    )
    parser.add_argument("--slow", action="store_true", help="run lme4 on the large fit")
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
