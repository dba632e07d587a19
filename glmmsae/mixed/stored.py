"""The stored form of a fit: its call, data and estimates, free of this package's private classes."""

from dataclasses import asdict, fields
from typing import Any

from glmmsae.engines.families import Family
from glmmsae.engines.inputs import Solution
from glmmsae.engines.response import Response
from glmmsae.errors import GlmmsaeWarning, muted
from glmmsae.io.labels import taken_literally
from glmmsae.mixed.model import MixedModel, Specification
from glmmsae.survey.design import SurveyDesign


def state_of(model: MixedModel) -> dict[str, Any]:
    call = {field.name: getattr(model.specification, field.name) for field in fields(Specification)}
    return {
        "call": call | {"family": asdict(model.family), "design": call["design"] and dict(vars(call["design"]))},
        "data": model.design.frame,
        "response": asdict(model.observed) if model.response_replaced else None,
        "transform": model.transform,
        "solution": asdict(model.solution),
        "messages": model.messages,
        "warnings": model.warnings,
        "steps": model.steps,
        "literal": model.literal,
    }


def model_from(state: dict[str, Any]) -> MixedModel:
    call, design = state["call"], state["call"].get("design")
    specification = Specification(
        **call | {"family": Family(**call["family"]), "design": design and SurveyDesign(**design)}
    )
    with (
        muted(GlmmsaeWarning),
        taken_literally(state.get("literal", True)),
    ):  # they were given when the model was fitted
        model = MixedModel(specification, state["data"])
    if state["response"] is not None:
        model = model.with_response(Response(**state["response"]))
    model.adopt(state["transform"], Solution(**state["solution"]))
    model.messages, model.warnings, model.steps = state["messages"], state.get("warnings", ()), state.get("steps")
    return model
