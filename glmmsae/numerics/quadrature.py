"""Quadrature rules for normal variables."""

import itertools
from functools import cache

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats


@cache
def hermite_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes x and weights w: sum(w f(x)) is E f(z) for a standard normal z, up to degree 2 n - 1."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, weights / weights.sum()


@cache
def adaptive_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """Nodes x and log weights log c, for an f that is near a standard normal's log density.

    With c = w exp(x^2 / 2), sum(c exp f(x)) is the integral of exp(f) over sqrt(2 pi).
    """
    nodes, weights = hermite_rule(n_nodes)
    return nodes, np.log(weights) + nodes**2 / 2


def product_rule(n_nodes: int, dimensions: int) -> tuple[Floats, Floats]:
    """`adaptive_rule` along each axis: (points, dimensions) nodes, and (points,) log weights."""
    nodes, log_weights = adaptive_rule(n_nodes)
    grid = np.array(list(itertools.product(range(n_nodes), repeat=dimensions)))
    return nodes[grid], log_weights[grid].sum(axis=1)


def normal_grid(step: float, reach: float) -> tuple[Floats, Floats]:
    """The trapezoid rule for a standard normal: equally spaced nodes out to `reach`, and their weights.

    For smooth integrands the error falls exponentially as the step shrinks.
    """
    nodes_a_side = np.ceil(reach / step)
    nodes = step * np.arange(-nodes_a_side, nodes_a_side + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
