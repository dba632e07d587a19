"""An area-level fit's predictions for its own rows, or for new ones."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.structures.structure import Posterior
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula.design import NewData
from glmmsae.io.frames import as_frame, column_of
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats, Ints

_UNKNOWN = -1


def _numbers(column: pd.Series, known: pd.Index) -> Ints:
    """The number of each label among the distinct `known` ones. A missing or new label is unknown."""
    codes, distinct = pd.factorize(column)
    matches = match_labels(distinct.tolist(), known.unique().tolist(), str(column.name))
    return np.append(matches, _UNKNOWN)[codes]  # a missing label's code picks the last


def _own_rows(model: FayHerriotModel, frame: pd.DataFrame) -> Ints:
    """Each new row's place in the fit's data, if it has one."""
    panel = model.panel
    if model.call["area"] not in frame.columns:
        return np.full(len(frame), _UNKNOWN)
    areas = _numbers(frame[model.call["area"]], panel.labels)
    if panel.times is None:
        return areas
    periods = _numbers(column_of(frame, model.call["time"], "the new data"), panel.times)
    fitted_periods, _ = pd.factorize(panel.times)
    fitted_cells = pd.MultiIndex.from_arrays([panel.areas, fitted_periods])
    rows = fitted_cells.get_indexer(list(zip(areas, periods, strict=True)))
    if ((rows == _UNKNOWN) & (areas != _UNKNOWN)).any():
        raise InputError(
            "To predict an area in another period, add that row to the data with a missing response, and fit again."
        )
    return rows


def predict(model: FayHerriotModel, values: Floats, newdata: Any, kind: str) -> pd.Series:
    """The posterior's centre ("link"), or the posterior mean on the original scale ("response").

    A new row of a known area keeps that area's effect, and any other has the prior's.
    """
    require_choice("type", kind, ("response", "link"))

    def point(posterior: Posterior) -> Floats:
        found = posterior.centre if kind == "link" else posterior.moments(model.back_transform).mean
        return found.ravel()

    fitted = model.structure.posterior(model.sample, values[None], terms=False)
    if newdata is None:
        return pd.Series(point(fitted), index=model.panel.index)
    frame = as_frame(newdata, "newdata")
    new = NewData(model.design, frame, "the new data")
    rows = _own_rows(model, frame)
    beta = model.basis @ model.structure.blocks.part(values, "beta")
    eta = new.X(lambda broken: listing(frame.index[broken])) @ beta + new.offset()
    fitted_eta = model.design.X @ beta + model.design.offset
    of_known = fitted.moved(rows, eta - fitted_eta[rows])
    of_unknown = Posterior(centre=eta[None], variance=np.full((1, len(eta)), model.structure.prior_variance(values)))
    return pd.Series(np.where(rows == _UNKNOWN, point(of_unknown), point(of_known)), index=frame.index)
