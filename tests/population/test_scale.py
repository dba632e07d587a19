"""Streaming, clusters, limits, and odd places to run."""

import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import POINTS, values, world
from pandas.testing import assert_frame_equal

import glmmsae as gs
from glmmsae.cli import main
from glmmsae.io import delimited
from glmmsae.population import cells
from glmmsae.population import census as census_reading
from glmmsae.uncertainty import runner

LOGIT = "binary ~ x + f + (1|area)"


def treat_as_large(monkeypatch, partition=250):
    """Several chunks, a spill to disk, several partitions, and several passes."""
    for module, name, value in (
        (cells, "SMALL_CELLS", 10), (cells, "PARTITION_CELLS", partition), (cells, "_MEMORY_BYTES", 1000),
        (census_reading, "CHUNK_VALUES", 1), (delimited, "_WORTH_ARROW", 0), (runner, "_PENDING_BYTES", 1e6),
    ):  # fmt: skip
        monkeypatch.setattr(module, name, value)


WRITERS = {
    "c.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=300),
    "folder": lambda frame, path: frame.to_parquet(path, partition_cols=["f"]),
    "by_area": lambda frame, path: frame.to_parquet(path, partition_cols=["area"]),
    "c.csv": lambda frame, path: frame.to_csv(path, index=False),
    "c.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "saved.csv": lambda frame, path: path.write_text(
        "Census\n\n" + frame.to_csv(index=False, sep=";", decimal=",").replace(";", "; ") + ";;\n", "utf-16"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_streamed_census_equals_one_in_memory(tmp_path, monkeypatch, name):
    sample, census = world()
    model = gs.fit(LOGIT, sample, "binomial")
    expected = gs.small_area(model, gs.Census(census, id="id"), replicates=100).table
    WRITERS[name](census.sample(frac=1, random_state=0), tmp_path / name)
    treat_as_large(monkeypatch)
    assert_frame_equal(
        gs.small_area(model, gs.Census(tmp_path / name, id="id"), replicates=100).table, expected, rtol=1e-9
    )


@pytest.mark.parametrize("partition", [25, 250])
@pytest.mark.parametrize(
    ("formula", "fitting", "options"),
    [
        ("count ~ x + (1|area)", {"family": "poisson"}, {"mse": "telescoping_taylor", "predictor": "plugin"}),
        ("binary ~ f + (1|area)", {"family": "binomial"}, {"mse": "jackknife"}),
        ("income ~ x + (1|area)", {"transform": "log"}, {"indicator": gs.PovertyGap(2000), "mse": "tilted"}),
        ("income ~ x + (1|area)", {"transform": "log"}, {"indicator": ["mean", gs.Gini()]}),
        ("income ~ x + (1|area/f)", {"transform": "log"}, {"area": "area", "indicator": [gs.Gini(), "total"]}),
        ("count ~ x + (1|area/f)", {"family": "poisson"}, {"area": "area"}),
    ],
)
@pytest.mark.filterwarnings("ignore::glmmsae.SingularFitWarning", "ignore:.*MSE is negative")
def test_every_predictor_streams(monkeypatch, formula, fitting, options, partition):
    sample, census = world()
    model = gs.fit(formula, sample, **fitting)
    expected = gs.small_area(model, gs.Census(census), replicates=20, **options).table
    treat_as_large(monkeypatch, partition)
    assert_frame_equal(
        gs.small_area(model, gs.Census(census.sample(frac=1, random_state=0)), replicates=20, **options).table,
        expected,
        rtol=1e-6,
    )


def test_the_file_is_read_once_and_only_for_its_needed_columns(tmp_path, monkeypatch):
    sample, census = world()
    census.to_parquet(tmp_path / "c.parquet")
    treat_as_large(monkeypatch)
    seen, read = [], census_reading.read_chunks
    monkeypatch.setattr(
        census_reading, "read_chunks", lambda *arguments: (seen.append(frame) or frame for frame in read(*arguments))
    )
    gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(tmp_path / "c.parquet"), mse="telescoping")
    assert sum(map(len, seen)) == len(census) and set(seen[0].columns) == {"area", "x", "f"}


def test_the_estimates_and_all_replicates_share_one_pass(monkeypatch):
    sample, census = world()
    monkeypatch.setattr(cells, "SMALL_CELLS", 10)
    passes, partitions = [], cells.CellStore.partitions
    monkeypatch.setattr(cells.CellStore, "partitions", lambda *arguments: passes.append(1) or partitions(*arguments))
    gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(census), mse="telescoping")
    assert len(passes) == 1


def test_memory_does_not_grow_with_the_census(tmp_path, monkeypatch):
    model, peaks = gs.fit("binary ~ x + (1|area)", world()[0], "binomial"), []
    treat_as_large(monkeypatch, 20_000)
    monkeypatch.setattr(census_reading, "CHUNK_VALUES", 100_000)
    for rows in (100_000, 100_000, 1_000_000):
        pd.DataFrame({"area": np.arange(rows) % 30, "x": np.random.default_rng(0).normal(size=rows)}).to_parquet(
            tmp_path / "c.parquet"
        )
        tracemalloc.start()
        gs.small_area(model, gs.Census(tmp_path / "c.parquet"), n_jobs=1, **POINTS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_faults_in_a_streamed_file_are_named(tmp_path, monkeypatch):
    sample, census = world()
    model = gs.fit(LOGIT, sample, "binomial")
    treat_as_large(monkeypatch)
    census.assign(x=[*census["x"][:-1], "oops"]).to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(gs.InputError, match="'x'.*oops"):
        gs.small_area(model, gs.Census(tmp_path / "c.csv"))
    census.drop(columns="f").to_parquet(tmp_path / "c.parquet")
    with pytest.raises(gs.InputError, match="no column 'f'"):
        gs.small_area(model, gs.Census(tmp_path / "c.parquet"))
    with pytest.raises(gs.InputError, match="only Parquet files"):
        gs.small_area(model, gs.Census(tmp_path))


class Sabotage:
    """A client that kills one of the test's own workers, once, as the given task is submitted."""

    def __init__(self, client, at):
        self.client, self.left = client, at
        self.scatter, self.nthreads = client.scatter, client.nthreads

    def submit(self, *arguments, **options):
        self.left -= 1
        if self.left == 0:
            os.kill(min(self.client.run(os.getpid).values()), 9)
        return self.client.submit(*arguments, **options)


def test_a_cluster_gives_the_local_numbers_even_when_a_worker_dies(tmp_path, monkeypatch, capsys):
    sample, census = world()
    sample.to_csv(tmp_path / "s.csv", index=False)
    census.to_parquet(tmp_path / "c.parquet")
    treat_as_large(monkeypatch)
    model, population = gs.fit(LOGIT, sample, "binomial"), gs.Census(tmp_path / "c.parquet")
    expected = gs.small_area(model, population).table
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_frame_equal(gs.small_area(model, population, executor=client).table, expected, check_exact=True)
        arguments = [
            LOGIT,
            str(tmp_path / "s.csv"),
            "--family",
            "binomial",
            "--census",
            str(tmp_path / "c.parquet"),
            "--out",
            str(tmp_path / "o.parquet"),
        ]
        assert main(["estimate", *arguments, "--scheduler", cluster.scheduler_address]) == 0
        assert_frame_equal(pd.read_parquet(tmp_path / "o.parquet"), expected)
        for at in (4, 14):
            client.wait_for_workers(2)
            before, sabotage = set(client.run(os.getpid).values()), Sabotage(client, at)
            assert_frame_equal(gs.small_area(model, population, executor=sabotage).table, expected, check_exact=True)
            client.wait_for_workers(2)
            assert sabotage.left < 0 and set(client.run(os.getpid).values()) != before


def estimates(seed):
    sample, census = world(seed)
    return values(
        gs.small_area(gs.fit(LOGIT, sample, "binomial"), gs.Census(census), replicates=100, n_jobs=2), "upper"
    ).tolist()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_and_forked_processes_give_the_same_numbers():
    expected = [estimates(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(estimates, range(4))) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as processes:
        assert list(processes.map(estimates, range(4), timeout=120)) == expected


LIMITS = """
import resource, numpy as np, glmmsae as gs
n = 200_000
rows = np.arange(n)
data = {"y": rows % 2, "x": np.sin(rows), "id": rows, "a": rows % 20011, "b": rows * 7 % 19997, "g": rows % 50}
gs.fit("y ~ x", data)  # the libraries reserve their address space on first use
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
for formula, nagq in [
    ("y ~ " + "(" * 5000 + "x" + ")" * 5000, 1), ("y ~ " + "log(" * 5000 + "x" + ")" * 5000, 1),
    ("y ~ " + "-" * 5000 + "x", 1),
    ("y ~ " + "*".join(f"I(x + {j})" for j in range(40)), 1), ("y ~ factor(id)", 1), ("y ~ factor(a):factor(b)", 1),
    ("y ~ (factor(a)|g)", 1), ("y ~ (poly(x, 6)|g)", 9), ("y ~ (1|a) + (1|b)", 1), ("y ~ poly(x, 100000)", 1),
]:
    try:
        gs.fit(formula, data, "binomial", nagq=nagq)
    except gs.InputError as error:
        print(str(error)[:400].replace("\\n", " "))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_limits_refuse_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", LIMITS], capture_output=True, text=True, timeout=300)
    lines = done.stdout.splitlines()
    assert done.returncode == 0 and len(lines) == 10, done.stderr[-2000:]
    assert all("limit" in line or "from 1 to 30" in line for line in lines), lines


def test_too_many_replicate_values_fall_back_or_are_refused():
    generator = np.random.default_rng(0)
    model = gs.fay_herriot("y ~ 1", {"y": generator.normal(0, 2, 60_000)}, variance=np.ones(60_000))
    assert gs.small_area(model).interval_method == "wald"
    for options in ({"interval": "pivot"}, {"mse": "jackknife"}):
        with pytest.raises(gs.InputError, match="limit|from 3 to"):
            gs.small_area(model, **options)
