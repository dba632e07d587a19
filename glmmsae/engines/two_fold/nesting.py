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

    order: Ints  # (rows,): sorts them by area, and by cluster within an area
    clusters: Ints  # (clusters,): the inner term's levels, in that order
    row_starts: Ints  # (clusters + 1,): where each cluster's rows begin
    cluster_starts: Ints  # (areas + 1,): where each area's clusters begin

    @property
    def n_clusters(self) -> int:
        return len(self.clusters)

    @property
    def n_areas(self) -> int:
        return len(self.cluster_starts) - 1

    @property
    def areas(self) -> Ints:
        """Of each cluster."""
        return np.repeat(np.arange(self.n_areas), np.diff(self.cluster_starts))

    def by_level(self, by_cluster: Floats) -> Floats:
        """From the nest's order of clusters to the inner term's."""
        return by_cluster[np.argsort(self.clusters)]


def nest_of(inputs: Inputs) -> Nest | None:
    """None for any other random terms."""
    parents = np.arange(inputs.terms[0].n_levels) if inputs.is_random_intercept else nesting(inputs)
    if parents is None:
        return None
    inner = inputs.terms[0]
    outer = inputs.terms[-1]  # the same term, if there is only one
    clusters = np.argsort(parents, kind="stable")
    ranks = np.argsort(clusters)[inner.codes]  # of each row's cluster
    order = sort_order(ranks, len(clusters))
    return Nest(
        order=order,
        clusters=clusters,
        row_starts=block_starts(ranks[order], len(clusters)),
        cluster_starts=block_starts(parents[clusters], outer.n_levels),
    )
