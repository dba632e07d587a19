"""The function `fay_herriot`, and the one that opens a stored fit."""

from collections.abc import Mapping
from typing import Any, Literal

from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.fay_herriot.results import FayHerriotResults, fitted
from glmmsae.arguments import Column, Data, Neighbours, TransformName
from glmmsae.errors import GlmmsaeWarning, muted
from glmmsae.io.frames import as_frame
from glmmsae.io.labels import taken_literally
from glmmsae.transforms import Transform


class _Default(str):
    """Equal to its text, but known not to have been typed."""


USUAL_METHOD = _Default("reml")


def fay_herriot(
    formula: str,
    data: Data,
    *,
    variance: Column | None = None,
    area: str | None = None,
    method: Literal["reml", "ml", "fh", "prasad_rao", "adjusted"] = USUAL_METHOD,  # type: ignore[assignment]
    transform: TransformName | Transform | None = None,
    variance_scale: Literal["original", "transformed"] = "original",
    area_variance: float | None = None,
    n: Column | None = None,
    family: Literal["gaussian", "binomial"] = "gaussian",
    effective_n: Column | None = None,
    neighbours: Neighbours | None = None,
    time: str | None = None,
    covariate_variance: Mapping[str, Column] | None = None,
) -> FayHerriotResults:
    """Fit a Fay-Herriot model to direct estimates.

    Parameters
    ----------
    formula
        Without random terms. A missing response marks an unsampled area, which gets the synthetic estimate.
    data
        One row per area, or per area and period. Results keep this order.
    variance
        The sampling variances. Each must be positive.
    area
        The column of labels; by default the index.
    method
        By default "reml", or "ml" for the binomial family. "fh" and "prasad_rao" are moment estimators. "adjusted"
        keeps the area variance positive.
    transform
        Data and results stay on the original scale.
    variance_scale
        "original": the delta method converts `variance`. "transformed": it is on the model's scale already.
    area_variance
        A known area variance. The sampling variances are then `variance` times a factor that is estimated.
    n
        Sample sizes, for the table.
    family
        "binomial" is a logit-normal model, and the one to use for shares. It needs `effective_n`.
    effective_n
        For shares, in place of `variance`: each area's sample size over its design effect.
    neighbours
        Gives spatially autoregressive effects. A frame of pairs (a third column holds weights), a dict of lists, a
        square frame, a matrix in the order of the areas, shapes, a libpysal object, or a file's path.
    time
        The column of periods. Each area then also has an AR(1) effect in each period.
    covariate_variance
        The sampling variances of covariates that are themselves estimates, by covariate.

    Examples
    --------
    >>> areas = {"y": [1.0, 3.1, 2.2, 5.9, 4.3, None], "x": [1, 2, 3, 4, 5, 6], "v": [0.3] * 6}
    >>> gs.fay_herriot("y ~ x", areas, variance="v").nobs
    5
    """
    call = {
        "formula": formula,
        "variance": variance,
        "area": area,
        "method": None if method is USUAL_METHOD else method,
        "transform": transform,
        "variance_scale": variance_scale,
        "area_variance": area_variance,
        "n": n,
        "family": family,
        "effective_n": effective_n,
        "neighbours": neighbours,
        "time": time,
        "covariate_variance": covariate_variance,
    }
    return fitted(call, as_frame(data))


def restore(state: dict[str, Any]) -> FayHerriotResults:
    """Builds the model again, without the warnings that were given when it was fitted. Older states lack some keys."""
    with muted(GlmmsaeWarning), taken_literally(state.get("literal", True)):
        model = FayHerriotModel(state["call"], state["data"], restored=True)
    model.warnings = state.get("warnings", ())
    return FayHerriotResults(model, state["beta"], state["t"], state.get("steps"))
