"""Quadrature rules for normal variables."""

import itertools
from functools import cache

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats


@cache
def hermite_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, weights / weights.sum()


def product_rule(n_nodes: int, dimensions: int) -> tuple[Floats, Floats]:
    """Nodes, and log weights for integrating exp(f) where f is near a standard normal's log density."""
    nodes, weights = hermite_rule(n_nodes)
    grid = np.array(list(itertools.product(range(n_nodes), repeat=dimensions)))
    return nodes[grid], (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)


def normal_grid(step: float, reach: float) -> tuple[Floats, Floats]:
    """Equally spaced nodes and their weights for a standard normal. For smooth integrands the error falls
    exponentially."""
    nodes = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
