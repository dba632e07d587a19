"""Bounds on where an area's units can lie, which choose its window. They are measured from the lattice's origin."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.unit_level.general.grids import Lattice, Window

# How many standard deviations of a normal variable a window holds. An error's tails enter the distribution function
# directly; an effect's are only moved to the window's end.
ERROR_REACH, EFFECT_REACH = 5.0, 4.5
_MOST_TILT = 8.0  # in standard deviations. Past it, no grid vouches for a variance


class Span(NamedTuple):
    """Both are (fits, areas), or broadcast against that."""

    low: Floats
    high: Floats

    def plus(self, other: "Span") -> "Span":
        """Of a sum."""
        return Span(self.low + other.low, self.high + other.high)

    def hull(self, other: "Span") -> "Span":
        return Span(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def times(self, other: "Span") -> "Span":
        """Of a product."""
        corners = np.array([own * theirs for own in self for theirs in other])
        return Span(corners.min(axis=0), corners.max(axis=0))

    def windows(self, lattice: Lattice, step: Floats) -> Window:
        """For (fits,) steps."""
        return lattice.windows(self.low / step[:, None], self.high / step[:, None])


def centred(effects: Floats, centre: Floats) -> Floats:
    """A term's (..., width) effects, followed by their sum at the `centre` of its columns.

    z'b is (z - centre)'b plus that sum. Bounds on these parts stay tight where a covariate lies far from zero, as a
    year does, although the intercepts and the slopes then nearly cancel.
    """
    return np.concatenate([effects, (effects @ centre)[..., None]], axis=-1)


def term_span(effects: Span, columns: Span, centre: Floats) -> Span:
    """Of a term's part in a unit's predictor, and of zero. `effects` are `centred`, and `columns` is (..., width)."""
    ones = np.ones((*columns.low.shape[:-1], 1))
    each = effects.times(Span(*(np.concatenate([end - centre, ones], axis=-1) for end in columns)))
    return Span(np.minimum(each.low.sum(axis=-1), 0), np.maximum(each.high.sum(axis=-1), 0))


@dataclass(frozen=True, kw_only=True)
class Tails:
    """How far a normal variable that is added to the predictor matters."""

    growth: float  # of the log of a unit's value, over one unit of the lattice. Zero on the response's own scale

    def span(self, sd: Floats, unit: Floats | float, reach: float) -> Span:
        """Under exp(c x), the mass that matters for a variance lies 2 c sd standard deviations up."""
        tilt = np.minimum(2 * self.growth * sd / unit, _MOST_TILT)
        return Span(-reach * sd, (reach + tilt) * sd)


def block_span(values: Floats, starts: Ints) -> Span:
    """The least and the greatest in each run of the second axis. An empty run gets zero."""
    filled = np.flatnonzero(np.diff(starts))
    found = Span(*np.zeros((2, len(values), len(starts) - 1, *values.shape[2:])))
    if len(filled):
        found.low[:, filled] = np.minimum.reduceat(values, starts[filled], axis=1)
        found.high[:, filled] = np.maximum.reduceat(values, starts[filled], axis=1)
    return found
