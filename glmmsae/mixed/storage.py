"""The pickled form of a fit: its call, data and estimates as plain values, free of this package's private classes.

Stored pickles name `restore`, so it must stay here and keep reading every earlier FORMAT.
"""

from dataclasses import asdict, fields
from typing import Any

from glmmsae.errors import GlmmsaeWarning, InputError
from glmmsae.mixed.families import Family
from glmmsae.mixed.inputs import Solution
from glmmsae.mixed.model import MixedModel, Specification
from glmmsae.mixed.response import Response
from glmmsae.mixed.results import MixedResults
from glmmsae.muting import muted

FORMAT = 1


def state_of(results: MixedResults) -> dict[str, Any]:
    model = results.model
    call = {field.name: getattr(model.specification, field.name) for field in fields(Specification)}
    return {
        "format": FORMAT,
        "call": call | {"family": asdict(model.family)},
        "data": model.design.frame,
        "response": asdict(model.observed) if model.response_replaced else None,
        "transform": model.transform,
        "solution": asdict(model.solution),
        "messages": results.messages,
    }


def check_format(state: dict[str, Any], newest: int) -> None:
    if state["format"] > newest:
        raise InputError(f"This result was stored in format {state['format']} by a later glmmsae. Upgrade to open it.")


def restore(state: dict[str, Any]) -> MixedResults:
    check_format(state, FORMAT)
    specification = Specification(**state["call"] | {"family": Family(**state["call"]["family"])})
    with muted(GlmmsaeWarning):  # they were given when the model was fitted
        model = MixedModel(specification, state["data"])
    if state["response"] is not None:
        model = model.with_response(Response(**state["response"]))
    model.adopt(state["transform"], Solution(**state["solution"]))
    return MixedResults(model, state["messages"])
