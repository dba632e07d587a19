"""The Laplace deviance of two nested intercepts, for a batch of responses. `two_fold_kernels` has the formulas."""

import numpy as np

from glmmsae.engines.two_fold import two_fold_kernels as kernels
from glmmsae.engines.two_fold.data import TwoFoldData
from glmmsae.families.row_terms import N_TERMS, kernel_code
from glmmsae.runtime.arrays import Floats, Ints, floats

EXACT_MODES = 1e-19  # a tolerance under which the gradient is exact enough to be differenced


class TwoFoldLaplace:
    """A `BatchObjective`, without the likelihood's constant. It holds each fit's last modes as its next start."""

    def __init__(self, data: TwoFoldData, y: Floats, n_fits: int, tolerance: float) -> None:
        """`y` is (n_fits or 1, rows), in the nest's order. `tolerance` is on Newton's decrement at an area's mode."""
        nest = data.nest
        self.data = data
        self.y = floats(y)
        self.tolerance = tolerance
        self.cluster_modes = np.zeros((n_fits, nest.n_clusters))  # in standard deviations
        self.area_modes = np.zeros((n_fits, nest.n_areas))  # likewise
        self._most_rows = np.diff(nest.row_starts[nest.cluster_starts]).max()  # in one area
        self._most_clusters = np.diff(nest.cluster_starts).max()

    def __call__(self, parameters: Floats, fits: Ints) -> tuple[Floats, Floats]:
        """The deviances, which are infinite where undefined, and their gradients. Points are in `two_fold_blocks`."""
        data = self.data
        family = data.inputs.family
        deviances = np.empty(len(parameters))
        gradients = np.empty(parameters.shape)
        kernels.two_fold_deviances(
            family=kernel_code(family),
            link=family.link_code,
            columns=floats(data.columns),
            y=self.y,
            weights=floats(data.weights),
            offset=floats(data.offset),
            row_starts=np.array(data.nest.row_starts),
            cluster_starts=np.array(data.nest.cluster_starts),
            cluster_scales=floats(data.cluster_scales),
            area_scales=floats(data.area_scales),
            parameters=floats(parameters),
            fits=np.array(fits, dtype=np.int64),
            tolerance=self.tolerance,
            cluster_modes=self.cluster_modes,
            area_modes=self.area_modes,
            deviances=deviances,
            gradients=gradients,
            work=np.empty((kernels.N_WORK_ROWS, self._most_rows)),
            rows=np.empty((N_TERMS, self._most_rows)),
            sums=np.empty((kernels.N_SUMS, self._most_clusters)),
        )
        is_undefined = ~np.isfinite(deviances + gradients.sum(axis=1))
        if is_undefined.any():
            deviances[is_undefined] = np.inf
            self.cluster_modes[fits[is_undefined]] = 0.0
            self.area_modes[fits[is_undefined]] = 0.0
        return deviances, gradients
