"""The arguments of `small_area` that every area-level model reads in the same way."""

import numpy as np
import pandas as pd

from glmmsae.errors import InputError
from glmmsae.io.labels import chosen_positions
from glmmsae.runtime.arrays import Ints
from glmmsae.uncertainty.request import Request


def refuse_unit_level_arguments(request: Request, area: str | None) -> None:
    """`area` is the column that the model was fitted with."""
    if request.population is not None:
        raise InputError(
            "An area-level model takes no population: its areas are the rows of its data. Add unsampled areas there."
        )
    if request.survey_weights is not None:
        raise InputError(
            "survey_weights is for unit-level models; an area-level model's response is already the direct estimate."
        )
    if request.area not in (None, area):
        raise InputError(f"area={request.area!r} differs from the fit's. Give area= when fitting the model.")


def shown_areas(request: Request, labels: pd.Index) -> Ints | None:
    """The rows of the areas that were asked for, in every period; or None for all."""
    if request.areas is None:
        return None
    codes, distinct = pd.factorize(labels)
    chosen = chosen_positions(request.areas, distinct.tolist(), "the areas")
    return np.flatnonzero(np.isin(codes, chosen))
