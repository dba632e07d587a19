"""Families and links: statsmodels' objects, with the codes and constants that the kernels need."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm_families

from glmmsae.errors import GlmmsaeWarning, InputError, listing, require_choice, warn
from glmmsae.families import row_terms as codes
from glmmsae.runtime.arrays import Floats

FamilyName = Literal["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian"]
LinkName = Literal[
    "identity", "log", "inverse", "sqrt", "inverse_squared", "logit", "probit", "cloglog", "loglog", "cauchit", "logc"
]

_POWER_LINKS = ("identity", "log", "inverse", "sqrt", "inverse_squared")
_LINKS = {  # name: (kernel code, statsmodels class)
    "identity": (codes.IDENTITY, "Identity"),
    "log": (codes.LOG, "Log"),
    "inverse": (codes.INVERSE, "InversePower"),
    "sqrt": (codes.SQRT, "Sqrt"),
    "inverse_squared": (codes.INVERSE_SQUARED, "InverseSquared"),
    "logit": (codes.LOGIT, "Logit"),
    "probit": (codes.PROBIT, "Probit"),
    "cloglog": (codes.CLOGLOG, "CLogLog"),
    "loglog": (codes.LOGLOG, "LogLog"),
    "cauchit": (codes.CAUCHIT, "Cauchy"),
    "logc": (codes.LOGC, "LogC"),
}
_FAMILIES = {  # name: (kernel code, statsmodels class, links with the default first)
    "gaussian": (codes.GAUSSIAN, "Gaussian", _POWER_LINKS),
    "binomial": (
        codes.BINOMIAL,
        "Binomial",
        ("logit", "probit", "cloglog", "loglog", "cauchit", "log", "logc", "identity"),
    ),
    "poisson": (codes.POISSON, "Poisson", ("log", "identity", "sqrt")),
    "negative_binomial": (codes.NEGATIVE_BINOMIAL, "NegativeBinomial", ("log", "identity", "sqrt")),
    "gamma": (codes.GAMMA, "Gamma", ("inverse", "log", "identity", "sqrt", "inverse_squared")),
    "inverse_gaussian": (codes.INVERSE_GAUSSIAN, "InverseGaussian", ("inverse_squared", "log", "identity", "inverse")),
}
_VARIANCE_POWERS = {"gaussian": 0, "gamma": 2, "inverse_gaussian": 3}  # of the mean, in the families with a scale
_POWERS = {1: "identity", -1: "inverse", 0.5: "sqrt", -2: "inverse_squared"}


@dataclass(frozen=True)
class Family:
    """`dispersion` is the residual variance (Gaussian), 1 / shape (Gamma, inverse Gaussian), the size (negative
    binomial), or 1."""

    name: str
    link: str
    fixed_size: float | None = None

    @property
    def code(self) -> int:
        return _FAMILIES[self.name][0]

    @property
    def link_code(self) -> int:
        return _LINKS[self.link][0]

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def has_scale(self) -> bool:
        return self.name in _VARIANCE_POWERS

    @property
    def is_positive(self) -> bool:
        return self.name in ("gamma", "inverse_gaussian")

    @property
    def has_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson") and self.fixed_size is None

    @property
    def accepts_any_predictor(self) -> bool:
        """Whether every linear predictor gives a valid mean, so that a normal effect can be integrated out."""
        if self.name == "binomial":
            return self.link not in ("log", "logc", "identity")
        return self.link == "log" or self.is_linear

    @property
    def limits(self) -> tuple[float, float]:
        return (-np.inf if self.name == "gaussian" else 0.0), (1.0 if self.name == "binomial" else np.inf)

    @cached_property
    def link_object(self) -> Any:
        return getattr(sm_families.links, _LINKS[self.link][1])()

    def statsmodels(self, dispersion: float = 1.0) -> Any:
        extra = {"alpha": 1 / dispersion} if self.name == "negative_binomial" else {}
        return getattr(sm_families, _FAMILIES[self.name][1])(link=self.link_object, check_link=False, **extra)

    def mean(self, eta: Floats) -> Floats:
        if self.link in ("logit", "probit"):
            return special.expit(eta) if self.link == "logit" else special.ndtr(eta)
        with np.errstate(all="ignore"):
            return self.link_object.inverse(eta)

    def mean_slope(self, eta: Floats) -> Floats:
        if self.link == "logit":
            return special.expit(eta) * special.expit(-eta)
        with np.errstate(all="ignore"):
            return self.link_object.inverse_deriv(eta)

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        """The variance of a unit of weight one."""
        if self.name in ("binomial", "poisson"):
            return mean * (1 - mean) if self.name == "binomial" else mean
        if self.name == "negative_binomial":
            return mean + mean**2 / dispersion
        return dispersion * mean ** _VARIANCE_POWERS[self.name]

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        """The part of the log-likelihood that has the dispersion but not the mean, and its slope in log dispersion."""
        if self.name == "gaussian":
            return -0.5 * np.log(2 * np.pi * dispersion / weights).sum(), -0.5 * len(y)
        if self.name == "inverse_gaussian":
            return -0.5 * np.log(2 * np.pi * dispersion * y**3 / weights).sum(), -0.5 * len(y)
        if self.name == "gamma":
            shape = weights / dispersion
            value = shape * np.log(shape * y) - special.gammaln(shape) - np.log(y)
            return value.sum(), -(shape * (np.log(shape * y) + 1 - special.digamma(shape))).sum()
        if self.name == "negative_binomial":
            counts, weights = y[y > 0], weights[y > 0]
            slope = dispersion * (special.digamma(counts + dispersion) - special.digamma(dispersion))
            return -weights @ (special.betaln(counts, dispersion) + np.log(counts)), weights @ slope
        return 0.0, 0.0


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
    if size is not None and not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
        raise InputError(f"The negative binomial's size must be a positive number; got {size!r}.")
    return Family("negative_binomial", as_family("negative_binomial", link).link, None if size is None else float(size))


def _link_name(link: Any) -> Any:
    if isinstance(link, str):
        return {"cauchy": "cauchit", "1/mu^2": "inverse_squared", "inverse_power": "inverse"}.get(
            link.lower(), link.lower()
        )
    if type(link) is sm_families.links.Power:
        return _POWERS.get(link.power, f"power {link.power}")
    classes = {name: key for key, (_, name) in _LINKS.items()}
    # Several of statsmodels' links inherit from Logit, so only the class itself, or its lower-case alias, counts.
    lineage = [base.__name__ for base in type(link).__mro__]
    return classes.get(lineage[1] if lineage[0].islower() else lineage[0], lineage[0])


def _size_of(family: Any) -> float | None:
    if not isinstance(family, sm_families.NegativeBinomial):
        return None
    if family.alpha == 1:
        warn(
            "alpha=1 is statsmodels' default, so it is taken as not given, and the size is estimated. To fix it, use "
            "gs.negative_binomial(1); to estimate it without this warning, family='negative_binomial'.",
            GlmmsaeWarning,
        )
    return None if family.alpha == 1 else 1 / family.alpha if family.alpha else np.inf


def _from_text(text: str) -> tuple[str, str | None, float | None]:
    """R's call, such as MASS::negative.binomial(2, link = "log")."""
    name, _, bracket = text.partition("(")
    name = re.sub("(negative|inverse)[._ ]?", r"\1_", name.rpartition("::")[2].strip().lower())
    name = "negative_binomial" if name == "nbinom2" else name
    if name.startswith("quasi"):
        raise InputError(
            "A quasi family has no likelihood, so neither lme4 nor glmmsae fits it. For overdispersion use the "
            "negative "
            "binomial, or a random intercept for each row."
        )
    given, free = {}, ["theta", "link"] if name == "negative_binomial" and "nbinom2" not in text else ["link"]
    for part in filter(str.strip, bracket.strip().removesuffix(")").split(",")):
        key, _, value = (piece.strip(" \"'") for piece in part.rpartition("="))
        key = key or next((own for own in free if own not in given and (own == "link" or not value.isalpha())), "")
        if key not in free:
            raise InputError(f"The family {text!r} takes only {listing(free)}.")
        given[key] = value.replace(" ", "")
    try:
        return name, given.get("link"), float(given["theta"]) if "theta" in given else None
    except ValueError:
        raise InputError(f"In the family {text!r}, theta must be a number.") from None


def as_family(family: Any, link: Any = None) -> Family:
    """From a name, R's `binomial(link = "probit")` as text, or a statsmodels family."""
    size, own_link = None, None
    names = {name: key for key, (_, name, _) in _FAMILIES.items()}
    if isinstance(family, type) and issubclass(family, sm_families.Family):
        family = names.get(family.__name__, family.__name__)
    if isinstance(family, Family):
        family, own_link, size = family.name, family.link, family.fixed_size
    elif isinstance(family, sm_families.Family):
        size = _size_of(family)
        family, own_link = names.get(type(family).__name__, type(family).__name__), _link_name(family.link)
    elif isinstance(family, str):
        family, own_link, size = _from_text(family)
    require_choice("family", family, _FAMILIES)
    if size is not None and not 0 < size < np.inf:
        raise InputError(f"The negative binomial's size must be a positive number; got {size!r}.")
    allowed = _FAMILIES[family][2]
    chosen = _link_name(link if link is not None else own_link or allowed[0])
    if chosen not in allowed:
        raise InputError(f"The {family} family has no {chosen!r} link. Choose from: {listing(allowed)}.")
    return Family(family, chosen, size)


FamilyArgument: TypeAlias = FamilyName | str | Family | sm_families.Family
LinkArgument: TypeAlias = LinkName | sm_families.links.Link
