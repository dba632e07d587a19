"""The parametric bootstrap of any statistic of a fit: lme4's bootMer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, require_choice, require_integer, require_level
from glmmsae.mixed.inference.parameters import parameter_values
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.new_responses import draw, with_values
from glmmsae.mixed.solving import solved
from glmmsae.runtime import limits
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.runtime.workers import Workers
from glmmsae.storage import stored

Statistic = Callable[[MixedModel], Any]
_BLOCK = 10


@dataclass(frozen=True)
class Bootstrap:
    """`replicates` has a row for each successful refit."""

    estimate: pd.Series
    replicates: pd.DataFrame
    failed: int
    boundary: int

    @property
    def se(self) -> pd.Series:
        return self.replicates.std()

    @property
    def bias(self) -> pd.Series:
        return self.replicates.mean() - self.estimate

    def conf_int(self, level: float = 0.95, type: str = "percentile") -> pd.DataFrame:
        """A "percentile", "basic" or "normal" interval."""
        require_choice("type", type, ("percentile", "basic", "normal"))
        tail = (1 - require_level(level)) / 2
        low, high = np.quantile(self.replicates.to_numpy(), [tail, 1 - tail], axis=0, method="weibull")
        if type == "basic":
            low, high = 2 * self.estimate.to_numpy() - high, 2 * self.estimate.to_numpy() - low
        elif type == "normal":
            low, high = (
                (self.estimate - self.bias + sign * special.ndtri(tail) * self.se).to_numpy() for sign in (1, -1)
            )
        return pd.DataFrame({"lower": low, "upper": high}, index=self.estimate.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("bootstrap", dict(vars(self)))

    def __repr__(self) -> str:
        table = pd.DataFrame({"estimate": self.estimate, "bias": self.bias, "se": self.se})
        return (
            "Parametric bootstrap: "
            f"{len(self.replicates)} replicates, {self.failed} failed, {self.boundary} singular\n{table}"
        )


def simulated_refit(model: MixedModel, generator: np.random.Generator, use_u: bool = False) -> MixedModel | None:
    """None if the refit fails."""
    try:
        response = with_values(model, draw(model, generator, range(len(model.inputs.terms)) if use_u else ()))
        refit = solved(model.with_response(response), model.solution, quiet=True)
    except InputError:
        return None
    return refit if refit.solution.converged else None


def _as_series(value: Any) -> pd.Series:
    return pd.Series(value if isinstance(value, pd.Series | dict) else np.ravel(value), dtype=np.float64)


def _run_block(job: tuple[MixedModel, Statistic, int, bool], numbers: range) -> list[tuple[Any, bool] | None]:
    model, statistic, seed, use_u = job
    refits = (simulated_refit(model, stream(seed, 1, number), use_u) for number in numbers)
    return [None if refit is None else (_as_series(statistic(refit)).to_numpy(), refit.singular) for refit in refits]


def bootstrap(
    model: MixedModel, statistic: Statistic | None, replicates: int, seed: int, use_u: bool, workers: Workers
) -> Bootstrap:
    count = require_integer("replicates", replicates, 2, limits.BOOTSTRAP_REPLICATES)
    statistic = statistic or parameter_values
    estimate = _as_series(statistic(model))
    blocks = [range(low, min(low + _BLOCK, count)) for low in range(0, count, _BLOCK)]
    job = (model, statistic, require_integer("seed", seed, 0), use_u)
    found = [
        item
        for block in workers.map(_run_block, job, blocks, len(blocks), "bootstrap")
        for item in block
        if item is not None
    ]
    check_failures(count - len(found), count)
    table = pd.DataFrame([values for values, _ in found], columns=estimate.index)
    return Bootstrap(estimate, table, count - len(found), sum(singular for _, singular in found))


def restore(state: dict[str, Any]) -> Bootstrap:
    return Bootstrap(**state)
