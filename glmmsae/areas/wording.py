"""What was estimated, and how, in words for a reader who has not seen the call."""

from typing import Any

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.areas.findings import Findings
from glmmsae.indicators import Gini, Headcount, Quantile, QuintileShare
from glmmsae.mixed.results import MixedResults


def _outcome(model: Any) -> str:
    return model.model.design.response_name if isinstance(model, MixedResults | FayHerriotResults) else "the outcome"


def _is_binomial(model: Any) -> bool:
    return isinstance(model, MixedResults) and model.model.family.has_trials


def _of_poverty(outcome: str, item: Headcount) -> str:
    line = f"the line in {item.line}" if isinstance(item.line, str) else f"{item.line:,.10g}"
    if item.exponent == 0:
        return f"Share with {outcome} below {line}"
    kind = "Poverty gap" if item.exponent == 1 else f"Poverty index FGT({item.exponent:g})"
    return f"{kind} of {outcome} below {line}"


def _of_events(model: Any, name: str) -> str:
    """The mean or the total of a binomial response."""
    amount = "Share" if name == "mean" else "Number"
    if model.model.success:
        return f"{amount} where {model.model.success}"
    counted = _outcome(model)
    if counted.startswith("cbind("):
        counted, _, _ = counted.removeprefix("cbind(").partition(",")
    return f"{amount} with {counted}"


def _of_indicator(model: Any, name: str, item: Any) -> str:
    outcome = _outcome(model)
    if isinstance(item, Headcount):
        return _of_poverty(outcome, item)
    if isinstance(item, Quantile):
        return f"Median of {outcome}" if item.q == 0.5 else f"{100 * item.q:g}% quantile of {outcome}"
    if isinstance(item, Gini):
        return f"Gini coefficient of {outcome}"
    if isinstance(item, QuintileShare):
        return f"Quintile share ratio of {outcome}"
    if _is_binomial(model) and name in ("mean", "total"):
        return _of_events(model, name)
    if name == "mean" and not isinstance(model, MixedResults):
        return f"Estimate of {outcome}"
    if name in ("mean", "total", "rate"):
        return f"{name.capitalize()} of {outcome}"
    return f"{name} of {outcome}"


def _is_change(step: str) -> bool:
    return step.startswith("the change")


def indicator_titles(findings: Findings) -> dict[str, str]:
    rows = findings.rows
    changes = [step for step in findings.settings.steps if _is_change(step)]
    definitions = rows.definitions or [None] * len(rows.indicators)
    return {
        name: ": ".join([_of_indicator(findings.model, name, item), *changes])
        for name, item in zip(rows.indicators, definitions, strict=True)
    }


def _model_in_words(model: Any) -> str:
    if isinstance(model, MixedResults):
        own = model.model
        kind = own.family.title
        mixed = "mixed " if own.design.terms else ""
        weighted = "" if own.weighted is None else " with their weights"
        return f"a {kind} {mixed}model fitted to {model.nobs:,} survey records{weighted}"
    if isinstance(model, FayHerriotResults):
        links = []
        if model.rho is not None:
            links.append("neighbouring areas")
        if model.time_rho is not None:
            links.append("other periods")
        also = f", which also draws on {' and '.join(links)}" if links else ""
        return f"a Fay-Herriot model of the direct survey estimates{also}"
    return "a two-level model of the direct survey estimates"


def _within_a_sentence(title: str) -> str:
    if title.startswith("Gini"):
        return title
    return title[0].lower() + title[1:]


def introduction(findings: Findings) -> list[str]:
    """The report's opening paragraphs."""
    rows = findings.rows
    settings = findings.settings
    n_areas = rows.areas.nunique()
    areas = "1 area" if n_areas == 1 else f"{n_areas:,} areas"
    periods = "" if rows.times is None else f" in {rows.times.nunique()} periods"
    titles = "; ".join(_within_a_sentence(title) for title in indicator_titles(findings).values())
    lines = [f"This page gives estimates for {areas}{periods}: {titles}."]
    source = " and applied to the census" if settings.population.startswith("Census") else ""
    lines.append(f"They come from {_model_in_words(findings.model)}{source}.")
    unsampled = n_areas - rows.areas[rows.n != 0].nunique()
    if unsampled:
        lines.append(f"The survey did not reach {unsampled:,} of the areas, whose estimates rest on the model alone.")
    lines += [f"The estimates were then {step}." for step in settings.steps if not _is_change(step)]
    return [
        " ".join(lines),
        (
            "A direct estimate uses only the area's own sample, and is shown for comparison. Where that sample is "
            "small, its standard error is itself uncertain, and can make it look more reliable than it is."
        ),
    ]


def all_warnings(findings: Findings) -> list[str]:
    """Those of the fit, and then those of the estimates, each once."""
    model = getattr(findings.model, "model", None)
    texts = [*getattr(model, "warnings", ()), *getattr(model, "messages", ()), *findings.settings.warnings]
    return list(dict.fromkeys(texts))
