"""The areas: which variable names them, in what order they come, and how the sample's match the population's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.engines.general.blocks import parent_levels
from glmmsae.engines.inputs import Effects
from glmmsae.errors import InputError, listing
from glmmsae.formula.design import Design, NewData, RandomTerm
from glmmsae.formula.syntax import Name, Node
from glmmsae.formula.values import Factor
from glmmsae.io.frames import column_of
from glmmsae.io.labels import match_labels
from glmmsae.mixed.clusters import cluster_term
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.arrays import Ints


@dataclass(frozen=True)
class AreaVariable:
    name: str
    nodes: tuple[Node, ...]
    term: RandomTerm | None  # the random term that it is the grouping of
    in_sample: bool = True

    def read(self, data: NewData) -> Factor:
        crossed = self.term is not None and len(self.nodes) > 1
        factor = data.groups(self.term)[0] if self.term and crossed else data.evaluator.factor(self.nodes[0])
        if (factor.codes < 0).any():
            raise InputError(
                f"The area {self.name!r} is missing in {(factor.codes < 0).sum():,} row(s) of {data.where}."
            )
        return factor.take(slice(None))

    def of_sample(self, design: Design) -> Factor:
        if self.term is not None:
            return self.term.factor
        return self.read(NewData(design, design.frame.iloc[design.rows], "the sample"))


def area_variable(model: MixedModel, area: Any, census_may_have_it: bool) -> AreaVariable:
    design = model.design
    terms = dict.fromkeys(term.name for term in design.terms)
    if len(terms) > 1 and (cluster := cluster_term(design, model.specification.design)):
        del terms[cluster.name]
    if area is None and (len(terms) != 1 or (model.added_cluster and len(design.terms) == 1)):
        has = f"the grouping factors {listing(terms)}" if terms else "no grouping factor"
        raise InputError(f"The model has {has}. Say with area= which column names the areas.")
    name = next(iter(terms)) if area is None else area
    for term in design.terms:
        if isinstance(name, str) and (term.name == name or term.bar.grouping == (Name(name),)):
            return AreaVariable(name, term.bar.grouping, term)
    if census_may_have_it and isinstance(name, str) and name not in design.frame:
        return AreaVariable(name, (Name(name),), None, in_sample=False)
    column_of(design.frame, name)
    return AreaVariable(name, (Name(name),), None)


def clusters_within(model: MixedModel, area: AreaVariable) -> tuple[int, ...]:
    """The random terms whose levels are parts of an area: a declared cluster, and any nested in a coarser factor."""
    design, terms = model.design, model.inputs.terms
    declared = cluster_term(design, model.specification.design)
    outer = [own for term, own in zip(design.terms, terms, strict=True) if term is area.term or not area.in_sample]
    if area.in_sample and area.term is None:
        factor = area.of_sample(design)
        outer = [Effects(factor.codes, len(factor.labels), np.empty((0, 0)))]
    return tuple(
        t
        for t, (term, own) in enumerate(zip(design.terms, terms, strict=True))
        if term.bar.grouping != area.nodes
        and (
            term is declared
            or any(own.n_levels > other.n_levels and parent_levels(own, other) is not None for other in outer)
        )
    )


def require_listed(sampled: Sequence[Any], listed: Sequence[Any], name: str, where: str) -> Ints:
    """Each sampled area's position among the population's."""
    positions = match_labels(sampled, listed, name)
    if (positions < 0).any():
        absent = [label for label, position in zip(sampled, positions, strict=True) if position < 0]
        raise InputError(
            f"{len(absent)} sampled area(s) are not in {where}: {listing(absent)}. Its labels in {name!r} look like "
            f"{listing(listed[:3])}. Add the areas, correct the labels, or choose the areas to estimate with areas=."
        )
    return positions
