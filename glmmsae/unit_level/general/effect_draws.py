"""The random effects of a batch of fits: draws of sampled levels from their posterior, and of others from the prior.

Every random number is a hash of its fit's key, its level and its draw. So areas that share a level get the same draws
of it, and nothing depends on how the census or the replicates were divided up.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import hashed, uniforms_at
from glmmsae.unit_level.general.grouping import UNLISTED

_MOST_STRATA = 256  # more draws than this are stratified in several sets
_SMALLEST_UNIFORM = 1e-16  # keeps a normal quantile finite
_ROOT_STEPS = 50  # each cuts the root's error to about a third, so these reach rounding
_PERMUTATION, _SHIFT = range(2)  # streams


def _irrationals(count: int) -> Floats:
    """The powers of 1 / x, where x^(count + 1) = x + 1. Their multiples fill a cube evenly; the first case is the
    golden ratio."""
    root = 2.0
    for _ in range(_ROOT_STEPS):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)


def standard_normals(keys: Ints, draws: Ints, levels: Ints, width: int, stratified: int) -> Floats:
    """(rows, levels, width), where each row has a fit's key and a draw's number.

    With `stratified` draws in all, which must then share their key, each level's form a randomly shifted lattice in a
    random order. Every draw is still exactly normal, but their average errs far less.
    """
    columns = np.arange(width)
    if not stratified:
        return special.ndtri(uniforms_at(keys[:, None, None], draws[:, None, None], levels[:, None], columns))
    n_sets = -(-stratified // _MOST_STRATA)
    size = -(-stratified // n_sets)
    sets, set_of_row = np.unique(draws // size, return_inverse=True)
    seeds = hashed(keys[0], sets[:, None], levels)[:, None]  # (sets, 1, levels)
    ranks = np.argsort(hashed(seeds, _PERMUTATION, np.arange(size)[:, None]), axis=1)[set_of_row, draws % size]
    shifts = uniforms_at(seeds[:, 0, :, None], _SHIFT, columns)[set_of_row]
    strides = np.concatenate([[1 / size], _irrationals(width - 1)])
    return special.ndtri(np.maximum((ranks[:, :, None] * strides + shifts) % 1, _SMALLEST_UNIFORM))


def stand_in_levels(area: int, term: int, clusters: Ints) -> Ints:
    """Places for clusters that the census does not record. They are negative, and differ between areas and terms."""
    return -1 - (hashed(area, term, clusters)[: len(clusters)] >> np.uint64(2)).view(np.int64)


@dataclass(frozen=True, kw_only=True)
class EffectDraws:
    """A posterior, or effects that are given. Stand-ins for unlisted clusters are drawn in either case."""

    means: Floats  # (fits, effects): a vector of effects, which may end after the sampled ones, with one zero
    factors: Floats  # (fits, effects of a unit, the same): roots of the prior covariances, on the diagonal
    keys: Ints  # (fits,)
    n_sampled: int
    shifts: Floats | None = None  # (fits, areas): added to all of an area's predictors
    # The rest is for a posterior. New levels are then drawn from the prior.
    touched: Ints | None = None  # the sampled effects that simulated areas have
    deviations: Floats | None = None  # (fits, draws, those): from their means
    stratified: int = 0  # see `standard_normals`

    @property
    def nbytes(self) -> int:
        return self.means.nbytes + (0 if self.deviations is None else self.deviations.nbytes)

    @property
    def are_random(self) -> bool:
        return bool(self.factors.any())

    def for_areas(self, low: int, high: int) -> "EffectDraws":
        return self if self.shifts is None else replace(self, shifts=self.shifts[:, low:high])

    def shift_of(self, area: int, fits: Ints) -> Floats:
        return np.zeros(len(fits)) if self.shifts is None else self.shifts[fits, area]

    def at(self, span: slice, levels: Ints, fits: Ints, draws: Ints) -> Floats:
        """One term's effects, (rows, levels, width). A level is named by the place of its first effect."""
        width = span.stop - span.start
        listed = (levels >= 0) & (levels != UNLISTED)
        places = levels[listed, None] + np.arange(width)
        effects = np.zeros((len(fits), len(levels), width))
        effects[:, listed] = self.means.take(places, axis=1, mode="clip")[fits]
        from_prior = levels < 0
        if self.deviations is not None and self.touched is not None:
            sampled = listed & (levels < self.n_sampled)
            columns = np.searchsorted(self.touched, levels[sampled, None] + np.arange(width))
            effects[:, sampled] += self.deviations[fits[:, None, None], draws[:, None, None], columns]
            from_prior |= listed & ~sampled
        if from_prior.any():
            normals = standard_normals(self.keys[fits], draws, levels[from_prior], width, self.stratified)
            effects[:, from_prior] = normals @ self.factors[fits, span, span].mT
        return effects
