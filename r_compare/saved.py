"""A model saved from R: refit here, and compare."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import glmmsae as gs
from r_compare.comparison import Comparison, fixed_rows
from r_compare.mixed import compare_fit
from r_compare.session import call, frame_from_r

# The saved fit was probably made with lme4's default tolerances, which move standard errors by a percent or more.
_SAVED_COEFFICIENT, _SAVED_SE = 0.05, 0.05


def _matrices(given: Any, suffix: str) -> dict[str, pd.DataFrame]:
    def matrix(part: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(np.reshape(part["values"], (-1, int(part["rows"][0]))).T, columns=part["names"])

    return {name + suffix: matrix(part) for name, part in dict(given).items()}


def compare_rds(path: Any) -> Comparison:
    """Refit a saved lmer or glmer model from its own frame, contrasts, weights and offset.

    The table compares our fit with a tight refit in R, and then with the saved numbers. `.model` is our fit. Opening an
    .rds file can run code, so open only files that you trust.
    """
    if not os.path.isfile(path):
        raise gs.InputError(f"The file {os.fspath(path)!r} does not exist.")
    found = call("saved_model", os.path.abspath(path))
    family: Any = found["family"][0]
    if found["size"] is not None:
        family = gs.negative_binomial(None if found["size_estimated"][0] else float(found["size"][0]))
    frame = frame_from_r(found["data"])
    contrasts = _matrices(found["contrasts"], "") | _matrices(found["attached"], "|")
    model = gs.fit(
        found["formula"][0],
        frame,
        family,
        link=found["link"][0],
        nagq=int(found["nagq"][0]),
        method="reml" if found["reml"][0] else "ml",
        weights=found["weights"],
        offset=found["offset"],
        contrasts={
            name: matrix for name, matrix in contrasts.items() if frame[name.removesuffix("|")].dtype == "category"
        },
    )
    tight = compare_fit(model)
    if not tight.program.startswith("lme4"):
        return tight
    rows = list(tight.table.drop(columns="difference").itertuples(index=False, name=None))
    saved = [
        (f"saved {name}", *rest) for name, *rest in fixed_rows(model, found["saved"], _SAVED_COEFFICIENT, _SAVED_SE)
    ]
    return Comparison.of(model, tight.program, rows + saved)
