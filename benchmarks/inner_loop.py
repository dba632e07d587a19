"""The census kernel's cost for one row, node and replicate, beside a bare vectorised divide."""

import timeit

import numba
import numpy as np

from glmmsae.families.binomial import Binomial
from glmmsae.population.cells import Cells
from glmmsae.unit_level.means.integrals import Integral, Rule

_ROWS, _AREAS, _REPLICATES, _NODES, _COLUMNS = 3333, 30, 4, 14, 10


@numba.njit(fastmath=True, error_model="numpy")
def _divide(values: np.ndarray, repeats: int) -> float:
    total = 0.0
    for k in range(repeats):
        for j in range(len(values)):
            total += 1.0 / (1.0 + values[j] * (k + 1.0))
    return total


def nanoseconds() -> dict[str, float]:
    generator, shape = np.random.default_rng(0), (_AREAS, _REPLICATES)
    cells = Cells(
        low=0, starts=_ROWS * np.arange(_AREAS + 1), values=generator.random((_COLUMNS + 2, _ROWS * _AREAS)), p=_COLUMNS
    )
    rule = Rule(
        np.full(shape, -1.0),
        np.full(shape, 0.15),
        _NODES * np.arange(np.prod(shape) + 1),
        np.full(np.prod(shape) * _NODES, 1 / _NODES),
    )
    task = Integral(
        Binomial("logit"), generator.normal(size=(1, _REPLICATES, _COLUMNS)), np.ones(_REPLICATES), rule, True
    )
    values = generator.random(2048)
    return {
        "census kernel per row, node and replicate": min(timeit.repeat(lambda: task.sums(cells), number=1, repeat=30))
        * 1e9
        / (_ROWS * len(rule.weights)),
        "bare divide loop per element": min(timeit.repeat(lambda: _divide(values, 5000), number=1, repeat=30))
        * 1e9
        / (5000 * len(values)),
    }
