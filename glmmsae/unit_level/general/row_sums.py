"""The estimate of a mean over units, summed over the census's own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Task
from glmmsae.runtime.arrays import Floats, block_sums
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general.effect_rules import EffectRule
from glmmsae.unit_level.general.grouping import AreaSlice
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_ROWS_AT_ONCE = 16_384


class Totals(NamedTuple):
    mean: Floats  # areas by fits by indicators


@dataclass(frozen=True, kw_only=True)
class RowSums(Task):
    """Each fit's effects are normal, with a covariance for each group; or else follow a quadrature rule."""

    areas: AreaSlice
    indicators: tuple[Indicator, ...]
    law: UnitLaw
    beta: Floats
    effects: Floats
    covariances: Floats
    rules: Sequence[EffectRule | None]

    @property
    def nbytes(self) -> int:
        return self.effects.nbytes + self.covariances.nbytes + sum(2 * rule.nodes.nbytes for rule in self.rules if rule)

    def for_areas(self, low: int, high: int) -> "RowSums":
        return replace(
            self, areas=self.areas.take(low, high), covariances=self.covariances[:, self.areas.groups_of(low, high)]
        )

    def sums(self, cells: Cells) -> Totals:
        found = self.areas.grouping.arranged(cells, self.areas.keys)
        own, totals = found.cells, []
        for r, rule in enumerate(self.rules):
            law, eta, means = (
                self.law.take([r]),
                own.mean(self.beta[r]),
                np.zeros((len(self.indicators), len(own.counts))),
            )
            leaves = None if rule is None else rule.leaves(self.areas.grouping.effects_of(own)[2])
            for low in range(0, len(eta), _ROWS_AT_ONCE):
                stop_if_abandoned()
                rows = slice(low, low + _ROWS_AT_ONCE)
                Z, columns = found.Z[:, rows].T, {name: column[rows] for name, column in own.columns.items()}
                if rule is not None and leaves is not None:
                    shifts = np.einsum("jka,ja->jk", rule.nodes[leaves[rows]], Z[:, : rule.nodes.shape[2]])
                    means[:, rows] = np.vecdot(law.family.mean(eta[rows, None] + shifts), rule.weights[leaves[rows]])
                    continue
                centre = eta[rows] + np.vecdot(Z, self.effects[r].take(found.places[:, rows].T, mode="clip"))
                extra = np.maximum(np.einsum("ja,jab,jb->j", Z, self.covariances[r, found.groups[rows]], Z), 0)
                means[:, rows] = [law.moments(item, centre[None], extra, columns)[0][0] for item in self.indicators]
            law.require_valid(means)
            totals.append(block_sums(means * own.mass, own.starts))
        return Totals(np.transpose(totals, (2, 0, 1)))
