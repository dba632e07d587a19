"""The labels of the areas, which are the rows of an area-level model's data."""

import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.frames import column_of
from glmmsae.io.labels import tidy_labels

ROWS_LISTED = 5  # enough to find a fault, and few enough for one line


def area_labels(frame: pd.DataFrame, area: str | None, repeats: bool = False) -> pd.Index:
    """Each row's label, from the column `area` or else the index. `repeats` lets an area have several rows."""
    given = frame.index.to_flat_index() if area is None else pd.Index(column_of(frame, area))
    labels = tidy_labels(given, area)
    if labels.isna().any():
        raise InputError(f"The area label is missing in row(s) {listing(frame.index[labels.isna()], ROWS_LISTED)}.")
    if not (labels.is_unique or repeats):
        source = "The index" if area is None else repr(area)
        repeated = labels[labels.duplicated()].unique()
        raise InputError(
            f"{source} repeats {listing(repeated, ROWS_LISTED)}, but each area needs one row of its own. "
            "For several periods, give time=."
        )
    return labels
