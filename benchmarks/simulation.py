"""What the simulation studies share: running samples in parallel, and figures with their Monte Carlo errors."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import glmmsae as gs

Outcome = dict[Any, np.ndarray]


def _one(function: Callable[[np.random.Generator, int], Outcome], stream: int, number: int) -> Outcome | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GlmmsaeWarning)
        try:
            return function(np.random.default_rng([stream, number]), number)
        except (gs.ReplicateError, gs.InputError):
            return None


def run_samples(function: Callable[[np.random.Generator, int], Outcome], count: int, stream: int = 0) -> Outcome:
    """Each entry of the outcomes, stacked over samples. "refused" is the share that the package refused."""
    task = partial(_one, function, stream)
    if count < 20 or "PYTEST_VERSION" in os.environ or len(os.sched_getaffinity(0)) == 1:
        found = [task(number) for number in range(count)]
    else:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
            found = list(pool.map(task, range(count), chunksize=max(count // 50, 1)))
    kept = [outcome for outcome in found if outcome is not None]
    return {key: np.array([outcome[key] for outcome in kept]) for key in kept[0]} | {
        "refused": np.array(1 - len(kept) / count)
    }


@dataclass(frozen=True)
class Figure:
    value: float
    error: float
    samples: int


def mean_of(values: np.ndarray, scale: float = 1.0) -> Figure:
    """Samples by areas. Areas of one sample are correlated, so the error comes from the samples' means."""
    means = scale * values.reshape(len(values), -1).mean(axis=1)
    return Figure(means.mean(), means.std(ddof=1) / np.sqrt(len(means)), len(means))


def statistic_of(function: Callable[..., float], *arrays: np.ndarray) -> Figure:
    """Any function of per-sample arrays, with a delete-a-group jackknife error."""
    count = len(arrays[0])
    groups = np.arange(count) % min(count, 40)
    parts = np.array([function(*(array[groups != group] for array in arrays)) for group in np.unique(groups)])
    return Figure(function(*arrays), np.sqrt((len(parts) - 1) * parts.var()), count)


def relative_bias(mse: np.ndarray, squared_errors: np.ndarray) -> Figure:
    """In percent."""
    return statistic_of(lambda a, b: 100 * (a.mean() / b.mean() - 1), mse, squared_errors)


@dataclass(frozen=True)
class Cell:
    """Our figure beside a paper's. Without a printed error, the paper's is ours scaled to its number of samples."""

    table: str
    label: str
    ours: Figure
    paper: float
    paper_samples: int
    paper_error: float | None = None

    @property
    def z(self) -> float:
        theirs = self.paper_error or self.ours.error * np.sqrt(self.ours.samples / self.paper_samples)
        return (self.ours.value - self.paper) / np.hypot(self.ours.error, theirs)


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))
