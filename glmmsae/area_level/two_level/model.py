"""Any two-level model, from its two distributions (Lahiri, Maiti, Katzoff and Parsons 2007)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from glmmsae.area_level.labels import area_labels
from glmmsae.area_level.two_level import best_predictor
from glmmsae.area_level.two_level.best_predictor import Posterior
from glmmsae.arguments import Column, Data
from glmmsae.errors import InputError, SingularFitWarning, listing, require_choice, require_integer, warn
from glmmsae.formula.values import numbers_of
from glmmsae.io.frames import as_frame
from glmmsae.report.text import Summary, frame_table
from glmmsae.runtime.arrays import Floats, floats
from glmmsae.runtime.random_streams import stream, uniforms
from glmmsae.storage import stored

Columns = Mapping[str, Any]  # one array per column of the data, with an entry per area

_FEWEST_DRAWS = 100  # fewer leave a kernel next to nothing to weight
_MOST_DRAWS = 1_000_000  # of each area, and all are held at once
_KERNEL_STREAM = 3  # apart from the replicates' streams
_BOUND_MARGIN = 1e-8  # the search stays this far inside, since scipy's distributions refuse a scale of exactly zero
_IMPOSSIBLE = 1e100  # stands in for an infinite objective, at which L-BFGS-B would stop
_TOLERANCE = 1e-12  # of the objective's relative change: near rounding
OUT_OF_ITERATIONS = 1  # the status of L-BFGS-B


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
        require_integer("kernel_draws", self.kernel_draws, _FEWEST_DRAWS, _MOST_DRAWS)
        if not callable(self.sampling) or not callable(self.linking):
            raise InputError("sampling and linking must be functions that return a distribution.")
        if not callable(self.estimator) and (self.estimator != "ml" or self.start is None):
            raise InputError("estimator must be a function of (y, data), or 'ml' together with start=.")

    def fit(self, y: Column, data: Data, area: str | None = None) -> "TwoLevelResults":
        """`y` is a column's name or an array. A missing value marks an unsampled area."""
        frame = as_frame(data)
        labels = area_labels(frame, area)
        values = numbers_of(y, frame, "y")
        columns = {name: column.to_numpy() for name, column in frame.items()}
        sampled = ~np.isnan(values)
        if sampled.sum() < 2 or np.isinf(values).any():
            raise InputError("y needs finite values in at least two areas.")
        parameters = self.estimate(values[sampled], subset(columns, sampled))
        self._check_estimates(parameters)
        return TwoLevelResults(model=self, y=values, data=columns, labels=labels, area=area, parameters=parameters)

    def _check_estimates(self, parameters: Floats) -> None:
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

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("two_level_model", dict(vars(self)))

    def on_boundary(self, parameters: Floats) -> Any:
        """For one vector of parameters, or for each row."""
        bounds = np.asarray(-np.inf if self.lower_bounds is None else self.lower_bounds)
        return (parameters <= bounds + 2 * _BOUND_MARGIN).any(axis=-1)

    def estimate(self, y: Floats, data: Columns) -> Floats:
        """The parameters, from sampled areas alone. They are missing if the search failed."""
        if callable(self.estimator):
            return floats(np.atleast_1d(self.estimator(y, data)))
        return self._maximum_likelihood(y, data)

    def _maximum_likelihood(self, y: Floats, data: Columns) -> Floats:
        start = floats(self.start)
        if not self.uses_quadrature(start, data):
            raise InputError("estimator='ml' needs densities. For a model that can only be simulated, give a function.")

        def objective(parameters: Floats) -> float:
            value = -np.sum(self.by_quadrature(y, parameters, data).log_marginal)
            return float(value) if np.isfinite(value) else _IMPOSSIBLE

        bounds = None if self.lower_bounds is None else [(low + _BOUND_MARGIN, None) for low in self.lower_bounds]
        found = optimize.minimize(objective, start, method="L-BFGS-B", bounds=bounds, options={"ftol": _TOLERANCE})
        if found.fun < _IMPOSSIBLE and found.status != OUT_OF_ITERATIONS:
            return found.x
        return np.full(len(start), np.nan)

    def values_of(self, theta: Floats) -> Floats:
        """The target."""
        return theta if self.target is None else np.asarray(self.target(theta), dtype=np.float64)

    def uses_quadrature(self, parameters: Floats, data: Columns) -> bool:
        """Whether the rule allows it, and the distributions have the methods that it needs."""
        n_areas = len(next(iter(data.values())))
        linking = self.linking(parameters, data)
        sampling = self.sampling(draw(linking, stream(0), (n_areas,)), data)
        has_density = hasattr(sampling, "logpdf") or hasattr(sampling, "logpmf")
        possible = has_density and hasattr(linking, "ppf")
        if self.rule == "quadrature" and not possible:
            raise InputError(
                "rule='quadrature' needs ppf on the linking distribution, and logpdf or logpmf on the sampling one."
            )
        return possible and self.rule != "kernel"

    def by_quadrature(self, y: Floats, parameters: Floats, data: Columns) -> Posterior:
        """The target's posterior, from the densities. `y` has the areas on its last axis."""
        return best_predictor.by_quadrature(
            y,
            linking=self.linking(parameters, data),
            sampling=lambda theta: self.sampling(theta, data),
            target=self.values_of,
        )

    def by_kernel(self, y: Floats, parameters: Floats, data: Columns) -> Posterior:
        """The target's posterior, from draws alone.

        They use the same random numbers at every call, so the predictor is a fixed function of the parameters.
        """
        shape = (self.kernel_draws, y.shape[-1])
        drawn_theta, drawn_y = self.simulate(parameters, data, stream(0, _KERNEL_STREAM), shape)
        return best_predictor.by_kernel(y, drawn_theta, drawn_y, target=self.values_of)

    def simulate(
        self, parameters: Floats, data: Columns, generator: np.random.Generator, shape: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        """theta and y, each of this shape."""
        theta = draw(self.linking(parameters, data), generator, shape)
        y = draw(self.sampling(theta, data), generator, shape)
        return theta, y


def draw(distribution: Any, generator: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """By inversion where possible, which keeps random numbers common across parameter values."""
    if hasattr(distribution, "ppf"):
        return floats(distribution.ppf(uniforms(generator, shape)))
    if not hasattr(distribution, "rvs"):
        raise InputError(f"A distribution needs ppf or rvs; {type(distribution).__name__} has neither.")
    return floats(distribution.rvs(size=shape, random_state=generator))


def subset(data: Columns, rows: Any) -> Columns:
    """The data of some areas."""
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

    model: TwoLevelModel  # what was fitted
    y: Floats  # each area's response, which is missing where the area is unsampled
    data: Columns  # what the model's functions are given
    labels: pd.Index  # of the areas
    area: str | None  # the column that they came from, or None for the index
    parameters: Floats  # the estimates

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("two_level", dict(vars(self)))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.parameters, index=self.model.names, copy=True)

    def summary(self) -> Summary:
        table = frame_table(self.params.rename("Estimate").rename_axis("").reset_index())
        n_sampled = (~np.isnan(self.y)).sum()
        return Summary([f"Two-level model for {len(self.y)} areas, {n_sampled} of them sampled", "", table])

    def __repr__(self) -> str:
        return f"<TwoLevelResults, {len(self.y)} areas, parameters {self.parameters.round(4).tolist()}>"


def restore(state: dict[str, Any]) -> TwoLevelResults:
    return TwoLevelResults(**state)


def restore_model(state: dict[str, Any]) -> TwoLevelModel:
    return TwoLevelModel(**state)
