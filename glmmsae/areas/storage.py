"""The pickled form of a small area result: plain values, free of this package's private classes.

Stored pickles name `restore`, so it must stay here and keep reading every earlier FORMAT.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from glmmsae import interval, mse
from glmmsae.areas.request import Rows
from glmmsae.areas.result import Settings, SmallAreaResults
from glmmsae.mixed.storage import check_format
from glmmsae.uncertainty.method import MSE
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates

FORMAT = 1


def _plain(value: Any) -> Any:
    return {field.name: _plain(getattr(value, field.name)) for field in fields(value)} if is_dataclass(value) else value


def state_of(results: SmallAreaResults) -> dict[str, Any]:
    found = results._evidence.replicates
    return {
        "format": FORMAT,
        "model": results.model,
        "rows": _plain(results._rows),
        "evidence": _plain(results._evidence),
        "second_is_first": found is not None and found.second is found.first,
        "settings": _plain(results.settings),
        "methods": (results.mse_method, results.interval_method),
        "mse": _plain(results._mse),
        "table": results._table,
    }


def restore(state: dict[str, Any]) -> SmallAreaResults:
    check_format(state, FORMAT)
    evidence, settings, replicates = state["evidence"], dict(state["settings"]), None
    if (stored := evidence["replicates"]) is not None:
        first = Level(**stored["first"])
        second = first if state["second_is_first"] else stored["second"] and Level(**stored["second"])
        replicates = Replicates(**stored | {"first": first, "second": second})
    known: Any
    for key, name, known in zip(("mse", "interval"), state["methods"], (mse.BY_NAME, interval.BY_NAME), strict=True):
        settings[key] = None if name is None else known[name](**settings[key])
    evidence = Evidence(**evidence | {"range": Range(**evidence["range"]), "replicates": replicates})
    return SmallAreaResults(
        state["model"],
        Rows(**state["rows"]),
        evidence,
        Settings(**settings),
        state["mse"] and MSE(**state["mse"]),
        state["table"],
    )
