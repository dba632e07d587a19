"""Keeps alive the module paths that pickles in format 1 name. Nothing else should import them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "glmmsae.areas.indicators": "glmmsae.indicators",
    "glmmsae.areas.populations": "glmmsae.population.sources",
    "glmmsae.areas.storage": "glmmsae.areas.result",
    "glmmsae.console": "glmmsae.cli.console",
    "glmmsae.mixed.blocks": "glmmsae.engines.blocks",
    "glmmsae.mixed.families": "glmmsae.engines.families",
    "glmmsae.mixed.general": "glmmsae.engines.general_engine",
    "glmmsae.mixed.inputs": "glmmsae.engines.inputs",
    "glmmsae.mixed.intercept": "glmmsae.engines.intercept_engine",
    "glmmsae.mixed.nested_error": "glmmsae.engines.nested_error",
    "glmmsae.mixed.plain": "glmmsae.engines.plain_engine",
    "glmmsae.mixed.resampling": "glmmsae.mixed.bootstrap",
    "glmmsae.mixed.storage": "glmmsae.mixed.results",
}


class _Forwarder:
    """An import finder and loader, whose modules look every name up in its present home."""

    def find_spec(self: Any, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = importlib.import_module(_MOVED[module.__name__]).__getattribute__


sys.meta_path.append(_Forwarder())
