"""What the user knows about each area's covariates."""

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmmsae.arguments import Column, Data, FilePath
from glmmsae.errors import InputError
from glmmsae.io.frames import as_frame, is_lazy
from glmmsae.io.grid import Options
from glmmsae.io.reading import checked_options


def _snapshot(population: Any, field: str, where: str) -> None:
    """Puts a pandas frame in the place of the table that a frozen source was given."""
    value = getattr(population, field)
    if value is None:
        return
    frame = as_frame(value, where)
    # groupby() leaves the area in the index.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    object.__setattr__(population, field, frame.reset_index(named) if named else frame)


def _rows_text(frame: Any) -> str:
    return "None" if frame is None else f"<{len(frame):,} rows>"


def _column_text(column: Any, otherwise: str = "<array>") -> str:
    """A column's name as it was given, but not its values."""
    return repr(column) if isinstance(column, str | None) else otherwise


def _require_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if value not in (True, False):
            raise InputError(f"{name} must be True or False; got {value!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class Census:
    """Every unit of the population, or cells of identical units.

    Parameters
    ----------
    frame_or_path
        The area and the covariates, under the survey's names. A path is streamed.
    counts
        The number of units in each row.
    id
        The column that identifies sampled units in both tables. They then keep their observed values, and a fully
        observed area has no error. Unlinked, every unit is predicted.
    excludes_sample
        The census lists the unsampled units only. Sampled units keep their values, as with `id`.
    finite
        True targets the population's realised value, so the MSE includes the units' own variation. False targets the
        model mean, and predicts sampled units too.
    weights
        What each unit counts for, such as a household's size. Unlike `counts`, the unit still has one value.
        A function given as an indicator then needs a parameter named ``weights``.
    cluster_size
        Units per cluster, where the census lacks the model's cluster column. It sets the clusters' share of the
        error. By default it is the sample's, which is too small if clusters were subsampled.
    encoding, delimiter, decimal, sheet
        For a file, as in `read_table`.

    Examples
    --------
    >>> gs.Census(gs.datasets.california_population(), id="school").finite
    True
    """

    frame_or_path: Data | FilePath
    counts: Column | None = None
    id: str | None = None
    excludes_sample: bool = False
    finite: bool = True
    weights: Column | None = None
    cluster_size: float | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        size = self.cluster_size
        if size is not None and not (isinstance(size, numbers.Real) and 1 <= size < math.inf):
            raise InputError(f"cluster_size must be a number of units, at least 1; got {size!r}.")
        _require_flags(excludes_sample=self.excludes_sample, finite=self.finite)
        if self.frame_or_path is None:
            raise InputError("Census needs a frame or a path.")
        if self.is_path and not os.path.exists(self.frame_or_path):
            raise InputError(f"The census file {os.fspath(self.frame_or_path)!r} does not exist.")
        if self.is_path and not (isinstance(self.counts, str | None) and isinstance(self.weights, str | None)):
            raise InputError("For a census file, counts and weights must be columns' names.")
        if self.is_path:
            checked_options(self.frame_or_path, self.reading)
        elif self._file_options:
            raise InputError(f"{next(iter(self._file_options))}= is for a census that is given as a file.")
        elif not is_lazy(self.frame_or_path):
            _snapshot(self, "frame_or_path", "The census")

    @property
    def _file_options(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("encoding", "delimiter", "decimal", "sheet")}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def reading(self) -> Options:
        return Options(is_census=True, **self._file_options)

    @property
    def is_path(self) -> bool:
        return isinstance(self.frame_or_path, str | os.PathLike)

    @property
    def frame(self) -> pd.DataFrame:
        return self.frame_or_path

    def __repr__(self) -> str:
        if self.is_path:
            source = repr(os.fspath(self.frame_or_path))
        elif is_lazy(self.frame):
            source = "<lazy frame>"
        else:
            source = _rows_text(self.frame)
        added = {"weights": self.weights, "cluster_size": self.cluster_size} | self._file_options
        more = "".join(
            f", {name}={repr(value) if np.isscalar(value) else '<array>'}"
            for name, value in added.items()
            if value is not None
        )
        counts = _column_text(self.counts)
        return (
            f"Census({source}, counts={counts}, id={self.id!r}, excludes_sample={self.excludes_sample}, "
            f"finite={self.finite}{more})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class AreaMeans:
    """Each area's true covariate means.

    Under a nonlinear link the covariates must be normal within an area, or constant there. A linear model also takes
    factors and nonlinear terms, as a column named after the coefficient, such as ``stypeH``.

    Parameters
    ----------
    frame
        One row per area.
    size
        Each area's number of units. With it, sampled units keep their observed values.

    Examples
    --------
    >>> means = gs.datasets.california_population().groupby("county")[["meals"]].mean()
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    >>> len(gs.small_area(model, gs.AreaMeans(means)).table)
    57
    """

    frame: Data
    size: Column | float | None = None

    def __post_init__(self) -> None:
        if self.frame is None:
            raise InputError("AreaMeans needs a frame. Without one, use EstimatedMeans(None, random=True).")
        _snapshot(self, "frame", "The frame of area means")

    def __repr__(self) -> str:
        return f"AreaMeans({_rows_text(self.frame)}, size={_column_text(self.size, '<given>')})"


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedMeans:
    """Covariate means from a second survey.

    Parameters
    ----------
    frame
        As in `AreaMeans`. With `random` it may be None, for the sample alone.
    n
        The second survey's effective size in each area.
    random
        The true means vary about a common mean.

    Examples
    --------
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    >>> len(gs.small_area(model, gs.EstimatedMeans(None, random=True)).table)
    38
    """

    frame: Data | None
    n: Column | float = "n"
    random: bool = False

    def __post_init__(self) -> None:
        _require_flags(random=self.random)
        if self.frame is None and not self.random:
            raise InputError(
                "EstimatedMeans(None) needs random=True. "
                "To use the sample's covariates as they are, use SampleCovariates()."
            )
        _snapshot(self, "frame", "The frame of estimated means")

    def __repr__(self) -> str:
        n = repr(self.n) if isinstance(self.n, str | int | float) else "<array>"
        return f"EstimatedMeans({_rows_text(self.frame)}, n={n}, random={self.random})"


@dataclass(frozen=True, eq=False, repr=False)
class SampleCovariates:
    """The sample's own covariates stand for each area's.

    Parameters
    ----------
    extra
        More rows of covariates, without a response.
    weights
        Each row's share of its area. With `extra`, a column that both tables have.

    Examples
    --------
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    >>> len(gs.small_area(model, gs.SampleCovariates(weights="weight")).table)
    38
    """

    extra: Data | None = None
    weights: Column | None = None

    def __post_init__(self) -> None:
        _snapshot(self, "extra", "The extra rows")
        if self.extra is not None and not isinstance(self.weights, str | None):
            raise InputError(
                "With extra rows, weights must name a column that the sample and the extra rows both have."
            )

    def __repr__(self) -> str:
        return f"SampleCovariates({_rows_text(self.extra)}, weights={_column_text(self.weights)})"
