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
