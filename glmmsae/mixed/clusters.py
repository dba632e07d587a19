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
    """How many levels of the other factor each level meets."""
    width = others.max() + 2
    return np.unique(np.unique(codes * width + others + 1) // width, return_counts=True)[1]


def cluster_term(design: Design, survey: SurveyDesign | None) -> RandomTerm | None:
    """The finest term whose grouping names the declared cluster."""
    cluster = survey and survey.cluster
    return next((term for term in design.terms if cluster and Name(cluster) in term.bar.grouping), None)


def missing_cluster_bar(design: Design, survey: SurveyDesign, clusters: Ints, single_units: bool) -> str | None:
    """The term to add, or None if the formula has it, or the data could not tell it from the units' own variation."""
    assert survey.cluster is not None
    count, names = len(np.unique(clusters)), [survey.cluster]
    intercepts = [term for term in design.terms if term.bar.effects.intercept]
    same = [
        term for term in intercepts if len(term.factor.labels) == count == _spans(clusters, term.factor.codes).sum()
    ]
    if same or any(Name(survey.cluster) in term.bar.grouping for term in intercepts):
        return None
    if count < 2 or (single_units and count == len(clusters)):
        return None
    if survey.strata is not None and count > len(np.unique(_codes(design, survey.cluster))):
        names.append(survey.strata)
    widest = design.terms[0] if design.terms else None
    if widest and count < len(widest.factor.labels) and np.median(_spans(clusters, widest.factor.codes)) > 1:
        warn(
            f"Each label of {survey.cluster!r} occurs in several levels of {widest.name!r}, so the clusters are taken "
            "as numbered within those. Give every cluster its own label for the design's standard errors to be right.",
            DataWarning,
        )
        return f"(1|{':'.join([*map(quote_name, names), term_label(widest.bar.grouping)])})"
    return f"(1|{':'.join(map(quote_name, names))})"
