"""What the user knows about each area's covariates."""

import os
from dataclasses import dataclass
from typing import Any

from glmmsae.errors import InputError
from glmmsae.formula.values import as_frame


def _snapshot(population: Any, field: str, where: str) -> None:
    if (value := getattr(population, field)) is not None:
        frame = as_frame(value, where)
        # groupby() leaves the area in the index.
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        object.__setattr__(population, field, frame.reset_index(named) if named else frame)


def _require_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if value not in (True, False):
            raise InputError(f"{name} must be True or False; got {value!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class Census:
    """Every unit of the population, or cells of identical units with their `counts`.

    A path is streamed. With `id` or `excludes_sample`, sampled units keep their observed values. `finite=False`
    targets the model mean, not the population's realised mean.
    """

    frame_or_path: Any
    counts: Any = None
    id: str | None = None
    excludes_sample: bool = False
    finite: bool = True

    def __post_init__(self) -> None:
        _require_flags(excludes_sample=self.excludes_sample, finite=self.finite)
        if self.frame_or_path is None:
            raise InputError("Census needs a frame or a path.")
        if self.is_path and not os.path.exists(self.frame_or_path):
            raise InputError(f"The census file {os.fspath(self.frame_or_path)!r} does not exist.")
        if self.is_path and not isinstance(self.counts, str | None):
            raise InputError("For a census file, counts must be a column's name.")
        if not self.is_path:
            _snapshot(self, "frame_or_path", "The census")

    @property
    def is_path(self) -> bool:
        return isinstance(self.frame_or_path, str | os.PathLike)

    def __repr__(self) -> str:
        source = repr(os.fspath(self.frame_or_path)) if self.is_path else f"<{len(self.frame_or_path):,} rows>"
        counts = repr(self.counts) if isinstance(self.counts, str | None) else "<array>"
        return (
            f"Census({source}, counts={counts}, id={self.id!r}, excludes_sample={self.excludes_sample}, "
            f"finite={self.finite})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class AreaMeans:
    """Each area's true covariate means. With the areas' `size`, sampled units keep their observed values."""

    frame: Any
    size: Any = None

    def __post_init__(self) -> None:
        if self.frame is None:
            raise InputError("AreaMeans needs a frame. Without one, use EstimatedMeans(None, random=True).")
        _snapshot(self, "frame", "The frame of area means")

    def __repr__(self) -> str:
        return (
            f"AreaMeans(<{len(self.frame):,} rows>, "
            f"size={repr(self.size) if isinstance(self.size, str | None) else '<given>'})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedMeans:
    """Covariate means from a second survey of effective size `n`: a column's name or a number.

    With `random=True` the true means vary about a common mean, and `frame` may be None.
    """

    frame: Any
    n: Any = "n"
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
        source = "None" if self.frame is None else f"<{len(self.frame):,} rows>"
        return (
            f"EstimatedMeans({source}, n={repr(self.n) if isinstance(self.n, str | int | float) else '<array>'}, "
            f"random={self.random})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SampleCovariates:
    """The sample's own covariates stand for each area's, with any `extra` rows and the rows' `weights`."""

    extra: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        _snapshot(self, "extra", "The extra rows")
        if self.extra is not None and not isinstance(self.weights, str | None):
            raise InputError(
                "With extra rows, weights must name a column that the sample and the extra rows both have."
            )

    def __repr__(self) -> str:
        extra = "None" if self.extra is None else f"<{len(self.extra):,} rows>"
        return (
            f"SampleCovariates({extra}, "
            f"weights={repr(self.weights) if isinstance(self.weights, str | None) else '<array>'})"
        )
