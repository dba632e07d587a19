"""Area effects that are correlated in space (Pratesi and Salvati 2008), in time (Rao and Yu 1994), or in both
(Marhuenda, Molina and Morales 2013)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.area_level.space_time.kalman_filter import Covariance
from glmmsae.area_level.space_time.panel import Panel
from glmmsae.area_level.structures.structure import AreaSample, Posterior, Structure
from glmmsae.numerics.batch_optimise import minimise_batch
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.stencil import Stencil
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.blas import single_blas_thread
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of

_NAMES = ("area_variance", "rho", "time_variance", "time_rho")
_ZERO, _MANY_AREAS, _VALUES_AT_ONCE = 2e-4, 500, 2_000_000


@dataclass(frozen=True)
class _Surroundings:
    """Of the observed fit, in the search's coordinates."""

    centre: Floats
    metric: Floats
    stencil: Stencil | None  # where the parameters are known well enough for replicates to be interpolated
    at_points: list[tuple[Covariance, Covariance]]


class Correlated(Structure):
    """The search is over each standard deviation in units of a typical residual, and each correlation's arcsine. The
    deviance is smooth through the boundaries of both."""

    has_independent_rows = False

    def link(self, panel: Panel, prior: Autoregression | None, y: Floats) -> "Correlated":
        self.prior, self.lags, self.periods = prior, panel.lags, panel.periods
        self.areas = panel.areas if prior is None else prior.places[panel.areas]
        self.shape = (len(panel.lags) + 1, int(panel.areas.max()) + 1)
        self.free = np.array([True, prior is not None, *[panel.times is not None] * 2])
        self.names = tuple(itertools.compress(_NAMES, self.free))
        self.largest = np.array([1.0 if prior is None else prior.largest_rho, 0.999])
        self.rough = np.linalg.lstsq(self.columns.T[self.sampled], y[self.sampled])[0]
        squares = np.mean((y - self.rough @ self.columns)[self.sampled] ** 2)
        self.unit = max(squares - self.variances[self.sampled].mean(), np.median(self.variances[self.sampled]) / 2)
        self.observed, self.surroundings = y[None], dict[bytes, _Surroundings]()
        return self

    def _on_grid(self, rows: Floats) -> Floats:
        """Sets by columns by rows, as the filter takes them."""
        grid = np.zeros((self.shape[0], *rows.shape[:2], self.shape[1]))
        grid[self.periods, :, :, self.areas] = rows.transpose(2, 0, 1)
        return grid

    def _on_rows(self, grid: Floats) -> Floats:
        return grid[self.periods, :, :, self.areas].transpose(1, 2, 0)

    def _all_four(self, free: Floats) -> Floats:
        return free @ np.eye(4)[self.free]

    def _parameters(self, x: Floats) -> Floats:
        full = self._all_four(x)
        full[:, ::2], full[:, 1::2] = self.unit * full[:, ::2] ** 2, self.largest * np.sin(full[:, 1::2])
        full[:, 2] *= 1 - full[:, 3] ** 2
        return full

    def _coordinates(self, values: Floats) -> Floats:
        full = self._all_four(values[:, self.p :])
        full[:, 2] /= 1 - full[:, 3] ** 2
        full[:, ::2] = np.sqrt(full[:, ::2] / self.unit)
        full[:, 1::2] = np.arcsin(np.clip(full[:, 1::2] / self.largest, -1, 1))
        return full[:, self.free]

    def covariance_at(self, parameters: Floats) -> Covariance:
        stop_if_abandoned()
        return Covariance(parameters, self._on_grid(self.precisions[None, None])[:, 0, 0], self.lags, self.prior)

    def _with_columns(self, y: Floats) -> Floats:
        """`y` is sets by responses by rows. Taking off a rough fit keeps a large mean from swamping the sums."""
        residuals = np.where(self.sampled, y - self.rough @ self.columns, 0.0)
        return self._on_grid(np.concatenate([rows_of(self.columns[None], len(y)), residuals], axis=1))

    def _profile(self, covariance: Covariance, columns: Floats) -> tuple[Floats, Floats]:
        """Deviances (sets by responses), and the coefficients less the rough ones."""
        cross, p = covariance.cross_products(columns), self.p
        beta = np.linalg.solve(cross[:, :p, :p], cross[:, :p, p:])
        squares = cross.diagonal(axis1=1, axis2=2)[:, p:] - (cross[:, :p, p:] * beta).sum(axis=1)
        restriction = np.linalg.slogdet(cross[:, :p, :p])[1] * (self.method == "reml")
        return squares + (covariance.log_determinant + restriction)[:, None], beta.swapaxes(1, 2)

    def _deviances(self, y: Floats) -> Callable[[Floats, Ints], Floats]:
        columns = self._with_columns(y[:, None])
        each = max(_VALUES_AT_ONCE // (columns[:, 0].size + (self.prior.bands[0].size if self.prior else 0)), 1)

        def deviances(x: Floats, which: Ints) -> Floats:
            parts = (slice(low, low + each) for low in range(0, len(x), each))
            fits = (self._profile(self.covariance_at(self._parameters(x[at])), columns[:, which[at]]) for at in parts)
            return np.concatenate([found[0][:, 0] for found in fits])

        return deviances

    def _minimum(self, y: Floats, start: Floats, metric: Floats, exact: bool) -> tuple[Floats, Floats, Floats]:
        deviances, k = self._deviances(y), start.shape[1]
        steps = np.vstack([np.zeros(k), *([1e-5 * np.eye(k), -1e-5 * np.eye(k)] if exact else [1e-6 * np.eye(k)])])

        def objective(x: Floats, which: Ints) -> tuple[Floats, Floats]:
            found = deviances((x[:, None] + steps).reshape(-1, k), np.repeat(which % len(y), len(steps)))
            found = found.reshape(len(x), -1)
            return found[:, 0], (found[:, 1 : k + 1] - found[:, -k:] if exact else found[:, 1:] - found[:, :1]) / (
                2e-5 if exact else 1e-6
            )

        found = minimise_batch(objective, start, metric, 1e-12 if exact else 1e-3)
        return found.x, found.values, found.converged

    def _hessian(self, x: Floats) -> Floats:
        stencil = Stencil(x, 1e-3 * np.eye(len(x)))
        values = self._deviances(self.observed)(stencil.points, np.zeros(len(stencil.points), dtype=np.int64))
        return stencil.derivatives(values[:, None])[1][0] / 1e-6

    @staticmethod
    def _metric(hessian: Floats) -> Floats:
        values, vectors = np.linalg.eigh(hessian)
        return vectors / np.maximum(np.abs(values), 2.0) @ vectors.T

    def _first_fit(self, y: Floats) -> tuple[Floats, Floats]:
        """Few areas can give several peaks, so then the search runs from the best few points of a grid."""
        many = self.shape[1] > _MANY_AREAS
        axes = (
            ((0.7,), (0.0, 0.8), (0.7,), (0.3,))
            if many
            else ((0.2, 0.8), (-0.9, 0.0, 0.6, 1.2), (0.3, 0.9), (-0.6, 0.2, 1.0))
        )
        grid = np.array(list(itertools.product(*itertools.compress(axes, self.free))))
        starts = grid[np.argsort(self._deviances(y)(grid, np.zeros(len(grid), dtype=np.int64)))[: 1 if many else 6]]
        x, values, converged = self._minimum(y, starts, self._metric(self._hessian(starts[0])), True)
        best = np.argmin(values, keepdims=True)
        return x[best], converged[best]

    def _around(self, values: Floats) -> _Surroundings:
        if (key := values.tobytes()) not in self.surroundings:
            x, is_sd = self._coordinates(values[None])[0], np.array([True, False] * 2)[self.free]
            metric = self._metric(self._hessian(x))
            room = np.where(is_sd, x, np.pi / 2 - np.abs(x)) / np.sqrt(2 * metric.diagonal())
            stencil = (
                Stencil(x, 1.5 * np.linalg.cholesky(2 * metric).T)
                if self.shape[1] > _MANY_AREAS and room.min() > 6
                else None
            )
            plain = [self.covariance_at(point[None]) for point in self._parameters(stencil.points)] if stencil else []
            pairs = (
                [
                    (own, self._guarded(point[None], own))
                    for own, point in zip(plain, self._parameters(stencil.points), strict=True)
                ]
                if stencil
                else []
            )
            start = np.where(is_sd, np.maximum(x, 0.3), np.clip(x, -1.3, 1.3))
            self.surroundings[key] = _Surroundings(start, metric, stencil, pairs)
        return self.surroundings[key]

    @single_blas_thread()  # on narrow bands, its threads cost more than they save
    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        y, around = sample.y, None if near is None else self._around(near)
        if around is not None and around.stencil is not None:
            columns = self._with_columns(y[None])
            deviances, betas = (
                np.concatenate(part)
                for part in zip(*(self._profile(own, columns) for own, _ in around.at_points), strict=True)
            )
            x = around.stencil.minima(deviances)
            values = np.column_stack([around.stencil.between(betas, x) + self.rough, self._parameters(x)[:, self.free]])
            return Estimates(values, *np.zeros((2, len(y)), dtype=bool))
        if around is None:
            x, converged = self._first_fit(y)
        else:
            x, converged = (
                self._minimum(y, rows_of(around.centre[None], len(y)), around.metric, False)[0],
                np.ones(len(y), dtype=bool),
            )
        parameters = self._parameters(x)
        parameters *= np.repeat(parameters[:, ::2] > _ZERO**2 * self.unit * (1 if near is None else 1e4), 2, axis=1)
        beta = self._profile(self.covariance_at(parameters), self._with_columns(y[:, None]))[1][:, 0] + self.rough
        parameters = parameters[:, self.free] + 0.0
        return Estimates(
            np.column_stack([beta, parameters]),
            ~converged,
            (self._all_four(parameters)[:, ::2] == 0)[:, self.free[::2]].any(axis=1),
        )

    def floor(self, values: Floats) -> float:
        information = self.covariance_at(self._all_four(values[None, self.p :])).information[0]
        return float(
            self.guarded(np.zeros((1, 1)), information[information > 0])[0, 0]
            / 2
            * self._damping(values[self.p + 1] * self.free[1])
        )

    @staticmethod
    def _damping(rho: Floats) -> Floats:
        """A correlated effect varies more than its innovations."""
        return 1 - rho**2

    def prior_variance(self, values: Floats) -> float:
        variance, _, innovation, time_rho = self._all_four(values[self.p :])
        return float(variance + innovation / (1 - time_rho**2))

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        variance, rho, innovation, time_rho = rows_of(self._all_four(values[:, self.p :]), len(streams)).T
        drawn = np.array([generator.standard_normal((2 * self.shape[0] + 1, self.shape[1])) for generator in streams])
        effects = np.sqrt(variance)[:, None] * drawn[:, -1]
        for value in np.unique(rho) if self.prior else ():
            effects[rho == value] = self.prior.spread(value, effects[rho == value])  # type: ignore[union-attr]
        for t, lag in enumerate(self.lags):
            carry = time_rho[:, None] ** lag
            drawn[:, t + 1] = carry * drawn[:, t] + np.sqrt(1 - carry**2) * drawn[:, t + 1]
        stationary = innovation / (1 - time_rho**2)
        if self.free[2]:
            stationary = np.maximum(stationary, super().floor(values[0]))
        theta = values[:, : self.p] @ self.columns + effects[:, self.areas]
        theta += np.sqrt(stationary)[:, None] * drawn[:, self.periods, self.areas]
        errors = np.sqrt(self.variances) * drawn[:, self.shape[0] + self.periods, self.areas]
        return AreaSample(theta + errors, theta + self.offset)

    def _guarded(self, parameters: Floats, plain: Covariance) -> Covariance:
        lifted, seen = parameters.copy(), plain.information[0] > 0
        for j, precisions in ((0, plain.information[:, seen]), (2, self.precisions[self.sampled]))[: 1 + self.free[2]]:
            damping = self._damping(parameters[:, j + 1 : j + 2])
            lifted[:, j : j + 1] = damping * self.guarded(parameters[:, j : j + 1] / damping, precisions)
        return self.covariance_at(lifted)

    def _parts(self, plain: Covariance, guarded: Covariance | None, residuals: Floats) -> list[Floats]:
        """`residuals` is sets by responses by rows, and so is each part: the effects, g1, and then g2 and the rise."""
        seen = np.where(self.sampled, residuals, 0.0)
        variance = self._on_rows(plain.variances)
        parts = [seen - self._on_rows(plain.unexplained(self._on_grid(seen))), variance]
        if guarded is not None:
            columns = self._on_grid(self.columns[None])
            rest = self._on_rows(plain.unexplained(columns))
            parts.append((positive_inverse(plain.cross_products(columns)) @ rest * rest).sum(axis=1, keepdims=True))
            parts.append(np.maximum(self._on_rows(guarded.variances) - variance, 0))
        return parts

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        eta, around = values[:, : self.p] @ self.columns, next(iter(self.surroundings.values()), None)
        residuals = sample.y - eta
        if sample.theta is not None and around is not None and around.stencil is not None:
            each = [
                self._parts(plain, guarded if terms else None, residuals[None]) for plain, guarded in around.at_points
            ]
            x = self._coordinates(values)
            parts = [around.stencil.between(np.concatenate(part), x) for part in zip(*each, strict=True)]
            parts[1:] = [np.maximum(part, 0) for part in parts[1:]]
        else:
            parameters = rows_of(self._all_four(values[:, self.p :]), len(residuals))
            plain = self.covariance_at(parameters)
            parts = [
                part[:, 0]
                for part in self._parts(plain, self._guarded(parameters, plain) if terms else None, residuals[:, None])
            ]
        return Posterior(
            centre=eta + parts[0] + self.offset, **dict(zip(("variance", "from_beta", "rise"), parts[1:], strict=False))
        )

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        covariance = self.covariance_at(self._all_four(values[None, self.p :]))
        return np.linalg.inv(covariance.cross_products(self._on_grid(self.columns[None]))[0])

    def residuals(self, sample: AreaSample, values: Floats) -> tuple[Floats, Floats]:
        unseen = Covariance(self._all_four(values[None, self.p :]), np.zeros(self.shape), self.lags, self.prior)
        return sample.y[0] - values[: self.p] @ self.columns, self._on_rows(unseen.variances)[0, 0] + self.variances

    def deviance(self, sample: AreaSample, values: Floats) -> float:
        covariance = self.covariance_at(self._all_four(values[None, self.p :]))
        residuals = self._on_grid((self.sampled * (sample.y - values[: self.p] @ self.columns))[None])
        constant = np.log(2 * np.pi * self.variances[self.sampled]).sum()
        return float(covariance.cross_products(residuals)[0, 0, 0] + covariance.log_determinant[0] + constant)
