"""What was estimated, and how, in words for a reader who has not seen the call."""

from typing import Any

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.areas.findings import Findings
from glmmsae.indicators import FGT, Gini, Headcount, PovertyGap, Quantile, QuintileShare
from glmmsae.mixed.results import MixedResults


def _outcome(model: Any) -> str:
    return model.model.design.response_name if isinstance(model, MixedResults | FayHerriotResults) else "the outcome"


def _is_binomial(model: Any) -> bool:
    return isinstance(model, MixedResults) and model.model.family.has_trials


def _of_indicator(model: Any, name: str, item: Any) -> str:
    outcome = _outcome(model)
    if isinstance(item, Headcount):
        line = f"the line in {item.line}" if isinstance(item.line, str) else f"{item.line:,.10g}"
        if isinstance(item, FGT | PovertyGap) and item.exponent:
            kind = "Poverty gap" if item.exponent == 1 else f"Poverty index FGT({item.exponent:g})"
            return f"{kind} of {outcome} below {line}"
        return f"Share with {outcome} below {line}"
    if isinstance(item, Quantile):
        return f"Median of {outcome}" if item.q == 0.5 else f"{100 * item.q:g}% quantile of {outcome}"
    if isinstance(item, Gini | QuintileShare):
        return f"{'Gini coefficient' if isinstance(item, Gini) else 'Quintile share ratio'} of {outcome}"
    if _is_binomial(model) and name in ("mean", "total"):
        counted = outcome.removeprefix("cbind(").partition(",")[0] if outcome.startswith("cbind(") else outcome
        event = f"where {model.model.success}" if model.model.success else f"with {counted}"
        return f"{'Share' if name == 'mean' else 'Number'} {event}"
    if name == "mean" and not isinstance(model, MixedResults):
        return f"Estimate of {outcome}"
    return f"{name.capitalize() if name in ('mean', 'total', 'rate') else name} of {outcome}"


def indicator_titles(findings: Findings) -> dict[str, str]:
    rows = findings.rows
    changes = [step for step in findings.settings.steps if step.startswith("the change")]
    return {
        name: ": ".join([_of_indicator(findings.model, name, item), *changes])
        for name, item in zip(rows.indicators, rows.definitions or [None] * len(rows.indicators), strict=True)
    }


def _model_in_words(model: Any) -> str:
    if isinstance(model, MixedResults):
        own = model.model
        kind = own.family.title
        weighted = " with their weights" * (own.weighted is not None)
        return f"a {kind} {'mixed ' * bool(own.design.terms)}model fitted to {model.nobs:,} survey records{weighted}"
    if isinstance(model, FayHerriotResults):
        links = ["neighbouring areas"] * (model.rho is not None) + ["other periods"] * (model.time_rho is not None)
        return (
            "a Fay-Herriot model of the direct survey estimates"
            + f", which also draws on {' and '.join(links)}" * bool(links)
        )
    return "a two-level model of the direct survey estimates"


def introduction(findings: Findings) -> list[str]:
    rows, settings = findings.rows, findings.settings
    areas, sampled = rows.areas.nunique(), rows.areas[rows.n != 0].nunique()
    periods = "" if rows.times is None else f" in {rows.times.nunique()} periods"
    titles = "; ".join(
        title[0].lower() + title[1:] if not title.startswith("Gini") else title
        for title in indicator_titles(findings).values()
    )
    lines = [f"This page gives estimates for {areas:,} area{'s' * (areas > 1)}{periods}: {titles}."]
    source = " and applied to the census" * settings.population.startswith("Census")
    lines.append(f"They come from {_model_in_words(findings.model)}{source}.")
    if unsampled := areas - sampled:
        lines.append(f"The survey did not reach {unsampled:,} of the areas, whose estimates rest on the model alone.")
    lines += [f"The estimates were then {step}." for step in settings.steps if not step.startswith("the change")]
    return [
        " ".join(lines),
        (
            "A direct estimate uses only the area's own sample, and is shown for comparison. Where that sample is "
            "small, its standard error is itself uncertain, and can make it look more reliable than it is."
        ),
    ]


def all_warnings(findings: Findings) -> list[str]:
    own = getattr(findings.model, "model", None)
    return list(
        dict.fromkeys([*getattr(own, "warnings", ()), *getattr(own, "messages", ()), *findings.settings.warnings])
    )
