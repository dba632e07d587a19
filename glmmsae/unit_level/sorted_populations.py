"""What the predictors share for indicators that have no closed form: quantiles, the Gini coefficient and callables."""

from collections.abc import Sequence

import numpy as np

from glmmsae.errors import InputError
from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.transforms import Transform

VALUES_AT_ONCE = 1_000_000
PREDICTION_STREAM, TRUTH_STREAM = 5, 6


def whole_counts(cells: Cells) -> Ints:
    if (cells.counts != np.rint(cells.counts)).any():
        raise InputError(
            "Quantiles, the Gini coefficient and callables are simulated unit by unit, so counts must be whole numbers."
        )
    return cells.counts.astype(np.int64)


def indicator_values(
    indicators: Sequence[Indicator], transform: Transform | None, drawn: Floats, observed: Floats
) -> Floats:
    """Indicators by draws, for an area's observed units together with each row of `drawn`, on the model's scale."""
    unobserved = drawn if transform is None else transform.inverse(drawn)
    y = np.hstack([unobserved, np.broadcast_to(observed, (len(drawn), len(observed)))])
    y.sort(axis=1)
    with np.errstate(invalid="ignore"):
        return np.array([indicator.of_area(y) for indicator in indicators], dtype=np.float64)
