"""Area effects that are correlated in space (Pratesi and Salvati 2008), in time (Rao and Yu 1994), or in both
(Marhuenda, Molina and Morales 2013).

    theta = eta + u + v,   u = rho W u + N(0, A I),   v = phi * (the last period's v) + an innovation.

An area has one u, and a series of v that is stationary with the variance S. G is the covariance of u + v.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.area_level.space_time.kalman_filter import PanelCovariance
from glmmsae.area_level.space_time.likelihood import PanelLikelihood
from glmmsae.area_level.space_time.panel import Panel
from glmmsae.area_level.space_time.parameters import Layout, SearchScale, SpaceTime
from glmmsae.area_level.space_time.search import Search, Surroundings
from glmmsae.area_level.structures.structure import AreaData, AreaSample, Posterior, Residuals, Structure
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.stencil import Stencil
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.runtime.blas import single_blas_thread
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of

# The search only nears a standard deviation of zero. Below these, in its units, one is taken as zero.
_ZERO_SD = 2e-4
_ZERO_SD_OF_REPLICATES = 2e-2  # their search stops sooner


class _Terms(NamedTuple):
    """The posterior of u + v. The last two are there only if they were asked for."""

    effects: Floats  # its mean
    variance: Floats  # g1
    from_beta: Floats | None = None  # g2
    rise: Floats | None = None  # of g1, at the guarded parameters


@dataclass(frozen=True, kw_only=True)
class _Interpolation:
    """With many areas, every replicate is worked out at the same few parameters, and interpolated to its own."""

    stencil: Stencil  # those parameters, on the search's scale
    plain: list[PanelCovariance]  # at each of its points
    guarded: list[PanelCovariance]  # at each one's guarded parameters


def _innovation_share(correlation: Floats) -> Floats:
    """The variance of an autoregression's innovations over that of its effects: exact in time, and rough in space."""
    return 1 - correlation**2


class Correlated(Structure):
    """Its values are the coefficients, then the fields of `SpaceTime` that the model has."""

    has_independent_rows = False

    def __init__(self, data: AreaData, method: str, panel: Panel, prior: Autoregression | None, observed: Floats):
        """`prior` is None without neighbours. `observed` is the response, with an entry for each row."""
        super().__init__(data, method)
        self.prior = prior
        self.layout = Layout(in_space=prior is not None, in_time=panel.times is not None)
        self.names = self.layout.names
        self._observed = observed
        self._likelihood = PanelLikelihood(data, panel, prior, observed, method)
        self.grid = self._likelihood.grid
        self._scale = SearchScale(
            layout=self.layout,
            typical_variance=self._typical_variance(),
            largest_rho=1.0 if prior is None else prior.largest_rho,
        )
        self._search = Search(self._likelihood, self._scale)
        # Found when the first replicate is fitted.
        self._surroundings: Surroundings | None = None
        self.interpolation: _Interpolation | None = None

    def _typical_variance(self) -> float:
        """The mean squared least-squares residual less the mean D, but at least half the median D."""
        residuals = (self._observed - self._likelihood.rough_beta @ self.columns)[self.sampled]
        variances = self.variances[self.sampled]
        return max(np.mean(residuals**2) - variances.mean(), np.median(variances) / 2)

    def parameters_of(self, values: Floats) -> SpaceTime:
        """From one fit's values, or a batch of them."""
        return self.layout.unpack(SpaceTime, self.blocks.part(np.atleast_2d(values), "others"))

    def _values_of(self, beta: Floats, parameters: SpaceTime) -> Floats:
        return self.blocks.pack({"beta": beta, "others": self.layout.pack(parameters)}, batch=(len(beta),))

    # Fitting

    @single_blas_thread()  # on narrow bands, its threads cost more than they save
    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        if near is None:
            x, converged = self._search.first_fit(sample.y)
            return self._estimates_at(x, sample.y, zero_sd=_ZERO_SD, failed=~converged)
        around = self._around(near)
        if self.interpolation is not None:
            return self._interpolated_fit(sample.y, self.interpolation)
        x = self._search.refit(sample.y, around)
        return self._estimates_at(x, sample.y, zero_sd=_ZERO_SD_OF_REPLICATES, failed=np.zeros(len(x), dtype=bool))

    def _estimates_at(self, x: Floats, y: Floats, *, zero_sd: float, failed: Bools) -> Estimates:
        """A negligible variance becomes zero, and so does its correlation, which then has no meaning."""
        found = self._scale.parameters_at(x)
        negligible = zero_sd**2 * self._scale.typical_variance
        areas_vary = found.area_variance > negligible
        periods_vary = found.innovation_variance > negligible
        parameters = SpaceTime(
            area_variance=np.where(areas_vary, found.area_variance, 0.0),
            rho=np.where(areas_vary, found.rho, 0.0),
            innovation_variance=np.where(periods_vary, found.innovation_variance, 0.0),
            time_rho=np.where(periods_vary, found.time_rho, 0.0),
        )
        boundary = ~areas_vary
        if self.layout.in_time:
            boundary |= ~periods_vary
        values = self._values_of(self._likelihood.coefficients(parameters, y), parameters)
        return Estimates(values=values, failed=failed, boundary=boundary)

    def _around(self, fitted: Floats) -> Surroundings:
        """A structure has one observed fit, so these are found once."""
        if self._surroundings is None:
            (x,) = self._scale.point_of(self.parameters_of(fitted))
            around = self._search.surroundings(self._observed, x)
            if around.stencil is not None:
                self.interpolation = self._interpolation_on(around.stencil)
            self._surroundings = around  # last, since other threads take it to mean that both are ready
        return self._surroundings

    def _interpolation_on(self, stencil: Stencil) -> _Interpolation:
        at_points = [self._scale.parameters_at(point[None]) for point in stencil.points]
        plain = [self._likelihood.covariance_at(parameters) for parameters in at_points]
        guarded = [self._guarded_covariance(*pair) for pair in zip(at_points, plain, strict=True)]
        return _Interpolation(stencil=stencil, plain=plain, guarded=guarded)

    def _interpolated_fit(self, y: Floats, interpolation: _Interpolation) -> Estimates:
        """The minimum of the quadratic through each replicate's deviances, and its coefficients there."""
        stencil = interpolation.stencil
        columns = self._likelihood.with_covariates(y[None])
        profiles = [self._likelihood.profile(covariance, columns) for covariance in interpolation.plain]
        x = stencil.minima(np.concatenate([profile.deviances for profile in profiles]))
        beta_changes = stencil.between(np.concatenate([profile.beta_changes for profile in profiles]), x)
        beta = beta_changes + self._likelihood.rough_beta
        values = self._values_of(beta, self._scale.parameters_at(x))
        return Estimates(values=values, failed=np.zeros(len(y), dtype=bool), boundary=np.zeros(len(y), dtype=bool))

    # Replicates

    def floor(self, values: Floats) -> float:
        """The floor of independent effects with the areas' information, as a variance of innovations."""
        parameters = self.parameters_of(values)
        (information,) = self._likelihood.covariance_at(parameters).information
        of_effects = self.floor_given(information[information > 0])
        return of_effects * _innovation_share(parameters.rho).item()

    def with_floor(self, values: Floats, floor: float) -> Floats:
        """`floor` is that of A. S has one of its own, unless a floor of zero asks for none."""
        parameters = self.parameters_of(values)
        raised = parameters._replace(area_variance=np.maximum(parameters.area_variance, floor))
        if self.layout.in_time and floor > 0:
            least = self.floor_given(self.precisions[self.sampled]) * _innovation_share(parameters.time_rho)
            raised = raised._replace(innovation_variance=np.maximum(parameters.innovation_variance, least))
        return self._values_of(self.blocks.part(values, "beta"), raised)

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        grid = self.grid
        parameters = self.parameters_of(rows_of(values, len(streams)))
        # Each area draws a standard normal for every period's effect, every period's error, and its own effect.
        normals = np.array([generator.standard_normal((2 * grid.n_periods + 1, grid.n_areas)) for generator in streams])
        for_periods, for_errors, for_areas = np.split(normals, [grid.n_periods, 2 * grid.n_periods], axis=1)
        area_effects = self._area_effects(parameters, for_areas.squeeze(axis=1))
        theta = self.regression_of(values) + area_effects[:, grid.areas]
        if self.layout.in_time:
            theta += self._period_effects(parameters, for_periods)[:, grid.periods, grid.areas]
        errors = np.sqrt(self.variances) * for_errors[:, grid.periods, grid.areas]
        return AreaSample(y=theta + errors, theta=theta + self.offset)

    def _area_effects(self, parameters: SpaceTime, normals: Floats) -> Floats:
        """u = (I - rho W)^-1 sqrt(A) z. Both u and the normals z are replicates by areas."""
        effects = np.sqrt(parameters.area_variance)[:, None] * normals
        if self.prior is not None:
            for rho in np.unique(parameters.rho):
                alike = parameters.rho == rho
                effects[alike] = self.prior.spread(rho, effects[alike])
        return effects

    def _period_effects(self, parameters: SpaceTime, normals: Floats) -> Floats:
        """v = sqrt(S) w, where w starts as a normal z and goes on as c w + sqrt(1 - c^2) z, with c = phi^lag.

        So w keeps a variance of one. Arrays are replicates by periods by areas.
        """
        series = normals.copy()
        for period, lag in enumerate(self.grid.lags):
            carry = parameters.time_rho[:, None] ** lag
            series[:, period + 1] = carry * series[:, period] + np.sqrt(1 - carry**2) * normals[:, period + 1]
        return np.sqrt(parameters.stationary_variance)[:, None, None] * series

    # Prediction

    def prior_variance(self, values: Floats) -> float:
        """A + S, since a new area has no neighbours."""
        parameters = self.parameters_of(values)
        return (parameters.area_variance + parameters.stationary_variance).item()

    def _guarded_innovations(self, variance: Floats, correlation: Floats, precisions: Floats) -> Floats:
        """The guard applies to the variance of the effects, and is carried back to that of their innovations."""
        share = _innovation_share(correlation)
        return share * self.guarded((variance / share)[:, None], precisions).ravel()

    def _guarded_covariance(self, parameters: SpaceTime, plain: PanelCovariance) -> PanelCovariance:
        """V at the guarded variances. `plain` is V at `parameters`."""
        has_data = plain.information.any(axis=0)
        area_variance = self._guarded_innovations(
            parameters.area_variance, parameters.rho, plain.information[:, has_data]
        )
        guarded = parameters._replace(area_variance=area_variance)
        if self.layout.in_time:
            innovation_variance = self._guarded_innovations(
                parameters.innovation_variance, parameters.time_rho, self.precisions[self.sampled]
            )
            guarded = guarded._replace(innovation_variance=innovation_variance)
        return self._likelihood.covariance_at(guarded)

    def _terms(self, plain: PanelCovariance, guarded: PanelCovariance | None, residuals: Floats) -> _Terms:
        """With B = G V^-1, the effects are B (y - eta), g1 is the diagonal of G - B G, and g2 is d' (X' V^-1 X)^-1 d,
        where d is the row's own in X - B X.

        `residuals` is sets by responses by rows, and so are the effects. The variances have one response for all.
        """
        grid = self.grid
        seen = np.where(self.sampled, residuals, 0.0)
        effects = seen - grid.to_rows(plain.unexplained(grid.from_rows(seen)))
        variance = grid.to_rows(plain.variances)
        if guarded is None:
            return _Terms(effects=effects, variance=variance)
        covariates = grid.from_rows(self.columns[None])
        unexplained = grid.to_rows(plain.unexplained(covariates))
        beta_covariance = positive_inverse(plain.cross_products(covariates))
        return _Terms(
            effects=effects,
            variance=variance,
            from_beta=(beta_covariance @ unexplained * unexplained).sum(axis=1, keepdims=True),
            rise=np.maximum(grid.to_rows(guarded.variances) - variance, 0),
        )

    def _exact_terms(self, residuals: Floats, values: Floats, terms: bool) -> _Terms:
        """Each replicate at its own parameters. Arrays are replicates by rows."""
        parameters = self.parameters_of(rows_of(values, len(residuals)))
        plain = self._likelihood.covariance_at(parameters)
        guarded = self._guarded_covariance(parameters, plain) if terms else None
        found = self._terms(plain, guarded, residuals[:, None])
        return _Terms(*[part.squeeze(axis=1) for part in found if part is not None])

    def _interpolated_terms(self, residuals: Floats, values: Floats, terms: bool, around: _Interpolation) -> _Terms:
        """The same, from the quadratic through the terms at the stencil's points."""
        at_points = [
            self._terms(plain, guarded if terms else None, residuals[None])
            for plain, guarded in zip(around.plain, around.guarded, strict=True)
        ]
        x = self._scale.point_of(self.parameters_of(values))
        by_term = [parts for parts in zip(*at_points, strict=True) if parts[0] is not None]
        effects, *variances = (around.stencil.between(np.concatenate(parts), x) for parts in by_term)
        return _Terms(effects, *[np.maximum(variance, 0) for variance in variances])

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        regression = self.regression_of(values)
        residuals = sample.y - regression
        is_replicate = sample.theta is not None
        if is_replicate and self.interpolation is not None:
            found = self._interpolated_terms(residuals, values, terms, self.interpolation)
        else:
            found = self._exact_terms(residuals, values, terms)
        return Posterior(
            centre=regression + found.effects + self.offset,
            variance=found.variance,
            from_beta=found.from_beta,
            rise=found.rise,
        )

    # For one fit

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        """(X' V^-1 X)^-1."""
        covariance = self._likelihood.covariance_at(self.parameters_of(values))
        (information,) = covariance.cross_products(self.grid.from_rows(self.columns[None]))
        return np.linalg.inv(information)

    def residuals(self, sample: AreaSample, values: Floats) -> Residuals:
        """y - eta, with the diagonal of V."""
        of_effects = self._likelihood.prior_variances(self.parameters_of(values))
        return Residuals(values=sample.only_y - self.regression_of(values), variances=of_effects + self.variances)

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        """(y - eta)' V^-1 (y - eta) + log |2 pi V|."""
        covariance = self._likelihood.covariance_at(self.parameters_of(values))
        residuals = np.where(self.sampled, sample.y - self.regression_of(values), 0.0)
        squares = covariance.cross_products(self.grid.from_rows(residuals[None])).item()
        of_errors = np.log(2 * np.pi * self.variances[self.sampled]).sum()
        return float(squares + covariance.log_determinant.item() + of_errors)
