"""The route for effects that one factor cannot describe, such as slopes or a few large clusters.

The effects are drawn, as in the plain predictor. Given each draw, the units are binned and not drawn.
"""

from dataclasses import dataclass, replace

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Task
from glmmsae.runtime.arrays import Bools, Floats, Ints, floats
from glmmsae.unit_level.general.area_units import TermLevels, term_levels
from glmmsae.unit_level.general.binning import GIVEN, Binning, Observed
from glmmsae.unit_level.general.effect_draws import EffectDraws, stand_in_levels
from glmmsae.unit_level.general.grids import Grids
from glmmsae.unit_level.general.group_posterior import OneFactor, kept_by_residuals
from glmmsae.unit_level.general.grouping import UNLISTED, AreaSlice, Arranged
from glmmsae.unit_level.general.moments import Moments, Simulated, dominance
from glmmsae.unit_level.general.spans import Span, centred, term_span

_VALUES_AT_ONCE = 1_000_000  # draws times an area's effects or groups


def given_factor(areas: AreaSlice, shifts: Floats, cluster_effects: Floats, cluster_variance: Floats) -> OneFactor:
    """What is left of the random part when the listed levels' effects are given.

    Unlisted clusters with the sum of squared shares c move their area's mean by sqrt(c) times one cluster's effect,
    and spread its units by the rest of their variance. `shifts` and `cluster_effects` are (rows, areas), and
    `cluster_variance` is (rows,).
    """
    shares = areas.cluster_shares
    moved = shifts + np.sqrt(shares) * cluster_effects
    residual = cluster_variance[:, None] * (1 - shares)
    return OneFactor(
        loading=moved.astype(np.float32)[:, areas.group_areas],
        residual=residual.astype(np.float32)[:, areas.group_areas],
        bend=shares * residual**2 / 2 / kept_by_residuals(shares),
        skewness=np.zeros(moved.shape, dtype=np.float32),
    )


@dataclass(frozen=True, kw_only=True)
class DrawnBinning(Task):
    """It needs each area whole. The fields that Binning has too mean the same."""

    areas: AreaSlice
    served: Bools
    with_distribution: Bools
    others: tuple[Indicator, ...]
    floors: Floats
    grids: Grids
    beta: Floats
    observed: Observed
    effects: EffectDraws
    draws: Ints  # (areas,)
    span: Span  # (fits, areas): of the units, before their listed effects are added

    @property
    def n_indicators(self) -> int:
        return len(self.grids.sums) + len(self.others)

    @property
    def nbytes(self) -> int:
        results = len(Simulated._fields) * 8 * int(self.served.sum()) * len(self.beta) * self.n_indicators
        return results + self.effects.nbytes + self.observed.on_scale.nbytes + 2 * self.span.low.nbytes

    def for_areas(self, low: int, high: int) -> "DrawnBinning":
        own = slice(low, high)
        return replace(
            self,
            areas=self.areas.take(low, high),
            served=self.served[own],
            with_distribution=self.with_distribution[own],
            floors=self.floors[own],
            observed=self.observed.take(self.areas, low, high),
            draws=self.draws[own],
            span=Span(self.span.low[:, own], self.span.high[:, own]),
        )

    def sums(self, cells: Cells) -> Simulated:
        served = np.flatnonzero(self.served)
        found = np.zeros((len(Simulated._fields), len(served), len(self.beta), self.n_indicators))
        for place, area in enumerate(served.tolist()):
            own = _cells_of(self.areas.grouping.arranged(cells, self.areas.keys), self.areas, area)
            found[:, place] = self.for_areas(area, area + 1)._of_one_area(own)
        return Simulated(*found)

    def _of_one_area(self, cells: Arranged) -> Simulated:
        """Each (fits, indicators), by the law of total variance over the draws."""
        terms = term_levels(self.areas.grouping, cells.Z, cells.places)
        places, n_effects = _local_places(terms, cells.places.shape)
        cells = cells._replace(places=places)
        n_fits = len(self.beta)
        n_draws = int(self.draws[0])
        at_once = max(_VALUES_AT_ONCE // max(n_effects, len(self.areas.keys), 1), 1)
        parts = []
        for low in range(0, n_fits * n_draws, at_once):
            fits, draws = np.divmod(np.arange(low, min(low + at_once, n_fits * n_draws)), n_draws)
            parts.append(self._given(cells.cells.low, terms, fits, draws).evaluate_arranged(cells))
        given = Moments(*np.concatenate(parts, axis=2).reshape(len(Moments._fields), n_fits, n_draws, -1))
        return Simulated(
            mean=given.mean.mean(axis=1),
            effect_variance=given.mean.var(axis=1, ddof=1) + given.effect_variance.mean(axis=1),
            unit_variance=given.unit_variance.mean(axis=1),
            slope=given.slope.mean(axis=1),
            dominance=dominance(given.mean),
        )

    def _given(self, label: int, terms: list[TermLevels], fits: Ints, draws: Ints) -> Binning:
        """The task for these draws of the one area's effects."""
        effects = [self.effects.at(term.span, term.levels, fits, draws) for term in terms]
        cluster_effects = np.zeros((len(fits), 1))
        cluster_variance = np.zeros(len(fits))
        span = Span(self.span.low[fits], self.span.high[fits])
        for t, (term, own) in enumerate(zip(terms, effects, strict=True)):
            span = span.plus(_span_of(term, own))
            if UNLISTED in term.levels:  # which is then an intercept
                level = stand_in_levels(label, t, np.zeros(1, dtype=np.int64))
                cluster_effects += self.effects.at(term.span, level, fits, draws)[:, 0]
                cluster_variance += self.effects.factors[fits, term.span.start, term.span.start] ** 2
        steps = np.broadcast_to(self.grids.step, len(self.beta))
        return Binning(
            areas=self.areas,
            served=self.served,
            with_distribution=self.with_distribution,
            n_nodes=np.full(1, GIVEN),
            others=self.others,
            floors=self.floors,
            grids=self.grids,
            beta=self.beta,
            observed=self.observed,
            fits=fits,
            effects=np.hstack([own.reshape(len(fits), -1) for own in effects]),
            factor=given_factor(self.areas, np.zeros(1), cluster_effects, cluster_variance),
            windows=span.windows(self.grids.lattice, steps[fits]),
        )


def _span_of(term: TermLevels, effects: Floats) -> Span:
    """(rows, 1), from (rows, levels, width) effects."""
    centre = term.Z.mean(axis=1)
    effects = centred(effects, centre)
    over_levels = Span(effects.min(axis=1, keepdims=True), effects.max(axis=1, keepdims=True))
    return term_span(over_levels, Span(term.Z.min(axis=1), term.Z.max(axis=1)), centre)


def _cells_of(arranged: Arranged, areas: AreaSlice, area: int) -> Arranged:
    """One area's part, in arrays of its own, since the kernel needs them contiguous."""
    cells = arranged.cells.of_area(area)
    low, high = arranged.cells.starts[area : area + 2]
    groups = areas.groups_of(area, area + 1)
    return Arranged(
        cells=replace(cells, values=floats(cells.values)),
        group_starts=arranged.group_starts[groups.start : groups.stop + 1] - low,
        groups=arranged.groups[low:high] - groups.start,
        Z=floats(arranged.Z[:, low:high]),
        places=arranged.places[:, low:high],
    )


def _local_places(terms: list[TermLevels], shape: tuple[int, ...]) -> tuple[Ints, int]:
    """Places in a vector that holds only this area's levels, term after term; and that vector's length."""
    places = np.empty(shape, dtype=np.int64)
    size = 0
    for term in terms:
        width = len(term.Z)
        places[term.span] = size + term.codes * width + np.arange(width)[:, None]
        size += len(term.levels) * width
    return places, size
