"""The stored form of a small area result, free of this package's private classes."""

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
    return {field.name: _plain(getattr(value, field.name)) for field in fields(value)} if is_dataclass(value) else value


def state_of(findings: Findings, table: pd.DataFrame) -> dict[str, Any]:
    found = findings.evidence.replicates
    return {
        "model": findings.model,
        "rows": _plain(findings.rows)
        | {"definitions": [item and _plain(item) for item in findings.rows.definitions or ()]},
        "kinds": [item and type(item).__name__ for item in findings.rows.definitions or ()],
        "evidence": _plain(findings.evidence),
        "second_is_first": found is not None and found.second is found.first,
        "settings": _plain(findings.settings),
        "methods": tuple(method and method.name for method in (findings.settings.mse, findings.settings.interval)),
        "mse": _plain(findings.mse),
        "table": table,
    }


def findings_from(state: dict[str, Any]) -> Findings:
    evidence, settings, replicates = state["evidence"], dict(state["settings"]), None
    if (stored := evidence["replicates"]) is not None:
        first = Level(**stored["first"])
        second = first if state["second_is_first"] else stored["second"] and Level(**stored["second"])
        replicates = Replicates(**stored | {"first": first, "second": second})
    known: Any
    for key, name, known in zip(("mse", "interval"), state["methods"], (mse.BY_NAME, interval.BY_NAME), strict=True):
        settings[key] = None if name is None else known[name](**settings[key])
    evidence = Evidence(**evidence | {"range": Range(**evidence["range"]), "replicates": replicates})
    return Findings(
        model=state["model"],
        rows=_rows(state),
        evidence=evidence,
        settings=Settings(**settings),
        mse=state["mse"] and MSE(**state["mse"]),
    )


def _rows(state: dict[str, Any]) -> Rows:
    rows = dict(state["rows"])
    if (sample := rows.get("sample")) is not None:
        rows["sample"] = DirectSample(**sample | {"sampling": sample["sampling"] and Sampling(**sample["sampling"])})
    pairs = zip(state.get("kinds", ()), rows.pop("definitions", ()), strict=True)
    return Rows(**rows, definitions=[kind and getattr(indicators, kind)(**options) for kind, options in pairs] or None)
