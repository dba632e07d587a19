"""Reads `family=` and `link=`: a name, R's call as text, or statsmodels' objects."""

import re
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from statsmodels.genmod import families as sm_families

from glmmsae.errors import GlmmsaeWarning, InputError, listing, require_choice, warn
from glmmsae.families.catalogue import FAMILIES, FamilyName, family_from
from glmmsae.families.family import Family
from glmmsae.families.links import LINKS, LinkName
from glmmsae.families.negative_binomial import NegativeBinomial, require_size

FamilyArgument: TypeAlias = FamilyName | str | Family | sm_families.Family
LinkArgument: TypeAlias = LinkName | sm_families.links.Link

_LINK_ALIASES = {"cauchy": "cauchit", "1/mu^2": "inverse_squared", "inverse_power": "inverse"}
_LINKS_BY_POWER = {1: "identity", -1: "inverse", 0.5: "sqrt", -2: "inverse_squared"}
_LINKS_BY_CLASS = {link.statsmodels_name: name for name, link in LINKS.items()}


class _Given(NamedTuple):
    """What an argument says, before it is checked."""

    name: Any
    link: str | None = None
    size: float | None = None  # a negative binomial's


def negative_binomial(size: float | None = None, link: str = "log") -> Family:
    """A negative binomial family with variance mu + mu^2 / size.

    Parameters
    ----------
    size
        R's theta. None estimates it.
    link
        "log", "identity" or "sqrt".

    Examples
    --------
    >>> gs.fit("meals ~ stype + (1|county)", gs.datasets.california_sample(), gs.negative_binomial(2)).size
    2.0
    """
    require_size(size)
    fixed_size = None if size is None else float(size)
    return NegativeBinomial(as_family(NegativeBinomial.name, link).link, fixed_size)


def as_family(family: Any, link: Any = None) -> Family:
    """From a name, R's `binomial(link = "probit")` as text, or a statsmodels family. `link` overrides its own."""
    if isinstance(family, Family):
        _require_listed(family)
        return family if link is None else replace(family, link=_link_name(link))
    given = _read(family)
    require_choice("family", given.name, FAMILIES)
    if link is None:
        link = given.link or FAMILIES[given.name].links[0]
    return family_from(given.name, _link_name(link), fixed_size=given.size)


def _require_listed(family: Family) -> None:
    """A stored result keeps only the name, and would open as the class that is listed under it."""
    if FAMILIES.get(family.name) is not type(family):
        raise InputError(
            f"The family {type(family).__name__} must be listed in families/catalogue.py, under a name of its own."
        )


def _read(family: Any) -> _Given:
    if isinstance(family, str):
        return _from_text(family)
    if isinstance(family, sm_families.Family):
        return _Given(_name_of_twin(type(family)), link=_link_name(family.link), size=_size_of(family))
    if isinstance(family, type) and issubclass(family, sm_families.Family):
        return _Given(_name_of_twin(family))
    return _Given(family)


def _name_of_twin(twin: type) -> str:
    names = {kind.statsmodels_name: name for name, kind in FAMILIES.items()}
    return names.get(twin.__name__, twin.__name__)


def _link_name(link: Any) -> Any:
    if isinstance(link, str):
        return _LINK_ALIASES.get(link.lower(), link.lower())
    if type(link) is sm_families.links.Power:
        return _LINKS_BY_POWER.get(link.power, f"power {link.power}")
    # Several of statsmodels' links inherit from Logit, so only the class itself, or its lower-case alias, counts.
    own, *ancestors = (base.__name__ for base in type(link).__mro__)
    is_alias = own.islower() and bool(ancestors)
    return _LINKS_BY_CLASS.get(ancestors[0] if is_alias else own, own)


def _size_of(twin: Any) -> float | None:
    """statsmodels' alpha is one over the size."""
    if not isinstance(twin, sm_families.NegativeBinomial):
        return None
    if twin.alpha == 1:
        warn(
            "alpha=1 is statsmodels' default, so it is taken as not given, and the size is estimated. To fix it, use "
            "gs.negative_binomial(1); to estimate it without this warning, family='negative_binomial'.",
            GlmmsaeWarning,
        )
        return None
    return 1 / twin.alpha if twin.alpha else np.inf


def _from_text(text: str) -> _Given:
    """R's call, such as MASS::negative.binomial(2, link = "log")."""
    function, _, bracket = text.partition("(")
    _package, _, function = function.rpartition("::")
    name = re.sub("(negative|inverse)[._ ]?", r"\1_", function.strip().lower())
    if name.startswith("quasi"):
        raise InputError(
            "A quasi family has no likelihood, so neither lme4 nor glmmsae fits it. For overdispersion use the "
            "negative binomial, or a random intercept for each row."
        )
    accepted = ["theta", "link"] if name == NegativeBinomial.name else ["link"]
    if name == "nbinom2":  # glmmTMB's spelling, which takes no size
        name = NegativeBinomial.name
    arguments = _arguments_in(bracket, accepted, text)
    try:
        size = float(arguments["theta"]) if "theta" in arguments else None
    except ValueError:
        raise InputError(f"In the family {text!r}, theta must be a number.") from None
    return _Given(name, link=arguments.get("link"), size=size)


def _arguments_in(bracket: str, accepted: list[str], text: str) -> dict[str, str]:
    """An argument without a name takes the first that is free. A bare word can only be a link."""
    arguments: dict[str, str] = {}
    for part in filter(str.strip, bracket.strip().removesuffix(")").split(",")):
        key, _, value = (piece.strip(" \"'") for piece in part.rpartition("="))
        if not key:
            free = [own for own in accepted if own not in arguments and (own == "link" or not value.isalpha())]
            key = free[0] if free else ""
        if key not in accepted:
            raise InputError(f"The family {text!r} takes only {listing(accepted)}.")
        arguments[key] = value.replace(" ", "")
    return arguments
