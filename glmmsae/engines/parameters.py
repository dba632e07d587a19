"""A unit-level model's parameters by name, and their places in a vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmmsae.engines.covariances import Covariance
from glmmsae.numerics.blocks import SCALAR, Blocks
from glmmsae.numerics.linear_algebra import lower_root
from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True, kw_only=True, slots=True)
class Parameters:
    """Of one fit, or of a batch along a first axis. A gradient has the same form.

    The scale is its maker's. A unit-level problem holds each term's `Covariance.estimates` and the dispersion itself;
    a search holds whitened coefficients, each term's theta and the log dispersion.
    """

    beta: Floats  # the mean's coefficients: (..., p)
    terms: Sequence[Floats]  # each random term's parameters: (..., their number)
    dispersion: Any = None  # (...), or None where there is none
    unknown: Any = None  # the transform's estimated power or shift: (...), or None

    def __len__(self) -> int:
        """The number of fits in a batch."""
        return len(self.beta)

    def take(self, fits: Any) -> "Parameters":
        """Some fits of a batch; for an integer, that fit by itself."""
        return Parameters(
            beta=self.beta[fits],
            terms=[term[fits] for term in self.terms],
            dispersion=None if self.dispersion is None else self.dispersion[fits],
            unknown=None if self.unknown is None else self.unknown[fits],
        )

    @property
    def all_equal(self) -> bool:
        """Whether a batch repeats one fit."""
        parts = (self.beta, *self.terms, self.dispersion, self.unknown)
        return all((part == part[0]).all() for part in parts if part is not None)

    @property
    def area_variance(self) -> Floats:
        """In a unit-level problem whose only term is the areas' intercept: (...)."""
        (only_term,) = self.terms
        return only_term.squeeze(axis=-1)


class ParameterLayout:
    """The order in a vector is: the coefficients, each term's parameters, the dispersion, the transform's unknown."""

    def __init__(
        self, *, n_beta: int, covariances: Sequence[Covariance], has_dispersion: bool, has_unknown: bool = False
    ) -> None:
        self.has_dispersion = has_dispersion
        self.has_unknown = has_unknown
        term_sizes = {f"term {t}": covariance.size for t, covariance in enumerate(covariances)}
        sizes: dict[str, int | None] = {"beta": n_beta, **term_sizes}
        if has_dispersion:
            sizes["dispersion"] = SCALAR
        if has_unknown:
            sizes["unknown"] = SCALAR
        self._term_names = tuple(term_sizes)
        self._blocks = Blocks(sizes)
        self.size = self._blocks.size

    def unpack(self, vectors: Floats) -> Parameters:
        """Views of a vector, or of a batch of them."""
        part = self._blocks.part
        return Parameters(
            beta=part(vectors, "beta"),
            terms=[part(vectors, name) for name in self._term_names],
            dispersion=part(vectors, "dispersion") if self.has_dispersion else None,
            unknown=part(vectors, "unknown") if self.has_unknown else None,
        )

    def pack(self, parameters: Parameters) -> Floats:
        """The coefficients set the batch's size. A dispersion or an unknown that has no place here is left out."""
        parts = dict(zip(self._term_names, parameters.terms, strict=True))
        parts.update(beta=parameters.beta, dispersion=parameters.dispersion, unknown=parameters.unknown)
        return self._blocks.pack(parts, batch=parameters.beta.shape[:-1])

    @cached_property
    def positions(self) -> Parameters:
        """Each parameter's index in the vector."""
        return self.unpack(np.arange(self.size))


class TermCoordinates:
    """The terms' parameters in a search: a term's covariance factor is B F(theta), with a basis B of its own."""

    def __init__(self, covariances: Sequence[Covariance], bases: Sequence[Floats]) -> None:
        self.covariances = covariances
        self.bases = bases

    def factors(self, thetas: Sequence[Floats]) -> list[Floats]:
        return [
            basis @ covariance.factor(theta)
            for covariance, basis, theta in zip(self.covariances, self.bases, thetas, strict=True)
        ]

    def thetas(self, factors: Sequence[Floats]) -> list[Floats]:
        """Those that give the same covariances as `factors`."""
        return [
            covariance.theta(lower_root(np.linalg.solve(basis, factor)))
            for covariance, basis, factor in zip(self.covariances, self.bases, factors, strict=True)
        ]

    def slopes(self, thetas: Sequence[Floats], by_factors: Sequence[Floats]) -> list[Floats]:
        """The chain rule: a gradient G in the entries of B F is B'G in those of F."""
        return [
            covariance.slope(theta, basis.T @ by_factor)
            for covariance, basis, theta, by_factor in zip(
                self.covariances, self.bases, thetas, by_factors, strict=True
            )
        ]

    def scaled(self, multiple: float) -> "TermCoordinates":
        return TermCoordinates(self.covariances, [multiple * basis for basis in self.bases])
