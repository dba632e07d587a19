"""What the likelihoods of two nested intercepts share: their parameters, and their data in the nest's order.

The model is eta = X beta + offset + cluster_sd v + area_sd u, for standard normal effects v of clusters and u of areas.
The deviance is even in each standard deviation, so searches need no bound.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.inputs import Inputs
from glmmsae.engines.two_fold.nesting import Nest
from glmmsae.numerics.blocks import Blocks
from glmmsae.runtime.arrays import Floats


def two_fold_blocks(n_beta: int) -> Blocks:
    """The whitened coefficients, the clusters' standard deviation and the areas'."""
    return Blocks({"beta": n_beta, "sds": 2})


@dataclass(frozen=True, kw_only=True)
class TwoFoldData:
    """Everything but the response. The scales are 1 unless there are survey weights."""

    inputs: Inputs  # in the original order
    nest: Nest  # the order of what follows
    columns: Floats  # (p, rows): X whitened
    offset: Floats  # (rows,)
    weights: Floats  # (rows,): they multiply the rows' log-likelihoods
    cluster_scales: Floats  # (clusters,): they multiply the clusters', with their priors
    area_scales: Floats  # (areas,): they multiply the areas', with their priors


def two_fold_data(
    inputs: Inputs,
    nest: Nest,
    weights: Floats,
    *,
    cluster_scales: Floats | None = None,
    area_scales: Floats | None = None,
) -> TwoFoldData:
    """`weights` are in the rows' original order."""
    return TwoFoldData(
        inputs=inputs,
        nest=nest,
        columns=np.take(inputs.basis.T @ inputs.X.T, nest.order, axis=1),
        offset=inputs.offset[nest.order],
        weights=weights[nest.order],
        cluster_scales=np.ones(nest.n_clusters) if cluster_scales is None else cluster_scales,
        area_scales=np.ones(nest.n_areas) if area_scales is None else area_scales,
    )
