"""What `small_area` refuses, or warns of, in a request for a unit-level model."""

import numpy as np
import pandas as pd

from glmmsae.errors import ConvergenceWarning, DataWarning, DroppedRowsWarning, InputError, listing, warn
from glmmsae.formula.design import NewData
from glmmsae.formula.syntax import Name
from glmmsae.indicators import Custom, Headcount, Mean, Rate, Total
from glmmsae.io.labels import match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.results import MixedResults
from glmmsae.population.area_variable import AreaVariable
from glmmsae.population.sample import SortedSample
from glmmsae.population.sources import Census
from glmmsae.population.units import Population
from glmmsae.uncertainty.request import Request

_LARGE_SHARE_SAMPLED = 0.15  # past it, predicting the sampled units too overstates the MSE noticeably
_FAR_OUTSIDE = 0.5  # of the response's range: a poverty line so far past either end is probably in other units
_LEAST_POSITIVE = 1e-300  # keeps a log or a ratio finite


def check_request(results: MixedResults, request: Request) -> None:
    """Before the population is read."""
    model = results.model
    if request.predictor == "ratio":
        raise InputError("predictor='ratio' is for transformed Fay-Herriot models. Use 'mmse' or 'plugin'.")
    _check_indicators(model, request)
    if request.survey_weights is not None and model.sampling is not None and model.sampling.weights is not None:
        raise InputError("The fit's design has weights, which the direct estimates use too. Leave survey_weights out.")
    if request.variance_floor and not model.design.terms:
        raise InputError("variance_floor needs a model with a random term.")
    if not results.converged:
        warn(f"These estimates rest on a fit that did not converge. {' '.join(results.messages)}", ConvergenceWarning)
    if not model.design.terms:
        warn(
            "The model has no random term, so the MSE assumes that the covariates explain every difference between "
            "areas.",
            DataWarning,
        )
    for item in request.indicators:
        if isinstance(item, Headcount):
            _check_line(model, item.line)


def _check_indicators(model: MixedModel, request: Request) -> None:
    family = model.family
    indicators = request.indicators
    others = [item.name for item in indicators if not isinstance(item, Mean | Total | Rate)]
    if others and not family.is_linear:
        raise InputError(
            f"The indicator {listing(others)} needs a Gaussian model. A {family.name} model gives 'mean' and 'total'."
        )
    if Rate() in indicators and not (family.has_trials or family.has_exposure):
        raise InputError("A rate needs a binomial model, or a count model with the log link. Use 'mean'.")
    if isinstance(request.population, Census) and request.population.weights is not None:
        for item in indicators:
            if isinstance(item, Custom) and not item.takes_weights:
                raise InputError(f"With Census(weights=), the indicator {item.name!r} needs a parameter named weights.")


def _check_line(model: MixedModel, given: float | str) -> None:
    """A column of lines is judged by its median in the sample, if the sample has it."""
    design = model.design
    y = model.observed.y
    if isinstance(given, str) and given not in design.frame:
        return
    line = pd.to_numeric(design.frame[given], errors="coerce").median() if isinstance(given, str) else given
    is_computed = not isinstance(design.formula.response, Name)
    compared = np.array([y.min(), y.max(), line])
    if y.min() > 0 and not is_computed:
        compared = np.log(np.maximum(compared, _LEAST_POSITIVE))  # amounts are skewed, and wrong units are a factor
    low, high, place = compared
    margin = _FAR_OUTSIDE * (high - low)
    if low - margin < place < high + margin:
        return
    remedy = "Check its units."
    if is_computed:
        remedy = "Fit the response itself with transform=, or put the line on its scale."
    warn(
        f"The poverty line {line:g} is far outside {design.response_name!r}, which runs from {y.min():g} to "
        f"{y.max():g}. {remedy}",
        DataWarning,
    )


def name_lost_areas(model: MixedModel, area: AreaVariable, population: Population) -> None:
    """Areas whose rows were all dropped from the fit, and which the population does not list."""
    design = model.design
    if len(design.rows) == len(design.frame) or model.specification.subset is not None or not area.in_sample:
        return
    given = NewData(design, design.frame, "the data").evaluator.grouping(area.nodes).take(slice(None)).labels
    positions = match_labels(given, population.labels, area.name)
    lost = [label for label, position in zip(given, positions, strict=True) if position < 0]
    if lost:
        warn(
            f"The area(s) {listing(lost)} have no complete row and are not in the population, so they get no estimate.",
            DroppedRowsWarning,
        )


def warn_if_unlinked(population: Population, survey: SortedSample) -> None:
    """With an exposure, the rows of the two tables need not be of one size, so the sampled share is not known."""
    if population.linked or not population.finite or survey.exposure is not None:
        return
    shown = population.is_shown
    share = survey.units[shown].sum() / max(population.counts[shown].sum(), _LEAST_POSITIVE)
    if _LARGE_SHARE_SAMPLED < share <= 1:
        warn(
            f"The sample is {share:.0%} of the census, but is not linked to it, so the MSEs are too large. Give "
            "Census(id=), or excludes_sample=True if the census leaves the sample out.",
            DataWarning,
        )
