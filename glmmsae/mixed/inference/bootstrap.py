"""The parametric bootstrap of any statistic of a fit: lme4's bootMer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, require_choice, require_integer, require_level
from glmmsae.mixed.inference.parameters import parameter_values
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.new_responses import draw, with_values
from glmmsae.mixed.solving import solved
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.runtime.workers import Workers
from glmmsae.storage import stored

Statistic = Callable[[MixedModel], Any]
_BLOCK = 10  # replicates in one task, since a single refit is quicker than handing it to a worker
_FIRST_LEVEL = 1  # the key of the random streams; a double bootstrap's second level has 2


@dataclass(frozen=True)
class Bootstrap:
    """`replicates` has a row for each successful refit."""

    estimate: pd.Series  # the statistic of the fit itself
    replicates: pd.DataFrame  # (refits, the statistic's elements)
    failed: int  # refits that were left out
    boundary: int  # refits that were singular, and are kept

    @property
    def se(self) -> pd.Series:
        return self.replicates.std()

    @property
    def bias(self) -> pd.Series:
        return self.replicates.mean() - self.estimate

    def conf_int(self, level: float = 0.95, type: str = "percentile") -> pd.DataFrame:
        """A "percentile", "basic" or "normal" interval.

        The first is the replicates' quantiles, with the k-th of B at k / (B + 1). The second reflects those about the
        estimate. The third is normal about the estimate less its bias.
        """
        require_choice("type", type, ("percentile", "basic", "normal"))
        tail = (1 - require_level(level)) / 2
        if type == "normal":
            centre = (self.estimate - self.bias).to_numpy()
            margin = -special.ndtri(tail) * self.se.to_numpy()
            limits = {"lower": centre - margin, "upper": centre + margin}
        else:
            low, high = np.quantile(self.replicates.to_numpy(), [tail, 1 - tail], axis=0, method="weibull")
            limits = {"lower": low, "upper": high}
            if type == "basic":
                estimate = self.estimate.to_numpy()
                limits = {"lower": 2 * estimate - high, "upper": 2 * estimate - low}
        return pd.DataFrame(limits, index=self.estimate.index)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("bootstrap", dict(vars(self)))

    def __repr__(self) -> str:
        table = pd.DataFrame({"estimate": self.estimate, "bias": self.bias, "se": self.se})
        return (
            "Parametric bootstrap: "
            f"{len(self.replicates)} replicates, {self.failed} failed, {self.boundary} singular\n{table}"
        )


def simulated_refit(model: MixedModel, generator: np.random.Generator, use_u: bool = False) -> MixedModel | None:
    """None if the refit fails. With `use_u` the effects stay at their modes, and only the units are drawn again."""
    kept_terms = range(len(model.inputs.terms)) if use_u else ()
    try:
        response = with_values(model, draw(model, generator, kept_terms))
        refit = solved(model.with_response(response), model.solution, quiet=True)
    except InputError:
        return None
    return refit if refit.solution.converged else None


def _as_series(value: Any) -> pd.Series:
    return pd.Series(value if isinstance(value, pd.Series | dict) else np.ravel(value), dtype=np.float64)


class _Job(NamedTuple):
    """What every worker is sent."""

    model: MixedModel
    statistic: Statistic
    seed: int
    use_u: bool


class _Replicate(NamedTuple):
    values: Floats  # of the statistic
    singular: bool


def _run_block(job: _Job, numbers: range) -> list[_Replicate]:
    """Those of these replicates that succeed."""
    found = []
    for number in numbers:
        refit = simulated_refit(job.model, stream(job.seed, _FIRST_LEVEL, number), job.use_u)
        if refit is not None:
            found.append(_Replicate(values=_as_series(job.statistic(refit)).to_numpy(), singular=refit.singular))
    return found


def bootstrap(
    model: MixedModel, statistic: Statistic | None, replicates: int, seed: int, use_u: bool, workers: Workers
) -> Bootstrap:
    count = require_integer("replicates", replicates, 2, limits.BOOTSTRAP_REPLICATES)
    statistic = statistic or parameter_values
    estimate = _as_series(statistic(model))
    job = _Job(model=model, statistic=statistic, seed=require_integer("seed", seed, 0), use_u=use_u)
    blocks = [range(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK)]
    by_block = workers.map(_run_block, job, blocks, len(blocks), "bootstrap")
    found = [replicate for block in by_block for replicate in block]
    failed = count - len(found)
    check_failures(failed, count)
    return Bootstrap(
        estimate=estimate,
        replicates=pd.DataFrame([replicate.values for replicate in found], columns=estimate.index),
        failed=failed,
        boundary=sum(replicate.singular for replicate in found),
    )


def restore(state: dict[str, Any]) -> Bootstrap:
    return Bootstrap(**state)
