"""The deviance of a model in space and time, with the coefficients profiled out."""

from dataclasses import dataclass

import numpy as np

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.area_level.space_time.kalman_filter import PanelCovariance
from glmmsae.area_level.space_time.panel import Panel
from glmmsae.area_level.space_time.parameters import SpaceTime
from glmmsae.area_level.structures.structure import AreaData
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.uncertainty.protocol import rows_of


class Grid:
    """Every area in every period, as the filter takes them. In space, the areas are in the prior's order."""

    def __init__(self, panel: Panel, prior: Autoregression | None) -> None:
        self.areas = panel.areas if prior is None else prior.places[panel.areas]  # of each row
        self.periods = panel.periods  # of each row
        self.lags = panel.lags
        self.n_areas = panel.n_areas
        self.n_periods = panel.n_periods

    def from_rows(self, rows: Floats) -> Floats:
        """From sets by columns by rows, to periods by sets by columns by areas. A cell without a row is zero."""
        n_sets, n_columns, _ = rows.shape
        cells = np.zeros((self.n_periods, n_sets, n_columns, self.n_areas))
        cells[self.periods, :, :, self.areas] = rows.transpose(2, 0, 1)
        return cells

    def to_rows(self, cells: Floats) -> Floats:
        """The inverse of `from_rows`."""
        return cells[self.periods, :, :, self.areas].transpose(1, 2, 0)


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The generalised least-squares fits at given variance parameters."""

    deviances: Floats  # sets by responses
    beta_changes: Floats  # the coefficients less the rough ones: sets by responses by p


class PanelLikelihood:
    """The covariance and the deviance of these rows, for any parameters and responses.

    Every response has the least-squares fit to the `observed` one taken off, which keeps a large mean from swamping
    the sums of squares.
    """

    def __init__(self, data: AreaData, panel: Panel, prior: Autoregression | None, observed: Floats, method: str):
        self.data = data
        self.prior = prior
        self.grid = Grid(panel, prior)
        self.is_restricted = method == "reml"
        self.rough_beta = np.linalg.lstsq(data.columns.T[data.sampled], observed[data.sampled])[0]
        self._precisions = np.zeros((panel.n_periods, panel.n_areas))
        self._precisions[self.grid.periods, self.grid.areas] = data.precisions

    def covariance_at(self, parameters: SpaceTime) -> PanelCovariance:
        stop_if_abandoned()
        return PanelCovariance(parameters, self._precisions, self.grid.lags, self.prior)

    def prior_variances(self, parameters: SpaceTime) -> Floats:
        """Var(u + v) in each row, for one set of parameters: the posterior variance when no cell has data."""
        without_data = PanelCovariance(parameters, np.zeros_like(self._precisions), self.grid.lags, self.prior)
        return self.grid.to_rows(without_data.variances).ravel()

    def with_covariates(self, y: Floats) -> Floats:
        """The p covariates and then the responses, on the grid. `y` is sets by responses by rows."""
        residuals = np.where(self.data.sampled, y - self.rough_beta @ self.data.columns, 0.0)
        covariates = rows_of(self.data.columns[None], len(y))
        return self.grid.from_rows(np.concatenate([covariates, residuals], axis=1))

    def profile(self, covariance: PanelCovariance, columns: Floats) -> Profile:
        """With beta = (X' V^-1 X)^-1 X' V^-1 y, the deviance is, up to a constant,

            y' V^-1 y - beta' X' V^-1 y + log |V|,

        plus log |X' V^-1 X| under REML. `columns` comes from `with_covariates`.
        """
        p = len(self.data.columns)
        products = covariance.cross_products(columns)
        x_by_x = products[:, :p, :p]
        x_by_y = products[:, :p, p:]
        y_by_y = products.diagonal(axis1=1, axis2=2)[:, p:]
        beta = np.linalg.solve(x_by_x, x_by_y)
        squares = y_by_y - (x_by_y * beta).sum(axis=1)
        log_determinant = covariance.log_determinant
        if self.is_restricted:
            log_determinant = log_determinant + np.linalg.slogdet(x_by_x).logabsdet
        return Profile(deviances=squares + log_determinant[:, None], beta_changes=beta.swapaxes(1, 2))

    def coefficients(self, parameters: SpaceTime, y: Floats) -> Floats:
        """Fits by p. Each row of `y` has its own set of parameters."""
        profile = self.profile(self.covariance_at(parameters), self.with_covariates(y[:, None]))
        return profile.beta_changes.squeeze(axis=1) + self.rough_beta
