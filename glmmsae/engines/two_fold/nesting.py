"""One random intercept, or two nested ones: rows sorted by area and cluster."""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.general.blocks import parent_levels
from glmmsae.engines.inputs import Inputs
from glmmsae.runtime.arrays import Floats, Ints, block_starts, sort_order


def nesting(inputs: Inputs) -> Ints | None:
    """For two intercepts with the first nested in the second: each inner level's outer level."""
    if len(inputs.terms) != 2 or not all(term.is_intercept for term in inputs.terms):
        return None
    inner, outer = inputs.terms
    return parent_levels(inner, outer) if inner.n_levels > outer.n_levels else None


@dataclass(frozen=True, kw_only=True)
class Nest:
    """With one intercept, each area is one cluster and has no variance of its own."""

    order: Ints  # of the rows
    clusters: Ints  # the inner term's levels, in sorted order
    row_starts: Ints  # of each cluster
    cluster_starts: Ints  # of each area

    @property
    def areas(self) -> Ints:
        """Of each cluster."""
        return np.repeat(np.arange(len(self.cluster_starts) - 1), np.diff(self.cluster_starts))

    def by_level(self, by_cluster: Floats) -> Floats:
        return by_cluster[np.argsort(self.clusters)]


def nest_of(inputs: Inputs) -> Nest | None:
    parents = np.arange(inputs.terms[0].n_levels) if inputs.is_random_intercept else nesting(inputs)
    if parents is None:
        return None
    clusters = np.argsort(parents, kind="stable")
    ranks = np.argsort(clusters)[inputs.terms[0].codes]
    order = sort_order(ranks, len(clusters))
    return Nest(
        order=order,
        clusters=clusters,
        row_starts=block_starts(ranks[order], len(clusters)),
        cluster_starts=block_starts(parents[clusters], inputs.terms[-1].n_levels),
    )
