"""The estimate of a mean over units, summed over the census's own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Task
from glmmsae.runtime.arrays import Floats, Ints, block_sums
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general.effect_rules import EffectRule
from glmmsae.unit_level.general.grouping import AreaSlice, Arranged
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_ROWS_AT_ONCE = 16_384  # bounds the memory of arrays that have a value for each row and node


class Totals(NamedTuple):
    mean: Floats  # (areas, fits, indicators)


@dataclass(frozen=True, kw_only=True)
class RowSums(Task):
    """Σ mass E[f(y) | sample] over each area's cells, where f is an indicator's value for one unit.

    A sum needs only each unit's own posterior: that of z'b, the random part of its linear predictor.
    """

    areas: AreaSlice
    indicators: tuple[Indicator, ...]  # means or totals of unit values
    law: UnitLaw  # for each fit
    beta: Floats  # (fits, p)
    effects: Floats  # (fits, effects): their posterior means
    covariances: Floats  # (fits, groups, effects of a unit, effects of a unit)
    rules: Sequence[EffectRule | None]  # for each fit. Without one, the posterior is the normal of the two above.

    @property
    def nbytes(self) -> int:
        of_rules = sum(2 * rule.nodes.nbytes for rule in self.rules if rule is not None)  # nodes and weights
        return self.effects.nbytes + self.covariances.nbytes + of_rules

    def for_areas(self, low: int, high: int) -> "RowSums":
        groups = self.areas.groups_of(low, high)
        return replace(self, areas=self.areas.take(low, high), covariances=self.covariances[:, groups])

    def sums(self, cells: Cells) -> Totals:
        arranged = self.areas.grouping.arranged(cells, self.areas.keys)
        by_fit = [
            block_sums(self._unit_means(arranged, fit) * arranged.cells.mass, arranged.cells.starts)
            for fit in range(len(self.rules))
        ]
        return Totals(mean=np.moveaxis(np.array(by_fit), -1, 0))

    def _unit_means(self, arranged: Arranged, fit: int) -> Floats:
        """E[f(y) | sample]: (indicators, cells)."""
        rule = self.rules[fit]
        eta = arranged.cells.mean(self.beta[fit])
        if rule is not None:
            leaves = rule.leaves(self.areas.grouping.effects_of(arranged.cells).levels)
        means = np.zeros((len(self.indicators), len(eta)))
        for low in range(0, len(eta), _ROWS_AT_ONCE):
            stop_if_abandoned()
            rows = slice(low, low + _ROWS_AT_ONCE)
            if rule is None:
                means[:, rows] = self._under_normal(arranged, fit, rows, eta[rows])
            else:
                means[:, rows] = self._under_rule(rule, leaves[rows], arranged.Z[:, rows].T, eta[rows])
        self.law.require_valid(means)
        return means

    def _under_normal(self, arranged: Arranged, fit: int, rows: slice, eta: Floats) -> list[Floats]:
        """For each indicator. With b's posterior mean m and covariance C, z'b has the mean z'm and variance z'Cz."""
        Z = arranged.Z[:, rows].T
        # An unlisted level's place is past the end, where clipping finds a zero.
        effects = self.effects[fit].take(arranged.places[:, rows].T, mode="clip")
        centre = eta + np.vecdot(Z, effects)
        covariances = self.covariances[fit, arranged.groups[rows]]
        variance = np.maximum(np.einsum("ja,jab,jb->j", Z, covariances, Z), 0)
        columns = {name: column[rows] for name, column in arranged.cells.columns.items()}
        law = self.law.take([fit])
        return [law.moments(item, centre[None], variance, columns).mean.ravel() for item in self.indicators]

    def _under_rule(self, rule: EffectRule, leaves: Ints, Z: Floats, eta: Floats) -> Floats:
        """Σ weight μ(eta + z'b) over the nodes b of each row's leaf. A GLMM's indicators all have this unit value.

        For two nested intercepts the rule holds their sum, which the first of Z's columns of ones then multiplies.
        """
        width = rule.nodes.shape[-1]
        random_parts = np.einsum("jka,ja->jk", rule.nodes[leaves], Z[:, :width])
        return np.vecdot(self.law.family.mean(eta[:, None] + random_parts), rule.weights[leaves])
