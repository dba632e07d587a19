"""`fay_herriot` and its result."""

import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.area_level.estimation import METHODS, AreaRegression
from glmmsae.arguments import Column, Data, TransformName
from glmmsae.engines.inputs import whitening
from glmmsae.errors import (
    GlmmsaeWarning,
    InputError,
    SingularFitWarning,
    listing,
    muted,
    require_choice,
    require_level,
    warn,
)
from glmmsae.formula.design import build_design
from glmmsae.formula.values import Factor, numbers_of, stray_words
from glmmsae.io.frames import as_frame, column_of
from glmmsae.report.model_tables import coefficient_table
from glmmsae.report.text import Summary, Table
from glmmsae.runtime.arrays import Bools, Floats, floats
from glmmsae.storage import stored
from glmmsae.transforms import Arcsin, BoxCox, Transform, as_transform, has_unknown, outside_domain

_UNSAMPLED = "mark the area unsampled by a missing response"


def fay_herriot(
    formula: str,
    data: Data,
    *,
    variance: Column,
    area: str | None = None,
    method: Literal["reml", "ml", "fh", "prasad_rao", "adjusted"] = "reml",
    transform: TransformName | Transform | None = None,
    variance_scale: Literal["original", "transformed"] = "original",
    area_variance: float | None = None,
    n: Column | None = None,
) -> "FayHerriotResults":
    """Fit a Fay-Herriot model to direct estimates.

    Parameters
    ----------
    formula
        Without random terms. A missing response marks an unsampled area, which gets the synthetic estimate.
    data
        One row per area. Results keep this order.
    variance
        The sampling variances. Each must be positive.
    area
        The column of labels; by default the index.
    method
        "fh" and "prasad_rao" are moment estimators. "adjusted" keeps the area variance positive.
    transform
        Data and results stay on the original scale.
    variance_scale
        "original": the delta method converts `variance`. "transformed": it is on the model's scale already.
    area_variance
        A known area variance. The sampling variances are then `variance` times a factor that is estimated.
    n
        Sample sizes, for the table.

    Examples
    --------
    >>> areas = {"y": [1.0, 3.1, 2.2, 5.9, 4.3, None], "x": [1, 2, 3, 4, 5, 6], "v": [0.3] * 6}
    >>> gs.fay_herriot("y ~ x", areas, variance="v").nobs
    5
    """
    require_choice("method", method.lower() if isinstance(method, str) else method, METHODS)
    require_choice("variance_scale", variance_scale, ("original", "transformed"))
    if area_variance is not None and not (
        isinstance(area_variance, int | float | np.number) and 0 < area_variance < np.inf
    ):
        raise InputError(f"area_variance must be a positive number; got {area_variance!r}.")
    call = {
        "formula": formula,
        "variance": copy.deepcopy(variance),
        "area": area,
        "method": method.lower(),
        "transform": as_transform(transform),
        "variance_scale": variance_scale,
        "area_variance": area_variance,
        "n": copy.deepcopy(n),
    }
    model = FayHerriotModel(call, as_frame(data))
    found = model.regression.fit(model.y[None, model.sampled])
    if found.failed[0]:
        raise InputError("The variance has no finite estimate. Add areas, remove covariates, or use method='reml'.")
    results = FayHerriotResults(model, model.basis @ found.beta[0], float(found.t[0]))
    if results.singular:
        warn(results.singular_message, SingularFitWarning)
    return results


def area_labels(frame: pd.DataFrame, area: str | None) -> pd.Index:
    """The labels of a frame that has one row per area."""
    labels = frame.index.to_flat_index() if area is None else pd.Index(column_of(frame, area))
    if labels.isna().any():
        raise InputError(f"The area label is missing in row(s) {listing(frame.index[labels.isna()], 5)}.")
    if not labels.is_unique:
        source = "The index repeats" if area is None else f"{area!r} repeats"
        raise InputError(
            f"{source} {listing(labels[labels.duplicated()].unique(), 5)}, but each area needs one row of its own."
        )
    return labels


class FayHerriotModel:
    """The checked data. `y` and `variances` are on the model's scale, and `y` has the offset removed."""

    def __init__(self, call: dict[str, Any], frame: pd.DataFrame) -> None:
        self.call, self.transform = call, call["transform"]
        self.labels = area_labels(frame, call["area"])
        self.design = design = build_design(call["formula"], frame.set_axis(self.labels), allow_missing_response=True)
        self.frame = frame
        if design.terms:
            raise InputError(
                f"A Fay-Herriot formula has no random term; remove {design.terms[0].bar.text()} and give area=."
            )
        if isinstance(design.response, Factor) or design.response.values.ndim > 1:
            found = (
                f", but holds {listing(stray_words(design.response), 5)}" if isinstance(design.response, Factor) else ""
            )
            raise InputError(f"The response {design.response_name!r} must be one numeric column{found}.")
        self.direct = np.array(design.response.values)
        self.sampled = ~np.isnan(self.direct)
        m, p = int(self.sampled.sum()), design.X.shape[1]
        if m < p + 1 or (call["method"] == "adjusted" and m < 3):
            raise InputError(f"There are {p} coefficients and a variance to estimate, but only {m} sampled area(s).")
        self.given = np.where(self.sampled, numbers_of(call["variance"], frame, "variance"), np.nan)
        self.y, self.variances = self._on_model_scale()
        self.y = self.y - design.offset
        self.n = (
            self.sampled * 1.0 if call["n"] is None else np.where(self.sampled, numbers_of(call["n"], frame, "n"), 0.0)
        )
        self.basis = whitening(design.X[self.sampled])
        self.columns = floats(self.basis.T @ design.X.T)
        columns = self.columns if self.sampled.all() else floats(self.columns[:, self.sampled])
        self.regression = AreaRegression(columns, self.variances[self.sampled], call["method"], call["area_variance"])

    def _refuse(self, rows: Bools, fault: str, remedy: str) -> None:
        if (rows := rows & self.sampled).any():
            raise InputError(
                f"{fault} in {rows.sum()} area(s): {listing(self.labels[rows])}. {remedy}, or {_UNSAMPLED}."
            )

    def _on_model_scale(self) -> tuple[Floats, Floats]:
        transform, direct, given = self.transform, self.direct, self.given
        if has_unknown(transform):
            raise InputError(
                "fay_herriot cannot estimate a Box-Cox power or a shift. Give BoxCox(lam=) or Log(shift=)."
            )
        if transform is not None:
            remedy = (
                "Use Log(shift=) or no transform"
                if isinstance(transform, BoxCox)
                else "Use transform='arcsin' for shares of 0 and 1"
            )
            fault = f"{self.design.response_name!r} is zero or otherwise outside the domain of {transform}"
            self._refuse(outside_domain(transform, direct), fault, remedy)
        self._refuse(
            ~((given > 0) & (given < np.inf)),
            "The sampling variance is zero, negative, infinite or missing",
            "Smooth the variances (a pooled unit variance over n, for instance), merge the area with a neighbour",
        )
        if transform is None:
            return direct, given
        if self.call["variance_scale"] == "transformed":
            return transform.forward(direct), given
        if isinstance(transform, Arcsin):
            remedy = "Give 1 / (4 n) with variance_scale='transformed'"
            self._refuse((direct == 0) | (direct == 1), "A share of 0 or 1 has no delta-method variance", remedy)
        return transform.forward(direct), given * transform.slope(direct) ** 2

    def direct_variances(self) -> Floats:
        """The given variances, on the original scale."""
        if self.transform is None or self.call["variance_scale"] == "original":
            return self.given
        with np.errstate(divide="ignore"):
            return self.given / self.transform.slope(self.direct) ** 2


class FayHerriotResults:
    """A fitted Fay-Herriot model. It is immutable.

    Examples
    --------
    >>> model = gs.fay_herriot("y ~ 1", {"y": [1.0, 3.0, 5.0], "v": [1, 1, 1]}, variance="v")
    >>> round(model.area_variance, 6)
    3.0
    """

    model: FayHerriotModel
    _beta: Floats
    _t: float
    converged = True

    def __init__(self, model: FayHerriotModel, beta: Floats, t: float) -> None:
        self.__dict__.update(model=model, _beta=beta, _t=t)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fitted model cannot be changed. Call fay_herriot() for a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(
            "fay_herriot", {"call": self.model.call, "data": self.model.frame, "beta": self._beta, "t": self._t}
        )

    @property
    def formula(self) -> str:
        return self.model.call["formula"]

    @property
    def method(self) -> str:
        return self.model.call["method"]

    @property
    def transform(self) -> Transform | None:
        return self.model.transform

    @property
    def area_variance(self) -> float:
        return float(self.model.call["area_variance"] or self._t)

    @property
    def variance_factor(self) -> float:
        """What the sampling variances are multiplied by: 1 unless the area variance was given."""
        return 1.0 if self.model.call["area_variance"] is None else self._t

    @property
    def singular(self) -> bool:
        return self._t == 0

    @property
    def singular_message(self) -> str:
        outcome = "area variance is zero, so every estimate is synthetic"
        if self.model.call["area_variance"] is not None:
            outcome = "sampling variances' factor is zero, so every estimate is the direct one"
        return f"Boundary (singular) fit: the {outcome}. method='adjusted' keeps it positive."

    @property
    def nobs(self) -> int:
        return int(self.model.sampled.sum())

    @cached_property
    def _covariance(self) -> Floats:
        return self.model.basis @ self.model.regression.beta_covariance(np.array([self._t]))[0] @ self.model.basis.T

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._beta, index=self.model.design.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(self._covariance.diagonal()), index=self.model.design.names)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-np.abs(self.tvalues))

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, index=self.model.design.names, columns=self.model.design.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = special.ndtri(1 - require_level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @property
    def _total_variances(self) -> Floats:
        return self.model.regression.base + self._t * self.model.regression.slope

    @property
    def resid(self) -> pd.Series:
        """The sampled areas' distance from the regression, on the model's scale."""
        model = self.model
        return pd.Series((model.y - model.design.X @ self._beta)[model.sampled], index=model.labels[model.sampled])

    def ranef(self) -> pd.Series:
        """The predicted area effects."""
        return self.resid * self.area_variance / self._total_variances

    def standardised_residuals(self) -> pd.Series:
        return self.resid / np.sqrt(self._total_variances)

    @property
    def llf(self) -> float:
        """The log-likelihood on the model's scale; under REML, the restricted one, with lme4's constant."""
        deviance = np.log(2 * np.pi * self._total_variances).sum() + (self.standardised_residuals() ** 2).sum()
        if self.method == "reml":
            deviance -= np.linalg.slogdet(2 * np.pi * self._covariance)[1]
        return float(-deviance / 2)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * (len(self._beta) + 1)

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * (len(self._beta) + 1)

    def summary(self) -> Summary:
        method = {
            "reml": "REML",
            "ml": "maximum likelihood",
            "fh": "Fay-Herriot moments",
            "prasad_rao": "Prasad-Rao moments",
        }
        parts: list[str | Table] = [
            f"Fay-Herriot model fit by {method.get(self.method, 'adjusted likelihood')}",
            f"Formula: {self.formula}",
        ]
        if self.transform is not None:
            parts.append(f"Response transformed by {self.transform}")
        known = self.model.call["area_variance"] is not None
        frame = pd.DataFrame(
            {"Estimate": self.params, "Std. Error": self.bse, "z value": self.tvalues, "Pr(>|z|)": self.pvalues}
        )
        parts += [
            "",
            Table(
                ["     AIC", "     BIC", "  logLik"],
                [[f"{value:.1f}" for value in (self.aic, self.bic, self.llf)]],
                labels=0,
            ),
            "",
            f"Area variance: {self.area_variance:.5g}"
            + f" (given); factor of the sampling variances: {self.variance_factor:.5g}" * known,
            f"Areas: {len(self.model.y)}, of which {self.nobs} are sampled",
            "",
            "Fixed effects:",
            *coefficient_table(frame),
        ]
        return Summary(parts + ["", self.singular_message] * self.singular)

    def __repr__(self) -> str:
        return (
            f"<FayHerriotResults {self.formula!r}, {self.nobs} sampled areas, area variance {self.area_variance:.4g}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def restore(state: dict[str, Any]) -> FayHerriotResults:
    """Format 1 names this function, so it must stay here."""
    with muted(GlmmsaeWarning):  # they were given when the model was fitted
        return FayHerriotResults(FayHerriotModel(state["call"], state["data"]), state["beta"], state["t"])
