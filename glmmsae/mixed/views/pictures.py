"""What each plot of a fit shows."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, require_choice
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.prediction import residuals
from glmmsae.mixed.random_effects import RandomEffects
from glmmsae.mixed.views.marginal_means import marginal_means
from glmmsae.mixed.views.reference_grid import reference_values
from glmmsae.report import drawing

_LEVEL = 0.95  # of the intervals that are drawn
_NORMAL_CUTOFF = 1.96  # at that level
_CURVE_POINTS = 50  # enough for a curve to look smooth


def _residuals(ax: Any, model: MixedModel, _: None) -> None:
    drawing.points(ax, model.fitted_means, residuals(model, "pearson").to_numpy() / model.sigma)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(
        xlabel=drawing.literal(f"fitted {model.design.response_name}"),
        ylabel="scaled Pearson residual",
        title="Residuals",
    )


def _qq(ax: Any, model: MixedModel, _: None) -> None:
    drawing.normal_quantiles(ax, {"scaled residuals": residuals(model, None).to_numpy() / model.sigma})


def _ranef(ax: Any, model: MixedModel, name: str | None) -> None:
    """The modes of one effect. A group's first effect is named "g", and any other "g: x"."""
    effects = RandomEffects(model)
    if not effects:
        raise InputError("The model has no random term to plot.")
    choices = {}
    for group, frame in effects.items():
        first, *others = frame.columns
        choices[group] = (group, first)
        choices.update({f"{group}: {column}": (group, column) for column in others})
    name = name or min(effects, key=lambda group: len(effects[group]))  # by default, the fewest levels
    require_choice("term", name, choices)
    group, column = choices[name]
    mode = effects[group][column]
    margin = _NORMAL_CUTOFF * np.sqrt(effects.cond_var[group][column])
    table = pd.DataFrame({"estimate": mode, "lower": mode - margin, "upper": mode + margin}).sort_values("estimate")
    drawing.caterpillar(ax, table, table.index, "95% interval")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel=drawing.literal(group), ylabel=drawing.literal(f"effect on {column}"), title="Random effects")


def _effects(ax: Any, model: MixedModel, name: str | None) -> None:
    """Marginal means: at a factor's levels, or along a covariate's range."""
    design = model.design
    names = design.columns_read(*design.formula.fixed.variables)
    if not names:
        raise InputError("The model has no covariate to plot.")
    name = name or names[0]
    require_choice("term", name, names)
    is_curve = len(reference_values(model)[name]) == 1  # it would be held at its mean
    at = {}
    if is_curve:
        column = design.frame[name].iloc[design.rows]
        span = column.max() - column.min()
        at[name] = [column.min() + span * share for share in np.linspace(0, 1, _CURVE_POINTS)]
    table = marginal_means(model, [name], by=None, scale="response", at=at, level=_LEVEL).table
    if is_curve:
        ax.fill_between(table[name], table["lower"], table["upper"], color=drawing.MODEL, alpha=0.2, linewidth=0)
        ax.plot(table[name], table["estimate"], color=drawing.MODEL)
    else:
        drawing.caterpillar(ax, table, table[name], "95% interval")
    ax.set(
        xlabel=drawing.literal(name),
        ylabel=drawing.literal(design.response_name),
        title="Marginal means, with 95% intervals",
    )


_KINDS: dict[str, Any] = {"residuals": _residuals, "qq": _qq, "ranef": _ranef, "effects": _effects}


def plot(model: MixedModel, kind: str, term: str | None, ax: Any) -> Any:
    require_choice("kind", kind, _KINDS)
    if term is not None and kind in ("residuals", "qq"):
        raise InputError(f"plot({kind!r}) takes no term.")
    ax = drawing.axes(ax)
    _KINDS[kind](ax, model, term)
    return ax
