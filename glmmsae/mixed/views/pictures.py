"""What each plot of a fit shows."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, require_choice
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.prediction import residuals
from glmmsae.mixed.random_effects import RandomEffects
from glmmsae.mixed.views.marginal_means import marginal_means, reference_values
from glmmsae.report import drawing


def _residuals(ax: Any, model: MixedModel, _: None) -> None:
    fitted = model.family.mean(model.inputs.conditional_predictor(model.solution))
    drawing.points(ax, fitted, residuals(model, "pearson").to_numpy() / model.sigma)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(
        xlabel=drawing.literal(f"fitted {model.design.response_name}"),
        ylabel="scaled Pearson residual",
        title="Residuals",
    )


def _qq(ax: Any, model: MixedModel, _: None) -> None:
    drawing.normal_quantiles(ax, {"scaled residuals": residuals(model, None).to_numpy() / model.sigma})


def _ranef(ax: Any, model: MixedModel, name: str | None) -> None:
    effects = RandomEffects(model)
    if not effects:
        raise InputError("The model has no random term to plot.")
    choices = {
        group + f": {column}" * (j > 0): (group, column)
        for group, frame in effects.items()
        for j, column in enumerate(frame)
    }
    require_choice(
        "term", name := name or min(choices, key=lambda key: (": " in key, len(effects[choices[key][0]]))), choices
    )
    group, column = choices[name]
    mode, margin = effects[group][column], 1.96 * np.sqrt(effects.cond_var[group][column])
    table = pd.DataFrame({"estimate": mode, "lower": mode - margin, "upper": mode + margin}).sort_values("estimate")
    drawing.caterpillar(ax, table, table.index, "95% interval")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel=drawing.literal(group), ylabel=drawing.literal(f"effect on {column}"), title="Random effects")


def _effects(ax: Any, model: MixedModel, name: str | None) -> None:
    values, design = reference_values(model), model.design
    if not (names := design.columns_read(*design.formula.fixed.variables)):
        raise InputError("The model has no covariate to plot.")
    require_choice("term", name := name or names[0], names)
    column, is_curve = design.frame[name].iloc[design.rows], len(values[name]) == 1
    at = (
        {name: [column.min() + (column.max() - column.min()) * share for share in np.linspace(0, 1, 50)]}
        if is_curve
        else None
    )
    table = marginal_means(model, [name], None, "response", at, 0.95).table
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
