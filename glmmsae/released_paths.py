"""Keeps alive the module paths that released pickles name. Nothing else should import from those paths."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "glmmsae.area_level.results": "glmmsae.area_level.fay_herriot.results",
    "glmmsae.areas.indicators": "glmmsae.indicators",
    "glmmsae.areas.populations": "glmmsae.population.sources",
    "glmmsae.areas.storage": "glmmsae.areas.result",
    "glmmsae.console": "glmmsae.cli.console",
    "glmmsae.engines.families": "glmmsae.families.released",
    "glmmsae.mixed.families": "glmmsae.families.released",
    "glmmsae.mixed.inputs": "glmmsae.engines.inputs",
    "glmmsae.mixed.marginal_means": "glmmsae.mixed.views.marginal_means",
    "glmmsae.mixed.resampling": "glmmsae.mixed.inference.bootstrap",
    "glmmsae.mixed.storage": "glmmsae.mixed.results",
}
# A model that was pickled whole holds its engine. The model is built again when opened, so the engine is not needed.
_RETIRED = {
    "glmmsae.engines.blocks",
    "glmmsae.engines.general_engine",
    "glmmsae.engines.intercept_engine",
    "glmmsae.engines.nested_error",
    "glmmsae.engines.nesting",
    "glmmsae.engines.two_fold_engine",
    "glmmsae.mixed.blocks",
    "glmmsae.mixed.general",
    "glmmsae.mixed.intercept",
    "glmmsae.mixed.nested_error",
    "glmmsae.mixed.plain",
}


class Retired:
    """Stands in for a private class whose pickled attributes are thrown away."""


def forwarded_to(module: str, *names: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which looks these names, or else any name, up in their present home."""

    def look_up(name: str) -> Any:
        if name.startswith("__") or (names and name not in names):
            raise AttributeError(name)
        return getattr(importlib.import_module(module), name)

    return look_up


def retired_class(name: str) -> type[Retired]:
    """A module's `__getattr__`, for one whose classes are retired."""
    if not name[0].isupper():
        raise AttributeError(name)
    return Retired


class _Forwarder:
    """An import finder and loader for the paths that are gone."""

    def find_spec(self: Any, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED or name in _RETIRED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED.get(module.__name__)
        vars(module)["__getattr__"] = retired_class if home is None else forwarded_to(home)


sys.meta_path.append(_Forwarder())
