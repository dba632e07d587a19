"""The scale on which a target's error hardly depends on its value."""

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.uncertainty.protocol import Range

_SMALLEST_GAP = 1e-100  # to an end of the range: its log and its inverse square are still finite
_LARGEST_LOG = 700  # exp overflows just past this


class LinkScale:
    """The function g that opens each target's range to the whole line.

    ==========  ======================  =========================
    Range       g(x)                    g'(x)
    ==========  ======================  =========================
    a to b      log((x - a) / (b - x))  1 / (x - a) + 1 / (b - x)
    a and up    log(x - a)              1 / (x - a)
    any other   x                       1
    ==========  ======================  =========================

    With `link` false, g is the identity for every target. Each end is moved out by half a count, since a finite
    population's mean can be exactly zero. Arrays have the targets on their last axis.
    """

    def __init__(self, bounds: Range, link: bool) -> None:
        self.has_low = np.isfinite(bounds.low) & (bounds.high > bounds.low) & link
        self.has_high = np.isfinite(bounds.high) & self.has_low
        half_count = bounds.grain / 2
        self.low = np.where(self.has_low, bounds.low - half_count, 0.0)
        self.high = np.where(self.has_high, bounds.high + half_count, 0.0)

    def _above_low(self, values: Floats) -> Floats:
        """x - a, or 1 where there is no such end."""
        return np.where(self.has_low, np.maximum(values - self.low, _SMALLEST_GAP), 1.0)

    def _below_high(self, values: Floats) -> Floats:
        """b - x, or 1 where there is no such end."""
        return np.where(self.has_high, np.maximum(self.high - values, _SMALLEST_GAP), 1.0)

    def forward(self, values: Floats) -> Floats:
        """g(x)."""
        if not self.has_low.any():
            return values
        opened = np.log(self._above_low(values) / self._below_high(values))
        return np.where(self.has_low, opened, values)

    def slope(self, values: Floats) -> Floats:
        """g'(x). An error e in x is about g'(x) e on this scale."""
        if not self.has_low.any():
            return np.broadcast_to(1.0, values.shape)
        from_high = np.where(self.has_high, 1 / self._below_high(values), 0.0)
        return 1 / self._above_low(values) + from_high

    def inverse(self, values: Floats) -> Floats:
        """The x for which g(x) is `values`."""
        from_logit = (self.high - self.low) * special.expit(values)
        from_log = np.exp(np.minimum(values, _LARGEST_LOG))
        above_low = np.where(self.has_high, from_logit, from_log)
        return np.where(self.has_low, self.low + above_low, values)

    def shifted(self, estimate: Floats, step: Floats, exact: Bools) -> Floats:
        """g⁻¹(g(estimate) + step). An `exact` estimate stays as it is, free of the round trip's rounding."""
        return np.where(exact, estimate, self.inverse(self.forward(estimate) + step))
