"""What a row of the sample is. The sampler, the predictors, linking and the direct estimates all read it here."""

from dataclasses import dataclass

import numpy as np

from glmmsae.errors import DataWarning, warn
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class RowMeaning:
    """Each array has an entry for each of the fit's rows."""

    units: Floats  # trials times frequency
    precision: Floats | None  # of each unit, in a family with a scale
    exposure: Floats | None  # of each unit, in a count model with an offset

    def average_precision(self, where: str) -> float:
        """For units whose own is unknown: the harmonic mean, which gives them the sample's mean variance."""
        assert self.precision is not None
        warn(
            f"The fit has precision weights, and {where} has no column of that name, so its units get the sample's "
            "average variance. If they are survey weights, give them as design= instead.",
            DataWarning,
        )
        return float(1 / np.mean(1 / self.precision))


def meaning_of(model: MixedModel) -> RowMeaning:
    family = model.family
    design = model.design
    has_precision = family.has_precisions and design.weights is not None and (design.weights != 1).any()
    has_offset = bool(design.offsets) or design.offset_argument is not None
    return RowMeaning(
        units=model.units,
        precision=design.weights if has_precision else None,
        exposure=np.exp(design.offset) if family.has_exposure and has_offset else None,
    )


CELL_MEANS = (
    "If a row is the mean of several units, fit the units themselves. If its weight is one unit's precision, give the "
    "census that column."
)
