"""Options for `small_area(interval=)`. Each name, such as "pivot", stands for its class with the defaults."""

from glmmsae.uncertainty.calibrated_interval import Calibrated
from glmmsae.uncertainty.intervals import DoublePercentile, DoublePivot, Interval, Percentile, Pivot, Student, Wald

_METHODS: tuple[type[Interval], ...] = (Calibrated, Wald, Percentile, Pivot, DoublePercentile, DoublePivot, Student)
BY_NAME = {method.name: method for method in _METHODS}
