"""A model saved from R: refit here, and compare."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import glmmsae as gs
from glmmsae.errors import muted
from glmmsae.formula.design import build_design
from glmmsae.formula.syntax import quote_name
from r_compare.comparison import LOGLIK, Comparison, Row, fixed_rows, random_rows
from r_compare.mixed import compare_fit
from r_compare.session import RNotAvailable, call, frame_from_r

# The saved fit was probably made with lme4's default tolerances, which move standard errors by a percent or more.
_SAVED_COEFFICIENT, _SAVED_SE, _SAVED_LOGLIK = 0.05, 0.05, 0.05
_SAVED_RANDOM = 25  # times the tight tolerances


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
    options = {"link": found["link"][0], "nagq": int(found["nagq"][0]), "method": "reml" if found["reml"][0] else "ml"}
    options |= {"family": family, "weights": found["weights"]}
    model = _from_formula(found, options) or _from_matrices(found, options)
    rows, program = _saved_rows(model, found["saved"]), found["saved"]["program"][0]
    try:
        tight = compare_fit(model)
    except RNotAvailable:
        raise
    except gs.InputError:  # R cannot refit it in our way, so the saved numbers are all there is
        return Comparison.of(model, program, rows)
    own = list(tight.table.drop(columns="difference").itertuples(index=False, name=None))
    return Comparison.of(model, tight.program, own + rows)


def _saved_rows(model: gs.MixedResults, saved: Mapping[str, Any]) -> list[Row]:
    rows = list(fixed_rows(model, saved, _SAVED_COEFFICIENT, _SAVED_SE))
    loosened = [
        (name, ours, theirs, _SAVED_RANDOM * tolerance) for name, ours, theirs, tolerance in random_rows(model, saved)
    ]
    if model.nagq <= 1:  # under quadrature some versions of lme4 leave a constant out
        rows.append((LOGLIK, model.llf, saved["loglik"][0], _SAVED_LOGLIK))
    return [(f"saved {row[0]}", *row[1:]) for row in rows + loosened]


def _random_columns(found: Mapping[str, Any]) -> list[np.ndarray]:
    ends = np.cumsum([len(names) for names in found["effects"]])
    return np.split(np.column_stack(found["Z"]), ends[:-1], axis=1)


def _from_formula(found: Mapping[str, Any], options: dict[str, Any]) -> gs.MixedResults | None:
    """The fit under the saved formula's own names, if that gives the saved matrices."""
    frame = frame_from_r(found["data"])
    contrasts = _matrices(found["contrasts"], "") | _matrices(found["attached"], "|")
    try:
        with muted(gs.GlmmsaeWarning):
            design = build_design(found["formula"][0], frame, offset=found["offset"], contrasts=contrasts)
    except gs.InputError:
        return None
    ours = [design.X.T.ravel(), design.offset, *(term.Z for term in design.terms)]
    theirs = [found["X"], found["total_offset"], *_random_columns(found)]
    names = [
        [name.replace("`", "") for name in own] for own in ([term.name for term in design.terms], found["term_groups"])
    ]
    if names[0] != names[1] or not all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-10) for a, b in zip(ours, theirs, strict=True)
    ):
        return None
    return gs.fit(found["formula"][0], frame, offset=found["offset"], contrasts=contrasts, **options)


def _from_matrices(found: Mapping[str, Any], options: dict[str, Any]) -> gs.MixedResults:
    frame = frame_from_r({f".y{j}": column for j, column in enumerate(found["response"])} | found["groups"])
    columns: dict[str, Any] = {}

    def summed(names: list[str], matrix: np.ndarray) -> str:
        terms = []
        for name, values in zip(names, matrix.T, strict=True):
            while name in frame or not np.array_equal(columns.get(name, values), values):
                name += "."
            columns[name] = values
            terms.append("1" if name == "(Intercept)" else quote_name(name))
        return " + ".join(["0"] * ("1" not in terms) + terms)

    parts = [summed(found["saved"]["names"], found["X"].reshape(-1, len(frame)).T)]
    for names, Z, group in zip(found["effects"], _random_columns(found), found["term_groups"], strict=True):
        parts.append(f"({summed(names, Z)} | {quote_name(group)})")
    response = ".y0" if len(found["response"]) == 1 else "cbind(.y0, .y1)"
    offset = found["total_offset"] if found["total_offset"].any() else None
    return gs.fit(f"{response} ~ {' + '.join(parts)}", frame.assign(**columns), offset=offset, **options)
