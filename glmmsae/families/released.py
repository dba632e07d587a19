"""What released pickles find under the paths glmmsae.engines.families and glmmsae.mixed.families."""

from abc import ABC
from typing import Any

from glmmsae.families.arguments import negative_binomial
from glmmsae.families.catalogue import family_from

__all__ = ["Family", "negative_binomial"]


class Family(ABC):  # noqa: B024  an object can change its class only within one base
    """Release 0.1.0 had one class for all families. A pickled object of it turns into one of its family's class."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        family = family_from(state["name"], state["link"], fixed_size=state.get("fixed_size"))
        vars(self).update(vars(family))
        self.__class__ = type(family)  # type: ignore[assignment]
