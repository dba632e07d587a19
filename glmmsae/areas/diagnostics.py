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

_SHAPIRO_LIMIT = 5000


@dataclass(frozen=True, repr=False)
class Diagnostics:
    brown: pd.DataFrame
    cv_gain: pd.DataFrame
    normality: pd.DataFrame
    covariates: pd.DataFrame | None
    mse_check: pd.DataFrame | None = None
    moran: pd.DataFrame | None = None

    def summary(self) -> Summary:
        titles = (
            "Brown's test that direct and model estimates agree (a small p-value says they do not):",
            "Median coefficient of variation, over areas where both are defined:",
            "Normality (Shapiro-Wilk):",
            "Covariate means in the sample and the population:",
            "The average stated MSE beside its estimate from the direct ones (a small p-value says it is too small):",
            "Moran's I of the residuals (a small p-value says that neighbours are alike):",
        )
        parts: list[str | Table] = []
        for title, frame in zip(
            titles, (self.brown, self.cv_gain, self.normality, self.covariates, self.mse_check, self.moran), strict=True
        ):
            if frame is not None and len(frame):
                parts += [title, frame_table(frame.reset_index(), digits=3), ""]
        return Summary(parts[:-1])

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
    found, effects = {}, model.ranef()
    pairs = zip(model.varcorr().items(), model.model.solution.effects, effects.cond_cov.values(), strict=True)
    for (name, prior), modes, conditional in pairs:
        # A mode varies by what the data reveal: the prior variance less the conditional one.
        spread = np.sqrt(np.maximum(np.diag(prior) - conditional.diagonal(axis1=1, axis2=2), 0))
        for j, effect in enumerate(prior.columns):
            if spread[:, j].any():
                found[f"effects of {name}" + f": {effect}" * (effect != "(Intercept)")] = ratio(
                    modes[:, j], spread[:, j]
                )
    if model.model.family.has_normal_errors:
        found["residuals"] = model.residuals("pearson", scaled=True).to_numpy()
    return found


def _normality(values: Floats) -> dict[str, float]:
    from scipy import stats  # slow to import

    # The test's p-value is tabulated to 5,000 values; beyond that, evenly spaced rows stand for all.
    tested = values[np.linspace(0, len(values) - 1, min(len(values), _SHAPIRO_LIMIT)).astype(np.int64)]
    statistic, p_value = stats.shapiro(tested)
    return {
        "n": len(values),
        "skewness": stats.skew(values),
        "excess_kurtosis": stats.kurtosis(values),
        "statistic": statistic,
        "p_value": p_value,
    }


def diagnose(findings: Findings, estimates: pd.DataFrame, neighbours: Any = None) -> Diagnostics:
    gain, replicated = {}, findings
    if findings.with_replicates is not None and findings.mse is not None:
        with muted(GlmmsaeWarning):  # they were given when the areas were estimated
            replicated = findings.with_replicates()
    found = replicated.evidence.replicates
    brown, checks = (
        brown_tests(findings, None if found is None else found.first),
        {} if found is None else mse_checks(findings, found.first),
    )
    for name, table in estimates.groupby("indicator", sort=False):
        # A direct variance of zero is an artefact of a small sample.
        usable = table[(table["direct_se"] > 0) & (table["direct"] != 0) & (table["cv"] > 0) & np.isfinite(table["cv"])]
        if len(usable):
            direct = usable["direct_se"] / usable["direct"].abs()
            gain[name] = {
                "areas": len(usable),
                "direct_cv": direct.median(),
                "model_cv": usable["cv"].median(),
                "gain": (direct / usable["cv"]).median(),
                "share_improved": (usable["cv"] < direct).mean(),
            }
    normality = {
        name: _normality(values)
        for name, values in standardised_values(findings.model).items()
        if len(values) > 2 and np.ptp(values) > 0
    }
    covariates = findings.rows.covariates
    return Diagnostics(
        brown=_frame(brown, "indicator"),
        cv_gain=_frame(gain, "indicator"),
        normality=_frame(normality, "values"),
        covariates=None if covariates is None else covariates.copy(),
        mse_check=_frame(checks, "indicator"),
        moran=_moran(findings, neighbours),
    )


def _moran(findings: Findings, neighbours: Any) -> pd.DataFrame | None:
    """Of an area-level model's standardised residuals, averaged over periods; or of the areas' effects."""
    model, areas = findings.model, findings.rows.areas
    if isinstance(model, FayHerriotResults):
        own, name = model.model, "residuals"
        labels, matrix = own.panel.distinct, own.weight_matrix
        by_area = pd.Series(model.standardised_residuals().to_numpy()).groupby(own.panel.areas[own.sampled]).mean()
        values = by_area.reindex(range(len(labels))).to_numpy()
    elif neighbours is None:
        return None
    else:
        labels, name = areas.tolist(), "effects"
        effects = [frame.iloc[:, 0] for frame in model.ranef().values()] if isinstance(model, MixedResults) else []
        places = [match_labels(labels, own.index.tolist(), "the areas") for own in effects]
        fitting = [
            (own, at) for own, at in zip(effects, places, strict=True) if np.array_equal(at >= 0, findings.rows.n != 0)
        ]
        if not fitting:
            raise InputError("Moran's I needs a model with a random effect for each of these areas.")
        values = np.append(fitting[-1][0].to_numpy(), np.nan)[fitting[-1][1]]
    if neighbours is not None:
        matrix = weight_matrix(read_links(neighbours, labels), labels)
    return None if matrix is None else _frame({name: morans_i(values, matrix)}, "values")


def _frame(rows: dict[Any, dict[str, float]], label: str) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(label)


def restore(state: dict[str, Any]) -> Diagnostics:
    return Diagnostics(**state)
