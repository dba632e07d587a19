"""An area-level fit's predictions for its own rows, or for new ones."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.structures.structure import Posterior
from glmmsae.area_level.structures.targets import Target
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula.design import NewData
from glmmsae.io.frames import as_frame, column_of
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.transforms import bounded


def _positions(column: pd.Series, known: pd.Index) -> Ints:
    codes, distinct = pd.factorize(column)
    return np.append(match_labels(distinct.tolist(), known.unique().tolist(), str(column.name)), -1)[codes]


def _own_rows(model: FayHerriotModel, frame: pd.DataFrame) -> Ints:
    """Each new row's place in the fit's data, or -1."""
    area, time, panel = model.call["area"], model.call["time"], model.panel
    if area not in frame.columns:
        return np.full(len(frame), -1)
    areas = _positions(frame[area], panel.labels)
    if panel.times is None:
        return areas
    periods = _positions(column_of(frame, time, "the new data"), panel.times)
    rows = pd.MultiIndex.from_arrays([panel.areas, pd.factorize(panel.times)[0]]).get_indexer(
        list(zip(areas, periods, strict=True))
    )
    if ((rows < 0) & (areas >= 0)).any():
        raise InputError(
            "To predict an area in another period, add that row to the data with a missing response, and fit again."
        )
    return rows


def predict(model: FayHerriotModel, values: Floats, newdata: Any, kind: str) -> pd.Series:
    require_choice("type", kind, ("response", "link"))
    posterior, index = model.structure.posterior(model.sample, values[None], False), model.panel.index
    target = Target(bounded(model.transform, np.nanmax(model.direct)))
    if newdata is None:
        return pd.Series((posterior.centre if kind == "link" else posterior.moments(target).mean)[0], index=index)
    frame, beta = as_frame(newdata, "newdata"), model.basis @ values[: len(model.basis)]
    new, rows = NewData(model.design, frame, "the new data"), _own_rows(model, frame)
    eta = new.X(lambda broken: listing(frame.index[broken])) @ beta + new.offset()
    synthetic = Posterior(centre=eta[None], variance=np.full((1, len(eta)), model.structure.prior_variance(values)))
    own = posterior.moved(rows, eta - (model.design.X @ beta + model.design.offset)[rows])
    found = [part.centre if kind == "link" else part.moments(target).mean for part in (own, synthetic)]
    return pd.Series(np.where(rows >= 0, *found)[0], index=frame.index)
