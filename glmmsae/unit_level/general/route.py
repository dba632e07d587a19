"""The routes of the predictor, which docs/predictor.md describes."""

from enum import IntEnum

import numpy as np

from glmmsae.runtime.arrays import Bools, Ints, any_in_row


class Route(IntEnum):
    """From the fastest to the plainest, so that the greater of two serves both."""

    INTEGRATED = 0  # binned units; the effects are one factor, which is integrated out
    DRAWN = 1  # binned units; the effects are drawn
    PLAIN = 2  # the effects and the units are drawn
    NONE = 3  # the area is not in the table


def is_drawn(routes: Ints) -> Bools:
    """Whether each route draws the effects."""
    return (routes == Route.DRAWN) | (routes == Route.PLAIN)


def draws_effects(routes: Ints) -> Bools:
    """Whether any of an area's routes does, from a table of areas by indicators."""
    return any_in_row(is_drawn(routes))


def on_one_grid(routes: Ints) -> Ints:
    """Where the effects are given, there is nothing to draw before the units are binned."""
    return np.where(routes == Route.DRAWN, Route.INTEGRATED, routes)
