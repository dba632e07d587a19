"""Separation: data that a discrete model fits ever better as a parameter grows without end."""

import numpy as np
from scipy import linalg, optimize

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.errors import listing
from glmmsae.formula.design import Design
from glmmsae.runtime.arrays import Bools, Floats, group_sums

_PINNED = 1e-5  # a mean this near to the limit on which its response lies may be on its way there
# No mean is pinned while every linear predictor is smaller than this. exp(-11) is just above `_PINNED`.
_SAFE_PREDICTOR = {"logit": 11.0, "log": 11.0}
_SAFE_UNDER_OTHER_LINKS = 2.0  # the cloglog's tail is the thinnest, and pins a mean from 2.4
_SUSPECT_SD = 2.0  # areas that are all 0 or all 1 take their standard deviation well past this

# What rounding may leave of zero, with whitened columns and a direction of size one:
_NULL_VARIANCE = 1e-11  # in the free rows' cross product, relative to its largest eigenvalue
_DISTINCT_DECIMALS = 10  # between rows that are alike
_LEAST_PROGRESS = 1e-5  # in the linear programme's answer
_LEAST_MOVE = 1e-7  # in a row's predictor
_LEAST_SHARE = 1e-6  # in a column's part of the direction, relative to the largest


def separation(design: Design, inputs: Inputs, response: Response, solution: Solution) -> str | None:
    """A message if the likelihood rises without end along some direction."""
    family = inputs.family
    if not (family.is_discrete and family.accepts_any_predictor):
        return None
    lowest, highest = family.limits
    # The way in which a row's predictor can run off while its likelihood rises; 0 for a response inside the range.
    sides = np.select([response.y == highest, response.y == lowest], [1.0, -1.0])
    by_columns = _by_columns(design, inputs, response, solution, sides)
    return by_columns or _by_area(design, inputs, response, solution, sides)


def _by_columns(design: Design, inputs: Inputs, response: Response, solution: Solution, sides: Floats) -> str | None:
    family = inputs.family
    eta = inputs.conditional_predictor(solution)
    if solution.converged and np.abs(eta).max() <= _SAFE_PREDICTOR.get(family.link, _SAFE_UNDER_OTHER_LINKS):
        return None
    pinned = sides != 0
    if solution.converged:
        pinned &= np.abs(response.y - family.mean(eta)) < _PINNED
    if not pinned.any():
        return None
    used = response.weights > 0
    X = inputs.X[used] @ inputs.basis
    direction = _separating_direction(X, sides[used], pinned[used])
    if direction is None:
        return None
    n_moved = (np.abs(X @ direction) > _LEAST_MOVE).sum()
    return (
        f"Separation: {listing(_columns_of(direction, design, inputs))} predicts {design.response_name!r} perfectly in "
        f"{n_moved} of {len(X)} rows, so the coefficients have no finite estimate and their standard errors mean "
        "nothing. Remove the covariate or merge its levels."
    )


def _separating_direction(X: Floats, sides: Floats, pinned: Bools) -> Floats | None:
    """Coefficients d that leave the other rows alone, and move the pinned rows only towards their own limits.

    d lies in the null space of the other rows. There a linear programme maximises the mean of side x'd over the pinned
    rows, subject to side x'd >= 0 in each, within a box. The maximum is zero unless the data are separated.
    """
    free = X[~pinned]
    candidates = linalg.null_space(free.T @ free, rcond=_NULL_VARIANCE) if len(free) else np.eye(X.shape[1])
    if not candidates.size:
        return None
    progress = (X @ candidates * sides[:, None])[pinned]
    progress = np.unique(progress.round(_DISTINCT_DECIMALS), axis=0)
    found = optimize.linprog(-progress.mean(axis=0), A_ub=-progress, b_ub=np.zeros(len(progress)), bounds=(-1, 1))
    if not found.success or (progress @ found.x).max() < _LEAST_PROGRESS:
        return None
    return candidates @ found.x


def _columns_of(direction: Floats, design: Design, inputs: Inputs) -> list[str]:
    """The columns that a whitened direction uses. The intercept is named only if it is alone."""
    column_sizes = np.sqrt((inputs.X**2).mean(axis=0))
    shares = np.abs(inputs.basis @ direction) * column_sizes
    names = [name for name, share in zip(design.names, shares, strict=True) if share > _LEAST_SHARE * shares.max()]
    return [name for name in names if name != "(Intercept)"] or names


def _by_area(design: Design, inputs: Inputs, response: Response, solution: Solution, sides: Floats) -> str | None:
    """A binomial response that is all 0 or all 1 within every level of a random intercept."""
    if not inputs.family.has_trials:
        return None
    for term, factor in zip(design.terms, solution.factors, strict=True):
        is_suspect = term.is_intercept and factor.item() > _SUSPECT_SD
        if not is_suspect or not sides[response.weights > 0].all():
            continue
        successes = group_sums(term.factor.codes, response.y * response.weights)
        sizes = group_sums(term.factor.codes, response.weights)
        is_constant = (successes == 0) | (successes == sizes)
        if sizes.max() > 1 and is_constant.all():
            return (
                f"Separation by area: the response is constant within every level of {term.name!r}, so its variance "
                "has no finite estimate."
            )
    return None
