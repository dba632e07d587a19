"""Direct estimates beside those of R's survey package."""

from typing import Any

import numpy as np

import glmmsae as gs
from glmmsae.formula.values import factor_of, numbers_of
from glmmsae.indicators import AVERAGE, SUM, as_indicators, indicator_names, line_columns
from glmmsae.io.frames import as_frame, column_of
from glmmsae.io.labels import match_labels
from r_compare.comparison import Comparison, Row
from r_compare.session import call

_TOLERANCE = 1e-8


def compare_direct(
    response: Any,
    data: Any,
    area: str,
    survey_weights: Any = None,
    *,
    indicator: Any = "mean",
    strata: str | None = None,
    cluster: str | None = None,
    design: gs.SurveyDesign | None = None,
) -> Comparison:
    """Each area's `direct_estimates` and standard error beside svyby's, for means, totals and poverty indices.

    An area with one cluster has no standard error here, where R gives zero, so only its estimate is compared.
    """
    frame, indicators = as_frame(data), as_indicators(indicator)
    if others := [item.name for item in indicators if item.combines not in (AVERAGE, SUM)]:
        raise gs.InputError(
            f"R's survey package has no counterpart of our {others[0]}. Compare means, totals or FGT indices."
        )
    ours = gs.direct_estimates(
        response, frame, area, survey_weights, indicator=indicator, strata=strata, cluster=cluster, design=design
    )
    areas, y = factor_of(column_of(frame, area), area), numbers_of(response, frame, "response")
    given = any(part is not None for part in (design, survey_weights, strata, cluster))
    design = design or gs.SurveyDesign(survey_weights, strata, cluster)
    job: dict[str, Any] = {"area": np.where(areas.codes < 0, np.nan, areas.codes), "by_area": not given}
    for name, source in vars(design).items():
        if source is not None and name in ("strata", "cluster"):
            job[name] = factor_of(column_of(frame, source), source).codes
        elif source is not None:
            job[name] = np.full(len(y), source) if isinstance(source, int | float) else numbers_of(source, frame, name)
    lines, rows = {name: numbers_of(name, frame, name) for name in line_columns(indicators)}, list[Row]()
    for name, item in zip(indicator_names(indicators), indicators, strict=True):
        own = ours[ours["indicator"] == name]
        found = call(
            "direct", job | {"y": np.where(y == y, item.of_unit(y, lines), np.nan), "total": item.combines == SUM}
        )
        places = match_labels(
            match_labels(own[area].tolist(), areas.labels, area).tolist(), found["area"].tolist(), area
        )
        tolerance = _TOLERANCE * max(np.nanmax(np.abs(found["estimate"])), 1e-300)
        for label, estimate, se, at in zip(own[area], own["direct"], own["direct_se"], places, strict=True):
            theirs = [np.append(found[key], np.nan)[at] for key in ("estimate", "se")]
            rows.append((f"{name} {label}", estimate, theirs[0], tolerance))
            rows += [(f"standard error, {name} {label}", se, theirs[1], tolerance)] * bool(np.isfinite(se))
    return Comparison.of(ours, found["program"][0], rows)
