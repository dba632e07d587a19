"""Moran's I: whether neighbours have similar values."""

from typing import Any

import numpy as np
from scipy import special

from glmmsae.area_level.structures.parameters import TINY
from glmmsae.runtime.arrays import Floats

_FEWEST_AREAS = 4  # the variance divides by n - 3


def _second_moment(z: Floats, W: Any) -> float:
    """E I^2 over the permutations of the centred values z (Cliff and Ord 1981, 2.35)."""
    n = len(z)
    s0 = W.sum()
    s1 = (W + W.T).power(2).sum() / 2
    s2 = ((W.sum(axis=0) + W.sum(axis=1)) ** 2).sum()
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    leading = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    by_kurtosis = n * (n - 1) * s1 - 2 * n * s2 + 6 * s0**2
    return (leading - kurtosis * by_kurtosis) / ((n - 1) * (n - 2) * (n - 3) * s0**2)


def morans_i(values: Floats, matrix: Any) -> dict[str, float]:
    """I = (n / sum of W) z'Wz / z'z, for the centred values z and the sparse weights W.

    The p-value is the normal one of a positive correlation, from the moments of I under permutation. Areas without a
    value are left out.
    """
    seen = np.flatnonzero(np.isfinite(values))
    n = len(seen)
    W = matrix[seen][:, seen]
    z = values[seen] - values[seen].mean()
    if n < _FEWEST_AREAS or not W.nnz or not z.any():
        return {"areas": n, "statistic": np.nan, "expected": np.nan, "p_value": np.nan}
    statistic = n / W.sum() * (z @ W @ z) / (z @ z)
    expected = -1 / (n - 1)
    variance = max(_second_moment(z, W) - expected**2, TINY)
    p_value = special.ndtr((expected - statistic) / np.sqrt(variance))
    return {"areas": n, "statistic": statistic, "expected": expected, "p_value": p_value}
