"""Cross-validation by area: how well the model predicts areas whose sample it has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.areas.findings import Findings
from glmmsae.errors import GlmmsaeWarning, InputError, muted, require_integer
from glmmsae.io.labels import match_labels
from glmmsae.mixed.inference.selection import without_responses
from glmmsae.mixed.results import MixedResults
from glmmsae.population.sources import Census, SampleCovariates
from glmmsae.runtime.arrays import Bools
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.request import Request

_FOLDS_STREAM = 11


def _without(model: Any, findings: Findings, left_out: Bools) -> Any:
    if isinstance(model, FayHerriotResults):
        own, frame = model.model, model.model.frame
        assert own.design.formula.response is not None
        name = own.design.columns_read(own.design.formula.response)[0]
        return model.update(
            data=frame.assign(**{name: frame[name].mask(own.labels.isin(findings.rows.areas[left_out]))})
        )
    rows = np.zeros(len(model.model.design.frame), dtype=bool)
    rows[model.model.design.rows] = np.append(left_out, False)[np.minimum(findings.rows.sample.areas, len(left_out))]
    return model.update(data=without_responses(model.model, rows))


def for_validation(model: Any, request: Request) -> Request:
    """Without a census, an area that is left out is described by its own sampled rows."""
    if isinstance(model, MixedResults) and isinstance(request.population, SampleCovariates | None):
        design, sampling = model.model.design, model.model.sampling
        counts = model.model.units * (1.0 if sampling is None or sampling.weights is None else sampling.weights)
        finite = any(item.combines == "other" for item in request.indicators)
        population = Census(
            design.frame.iloc[design.rows], counts=np.ceil(1000 * counts / counts.mean()), finite=finite
        )
        request = replace(request, population=population)
    return replace(request, survey_weights=None)


def validate(findings: Findings, folds: int) -> pd.DataFrame:
    model, rows, estimate_with = findings.model, findings.rows, findings.with_model
    if estimate_with is None or not isinstance(model, MixedResults | FayHerriotResults):
        raise InputError(
            "validate() refits a model from fit() or fay_herriot() and reads its population again, so it needs the "
            "result of small_area itself: not a stored, rolled-up or benchmarked one."
        )
    codes, labels = pd.factorize(rows.areas)
    sampled = np.unique(codes[rows.n != 0])
    folds = min(require_integer("folds", folds, 2), len(sampled))
    fold = np.full(len(labels), -1)
    fold[stream(findings.settings.seed, _FOLDS_STREAM).permutation(sampled)] = np.arange(len(sampled)) % folds
    table = findings.table().assign(fold=np.tile(fold[codes], len(rows.indicators)), estimate=np.nan, se=np.nan)
    for number in range(folds):
        left_out = fold[codes] == number
        try:
            with muted(GlmmsaeWarning):  # of the rows that are left out on purpose
                found = estimate_with(_without(model, findings, left_out))
        except InputError as error:
            raise InputError(f"The model cannot be fitted without the areas of fold {number}: {error}") from error
        places = np.flatnonzero(left_out)
        if not found.rows.areas.equals(rows.areas):
            places = match_labels(rows.areas[left_out].tolist(), found.rows.areas.tolist(), "the areas")
        own = found.table()[["estimate", "se"]].to_numpy()[found.rows.columns_of(places)]
        table.loc[rows.columns_of(np.flatnonzero(left_out)), ["estimate", "se"]] = own
    table = table.loc[table["n"] != 0, [*findings.keys(), "fold", "n", "direct", "direct_se", "estimate", "se"]]
    gaps = table["estimate"] - table["direct"]
    return table.assign(error=gaps, z=gaps / np.hypot(table["se"], table["direct_se"])).reset_index(drop=True)
