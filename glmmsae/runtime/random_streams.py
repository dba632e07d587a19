"""Random streams and failure accounting for replicates."""

from typing import Any

import numpy as np

from glmmsae.errors import ReplicateError, UncertaintyWarning, warn
from glmmsae.runtime.arrays import Floats

FAILURE_LIMIT = 0.05


def stream(seed: int, *key: int) -> np.random.Generator:
    """Each replicate has its own stream, so results do not depend on which worker runs it."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def check_failures(failed: int, total: int) -> None:
    if failed > FAILURE_LIMIT * total:
        raise ReplicateError(
            f"{failed} of {total} replicate fits failed, more than the {FAILURE_LIMIT:.0%} allowed. The sample is too "
            "sparse for this model: simplify it or merge rare levels; for binary data, also try nagq=9."
        )
    if failed:
        warn(f"{failed} of {total} replicate fits failed and were left out.", UncertaintyWarning)


def uniforms(generator: np.random.Generator, size: Any) -> Floats:
    """Uniforms that exclude zero, whose normal quantile is infinite."""
    return np.maximum(generator.random(size), 1e-17)


# The constants of Steele, Lea and Flood's SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER, _SECOND_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_MANTISSA_BITS = 52


def _mix(state: Any) -> None:
    """SplitMix64's output function, in place."""
    state ^= state >> np.uint64(30)
    state *= _FIRST_MULTIPLIER
    state ^= state >> np.uint64(27)
    state *= _SECOND_MULTIPLIER
    state ^= state >> np.uint64(31)


def hashed(*parts: Any) -> Any:
    """A 64-bit hash of whole numbers, broadcast against each other."""
    state = np.zeros(1, dtype=np.uint64)
    for part in parts:
        state = state + (np.atleast_1d(part).astype(np.uint64) + np.uint64(1)) * _INCREMENT
        _mix(state)
    return state


def uniforms_at(*parts: Any) -> Floats:
    """Uniforms that depend on their coordinates alone, so that no generator need be made for each small area."""
    bits = hashed(*parts)
    bits >>= np.uint64(64 - _MANTISSA_BITS)
    uniforms = bits.view(np.int64) + 0.5
    uniforms *= 2.0**-_MANTISSA_BITS
    return uniforms
