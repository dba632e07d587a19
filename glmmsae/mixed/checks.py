"""Checks before and after a fit, each of which names its cause."""

import numpy as np
from scipy import linalg, optimize

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import Design
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.transforms import BoxCox, Transform, outside_domain

_LARGEST_CREDIBLE_SD = 8.0  # a logit's intraclass correlation is 0.95 here


def check_structure(design: Design, inputs: Inputs, response: Response) -> None:
    n_rows, p = design.X.shape
    family = inputs.family
    if n_rows < p + (family.has_scale):
        raise InputError(f"There are {p} coefficients but only {n_rows} rows.")
    if not p and not inputs.terms:
        raise InputError("The formula has no terms to estimate.")
    if family.link == "log" and inputs.offset.any():
        _check_log_offset(inputs.offset)
    for term in design.terms:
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
        if family.is_linear and n_levels * term.Z.shape[1] >= n_rows:
            warn(
                f"{term.bar.text()} has as many effects as there are rows; its variances may not be identified.",
                DataWarning,
            )
        if family.has_trials and n_levels == n_rows and response.weights.max() <= 1:
            warn(f"Every level of {term.name!r} has one binary row, so its variance is not identified.", DataWarning)
    if inputs.method == "adjusted" and not inputs.is_random_intercept:
        raise InputError("method='adjusted' is for models with one random intercept.")
    if inputs.method == "adjusted" and inputs.terms[0].n_levels < 3:
        raise InputError("method='adjusted' needs at least three areas.")
    if inputs.nagq > 1 and inputs.terms:
        _check_quadrature(design, inputs.nagq)


def _check_log_offset(offset: Floats) -> None:
    if (excess := offset.max() - np.median(offset)) > limits.LOG_OFFSET_EXCESS:
        raise InputError(
            f"The largest offset is {excess:g} above the median, which multiplies a mean by exp({excess:g}). "
            "Under the log link an exposure enters as its logarithm, as in offset(log(population))."
        )


def _check_quadrature(design: Design, nagq: int) -> None:
    first = design.terms[0]
    if any(not np.array_equal(term.factor.codes, first.factor.codes) for term in design.terms):
        names = listing(dict.fromkeys(term.name for term in design.terms))
        raise InputError(f"nagq={nagq} needs one grouping factor, but the formula has {names}. Use nagq=1.")
    dimensions = sum(term.Z.shape[1] for term in design.terms)
    if dimensions > limits.QUADRATURE_DIMENSIONS or nagq**dimensions > limits.QUADRATURE_GRID:
        raise InputError(
            f"Quadrature with nagq={nagq} in {dimensions} dimensions needs {nagq}^{dimensions} nodes per "
            "level; the limits "
            f"are {limits.QUADRATURE_DIMENSIONS} dimensions and {limits.QUADRATURE_GRID:,} nodes. Lower nagq."
        )


def check_transform_domain(transform: Transform, y: Floats, design: Design) -> None:
    if (outside := outside_domain(transform, y)).any():
        remedy = f"Use a shift above {-y.min() + 0.0:g}, as in Log(shift=)." if isinstance(transform, BoxCox) else ""
        raise InputError(
            f"{design.response_name!r} is outside the domain of {transform} in {outside.sum()} row(s): "
            f"{listing(design.index[outside], 5)}, with values such as {y[outside][0]:g}. {remedy}".strip()
        )


def separation(design: Design, inputs: Inputs, response: Response, solution: Solution) -> str | None:
    """A message if the likelihood rises without end along some direction."""
    family, y, used = inputs.family, response.y, response.weights > 0
    if not (family.is_discrete and family.accepts_any_predictor):
        return None
    lowest, highest = family.limits
    side = np.select([y == highest, y == lowest], [1.0, -1.0])
    eta = inputs.conditional_predictor(solution)
    if not solution.converged or np.abs(eta).max() > (11 if family.link in ("logit", "log") else 2):
        mean = family.mean(eta)
        pinned = (side != 0) & ((np.abs(y - mean) < 1e-5) | (not solution.converged))
        if pinned.any() and (message := _separating_columns(design, inputs, side[used], pinned[used], used)):
            return message
    for term, factor in zip(design.terms, solution.factors, strict=True):
        if family.has_trials and term.is_intercept and factor.item() > 2 and side[used].all():
            ones, sizes = (
                np.bincount(term.factor.codes, counted) for counted in (y * response.weights, response.weights)
            )
            if sizes.max() > 1 and ((ones == 0) | (ones == sizes)).all():
                return (
                    "Separation by area: "
                    f"the response is constant within every level of {term.name!r}, so its variance "
                    "has no finite estimate."
                )
    return None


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


def _separating_columns(design: Design, inputs: Inputs, side: Floats, pinned: Bools, used: Bools) -> str | None:
    """Looks for coefficients that leave the other rows alone and move every pinned row towards its own bound."""
    X = inputs.X[used] @ inputs.basis
    free = X[~pinned]
    directions = linalg.null_space(free.T @ free, rcond=1e-11) if len(free) else np.eye(X.shape[1])
    if not directions.size:
        return None
    moves = np.unique((X @ directions * side[:, None])[pinned].round(10), axis=0)
    found = optimize.linprog(-moves.mean(axis=0), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    if not found.success or (moves @ found.x).max() < 1e-5:
        return None
    direction = directions @ found.x
    sizes = np.abs(inputs.basis @ direction) * np.sqrt((inputs.X**2).mean(axis=0))
    names = [name for name, size in zip(design.names, sizes, strict=True) if size > 1e-6 * sizes.max()]
    names = [name for name in names if name != "(Intercept)"] or names
    return (
        f"Separation: {listing(names)} predicts {design.response_name!r} perfectly in "
        f"{(np.abs(X @ direction) > 1e-7).sum()} of {len(X)} rows, so the coefficients have no finite "
        "estimate and their "
        "standard errors mean nothing. Remove the covariate or merge its levels."
    )
