"""Any two-level model, from its two distributions (Lahiri, Maiti, Katzoff and Parsons 2007)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from glmmsae.area_level.space_time.panel import area_labels
from glmmsae.arguments import Column, Data
from glmmsae.errors import InputError, SingularFitWarning, listing, require_choice, require_integer, warn
from glmmsae.formula.values import numbers_of
from glmmsae.io.frames import as_frame
from glmmsae.report.text import Summary, frame_table
from glmmsae.runtime.arrays import Floats, floats
from glmmsae.runtime.random_streams import stream, uniforms
from glmmsae.storage import stored

Columns = Mapping[str, Any]  # one array per column of the data, with an entry per area

_GRID = np.linspace(-1, 1, 57)
_REACH = 7.0


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    variance: Floats
    log_marginal: Any = None  # by quadrature only


@dataclass(frozen=True)
class TwoLevelModel:
    """Any model in which y depends on an area's theta, and theta on parameters.

    A distribution is a frozen scipy.stats one, or any object with the methods that `rule` needs.

    Parameters
    ----------
    sampling
        ``sampling(theta, data)`` is the distribution of y. `theta` has the areas on its last axis, and `data` maps
        column names to arrays.
    linking
        ``linking(parameters, data)`` is the distribution of theta.
    estimator, start
        ``estimator(y, data)`` returns the parameters; "ml" maximises the likelihood from `start`. Replicates call it
        from several threads, unless ``n_jobs=1``.
    target
        ``target(theta)`` is what is estimated; theta by default.
    lower_bounds, names
        Of the parameters.
    limits, direct
        The target's range, and ``direct(y, data)``, its direct estimate for the table.
    rule, kernel_draws
        "quadrature" needs `ppf` (linking) and `logpdf` or `logpmf` (sampling). "kernel" needs only `rvs`.

    Examples
    --------
    >>> from scipy import stats
    >>> model = gs.TwoLevelModel(
    ...     sampling=lambda theta, data: stats.poisson(theta),
    ...     linking=lambda p, data: stats.gamma(p[0], scale=p[1] / p[0]),
    ...     start=[2.0, 1.0],
    ...     lower_bounds=[0, 0],
    ... )
    >>> model.fit("deaths", {"deaths": [0, 9, 2, 14, 1, 4]}).params.round(1)[1].item()
    5.0
    """

    sampling: Callable[[Floats, Columns], Any]
    linking: Callable[[Floats, Columns], Any]
    estimator: Callable[[Floats, Columns], ArrayLike] | Literal["ml"] = "ml"
    target: Callable[[Floats], Floats] | None = None
    start: Sequence[float] | None = None
    lower_bounds: Sequence[float] | None = None
    names: Sequence[str] | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    direct: Callable[[Floats, Columns], Floats] | None = None
    rule: Literal["auto", "quadrature", "kernel"] = "auto"
    kernel_draws: int = 2000

    def __post_init__(self) -> None:
        require_choice("rule", self.rule, ("auto", "quadrature", "kernel"))
        require_integer("kernel_draws", self.kernel_draws, 100, 1_000_000)
        if not callable(self.sampling) or not callable(self.linking):
            raise InputError("sampling and linking must be functions that return a distribution.")
        if not callable(self.estimator) and (self.estimator != "ml" or self.start is None):
            raise InputError("estimator must be a function of (y, data), or 'ml' together with start=.")

    def fit(self, y: Column, data: Data, area: str | None = None) -> "TwoLevelResults":
        """`y` is a column's name or an array. A missing value marks an unsampled area."""
        frame = as_frame(data)
        labels, values = area_labels(frame, area), numbers_of(y, frame, "y")
        columns = {name: column.to_numpy() for name, column in frame.items()}
        sampled = ~np.isnan(values)
        if sampled.sum() < 2 or np.isinf(values).any():
            raise InputError("y needs finite values in at least two areas.")
        parameters = self.estimate(values[sampled], subset(columns, sampled))
        if not np.isfinite(parameters).all():
            raise InputError(
                f"The estimator gave {listing(parameters.tolist())}. Check the data, start= and lower_bounds=."
            )
        for name, given in (("names", self.names), ("lower_bounds", self.lower_bounds)):
            if given is not None and len(given) != len(parameters):
                raise InputError(f"{name} has {len(given)} entries, but there are {len(parameters)} parameters.")
        if self.on_boundary(parameters):
            warn(
                f"Boundary fit: one of the parameters {listing(parameters.tolist())} is at its lower bound.",
                SingularFitWarning,
            )
        return TwoLevelResults(model=self, y=values, data=columns, labels=labels, area=area, parameters=parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("two_level_model", dict(vars(self)))

    def on_boundary(self, parameters: Floats) -> Any:
        """For one vector of parameters, or for each row."""
        return (parameters <= np.add(-np.inf if self.lower_bounds is None else self.lower_bounds, 2e-8)).any(axis=-1)

    def estimate(self, y: Floats, data: Columns) -> Floats:
        if callable(self.estimator):
            return floats(np.atleast_1d(self.estimator(y, data)))
        start = floats(self.start)
        if not self.uses_quadrature(start, data):
            raise InputError("estimator='ml' needs densities. For a model that can only be simulated, give a function.")

        def objective(parameters: Floats) -> float:
            value = -np.sum(self.by_quadrature(y, parameters, data).log_marginal)
            return float(value) if np.isfinite(value) else 1e100

        # scipy's distributions refuse a scale of exactly zero.
        lower = None if self.lower_bounds is None else [(low + 1e-8, None) for low in self.lower_bounds]
        found = optimize.minimize(objective, start, method="L-BFGS-B", bounds=lower, options={"ftol": 1e-12})
        return found.x if found.fun < 1e100 and found.status != 1 else np.full(len(start), np.nan)

    def values_of(self, theta: Floats) -> Floats:
        return theta if self.target is None else np.asarray(self.target(theta), dtype=np.float64)

    def uses_quadrature(self, parameters: Floats, data: Columns) -> bool:
        m = len(next(iter(data.values())))
        linking = self.linking(parameters, data)
        sampling = self.sampling(draw(linking, stream(0), (m,)), data)
        possible = hasattr(linking, "ppf") and (hasattr(sampling, "logpdf") or hasattr(sampling, "logpmf"))
        if self.rule == "quadrature" and not possible:
            raise InputError(
                "rule='quadrature' needs ppf on the linking distribution, and logpdf or logpmf on the sampling one."
            )
        return possible and self.rule != "kernel"

    def by_quadrature(self, y: Floats, parameters: Floats, data: Columns) -> Posterior:
        """The best predictor (3.4), on a grid of the linking distribution's normal scores that closes in on each
        posterior."""
        linking, missing = self.linking(parameters, data), np.isnan(y)
        centre, reach = np.zeros(y.shape[-1]), np.full(y.shape[-1], _REACH)
        for _ in range(12):
            z = centre + reach * _GRID.reshape(-1, *[1] * y.ndim)
            with np.errstate(all="ignore"):
                theta = linking.ppf(special.ndtr(np.clip(z, -8, 8)))
                sampling = self.sampling(theta, data)
                log_density = sampling.logpmf(y) if hasattr(sampling, "logpmf") else sampling.logpdf(y)
                log_weights = np.where(missing, 0.0, log_density) - z**2 / 2
                peak = log_weights.max(axis=0)
                weights = np.exp(log_weights - peak)
                mass = weights.sum(axis=0)
                weights /= mass
                mean = (weights * z).sum(axis=0)
                sd, step = np.sqrt((weights * (z - mean) ** 2).sum(axis=0)), reach * (_GRID[1] - _GRID[0])
                coarse = (sd < 0.8 * step) | (np.maximum(weights[0], weights[-1]) > 1e-6) & (np.abs(mean - centre) > sd)
                if not coarse.any():
                    break
            centre, reach = np.where(coarse, mean, centre), np.where(coarse, 9 * np.maximum(sd, step / 2), reach)
        with np.errstate(all="ignore"):
            # The target may overflow at nodes that have no weight.
            values = np.where(weights > 0, self.values_of(theta), 0.0)
            return _posterior(weights, values, peak + np.log(mass * step / np.sqrt(2 * np.pi)))

    def by_kernel(self, y: Floats, parameters: Floats, data: Columns) -> Posterior:
        """The kernel rules: (3.6) for continuous data, and (3.7) for whole numbers.

        The draws use the same random numbers at every call, so the predictor is a fixed function of the parameters.
        """
        theta, drawn = self.simulate(parameters, data, stream(0, 3), (self.kernel_draws, y.shape[-1]))
        # A narrow kernel matches whole numbers exactly, and falls back on the nearest when none matches.
        whole = (drawn == np.rint(drawn)).all()
        bandwidth = 0.1 if whole else self.kernel_draws**-0.2 * _noise_scale(theta, drawn)
        values, parts = self.values_of(theta), []
        for row in y.reshape(-1, y.shape[-1]):
            distance = np.nan_to_num((drawn - row) / bandwidth) ** 2 / 2
            weights = np.exp(distance.min(axis=0) - distance)
            parts.append(_posterior(weights / weights.sum(axis=0), values))
        return Posterior(
            np.reshape([part.mean for part in parts], y.shape), np.reshape([part.variance for part in parts], y.shape)
        )

    def simulate(
        self, parameters: Floats, data: Columns, generator: np.random.Generator, shape: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        theta = draw(self.linking(parameters, data), generator, shape)
        return theta, draw(self.sampling(theta, data), generator, shape)


def _noise_scale(theta: Floats, y: Floats) -> Floats:
    """The spread of y at a given theta, from neighbouring draws. It frees the paper's bandwidth of units."""
    steps = np.diff(np.take_along_axis(y, theta.argsort(axis=0), axis=0), axis=0)
    return np.maximum(np.sqrt((steps**2).mean(axis=0) / 2), 1e-150)


def _posterior(weights: Floats, values: Floats, log_marginal: Floats | None = None) -> Posterior:
    mean = (weights * values).sum(axis=0)
    return Posterior(mean, (weights * (values - mean) ** 2).sum(axis=0), log_marginal)


def draw(distribution: Any, generator: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """By inversion where possible, which keeps random numbers common across parameter values."""
    if hasattr(distribution, "ppf"):
        return floats(distribution.ppf(uniforms(generator, shape)))
    if not hasattr(distribution, "rvs"):
        raise InputError(f"A distribution needs ppf or rvs; {type(distribution).__name__} has neither.")
    return floats(distribution.rvs(size=shape, random_state=generator))


def subset(data: Columns, rows: Any) -> Columns:
    return {name: column[rows] for name, column in data.items()}


@dataclass(frozen=True)
class TwoLevelResults:
    """A fitted two-level model, to be given to `small_area`.

    Examples
    --------
    >>> fitted = gs.binomial_logit_normal("n").fit("y", {"y": [1, 9, 4, 15], "n": [20] * 4})
    >>> fitted.params.index.tolist()
    ['(Intercept)', 'variance']
    """

    model: TwoLevelModel
    y: Floats
    data: Columns
    labels: pd.Index
    area: str | None
    parameters: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("two_level", dict(vars(self)))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.parameters, index=self.model.names, copy=True)

    def summary(self) -> Summary:
        table = frame_table(self.params.rename("Estimate").rename_axis("").reset_index())
        return Summary(
            [f"Two-level model for {len(self.y)} areas, {(~np.isnan(self.y)).sum()} of them sampled", "", table]
        )

    def __repr__(self) -> str:
        return f"<TwoLevelResults, {len(self.y)} areas, parameters {self.parameters.round(4).tolist()}>"


def restore(state: dict[str, Any]) -> TwoLevelResults:
    return TwoLevelResults(**state)


def restore_model(state: dict[str, Any]) -> TwoLevelModel:
    return TwoLevelModel(**state)
