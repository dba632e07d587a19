"""The spatial model's problem: with no periods and no transform, it has a second-order MSE."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from glmmsae.area_level.fay_herriot.problem import AreaLevelProblem
from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.space_time.correlated import Correlated
from glmmsae.area_level.space_time.spatial_mse import spatial_correction
from glmmsae.area_level.structures.structure import Posterior
from glmmsae.area_level.structures.targets import Target
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Predictions, Range

_LARGEST_CORRECTION = 0.5  # of the term that it corrects; past this the expansion cannot be trusted


class SpatialProblem(AreaLevelProblem):
    structure: Correlated

    def __init__(
        self, results: FayHerriotResults, targets: list[Target], bounds: Range, predictor: str, floor: float | None
    ) -> None:
        super().__init__(results, targets, bounds, predictor, floor)
        self.capabilities |= {protocol.TAYLOR}

    def prefer_taylor_if_steady(self) -> None:
        """Near a variance of zero rho is hardly identified, and the second-order terms can be of any size."""
        if self.at_floor:
            return
        g1 = self.structure.posterior(self.sample, self.fitted.values, terms=False).variance
        if (np.abs(self._correction) < _LARGEST_CORRECTION * g1).all():
            self.capabilities |= {protocol.CONDITIONAL_TAYLOR}

    @cached_property
    def _correction(self) -> Floats:
        """What the observed fit adds to each row's g1 + g2."""
        structure = self.structure
        assert structure.prior is not None
        parameters = structure.parameters_of(self.values)
        places = structure.grid.areas
        in_prior_order = np.argsort(places)
        correction = spatial_correction(
            structure.prior,
            area_variance=parameters.area_variance.item(),
            rho=parameters.rho.item(),
            precisions=structure.precisions[in_prior_order],
            covariates=structure.columns.T[in_prior_order],
            is_restricted=structure.method == "reml",
        )
        return correction[places]

    def _with_terms(self, target: Target, posterior: Posterior, is_observed: bool) -> Predictions:
        """Replicates share the observed fit's correction, which is of lower order and costs most of the time."""
        found = super()._with_terms(target, posterior, is_observed)
        assert found.naive is not None and found.guard is not None
        is_credible = self._correction > -_LARGEST_CORRECTION * found.naive
        taylor = found.naive + np.where(is_credible, self._correction, 0.0)
        return replace(found, taylor=taylor, own=found.naive + found.guard)
