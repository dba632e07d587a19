"""Cross-validation by area: how well the model predicts areas whose sample it has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.areas.findings import Findings
from glmmsae.errors import GlmmsaeWarning, InputError, muted, require_integer
from glmmsae.indicators import OTHER
from glmmsae.io.labels import match_labels
from glmmsae.mixed.inference.selection import without_responses
from glmmsae.mixed.results import MixedResults
from glmmsae.population.sources import Census, SampleCovariates
from glmmsae.runtime.arrays import Bools, Ints
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.request import Request, Rows

_FOLDS_STREAM = 11  # the key of the random numbers that deal the areas out
_NO_FOLD = -1  # of an unsampled area
_UNITS_PER_ROW = 1000  # on average, where the sample stands for a census: rounding to whole units then hardly matters


def for_validation(model: Any, request: Request) -> Request:
    """Without a census, an area that is left out is described by its own sampled rows."""
    if isinstance(model, MixedResults) and isinstance(request.population, SampleCovariates | None):
        finite = any(item.combines == OTHER for item in request.indicators)
        request = replace(request, population=_sample_as_census(model, finite))
    return replace(request, survey_weights=None)


def _sample_as_census(results: MixedResults, finite: bool) -> Census:
    model = results.model
    weights = model.units
    if model.sampling is not None and model.sampling.weights is not None:
        weights = weights * model.sampling.weights
    counts = np.ceil(_UNITS_PER_ROW * weights / weights.mean())
    return Census(model.design.frame.iloc[model.design.rows], counts=counts, finite=finite)


def _refitted_without(results: MixedResults | FayHerriotResults, rows: Rows, left_out: Bools) -> Any:
    """The fit to data in which these areas' responses are missing."""
    design = results.model.design
    if isinstance(results, FayHerriotResults):
        assert design.formula.response is not None
        response, *_ = design.columns_read(design.formula.response)
        frame = results.model.frame
        hidden = results.model.labels.isin(rows.areas[left_out])
        return results.update(data=frame.assign(**{response: frame[response].mask(hidden)}))
    hidden = np.zeros(len(design.frame), dtype=bool)
    hidden[design.rows] = np.isin(rows.sample.areas, np.flatnonzero(left_out))
    return results.update(data=without_responses(results.model, hidden))


def _deal(rows: Rows, folds: int, seed: int) -> Ints:
    """Each area's fold, at random and as evenly as can be. In a panel, an area's periods stay together."""
    codes, labels = pd.factorize(rows.areas)
    sampled = np.unique(codes[rows.n != 0])
    shuffled = stream(seed, _FOLDS_STREAM).permutation(sampled)
    fold = np.full(len(labels), _NO_FOLD)
    fold[shuffled] = np.arange(len(sampled)) % folds
    return fold[codes]


def _targets_in(refitted: Rows, rows: Rows, left_out: Bools) -> Ints:
    """Where the left-out areas are in another fit's table, which may list its areas in another order."""
    if refitted.areas.equals(rows.areas):
        return refitted.columns_of(np.flatnonzero(left_out))
    return refitted.columns_of(match_labels(rows.areas[left_out].tolist(), refitted.areas.tolist(), "the areas"))


def validate(findings: Findings, folds: int) -> pd.DataFrame:
    """z = (estimate - direct) / √(se² + direct_se²). The fit has not seen the area, so the two are independent."""
    model = findings.model
    rows = findings.rows
    if findings.with_model is None or not isinstance(model, MixedResults | FayHerriotResults):
        raise InputError(
            "validate() refits a model from fit() or fay_herriot() and reads its population again, so it needs the "
            "result of small_area itself: not a stored, rolled-up or benchmarked one."
        )
    fold = _deal(rows, require_integer("folds", folds, 2), findings.settings.seed)
    table = findings.table().assign(fold=np.tile(fold, len(rows.indicators)), estimate=np.nan, se=np.nan)
    predicted = ["estimate", "se"]
    for number in range(fold.max() + 1):
        left_out = fold == number
        try:
            with muted(GlmmsaeWarning):  # of the rows that are left out on purpose
                refitted = findings.with_model(_refitted_without(model, rows, left_out))
        except InputError as error:
            raise InputError(f"The model cannot be fitted without the areas of fold {number}: {error}") from error
        values = refitted.table()[predicted].to_numpy()[_targets_in(refitted.rows, rows, left_out)]
        table.loc[rows.columns_of(np.flatnonzero(left_out)), predicted] = values

    table = table.loc[table["n"] != 0, [*findings.keys(), "fold", "n", "direct", "direct_se", *predicted]]
    errors = table["estimate"] - table["direct"]
    z = errors / np.hypot(table["se"], table["direct_se"])
    return table.assign(error=errors, z=z).reset_index(drop=True)
