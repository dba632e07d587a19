"""The stored form of a small area result, free of this package's private classes.

A record is stored as a dict of its fields. Where its class can vary, as a method's or an indicator's does, the class's
name is stored beside it.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd

from glmmsae import indicators, interval, mse
from glmmsae.areas.findings import Findings, Settings
from glmmsae.survey.design import Sampling
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.uncertainty.method import MSE
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates
from glmmsae.uncertainty.request import Rows


def _plain(value: Any) -> Any:
    if not is_dataclass(value):
        return value
    return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}


def _record(kind: Any, stored: dict[str, Any] | None) -> Any:
    return None if stored is None else kind(**stored)


def state_of(findings: Findings, table: pd.DataFrame) -> dict[str, Any]:
    replicates = findings.evidence.replicates
    definitions = findings.rows.definitions or ()
    methods = (findings.settings.mse, findings.settings.interval)
    return {
        "model": findings.model,
        "rows": _plain(findings.rows) | {"definitions": [_plain(item) for item in definitions]},
        "kinds": [None if item is None else type(item).__name__ for item in definitions],
        "evidence": _plain(findings.evidence),
        "second_is_first": replicates is not None and replicates.second is replicates.first,
        "settings": _plain(findings.settings),
        "methods": tuple(None if method is None else method.name for method in methods),
        "mse": _plain(findings.mse),
        "table": table,
    }


def findings_from(state: dict[str, Any]) -> Findings:
    return Findings(
        model=state["model"],
        rows=_rows(state),
        evidence=_evidence(state),
        settings=_settings(state),
        mse=_record(MSE, state["mse"]),
    )


def _evidence(state: dict[str, Any]) -> Evidence:
    evidence = dict(state["evidence"])
    evidence["range"] = Range(**evidence["range"])
    replicates = evidence["replicates"]
    if replicates is not None:
        first = Level(**replicates["first"])
        second = first if state["second_is_first"] else _record(Level, replicates["second"])
        evidence["replicates"] = Replicates(**replicates | {"first": first, "second": second})
    return Evidence(**evidence)


def _settings(state: dict[str, Any]) -> Settings:
    settings = dict(state["settings"])
    mse_name, interval_name = state["methods"]
    if mse_name is not None:
        settings["mse"] = mse.BY_NAME[mse_name](**settings["mse"])
    if interval_name is not None:
        settings["interval"] = interval.BY_NAME[interval_name](**settings["interval"])
    return Settings(**settings)


def _rows(state: dict[str, Any]) -> Rows:
    """An early result lacks the sample and the indicators' definitions."""
    rows = dict(state["rows"])
    sample = rows.get("sample")
    if sample is not None:
        rows["sample"] = DirectSample(**sample | {"sampling": _record(Sampling, sample["sampling"])})
    definitions = []
    for kind, options in zip(state.get("kinds", ()), rows.pop("definitions", ()), strict=True):
        definitions.append(None if kind is None else getattr(indicators, kind)(**options))
    return Rows(**rows, definitions=definitions or None)
