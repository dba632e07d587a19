"""The parameters of a model with one variance, and the vector that they pack to."""

from typing import NamedTuple

import numpy as np

from glmmsae.runtime.arrays import Floats

TINY = 1e-300  # stands in for a variance of zero in a denominator


class Parameters(NamedTuple):
    """Of one fit, or with a leading axis of a batch of them.

    A search that works on the standard deviation lays out its vector in the same way, with that in the last place.
    """

    beta: Floats  # the p coefficients
    variance: Floats  # its last axis has length one, so that it broadcasts against the rows

    @classmethod
    def unpack(cls, values: Floats) -> "Parameters":
        return cls(beta=values[..., :-1], variance=values[..., -1:])

    def pack(self) -> Floats:
        return np.concatenate(self, axis=-1)
