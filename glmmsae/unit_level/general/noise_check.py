"""Whether the expansion of `distribution`, in the units' noise, holds in each area."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import POOREST_FIFTH, Gini, Indicator, Mean, Quantile
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row, group_sums, ratio
from glmmsae.unit_level.general.grids import unit_of
from glmmsae.unit_level.general.moments import Moments
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.tasks import Targets, Tasks
from glmmsae.unit_level.general.worlds import World

_FEWEST_UNITS = 40  # effective ones, below which the expansion in 1 / units fails
_MOST_OBSERVED = 0.5  # observed units for each unobserved one, by squared weights. More make F too rough

_WIDE_NOISE_STEP = 2.2  # standard deviations of noise, which is as far as an interval looks
_MOST_VARIANCE_CHANGE, _MOST_MEAN_CHANGE = 0.1, 0.03  # with the wider step; the latter in standard deviations
_MOST_CV_FOR_VARIANCE, _MOST_CV_FOR_ESTIMATE = 0.1, 0.05  # of the area's total, and of a ratio, from the units' noise
_LEAST_SIZE_TIMES_CV = 11  # a fifth's boundary adds a squared CV of about 6 / size^2, here a twentieth of the whole
_HEAVIEST_TAIL = 0.07  # the total's CV times one unit's. Past it, the largest unit weighs on a ratio's denominator too
_MOST_ROUGHNESS = 0.01  # the observed share, over the standard deviation of the number of units below a quantile
_MOST_MISPLACED = 0.1  # the grid's error in the observed units' total, over the noise of the unobserved ones'
_FEWEST_IN_TAIL = 4  # units beyond a quantile
# The share of observed units that have one value, times the root of the area's size. A fifth takes in all of a tie.
_LARGEST_TIE, _LARGEST_TIE_FOR_FIFTHS = 0.2, 0.1


class Verdict(NamedTuple):
    """Whether the expansion is good enough."""

    for_variance: Bools
    for_estimate: Bools


def is_smooth(scene: Scene) -> Bools:
    """Whether the area has enough unobserved units for its distribution function to be nearly its expectation."""
    units = scene.population.units
    has_enough = ratio(units**2, scene.groups.squared_weights) >= _FEWEST_UNITS
    return has_enough & (scene.observed_squares <= _MOST_OBSERVED * scene.groups.squared_weights)


def expansion_holds(tasks: Tasks, world: World, on_grid: Bools, n_nodes: Ints) -> Verdict:
    """Tables are (areas, others). The indicators are evaluated with differences of two lengths, beside the area's
    total, in one pass over the census."""
    scene = tasks.scene
    served = any_in_row(on_grid)
    verdict = Verdict(*np.zeros((2, *on_grid.shape), dtype=bool))
    if not served.any():
        return verdict
    targets = Targets(sums=(Mean(),), others=tasks.targets.others, functions=())
    floors = np.column_stack([np.zeros(len(served)), tasks.floors[:, tasks.targets.of_others]])
    maker = replace(tasks, targets=targets, floors=floors, refined=False)
    task = maker.binning(world, np.column_stack([served, on_grid]), n_nodes)
    narrow, wide = scene.evaluate([task, replace(task, noise_step=_WIDE_NOISE_STEP)])

    def of_indicator(moments: Moments, item: Indicator) -> Moments:
        return Moments(*(part[:, 0, targets.all.index(item)] for part in moments))

    unobserved = of_indicator(narrow, Mean())
    total = unobserved.mean + world.observed.totals[0, served]
    size = scene.areas.size[served]
    areas = _Areas(
        size=size,
        equal=scene.areas.equal[served],
        observed_share=scene.observed_squares[served] * size / scene.areas.divisors[served] ** 2,
        ties=_largest_ties(scene)[served] * np.sqrt(size),
        misplaced=ratio(_misplaced_totals(scene, world)[served], np.sqrt(unobserved.unit_variance), np.inf),
        total_cv=ratio(np.sqrt(unobserved.unit_variance), np.abs(total), np.inf),
    )
    for j, item in enumerate(targets.others):
        with np.errstate(all="ignore"):  # what is not a number fails every test
            own = areas.verdict(item, of_indicator(narrow, item), of_indicator(wide, item))
        verdict.for_variance[served, j] = own.for_variance
        verdict.for_estimate[served, j] = own.for_variance & own.for_estimate
    return verdict


@dataclass(frozen=True, kw_only=True)
class _Areas:
    """Each is (areas,)."""

    size: Floats  # the effective number of units
    equal: Bools  # whether they have equal weights
    observed_share: Floats  # of the squared weights
    ties: Floats  # see _LARGEST_TIE
    misplaced: Floats  # see _MOST_MISPLACED
    total_cv: Floats  # from the units' noise

    def verdict(self, indicator: Indicator, narrow: Moments, wide: Moments) -> Verdict:
        for_variance = np.abs(wide.variance / narrow.variance - 1) <= _MOST_VARIANCE_CHANGE
        for_estimate = np.abs(wide.mean - narrow.mean) <= _MOST_MEAN_CHANGE * np.sqrt(narrow.variance)
        if isinstance(indicator, Quantile):
            q = indicator.q
            for_variance &= self.size * min(q, 1 - q) >= _FEWEST_IN_TAIL
            return Verdict(for_variance & self._is_smooth_at(q), for_estimate)

        # A ratio is linearised, so both of its parts must vary little. Its own CV counts half, as it has both's.
        own_cv = np.sqrt(narrow.unit_variance) / np.abs(narrow.mean)
        for_variance &= np.maximum(self.total_cv, own_cv / 2) <= _MOST_CV_FOR_VARIANCE
        for_variance &= self.total_cv**2 * np.sqrt(self.size) <= _HEAVIEST_TAIL
        for_variance &= self.misplaced <= _MOST_MISPLACED
        if not isinstance(indicator, Gini):
            # With unequal weights, the unit on a fifth's boundary makes its share vary, which the grid leaves out.
            has_fine_boundary = (self.size * own_cv >= _LEAST_SIZE_TIMES_CV) & self._is_smooth_at(POOREST_FIFTH)
            for_variance &= (self.equal & (self.ties <= _LARGEST_TIE)) | has_fine_boundary
            for_estimate &= self.ties <= _LARGEST_TIE_FOR_FIFTHS
        return Verdict(for_variance, for_estimate & (np.maximum(self.total_cv, own_cv) <= _MOST_CV_FOR_ESTIMATE))

    def _is_smooth_at(self, q: float) -> Bools:
        """Whether the observed units' steps in F are small beside its noise at this quantile."""
        return (self.ties <= _LARGEST_TIE) & (self.observed_share <= _MOST_ROUGHNESS * np.sqrt(q * (1 - q) * self.size))


def _largest_ties(scene: Scene) -> Floats:
    """The largest share of each area that is observed to have one value. A quantile sticks at such a step."""
    survey = scene.sampler.survey
    largest = np.zeros(survey.n_areas)
    if scene.population.linked:
        values = np.unique(survey.sample.original[0], return_inverse=True)[1]
        _, first, ties = np.unique(survey.areas * len(values) + values, return_index=True, return_inverse=True)
        np.maximum.at(largest, survey.areas[first], group_sums(ties, survey.mass))
    return largest / scene.areas.divisors


def _misplaced_totals(scene: Scene, world: World) -> Floats:
    """(areas,): how far the grid can miss the total of the observed values.

    Each is spread over two points, which errs by up to a twelfth of the back-transform's second difference there. That
    matters for an outlier where the back-transform is steep.
    """
    survey = scene.sampler.survey
    if not scene.population.linked:
        return np.zeros(survey.n_areas)
    step = unit_of(world.law)[:, None] / scene.lattice.steps_per_unit
    observed = world.observed.on_scale
    below, at, above = (world.law.inverse(observed + move) for move in (-step, 0.0, step))
    return survey.totals(np.abs(below - 2 * at + above))[0] / 12
