"""The routes of the predictor, which docs/predictor.md describes."""

from enum import IntEnum


class Route(IntEnum):
    """From the fastest to the plainest, so that the greater of two serves both."""

    INTEGRATED = 0  # binned units; the effects are one factor, which is integrated out
    DRAWN = 1  # binned units; the effects are drawn
    PLAIN = 2  # the effects and the units are drawn
    NONE = 3  # the area is not in the table
