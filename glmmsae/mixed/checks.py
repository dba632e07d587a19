"""Checks before and after a fit, each of which names its cause."""

import numpy as np

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.errors import FEW_NAMED, DataWarning, InputError, listing, warn
from glmmsae.families.family import Family
from glmmsae.formula.design import Design, RandomTerm
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform, outside_domain

_LARGEST_CREDIBLE_SD = 8.0  # a logit's intraclass correlation is 0.95 here
_FEWEST_ADJUSTED_AREAS = 3  # with two, the adjustment has as much say in the variance as the data


def check_structure(design: Design, inputs: Inputs, response: Response) -> None:
    """Refuses a model that the data cannot identify, or that its method cannot fit."""
    n_rows, n_coefficients = design.X.shape
    family = inputs.family
    rows_needed = n_coefficients + 1 if family.has_scale else n_coefficients
    if n_rows < rows_needed:
        raise InputError(f"There are {n_coefficients} coefficients but only {n_rows} rows.")
    if not n_coefficients and not inputs.terms:
        raise InputError("The formula has no terms to estimate.")
    if family.link == "log" and inputs.offset.any():
        _check_log_offset(inputs.offset)
    for term in design.terms:
        _check_term(term, family, response)
    if inputs.method == "adjusted":
        _check_adjusted(inputs)
    if inputs.nagq > 1 and inputs.terms:
        _check_quadrature(design, inputs.nagq)


def _check_term(term: RandomTerm, family: Family, response: Response) -> None:
    n_rows, width = term.Z.shape
    n_levels = len(term.factor.labels)
    if n_levels < 2:
        raise InputError(
            f"The grouping factor {term.name!r} has a single level ({listing(term.factor.labels)}). "
            "A variance between areas needs at least two."
        )
    if not term.Z.any(axis=0).all():
        raise InputError(f"The random term {term.bar.text()} has a column that is always zero.")
    if not family.is_discrete and n_levels >= n_rows:
        raise InputError(
            f"Every level of {term.name!r} has one row, so its variance cannot be told from the residual variance. "
            "For one estimate per area with a known variance, use fay_herriot()."
        )
    if family.is_linear and n_levels * width >= n_rows:
        warn(
            f"{term.bar.text()} has as many effects as there are rows; its variances may not be identified.",
            DataWarning,
        )
    if family.has_trials and n_levels == n_rows and response.weights.max() <= 1:
        warn(f"Every level of {term.name!r} has one binary row, so its variance is not identified.", DataWarning)


def _check_adjusted(inputs: Inputs) -> None:
    if not inputs.is_random_intercept:
        raise InputError("method='adjusted' is for models with one random intercept.")
    (term,) = inputs.terms
    if term.n_levels < _FEWEST_ADJUSTED_AREAS:
        raise InputError("method='adjusted' needs at least three areas.")


def _check_log_offset(offset: Floats) -> None:
    excess = offset.max() - np.median(offset)
    if excess > limits.LOG_OFFSET_EXCESS:
        raise InputError(
            f"The largest offset is {excess:g} above the median, which multiplies a mean by exp({excess:g}). "
            "Under the log link an exposure enters as its logarithm, as in offset(log(population))."
        )


def _check_quadrature(design: Design, nagq: int) -> None:
    """The integral must split into one for each level, on a grid of nagq nodes in each of the level's effects."""
    first = design.terms[0]
    if any(not np.array_equal(term.factor.codes, first.factor.codes) for term in design.terms):
        names = listing(dict.fromkeys(term.name for term in design.terms))
        raise InputError(f"nagq={nagq} needs one grouping factor, but the formula has {names}. Use nagq=1.")
    dimensions = sum(term.Z.shape[1] for term in design.terms)
    if dimensions > limits.QUADRATURE_DIMENSIONS or nagq**dimensions > limits.QUADRATURE_GRID:
        raise InputError(
            f"Quadrature with nagq={nagq} in {dimensions} dimensions needs {nagq}^{dimensions} nodes per "
            f"level; the limits are {limits.QUADRATURE_DIMENSIONS} dimensions and {limits.QUADRATURE_GRID:,} nodes. "
            "Lower nagq."
        )


def check_transform_domain(transform: Transform, y: Floats, design: Design) -> None:
    outside = outside_domain(transform, y)
    if not outside.any():
        return
    message = (
        f"{design.response_name!r} is outside the domain of {transform} in {outside.sum()} row(s): "
        f"{listing(design.index[outside], FEW_NAMED)}, with values such as {y[outside][0]:g}."
    )
    if isinstance(transform, BoxCox):
        least_shift = 0.0 - y.min()  # a plain minus would print a zero as -0
        message += f" Use a shift above {least_shift:g}, as in Log(shift=)."
    raise InputError(message)


def laplace_doubt(design: Design, inputs: Inputs, solution: Solution) -> str | None:
    """A message if a binomial intercept varies so much that almost every level is all 0 or all 1."""
    if not inputs.family.has_trials or inputs.nagq > 1:
        return None
    for term, factor in zip(design.terms, solution.factors, strict=True):
        if term.is_intercept and factor.item() > _LARGEST_CREDIBLE_SD:
            remedy = "Use nagq=25" if len(design.terms) == 1 else "Drop that term"
            return (
                f"The standard deviation for {term.name!r} is {factor.item():.3g} on the link scale. With few events, "
                f"Laplace's approximation can have a false peak there. {remedy}, and compare."
            )
    return None
