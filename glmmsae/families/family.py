"""What every family of responses must say about itself. docs/architecture.md has the recipe for a new one.

Nothing outside this folder tests which family it has. It asks for one of the properties here, or calls a method.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, astuple, dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm_families

from glmmsae.errors import InputError, listing
from glmmsae.families.dispersion import Dispersion
from glmmsae.families.links import LINKS
from glmmsae.families.terms import DensityTerms
from glmmsae.runtime.arrays import Bools, Floats

_WHOLE_WITHIN = 1e-3  # counts that were stored as rounded shares or in single precision are still counts
_LEAST_VARIANCE = 1e-300  # keeps 0 / 0 out of a row whose mean is on its limit


class Weights(Enum):
    """What `weights=` means. Under each, the part of a row's log-likelihood that has the mean is multiplied by it."""

    TRIALS = auto()  # the row is the share of successes among that many units
    FREQUENCIES = auto()  # the row stands for that many units with the same response
    PRECISIONS = auto()  # the row is one unit, whose variance is divided by it


class Observations(NamedTuple):
    """A checked response. Each array has an entry for each row."""

    y: Floats  # with trials, the share of successes
    weights: Floats  # with trials, their number times any prior weight
    trials: Floats  # 1 in a family without them


class QuadraticVariance(NamedTuple):
    """V(mu) = constant + linear mu + square mu^2. Each is a number, or has the dispersion's shape."""

    constant: Any = 0.0
    linear: Any = 0.0
    square: Any = 0.0


def is_whole(values: Floats) -> bool:
    return bool((np.abs(values - np.rint(values)) < _WHOLE_WITHIN).all())


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response given its mean mu and a dispersion, with a link from mu to the predictor eta.

    A subclass gives the abstract properties as class attributes, and cannot be made while it lacks an abstract member.
    The methods that only some families need raise NotImplementedError where they are needed and missing.
    """

    link: str  # one of `links`

    def __post_init__(self) -> None:
        if self.link not in self.links:
            raise InputError(f"The {self.name} family has no {self.link!r} link. Choose from: {listing(self.links)}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), astuple(self)

    def stored(self) -> dict[str, Any]:
        """The plain values that a stored result keeps. The format has a `fixed_size` for every family."""
        return {"name": self.name, "link": self.link, "fixed_size": None} | asdict(self)

    def _omission(self, method: str, reason: str) -> NotImplementedError:
        return NotImplementedError(f"The family {type(self).__name__} must define {method}(), since {reason}.")

    # What the family is

    @property
    @abstractmethod
    def name(self) -> str:
        """As `family=` takes it, and as messages and stored results have it."""

    @property
    @abstractmethod
    def title(self) -> str:
        """As a sentence has it: "a ... mixed model"."""

    @property
    @abstractmethod
    def links(self) -> tuple[str, ...]:
        """The default comes first."""

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """The least and the greatest mean."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether a unit's response is a whole number. It can then equal a limit, and an area's total has a grain."""

    @property
    @abstractmethod
    def is_exponential(self) -> bool:
        """Whether, at a given dispersion, a unit's score in its mean is (y - mu) / V(mu), as in a GLM."""

    @property
    @abstractmethod
    def weight_meaning(self) -> Weights:
        """What a row's weight means."""

    @property
    @abstractmethod
    def dispersion(self) -> Dispersion | None:
        """What the dispersion means. None if the mean alone sets the distribution: the methods are then given 1."""

    @property
    @abstractmethod
    def statsmodels_name(self) -> str | None:
        """Its twin's class in statsmodels, if there is one."""

    # What follows from that, unless a family says otherwise

    @property
    def has_normal_errors(self) -> bool:
        """Whether the response is its mean plus a normal error, whose variance is the dispersion over the weight."""
        return False

    @property
    def is_divisible(self) -> bool:
        """Whether a unit with an exposure of n has the distribution of the sum of n units with an exposure of one."""
        return False

    @property
    def latent_variance(self) -> float | None:
        """Where the response is the sign of eta plus an error: that error's variance."""
        return None

    @property
    def laplace_uses_observed(self) -> bool:
        """Whether the weight in Laplace's approximation equals the observed information."""
        return True

    @cached_property
    def is_linear(self) -> bool:
        """Whether the model is a linear mixed model, whose integral over the effects has a closed form."""
        return self.has_normal_errors and self.link == "identity"

    @cached_property
    def accepts_any_predictor(self) -> bool:
        """Whether every linear predictor gives a valid mean, so that a normal effect can be integrated out."""
        means = LINKS[self.link].means
        return means is not None and bool(self.is_valid_mean(np.array(means)).all())

    @property
    def has_scale(self) -> bool:
        """Whether the dispersion multiplies the variance."""
        return self.dispersion is not None and self.dispersion.is_scale

    @property
    def has_dispersion(self) -> bool:
        """Whether there is a dispersion to estimate."""
        return self.dispersion is not None

    @property
    def held_dispersion(self) -> float:
        """The dispersion where it is not estimated."""
        return 1.0

    @property
    def has_trials(self) -> bool:
        """Whether each unit is a success or a failure, and a row holds the share of successes."""
        return self.weight_meaning is Weights.TRIALS

    @property
    def has_precisions(self) -> bool:
        return self.weight_meaning is Weights.PRECISIONS

    @property
    def is_share(self) -> bool:
        """Whether the mean lies between 0 and 1."""
        return self.limits == (0.0, 1.0)

    @property
    def has_exposure(self) -> bool:
        """Whether an offset is the log of an exposure, so that the mean over the exposure is a rate of events."""
        return self.is_discrete and not self.is_share and self.link == "log"

    def units(self, weights: Floats) -> Floats:
        """How many units each row stands for. A precision is no number of units, and nor is a fractional frequency."""
        are_frequencies = self.weight_meaning is Weights.FREQUENCIES and (weights == np.rint(weights)).all()
        return weights if self.has_trials or are_frequencies else np.ones(len(weights))

    # The link

    @cached_property
    def link_code(self) -> int:
        return LINKS[self.link].code

    @cached_property
    def link_object(self) -> Any:
        """statsmodels' link."""
        return getattr(sm_families.links, LINKS[self.link].statsmodels_name)()

    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""
        if self.link == "logit":
            return special.expit(eta)
        if self.link == "probit":
            return special.ndtr(eta)
        with np.errstate(all="ignore"):
            return self.link_object.inverse(eta)

    def mean_slope(self, eta: Floats) -> Floats:
        """dmu / deta."""
        if self.link == "logit":
            return special.expit(eta) * special.expit(-eta)
        with np.errstate(all="ignore"):
            return self.link_object.inverse_deriv(eta)

    def is_valid_mean(self, mean: Floats) -> Bools:
        lowest, highest = self.limits
        return (lowest <= mean) & (mean <= highest)

    # The response

    @abstractmethod
    def check_response(self, values: Floats, name: str) -> None:
        """Raises InputError if one of the values, of the response called `name`, is outside the support."""

    def observations(self, values: Floats, prior_weights: Floats, name: str) -> Observations:
        """From the response as the formula gives it, (rows,) or (rows, columns), and from `weights=`."""
        if values.ndim > 1:
            raise InputError(f"The response {name} has several columns, which needs family='binomial'.")
        self.check_response(values, name)
        return Observations(y=values, weights=prior_weights, trials=np.ones(len(values)))

    # The likelihood. It is the sum of the rows' terms, `dispersion_terms` and `likelihood_constant`.

    @abstractmethod
    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        """V(mu): the variance of a unit of weight one. The arguments broadcast."""

    def quadratic_variance(self, dispersion: Any) -> QuadraticVariance | None:
        """V(mu), if it has that form. Under the log link it then has a closed-form mean over an area's effect."""
        return None

    def density_terms(self, y: Floats, mean: Floats, rest: Floats, dispersion: Any) -> DensityTerms:
        """For units of weight one, with valid means. `rest` is 1 - mean, without its rounding.

        With this, a family runs on the general engine and the general predictor. A compiled one does not need it.
        """
        raise self._omission("density_terms", "it has no compiled branch in families/row_terms.py")

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        """The part of the log-likelihood that has the dispersion but not the mean, and its slope in log dispersion."""
        if self.dispersion is not None:
            raise self._omission("dispersion_terms", "it has a dispersion")
        return 0.0, 0.0

    @abstractmethod
    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        """The part of the log-likelihood that is in neither the rows' terms nor `dispersion_terms`."""

    # Where a search begins

    def starting_mean(self, y: Floats, weights: Floats) -> float:
        """One mean for all rows."""
        return weights @ y / weights.sum()

    def starting_dispersion(self, mean: float, variance: float) -> float:
        """From the response's overall mean and variance, of which the covariates and effects will explain a part."""
        if self.dispersion is not None:
            raise self._omission("starting_dispersion", "it has a dispersion")
        return self.held_dispersion

    # Draws. They invert the distribution, so the same uniforms give nearly the same sample under nearby parameters.

    @abstractmethod
    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        """A response for each row, on the scale of `Observations.y`. The arguments broadcast."""

    @abstractmethod
    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        """The sum of `units` independent responses, from one uniform. The sum has the given mean and variance."""

    def simulated_mean(self, eta: Floats, advice: str) -> Floats:
        """The mean at a predictor with drawn effects. `advice` ends the sentence that refuses an impossible one."""
        mean = self.mean(eta)
        if not self.accepts_any_predictor and not self.is_valid_mean(mean).all():
            raise InputError(
                f"Under the {self.link} link a simulated effect gave an impossible {self.name} mean{advice}"
            )
        return mean

    # After a fit

    def statsmodels(self, dispersion: float = 1.0) -> Any:
        """Its twin in statsmodels, or None."""
        if self.statsmodels_name is None:
            return None
        return getattr(sm_families, self.statsmodels_name)(link=self.link_object, check_link=False)

    def pearson_residuals(self, y: Floats, mean: Floats, weights: Floats, dispersion: float) -> Floats:
        """(y - mu) sqrt(w / V(mu)). As in lme4, a scale is not divided out."""
        variance = self.variance(mean, 1.0 if self.has_scale else dispersion)
        return (y - mean) * np.sqrt(weights / (variance + _LEAST_VARIANCE))

    def deviance_residuals(self, y: Floats, mean: Floats, weights: Floats, dispersion: float) -> Floats:
        """The signed root of each row's deviance. As in lme4, a scale is not divided out."""
        twin = self.statsmodels(dispersion)
        if twin is None:
            raise self._omission("deviance_residuals", "statsmodels has no twin of it")
        return twin.resid_dev(y, mean, var_weights=weights)

    def named_parameters(self, dispersion: float) -> dict[str, float]:
        """The dispersion in the forms that have a name of their own, such as a size or a shape."""
        return {}

    def description(self, dispersion: float) -> str:
        """For a summary's heading. A scale is left to the table of variances."""
        if self.dispersion is None or self.dispersion.is_scale:
            return self.name
        return f"{self.name}({self.dispersion.label} = {dispersion:.5g})"

    def dispersion_doubt(self, y: Floats, dispersion: float) -> str | None:
        """A message if the estimated dispersion has run off to a simpler family."""
        return None
