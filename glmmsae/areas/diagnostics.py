"""Checks of a set of estimates: agreement with the direct ones, the gain in precision, and the model's assumptions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.space_time.moran import morans_i
from glmmsae.area_level.space_time.neighbours import read_links, weight_matrix
from glmmsae.areas.agreement import brown_tests, mse_checks
from glmmsae.areas.findings import Findings
from glmmsae.errors import GlmmsaeWarning, InputError, muted
from glmmsae.io.labels import match_labels
from glmmsae.mixed.results import MixedResults
from glmmsae.report.text import Summary, Table, frame_table
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.storage import stored
from glmmsae.uncertainty.replicates import Level

_SHAPIRO_LIMIT = 5000  # the test's p-value is tabulated to this many values
_SHAPIRO_FEWEST = 3  # and from this many

# The frames, in the order in which they are printed.
_TITLES = {
    "brown": "Brown's test that direct and model estimates agree (a small p-value says they do not):",
    "cv_gain": "Median coefficient of variation, over areas where both are defined:",
    "normality": "Normality (Shapiro-Wilk):",
    "covariates": "Covariate means in the sample and the population:",
    "mse_check": (
        "The average stated MSE beside its estimate from the direct ones (a small p-value says it is too small):"
    ),
    "moran": "Moran's I of the residuals (a small p-value says that neighbours are alike):",
}


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Frames with a row for each indicator, or for each kind of value that is tested."""

    brown: pd.DataFrame  # see `brown_tests`
    cv_gain: pd.DataFrame  # see `_cv_gain`
    normality: pd.DataFrame  # of `standardised_values`
    covariates: pd.DataFrame | None  # the survey's beside the census's
    mse_check: pd.DataFrame | None = None  # see `mse_checks`
    moran: pd.DataFrame | None = None  # where neighbours are known

    def summary(self) -> Summary:
        parts: list[str | Table] = []
        for name, title in _TITLES.items():
            frame = getattr(self, name)
            if frame is None or not len(frame):
                continue
            if parts:
                parts.append("")
            parts += [title, frame_table(frame.reset_index(), digits=3)]
        return Summary(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("diagnostics", dict(vars(self)))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def standardised_values(model: Any) -> dict[str, Floats]:
    """The effects and residuals that the model takes to be normal, each divided by its own standard deviation."""
    if isinstance(model, FayHerriotResults):
        return {"residuals": model.standardised_residuals().to_numpy()}
    if not isinstance(model, MixedResults):
        return {}
    found = _standardised_effects(model)
    if model.model.family.has_normal_errors:
        found["residuals"] = model.residuals("pearson", scaled=True).to_numpy()
    return found


def _standardised_effects(model: MixedResults) -> dict[str, Floats]:
    """mode / √(prior variance - conditional variance): a mode varies only by what the data reveal."""
    found = {}
    terms = zip(model.varcorr().items(), model.model.solution.effects, model.ranef().cond_cov.values(), strict=True)
    for (group, prior), modes, conditional in terms:
        revealed = np.diag(prior) - conditional.diagonal(axis1=1, axis2=2)
        sd = np.sqrt(np.maximum(revealed, 0))
        for j, effect in enumerate(prior.columns):
            if sd[:, j].any():
                name = f"effects of {group}" if effect == "(Intercept)" else f"effects of {group}: {effect}"
                found[name] = ratio(modes[:, j], sd[:, j])
    return found


def _normality(values: Floats) -> dict[str, float]:
    from scipy import stats  # slow to import

    # Past the test's limit, evenly spaced rows stand for all.
    tested = np.linspace(0, len(values) - 1, min(len(values), _SHAPIRO_LIMIT)).astype(np.int64)
    statistic, p_value = stats.shapiro(values[tested])
    return {
        "n": len(values),
        "skewness": stats.skew(values),
        "excess_kurtosis": stats.kurtosis(values),
        "statistic": statistic,
        "p_value": p_value,
    }


def _cv_gain(estimates: pd.DataFrame) -> dict[str, dict[str, float]]:
    """For each indicator, the medians of both coefficients of variation, and of the direct one over the model's."""
    gains = {}
    for name, table in estimates.groupby("indicator", sort=False):
        # A direct variance of zero is an artefact of a small sample.
        has_direct_cv = (table["direct_se"] > 0) & (table["direct"] != 0)
        has_model_cv = (table["cv"] > 0) & np.isfinite(table["cv"])
        usable = table[has_direct_cv & has_model_cv]
        if not len(usable):
            continue
        direct_cv = usable["direct_se"] / usable["direct"].abs()
        model_cv = usable["cv"]
        gains[name] = {
            "areas": len(usable),
            "direct_cv": direct_cv.median(),
            "model_cv": model_cv.median(),
            "gain": (direct_cv / model_cv).median(),
            "share_improved": (model_cv < direct_cv).mean(),
        }
    return gains


def _first_level(findings: Findings) -> Level | None:
    """The result's replicates. If it has an MSE without any, they are drawn now where that is possible."""
    if findings.with_replicates is not None and findings.mse is not None:
        with muted(GlmmsaeWarning):  # they were given when the areas were estimated
            findings = findings.with_replicates()
    replicates = findings.evidence.replicates
    return None if replicates is None else replicates.first


def diagnose(findings: Findings, estimates: pd.DataFrame, neighbours: Any = None) -> Diagnostics:
    first = _first_level(findings)
    normality = {
        name: _normality(values)
        for name, values in standardised_values(findings.model).items()
        if len(values) >= _SHAPIRO_FEWEST and np.ptp(values) > 0
    }
    covariates = findings.rows.covariates
    return Diagnostics(
        brown=_frame(brown_tests(findings, first), "indicator"),
        cv_gain=_frame(_cv_gain(estimates), "indicator"),
        normality=_frame(normality, "values"),
        covariates=None if covariates is None else covariates.copy(),
        mse_check=_frame({} if first is None else mse_checks(findings, first), "indicator"),
        moran=_moran(findings, neighbours),
    )


def _moran(findings: Findings, neighbours: Any) -> pd.DataFrame | None:
    """Of an area-level model's residuals, or of the areas' effects. `neighbours` replace the model's own."""
    model = findings.model
    if isinstance(model, FayHerriotResults):
        name = "residuals"
        labels = model.model.panel.distinct
        values = _residuals_by_area(model)
        matrix = model.model.weight_matrix
    elif neighbours is None:
        return None
    else:
        name = "effects"
        labels = findings.rows.areas.tolist()
        values = _effects_by_area(findings)
    if neighbours is not None:
        matrix = weight_matrix(read_links(neighbours, labels), labels)
    if matrix is None:
        return None
    return _frame({name: morans_i(values, matrix)}, "values")


def _residuals_by_area(results: FayHerriotResults) -> Floats:
    """Standardised, and averaged over periods. An unsampled area has none."""
    model = results.model
    residuals = pd.Series(results.standardised_residuals().to_numpy())
    by_area = residuals.groupby(model.panel.areas[model.sampled]).mean()
    return by_area.reindex(range(len(model.panel.distinct))).to_numpy()


def _effects_by_area(findings: Findings) -> Floats:
    """The first effect of the last random term that has a level for just the sampled areas. Others have none."""
    rows = findings.rows
    sampled = rows.n != 0
    terms = findings.model.ranef().values() if isinstance(findings.model, MixedResults) else []
    values = None
    for effects in terms:
        places = match_labels(rows.areas.tolist(), effects.index.tolist(), "the areas")
        if np.array_equal(places >= 0, sampled):
            values = np.where(sampled, effects.iloc[places, 0], np.nan)
    if values is None:
        raise InputError("Moran's I needs a model with a random effect for each of these areas.")
    return values


def _frame(rows: dict[Any, dict[str, float]], label: str) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(label)


def restore(state: dict[str, Any]) -> Diagnostics:
    return Diagnostics(**state)
