"""statsmodels' tests and predictions, made right for a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from glmmsae.errors import InputError, require_choice
from glmmsae.formula.constraints import read_constraints
from glmmsae.formula.design import Design
from glmmsae.formula.matrix import Coding
from glmmsae.formula.terms import term_label
from glmmsae.mixed.inference.comparison import wald_intervals
from glmmsae.mixed.inference.satterthwaite import freedom_of
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.tails import finite_freedom
from glmmsae.runtime.arrays import Floats


def with_arrays(model: MixedModel, freedom: Any = np.inf) -> LikelihoodModelResults:
    """statsmodels' tests expect arrays, not Series."""
    plain = LikelihoodModelResults(model, model.solution.beta.copy(), model.covariance.copy())
    plain.df_resid = finite_freedom(freedom)
    return plain


def in_order(model: MixedModel, given: Any) -> Any:
    """A Series or frame that is labelled by coefficient, in the model's order."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    labels = given.index if isinstance(given, pd.Series) else given.columns
    if labels.dtype.kind in "iu":  # positions, not names
        return given
    if not labels.is_unique or not labels.isin(model.names).all():
        raise InputError(f"The labels {list(labels)} are not the coefficients' names, {list(model.names)}.")
    return given.T.reindex(model.names, fill_value=0).T.to_numpy(np.float64)


def _hypothesis(model: MixedModel, given: Any) -> tuple[Floats, Floats]:
    """L and c of the hypothesis L beta = c, from text, a list of texts, the pair (L, c), or L alone."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
        return read_constraints(texts, model.design.names)
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0  # and not a row of two numbers
    matrix, values = given if is_pair else (given, 0.0)
    matrix = np.atleast_2d(np.asarray(in_order(model, matrix), dtype=np.float64))
    if matrix.shape[1] != len(model.names):
        raise InputError(f"A hypothesis needs a column for each of the {len(model.names)} coefficients.")
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def t_test(model: MixedModel, given: Any, cov_p: Any, use_t: bool | None) -> Any:
    """Each row of the hypothesis by itself, with `use_t` on its own degrees of freedom."""
    matrix, values = _hypothesis(model, given)
    freedom: Any = np.inf
    if use_t:
        freedom_of_rows = freedom_of(model)
        freedom = np.squeeze([freedom_of_rows(row[None]) for row in matrix])
    return with_arrays(model, freedom).t_test((matrix, values), cov_p, bool(use_t))


def wald_test(model: MixedModel, given: Any, cov_p: Any, invcov: Any, use_f: bool | None, **options: Any) -> Any:
    """All rows of the hypothesis at once."""
    matrix, values = _hypothesis(model, given)
    freedom = freedom_of(model)(matrix) if use_f else np.inf
    return with_arrays(model, freedom).wald_test((matrix, values), cov_p, invcov, bool(use_f), **options)


def wald_test_terms(model: MixedModel, skip_single: bool, extra: Any, combined: Sequence[str] | None) -> Any:
    """A test for each term, one for all terms whose labels hold each text of `combined`, and the `extra` ones."""
    owners = [term_label(owner) or "Intercept" for owner in model.design.owners]
    identity = np.eye(len(owners))
    tests = []
    for name in dict.fromkeys(owners):
        matrix = identity[[owner == name for owner in owners]]
        if len(matrix) > 1 or not skip_single:
            tests.append((name, matrix))
    for part in combined or ():
        tests.append((part, identity[[part in owner for owner in owners]]))
    tests.extend(extra or ())
    rows = []
    for _, matrix in tests:
        found = wald_test(model, matrix, cov_p=None, invcov=None, use_f=False, scalar=True)
        rows.append((found.statistic, float(found.pvalue), int(found.df_denom)))
    table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=["statistic", "pvalue", "df_constraint"])
    return contrast.WaldTestResults(None, "chi2", None, table=table)


def _main_effects(design: Design) -> dict[str, Coding]:
    """The coding of each factor that is a term by itself."""
    found = {}
    for term, codings in zip(design.recipe.terms.terms, design.recipe.codings, strict=True):
        if len(term) == 1:
            (coding,) = codings
            if coding.labels:
                found[term_label(term)] = coding
    return found


def _levels_by_columns(coding: Coding) -> Floats:
    """Each level's row of the factor's columns. Without a matrix, those are the indicators of the last levels."""
    if coding.matrix is not None:
        return coding.matrix
    n_levels = len(coding.labels or ())
    return np.eye(n_levels)[:, n_levels - len(coding.suffixes) :]


def t_test_pairwise(model: MixedModel, results: Any, name: str, method: Any, alpha: float, labels: Any) -> Any:
    """Each later level less each earlier one, as in statsmodels."""
    codings = _main_effects(model.design)
    require_choice("term_name", name, codings)
    matrix = _levels_by_columns(codings[name])
    n_levels, n_columns = matrix.shape
    if labels is None:
        labels = list(codings[name].labels or ())
    is_own = [term_label(owner) == name for owner in model.design.owners]
    if sum(is_own) != n_columns or len(labels) != n_levels:
        raise InputError(f"{name!r} needs {n_levels} labels and no aliased column. Use marginal_means().pairs().")
    earlier, later = np.triu_indices(n_levels, 1)
    names = [f"{labels[b]}-{labels[a]}" for a, b in zip(earlier, later, strict=True)]
    contrasts = np.zeros((len(names), len(is_own)))
    contrasts[:, is_own] = matrix[later] - matrix[earlier]
    frame = contrast.t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return contrast.MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=name, contrast_labels=names, term_encoding_matrix=matrix
    )


@dataclass(frozen=True)
class Prediction:
    """Means on the response's scale. Intervals are normal on the link's."""

    _model: MixedModel
    _link: pd.DataFrame  # `fit` and `se_fit` of the linear predictor

    @property
    def predicted_mean(self) -> Floats:
        return self._model.family.mean(self._link["fit"].to_numpy())

    @property
    def se_mean(self) -> Floats:
        """By the delta method."""
        slope = self._model.family.mean_slope(self._link["fit"].to_numpy())
        return np.abs(slope) * self._link["se_fit"].to_numpy()

    # statsmodels' other names for them
    predicted = predicted_mean
    se = se_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        link_ends = wald_intervals(self._link["fit"], self._link["se_fit"], alpha).to_numpy()
        return np.sort(self._model.family.mean(link_ends), axis=1)  # a link may be decreasing

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self._link.index)
