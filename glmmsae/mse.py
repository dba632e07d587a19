"""Options for `small_area(mse=)`. Each name, such as "telescoping", stands for its class with the defaults."""

from glmmsae.uncertainty.analytic import Naive, Taylor
from glmmsae.uncertainty.bootstrap import (
    Bootstrap,
    BootstrapTaylor,
    DoubleBootstrap,
    FastDouble,
    FastDoubleTaylor,
    Telescoping,
    TelescopingTaylor,
)
from glmmsae.uncertainty.calibrated import Calibrated
from glmmsae.uncertainty.corrected import CorrectedBootstrap, ResidualBootstrap
from glmmsae.uncertainty.jackknife import ApproximateJackknife, Jackknife, WeightedJackknife
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.tilted import Tilted

_METHODS: tuple[type[Method], ...] = (
    Naive,
    Taylor,
    Calibrated,
    Bootstrap,
    DoubleBootstrap,
    FastDouble,
    Telescoping,
    BootstrapTaylor,
    FastDoubleTaylor,
    TelescopingTaylor,
    Jackknife,
    Tilted,
    WeightedJackknife,
    ApproximateJackknife,
    CorrectedBootstrap,
    ResidualBootstrap,
)
BY_NAME = {method.name: method for method in _METHODS}
