"""Runs blocks of replicates on the workers, and batches the census passes that they wait for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty.protocol import Deferred, Estimates, Predictions, Problem

_PENDING_BYTES = 700e6

Block = tuple[list[Any], list[Estimates]]  # predictions, some of them perhaps deferred, and the fits behind them


@dataclass(frozen=True)
class Runner:
    problem: Problem
    workers: Workers
    replicates: int
    seed: int

    def blocks(self, items: Any) -> list[Any]:
        size = self.problem.block_size
        return [items[low : low + size] for low in range(0, len(items), size)]

    def run(
        self,
        task: Callable[[tuple[Problem, Any], Any], Block],
        setting: Any,
        items: Sequence[Any],
        label: str,
        first: Any = None,
    ) -> Iterator[tuple[list[Predictions], list[Estimates]]]:
        """task((problem, setting), item) for each item in order, with deferred predictions filled in.

        Predictions given as `first` share the first census pass, and come out as a block of their own.
        """
        waiting: list[Block] = [] if first is None else [([first], [])]
        size = 0
        for block in self.workers.map(task, (self.problem, setting), items, len(items), label):
            waiting.append(block)
            size += sum(part.nbytes for part in block[0] if isinstance(part, Deferred))
            if size == 0 or size > _PENDING_BYTES:
                yield from self._complete(waiting)
                waiting, size = [], 0
        yield from self._complete(waiting)

    def _complete(self, blocks: list[Block]) -> list[Block]:
        pending = [part for parts, _ in blocks for part in parts if isinstance(part, Deferred)]
        resolved = iter(self.problem.resolve(pending, self.workers) if pending else [])
        return [
            ([next(resolved) if isinstance(part, Deferred) else part for part in parts], fits) for parts, fits in blocks
        ]

    def observed(self, terms: bool) -> Predictions:
        problem = self.problem
        return self._complete([([problem.predict(problem.sample, problem.fitted, terms)], [])])[0][0][0]

    def leading_at(self, values: Floats, label: str) -> Iterator[Floats]:
        """M1 at each row of parameter values, block by block."""
        for (found,), _ in self.run(_leading_task, None, self.blocks(values), label):
            assert found.leading is not None
            yield np.asarray(found.leading)


def _leading_task(job: tuple[Problem, None], values: Floats) -> Block:
    return [job[0].leading_at(values)], []
