"""The families that `family=` can name, and that a stored result can hold."""

from typing import Any, Literal

from glmmsae.families.binomial import Binomial
from glmmsae.families.family import Family
from glmmsae.families.gamma import Gamma
from glmmsae.families.gaussian import Gaussian
from glmmsae.families.inverse_gaussian import InverseGaussian
from glmmsae.families.negative_binomial import NegativeBinomial
from glmmsae.families.poisson import Poisson

FamilyName = Literal["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian"]

FAMILIES: dict[str, Any] = {
    kind.name: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, InverseGaussian)
}


def family_from(name: str, link: str, **options: Any) -> Family:
    """The inverse of `Family.stored`. An option that is None keeps its default."""
    given = {option: value for option, value in options.items() if value is not None}
    return FAMILIES[name](link, **given)
