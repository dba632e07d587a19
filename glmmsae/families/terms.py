"""The two forms in which a family gives the log density of one unit, compiled or in numpy, and a row's own terms."""

from typing import NamedTuple

from glmmsae.runtime.arrays import Floats


class UnitTerms(NamedTuple):
    """What the kernels need of one unit of an exponential family, whose score in the mean mu is (y - mu) / V(mu)."""

    is_valid: bool  # whether the family can have this mean; if not, the other fields mean nothing
    loglik: float  # the part of the log density that has the mean
    residual: float  # y - mu
    variance: float  # V(mu), with the dispersion in it
    variance_slope: float  # dV / dmu
    # Whether Laplace's approximation takes the observed information, and not the expected one. Only a variance that is
    # a power of the mean, under a power link or the log link, may ask for that.
    uses_observed: bool
    variance_power: float  # that power


class DensityTerms(NamedTuple):
    """The part of a unit's log density that has the mean, and its derivatives in the mean: an entry for each row."""

    loglik: Floats
    first: Floats
    second: Floats
    third: Floats


class RowTerms(NamedTuple):
    """The five terms of one row that `row_terms` defines. Derivatives are in the linear predictor."""

    loglik: float  # the part of the log density that has the mean
    score: float  # its first derivative
    observed: float  # minus its second derivative
    weight: float  # the information that Laplace's approximation uses
    weight_slope: float  # that weight's derivative
