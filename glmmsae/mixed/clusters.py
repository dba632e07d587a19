"""The random intercept that a declared cluster gets."""

import numpy as np

from glmmsae.errors import DataWarning, warn
from glmmsae.formula.design import Design, RandomTerm
from glmmsae.formula.syntax import Name, quote_name
from glmmsae.formula.terms import term_label
from glmmsae.formula.values import factor_of
from glmmsae.io.frames import column_of
from glmmsae.runtime.arrays import Ints
from glmmsae.survey.design import SurveyDesign


def _codes(design: Design, name: str) -> Ints:
    return factor_of(column_of(design.frame, name), name).codes[design.rows]


def _spans(codes: Ints, others: Ints) -> Ints:
    """How many levels of the other factor each level meets. The other's code may be -1, for a missing label."""
    others = others + 1
    width = others.max() + 1
    pairs = np.unique(codes * width + others)
    _, counts = np.unique(pairs // width, return_counts=True)
    return counts


def cluster_term(design: Design, survey: SurveyDesign | None) -> RandomTerm | None:
    """The finest term whose grouping names the declared cluster."""
    if survey is None or not survey.cluster:
        return None
    return next((term for term in design.terms if Name(survey.cluster) in term.bar.grouping), None)


def missing_cluster_bar(design: Design, survey: SurveyDesign, clusters: Ints, single_units: bool) -> str | None:
    """The term to add, or None if the formula has it, or the data could not tell it from the units' own variation."""
    assert survey.cluster is not None
    n_clusters = len(np.unique(clusters))
    if any(_is_intercept_of_clusters(term, survey.cluster, clusters, n_clusters) for term in design.terms):
        return None
    if n_clusters < 2 or (single_units and n_clusters == len(clusters)):
        return None
    grouping = [quote_name(survey.cluster)]
    if survey.strata is not None and n_clusters > len(np.unique(_codes(design, survey.cluster))):
        grouping.append(quote_name(survey.strata))  # the labels repeat across strata
    finest = design.terms[0] if design.terms else None
    if finest is not None and _are_numbered_within(finest, clusters, n_clusters):
        warn(
            f"Each label of {survey.cluster!r} occurs in several levels of {finest.name!r}, so the clusters are taken "
            "as numbered within those. Give every cluster its own label for the design's standard errors to be right.",
            DataWarning,
        )
        grouping.append(term_label(finest.bar.grouping))
    return f"(1|{':'.join(grouping)})"


def _is_intercept_of_clusters(term: RandomTerm, name: str, clusters: Ints, n_clusters: int) -> bool:
    """Whether the term has an intercept, and either names the clusters or has the same groups of rows."""
    if not term.bar.effects.intercept:
        return False
    if Name(name) in term.bar.grouping:
        return True
    return len(term.factor.labels) == n_clusters and bool((_spans(clusters, term.factor.codes) == 1).all())


def _are_numbered_within(term: RandomTerm, clusters: Ints, n_clusters: int) -> bool:
    """Whether the labels look like 1, 2, 3 in each area: they are fewer than the areas, and most occur in several."""
    return n_clusters < len(term.factor.labels) and bool(np.median(_spans(clusters, term.factor.codes)) > 1)
