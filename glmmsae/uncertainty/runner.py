"""Runs blocks of replicates on the workers, and batches the census passes that they wait for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty.protocol import Deferred, Estimates, Predictions, Problem

_PENDING_BYTES = 700e6  # the memory that deferred predictions may hold before the census is read for them

Block = tuple[list[Any], list[Estimates]]  # predictions, some of them perhaps deferred, and the fits behind them
Finished = tuple[list[Predictions], list[Estimates]]  # the same with none deferred
Task = Callable[[tuple[Problem, Any], Any], Block]  # called as task((problem, setting), item), perhaps in a process


@dataclass(frozen=True)
class Runner:
    problem: Problem
    workers: Workers
    replicates: int  # how many a bootstrap draws at level one
    seed: int  # of their random streams

    def blocks(self, items: Any) -> list[Any]:
        """The items, cut into batches of the size that the problem fits at once."""
        size = self.problem.block_size
        return [items[start : start + size] for start in range(0, len(items), size)]

    def run(self, task: Task, setting: Any, items: Sequence[Any], label: str, first: Any = None) -> Iterator[Finished]:
        """The task's block for each item in order, with deferred predictions filled in.

        Predictions given as `first` share the first census pass, and come out as a block of their own.
        """
        waiting: list[Block] = []
        if first is not None:
            waiting.append(([first], []))
        pending_bytes = 0
        for block in self.workers.map(task, (self.problem, setting), items, len(items), label):
            waiting.append(block)
            pending_bytes += sum(part.nbytes for part in _deferred([block]))
            if pending_bytes == 0 or pending_bytes > _PENDING_BYTES:
                yield from self._complete(waiting)
                waiting = []
                pending_bytes = 0
        yield from self._complete(waiting)

    def run_replicates(self, task: Task, setting: Any, first: Any = None) -> Iterator[Finished]:
        """`run`, where each item is a range of the replicates' numbers."""
        return self.run(task, setting, self.blocks(range(self.replicates)), "bootstrap", first)

    def _complete(self, blocks: list[Block]) -> list[Finished]:
        """One pass over the census serves all of the blocks."""
        pending = _deferred(blocks)
        resolved = iter(self.problem.resolve(pending, self.workers) if pending else [])
        finished = []
        for parts, fits in blocks:
            predictions = [next(resolved) if isinstance(part, Deferred) else part for part in parts]
            finished.append((predictions, fits))
        return finished

    def observed(self, terms: bool) -> Predictions:
        """The predictions from the sample itself, as a batch of one."""
        problem = self.problem
        predictions = problem.predict(problem.sample, problem.fitted, terms)
        if isinstance(predictions, Deferred):
            (predictions,) = problem.resolve([predictions], self.workers)
        return predictions

    def leading_at(self, values: Floats, label: str) -> Iterator[Floats]:
        """M1 at each row of parameter values, block by block."""
        for (predictions,), _ in self.run(_leading_task, None, self.blocks(values), label):
            assert predictions.leading is not None
            yield np.asarray(predictions.leading)


def _deferred(blocks: list[Block]) -> list[Deferred]:
    return [part for parts, _ in blocks for part in parts if isinstance(part, Deferred)]


def _leading_task(job: tuple[Problem, None], values: Floats) -> Block:
    problem, _ = job
    return [problem.leading_at(values)], []
