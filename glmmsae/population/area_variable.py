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

_EXAMPLES = 3  # of the population's labels, in a message


@dataclass(frozen=True)
class AreaVariable:
    """What names the areas."""

    name: str  # as messages have it
    nodes: tuple[Node, ...]  # its variables: several for a grouping such as a:b
    term: RandomTerm | None  # the random term that it is the grouping of
    in_sample: bool = True  # false if only the census has it

    def read(self, data: NewData) -> Factor:
        """Each row's area."""
        if self.term is not None and len(self.nodes) > 1:
            factor, _ = data.groups(self.term)
        else:
            factor = data.evaluator.factor(self.nodes[0])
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
    """From `area=`. By default it is the model's one grouping factor, apart from a design's clusters."""
    design = model.design
    terms = dict.fromkeys(term.name for term in design.terms)
    if len(terms) > 1:
        cluster = cluster_term(design, model.specification.design)
        if cluster is not None:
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
    design = model.design
    declared = cluster_term(design, model.specification.design)
    coarser = _area_groupings(model, area)
    within = []
    for t, (term, own) in enumerate(zip(design.terms, model.inputs.terms, strict=True)):
        if term.bar.grouping != area.nodes and (term is declared or any(_is_nested(own, other) for other in coarser)):
            within.append(t)
    return tuple(within)


def _area_groupings(model: MixedModel, area: AreaVariable) -> list[Effects]:
    """The sample's rows by area. If the sample does not record its areas, any term may stand for them."""
    if not area.in_sample:
        return list(model.inputs.terms)
    if area.term is not None:
        return [own for term, own in zip(model.design.terms, model.inputs.terms, strict=True) if term is area.term]
    factor = area.of_sample(model.design)
    return [Effects(factor.codes, len(factor.labels), np.empty((0, 0)))]


def _is_nested(inner: Effects, outer: Effects) -> bool:
    return inner.n_levels > outer.n_levels and parent_levels(inner, outer) is not None


def require_listed(sampled: Sequence[Any], listed: Sequence[Any], name: str, where: str) -> Ints:
    """Each sampled area's position among the population's."""
    positions = match_labels(sampled, listed, name)
    if (positions < 0).any():
        absent = [label for label, position in zip(sampled, positions, strict=True) if position < 0]
        raise InputError(
            f"{len(absent)} sampled area(s) are not in {where}: {listing(absent)}. Its labels in {name!r} look like "
            f"{listing(listed[:_EXAMPLES])}. Add the areas, correct the labels, or choose the areas to estimate with "
            "areas=."
        )
    return positions
