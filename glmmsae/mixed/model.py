"""A formula bound to its data: the statsmodels model, and the choice of engine."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from glmmsae.engines.choice import engine_for
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.general.engine import likelihood_of
from glmmsae.engines.inputs import Effects, Inputs, Solution, is_singular
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.parameters import Parameters, TermCoordinates
from glmmsae.engines.plain_engine import PlainEngine
from glmmsae.engines.response import Response, response_of
from glmmsae.engines.transform_search import estimate_unknown, require_intercept
from glmmsae.engines.weighted_fit import WeightedFit
from glmmsae.errors import GlmmsaeWarning, InputError, listing, muted
from glmmsae.families.catalogue import family_from
from glmmsae.families.family import Family
from glmmsae.formula.design import Design, build_design
from glmmsae.formula.terms import Formula, read_formula
from glmmsae.formula.values import Factor, Value
from glmmsae.io.labels import is_literal, taken_literally
from glmmsae.mixed.checks import check_structure, check_transform_domain
from glmmsae.mixed.clusters import missing_cluster_bar
from glmmsae.mixed.response import read_response, refuse_constant
from glmmsae.mixed.sandwich import sandwich
from glmmsae.numerics.differences import central_differences, symmetric
from glmmsae.runtime.arrays import Floats
from glmmsae.storage import stored
from glmmsae.survey.design import Sampling, SurveyDesign, read_sampling, read_weights
from glmmsae.transforms import BoxCox, Transform, filled_in, has_unknown

_DISPERSION_STEP = 1e-5  # relative, for a central difference
_HESSIAN_STEP = 1e-4  # in a coefficient's standard errors, or relative to another parameter
_LEAST_SIZE = 1e-2  # a parameter nearer to zero takes the step of one this large
_EQUAL_WEIGHTS = 1e-12  # survey weights whose relative range is below this differ by rounding alone


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit`, checked."""

    formula: str  # as it was given
    family: Family  # with its link
    method: str  # "reml", "ml" or "adjusted"
    nagq: int  # quadrature nodes; 1 in a linear model
    weights: Any = None  # trials or precisions: a column's name, an expression or an array
    offset: Any = None  # in the same forms
    subset: Any = None  # a condition as text, or a flag for each row
    contrasts: Mapping[str, Any] | None = None  # by factor
    transform: Transform | None = None  # of the response; its power or shift may be still unknown
    design: SurveyDesign | None = None  # how the sample was drawn


class Absent:
    """Hides an inherited method that does not apply."""

    def __get__(self, instance: Any, owner: type) -> Any:
        def refuse(self: Any) -> None:
            raise AttributeError(
                f"This method of statsmodels does not apply to a {owner.__name__}, which is immutable."
            )

        return refuse if instance is None else refuse(instance)


class MixedModel(LikelihoodModel):
    """`loglike`, `score` and `hessian` take the fixed effects, with the other parameters held at their estimates,
    or the full vector: fixed effects, theta, then the dispersion if the family has one."""

    design: Design  # the formula's arrays, with their names
    inputs: Inputs  # the same, as the engines take them
    observed: Response  # on the data's own scale
    response: Response  # after the transform
    solution: Solution  # under survey weights, with the weighted coefficients and effects
    transform: Transform | None  # with any estimated power or shift filled in
    response_replaced: bool  # whether the response came from `refit` or a simulation, and not from the data
    messages: tuple[str, ...] = ()  # doubts about the solution
    warnings: tuple[str, ...] = ()  # all that were given while it was fitted
    steps: pd.DataFrame | None = None  # the path of a stepwise search that chose it
    literal = True  # whether labels were taken literally, as they were in models stored in format 1
    sampling: Sampling | None = None  # the survey's design, for the rows that are used
    added_cluster: str | None = None  # the random term that a declared cluster was given
    weighted: WeightedFit | None = None  # None unless the design has unequal weights
    results_class: ClassVar[Callable[["MixedModel"], Any]]  # what statsmodels' `fit` returns; set where it is defined

    def __init__(self, specification: Specification, frame: pd.DataFrame) -> None:
        # statsmodels' own constructor would copy and inspect the data again, at more cost than a small fit.
        self.specification = specification
        self.family = specification.family
        self.literal = is_literal()
        self.design = self._bound(specification.formula, frame)
        self.observed = self.read(self.design.response)
        self.response_replaced = False
        if specification.design is not None:
            self._take_design(specification.design)
        self.inputs = _inputs_of(self.design, specification)
        self._set_statsmodels_attributes()
        check_structure(self.design, self.inputs, self.observed)
        self.engine = engine_for(self.inputs, self.observed.weights)
        survey_weights = None if self.sampling is None else self.sampling.weights
        if survey_weights is not None and np.ptp(survey_weights) > _EQUAL_WEIGHTS * survey_weights.max():
            self.weighted = WeightedFit(self.inputs, self.observed.weights, survey_weights)

    def _set_statsmodels_attributes(self) -> None:
        design = self.design
        self.exog = design.X
        self.names = pd.Index(design.names, dtype=object)
        self.data = SimpleNamespace(
            xnames=design.names, param_names=design.names, cov_names=design.names, ynames=design.response_name
        )
        self.k_constant = int(design.formula.fixed.intercept)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("model", state_of(self))

    def __copy__(self) -> "MixedModel":
        """Without this, a copy would be made through the stored form."""
        other = object.__new__(MixedModel)
        other.__dict__.update(vars(self))
        return other

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Release 0.1.0 pickled a model's attributes as they were. It is built again from those that last."""
        self.__dict__.update(attributes)
        rebuilt = model_from(state_of(self))
        self.__dict__.clear()
        self.__dict__.update(vars(rebuilt))

    def _bound(self, formula: str, frame: pd.DataFrame) -> Design:
        """The formula's arrays, without the rows whose survey weight is zero."""
        spec = self.specification
        usable = None
        if spec.design is not None and spec.design.weights is not None:
            usable = read_weights(spec.design.weights, frame, "The design's weights") != 0
        return build_design(
            formula,
            frame,
            weights=spec.weights,
            offset=spec.offset,
            subset=spec.subset,
            contrasts=spec.contrasts,
            usable=usable,
        )

    def _take_design(self, survey: SurveyDesign) -> None:
        """Reads the survey's design, and gives its clusters a random intercept if they lack one."""
        design = self.design
        self.sampling = read_sampling(survey, design.frame, design.rows, self.units)
        if self.sampling.clusters is not None:
            single_units = self.family.has_precisions or self.units.max() <= 1
            self.added_cluster = missing_cluster_bar(design, survey, self.sampling.clusters, single_units)
        if self.added_cluster is not None:
            with muted(GlmmsaeWarning):  # they have just been given
                self.design = self._bound(f"{design.formula.text()} + {self.added_cluster}", design.frame)

    @property
    def own_formula(self) -> Formula:
        """Without the term that a declared cluster added."""
        return read_formula(self.specification.formula, [name for name in self.design.frame if isinstance(name, str)])

    @property
    def success(self) -> str | None:
        """In words, where a binomial response is a factor."""
        response = self.design.response
        if not isinstance(response, Factor) or self.response_replaced:
            return None
        failure, *successes = response.labels
        return f"{self.design.response_name} is {listing(successes)}, not {listing([failure])}"

    @property
    def units(self) -> Floats:
        """How many units each row stands for: its trials times its frequency. A precision is no number of units."""
        return self.family.units(self.observed.weights)

    @property
    def n_levels(self) -> dict[str, int]:
        """Of each grouping factor."""
        return {term.name: len(term.factor.labels) for term in self.design.terms}

    def _require_likelihood(self) -> None:
        if self.weighted is not None:
            raise InputError(
                "A fit with survey weights has no likelihood. Use Wald forms: anova(), drop1(), wald_test() or "
                "confint()."
            )

    @property
    def loglik(self) -> float:
        self._require_likelihood()
        return float(self.solution.loglik)

    def read(self, value: Value) -> Response:
        return read_response(value, self.design.weights, self.family, self.design.response_name)

    def with_response(self, observed: Response) -> "MixedModel":
        """A copy that shares the design and the engine."""
        other = copy.copy(self)
        other.observed = observed
        other.response_replaced = True
        if self.weighted is not None and not np.array_equal(observed.weights, self.observed.weights):
            other.weighted = WeightedFit(self.inputs, observed.weights, self.weighted.weighting.relative)
        return other

    def on_scale(self, transform: Transform | None) -> Response:
        """The observed response after this transform."""
        observed = self.observed
        if transform is None:
            return observed
        return response_of(transform.forward(observed.y), observed.weights, observed.trials, self.family)

    def solve(self, start: Solution | None = None) -> None:
        """Sets `transform` (with any power estimated), `response` (on the model's scale) and `solution`."""
        refuse_constant(self.observed, self.family, self.design.response_name)
        transform = self._estimated_transform()
        response = self.on_scale(transform)
        solution = self.engine.fit(response, start)
        if self.weighted is not None:
            solution = self.weighted.solution(response.y, solution)
        self.adopt(transform, solution)

    def _estimated_transform(self) -> Transform | None:
        """The given transform, with an unknown power or shift at its maximum of the profile likelihood."""
        transform = self.specification.transform
        if transform is None:
            return None
        observed = self.observed
        if getattr(transform, "shift", 0.0) is not None:  # an estimated shift keeps the response in the domain
            check_transform_domain(transform, observed.y, self.design)
        if not (isinstance(transform, BoxCox) and has_unknown(transform)):
            return transform
        require_intercept(self.spans_constant)

        def loglik(batch: Floats) -> Floats:
            (y,) = batch
            return np.array([self.engine.fit(response_of(y, observed.weights, observed.trials, self.family)).loglik])

        (unknown,) = estimate_unknown(transform, observed.y[None], loglik)
        return filled_in(transform, unknown)

    def adopt(self, transform: Transform | None, solution: Solution) -> None:
        """Takes these estimates as its own."""
        self.transform = transform
        self.solution = solution
        self.response = self.on_scale(transform)
        self.endog = self.response.y
        self.__dict__.pop("covariance", None)

    @cached_property
    def covariance(self) -> Floats:
        """Of the coefficients: the design's if there is one, or else the likelihood's."""
        if self.sampling is not None:
            return sandwich(self.inputs, self.response, self.solution, self.sampling)
        return self.engine.covariance(self.response, self.solution)

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def fitted_means(self) -> Floats:
        """Each row's mean at the effects' modes."""
        return self.family.mean(self.inputs.conditional_predictor(self.solution))

    @property
    def sigma(self) -> float:
        """The root of the dispersion if that is a scale, or else 1."""
        return float(np.sqrt(self.solution.dispersion)) if self.family.has_scale else 1.0

    @property
    def singular(self) -> bool:
        return is_singular(self.inputs, self.solution)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, for k parameters of every kind."""
        return -2 * self.loglik + 2 * len(self.estimates)

    @property
    def bic(self) -> float:
        """-2 loglik + k log n. As in lme4, n is the number of rows."""
        return -2 * self.loglik + float(np.log(len(self.response.y))) * len(self.estimates)

    @property
    def spans_constant(self) -> bool:
        """Whether the columns span a constant. Its regression on whitened columns has their means as slopes."""
        X = self.inputs.X @ self.inputs.basis
        return bool(np.allclose(X @ X.mean(axis=0), 1.0))

    @cached_property
    def layout(self) -> Layout:
        return self.engine.layout or Layout(self.inputs.terms)

    @property
    def estimates(self) -> Floats:
        """The full parameter vector."""
        return self.inputs.likelihood_layout.pack(self.inputs.likelihood_parameters(self.solution))

    def _as_vector(self, params: Any) -> Floats:
        """A Series that is labelled by the coefficients is put in their order."""
        if isinstance(params, pd.Series) and set(params.index) == set(self.names):
            params = params[self.names]
        return np.asarray(params, dtype=np.float64)

    def _value_and_gradient(self, params: Any) -> tuple[float, Floats]:
        """Of the log-likelihood, in as many parameters as are given."""
        self._require_likelihood()
        params = self._as_vector(params)
        full = self.estimates
        n_beta = self.inputs.mean.size
        if params.shape not in ((n_beta,), full.shape):
            raise InputError(
                f"params needs {n_beta} fixed effects, or all {len(full)} parameters; got shape {params.shape}."
            )
        full[: len(params)] = params
        blocks = self.inputs.likelihood_layout
        point = blocks.unpack(full)
        if point.dispersion is None:
            point = replace(point, dispersion=self.solution.dispersion)
        value, slopes = self._mixed_loglik(point) if self.inputs.terms else self._plain_loglik(point)
        return value, blocks.pack(slopes)[: len(params)]

    def _plain_loglik(self, point: Parameters) -> tuple[float, Parameters]:
        """Without random terms: the log-likelihood and its gradient."""
        loglik = partial(PlainEngine(self.inputs, self.response.weights).loglik, self.response, point.beta)
        value, by_beta = loglik(point.dispersion)
        above, _ = loglik(point.dispersion * (1 + _DISPERSION_STEP))
        below, _ = loglik(point.dispersion * (1 - _DISPERSION_STEP))
        by_dispersion = (above - below) / (2 * _DISPERSION_STEP * point.dispersion)
        return value, Parameters(beta=by_beta, terms=[], dispersion=by_dispersion)

    def _mixed_loglik(self, point: Parameters) -> tuple[float, Parameters]:
        """With random terms: the log-likelihood and its gradient, each of which is minus half of the deviance's."""
        terms = TermCoordinates(self.inputs.covariances, [np.eye(term.width) for term in self.inputs.terms])
        likelihood = likelihood_of(self.inputs, self.layout, self.response)
        found = likelihood.evaluate(point.beta, terms.factors(point.terms), point.dispersion)
        if found is None:
            raise InputError("The likelihood is undefined at these parameters.")
        slopes = Parameters(
            beta=-found.by_beta / 2,
            terms=[-slope / 2 for slope in terms.slopes(point.terms, found.by_factors)],
            dispersion=-found.by_log_dispersion / point.dispersion / 2,
        )
        return -found.deviance / 2, slopes

    def loglike(self, params: Any) -> float:
        return float(self._value_and_gradient(params)[0])

    def score(self, params: Any) -> Floats:
        return self._value_and_gradient(params)[1]

    def hessian(self, params: Any) -> Floats:
        """Central differences of the exact score."""
        params = self._as_vector(params)
        sizes = np.maximum(np.abs(params), _LEAST_SIZE)
        sizes[: self.inputs.mean.size] = self.standard_errors
        return symmetric(central_differences(self.score, params, _HESSIAN_STEP * sizes))

    # statsmodels' base class has these only as stubs.
    information = predict = from_formula = Absent()

    def fit(self, *_: Any, **__: Any) -> Any:
        return MixedModel.results_class(self)


def _inputs_of(design: Design, specification: Specification) -> Inputs:
    terms = [Effects(codes=term.factor.codes, n_levels=len(term.factor.labels), Z=term.Z) for term in design.terms]
    return Inputs(
        mean=LinearPredictor(X=design.X, offset=design.offset),
        terms=tuple(terms),
        family=specification.family,
        method=specification.method,
        nagq=specification.nagq,
    )


def state_of(model: MixedModel) -> dict[str, Any]:
    """The stored form of a model: its call, data and estimates, free of this package's private classes."""
    call = {field.name: getattr(model.specification, field.name) for field in fields(Specification)}
    call["family"] = model.family.stored()
    if call["design"] is not None:
        call["design"] = dict(vars(call["design"]))
    return {
        "call": call,
        "data": model.design.frame,
        "response": asdict(model.observed) if model.response_replaced else None,
        "transform": model.transform,
        "solution": asdict(model.solution),
        "messages": model.messages,
        "warnings": model.warnings,
        "steps": model.steps,
        "literal": model.literal,
    }


def model_from(state: dict[str, Any]) -> MixedModel:
    """The inverse of `state_of`. The formula is bound to the data again, and nothing is fitted."""
    call = dict(state["call"])
    call["family"] = family_from(**call["family"])
    if call.get("design") is not None:
        call["design"] = SurveyDesign(**call["design"])
    specification = Specification(**call)
    # The warnings were given when the model was fitted.
    with muted(GlmmsaeWarning), taken_literally(state.get("literal", True)):
        model = MixedModel(specification, state["data"])
    if state["response"] is not None:
        model = model.with_response(Response(**state["response"]))
    model.adopt(state["transform"], Solution(**state["solution"]))
    model.messages = state["messages"]
    model.warnings = state.get("warnings", ())
    model.steps = state.get("steps")
    return model
