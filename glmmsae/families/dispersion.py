"""What a family's dispersion parameter means."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """A positive parameter beside the mean. Searches work on its logarithm."""

    label: str  # its row in tables of parameters
    # Whether it multiplies the variance. A scale does not move a GLM's coefficients, and its root is what is reported.
    is_scale: bool
    largest_log: float  # a search goes no further

    def reported(self, dispersion: float) -> float:
        """The value that goes under `label`."""
        return np.sqrt(dispersion) if self.is_scale else dispersion

    def log_of_reported(self, reported: float) -> float:
        """The log dispersion at a reported value."""
        return 2 * np.log(reported) if self.is_scale else np.log(reported)


SCALE = Dispersion(label="sigma", is_scale=True, largest_log=600.0)  # exp overflows a little further on
