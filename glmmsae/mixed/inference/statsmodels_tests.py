"""statsmodels' tests and predictions, made right for a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from glmmsae.errors import InputError, require_choice, require_level
from glmmsae.formula.constraints import read_constraints
from glmmsae.formula.terms import term_label
from glmmsae.mixed.inference.satterthwaite import freedom_of
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.arrays import Floats


def with_arrays(model: MixedModel, freedom: Any = np.inf) -> LikelihoodModelResults:
    """statsmodels' tests expect arrays, not Series."""
    plain = LikelihoodModelResults(model, model.solution.beta.copy(), model.covariance.copy())
    plain.df_resid = np.minimum(freedom, 1e12)
    return plain


def in_order(model: MixedModel, given: Any) -> Any:
    """A Series or frame that is labelled by coefficient, in the model's order."""
    labels = given.index if isinstance(given, pd.Series) else given.columns if isinstance(given, pd.DataFrame) else None
    if labels is None or labels.dtype.kind in "iu":
        return given
    if not labels.is_unique or not labels.isin(model.names).all():
        raise InputError(f"The labels {list(labels)} are not the coefficients' names, {list(model.names)}.")
    return given.T.reindex(model.names, fill_value=0).T.to_numpy(np.float64)


def _hypothesis(model: MixedModel, given: Any) -> tuple[Floats, Floats]:
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
        return read_constraints(texts, model.design.names)
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) else (given, 0.0)
    matrix = np.atleast_2d(np.asarray(in_order(model, matrix), dtype=np.float64))
    if matrix.shape[1] != len(model.names):
        raise InputError(f"A hypothesis needs a column for each of the {len(model.names)} coefficients.")
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def t_test(model: MixedModel, given: Any, cov_p: Any, use_t: bool | None) -> Any:
    matrix, values = _hypothesis(model, given)
    freedom = freedom_of(model) if use_t else None
    each = np.inf if freedom is None else np.squeeze([freedom(row[None]) for row in matrix])
    return with_arrays(model, each).t_test((matrix, values), cov_p, bool(use_t))


def wald_test(model: MixedModel, given: Any, cov_p: Any, invcov: Any, use_f: bool | None, **options: Any) -> Any:
    matrix, values = _hypothesis(model, given)
    freedom = freedom_of(model)(matrix) if use_f else np.inf
    return with_arrays(model, freedom).wald_test((matrix, values), cov_p, invcov, bool(use_f), **options)


def wald_test_terms(model: MixedModel, skip_single: bool, extra: Any, combined: Sequence[str] | None) -> Any:
    owners, unit = [term_label(owner) or "Intercept" for owner in model.design.owners], np.eye(len(model.names))
    tests = [(name, unit[[owner == name for owner in owners]]) for name in dict.fromkeys(owners)]
    tests = [test for test in tests if len(test[1]) > 1 or not skip_single]
    tests += [(part, unit[[part in owner for owner in owners]]) for part in combined or ()] + list(extra or ())
    rows = []
    for _, matrix in tests:
        found = wald_test(model, matrix, None, None, False, scalar=True)
        rows.append((found.statistic, float(found.pvalue), int(found.df_denom)))
    table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=["statistic", "pvalue", "df_constraint"])
    return contrast.WaldTestResults(None, "chi2", None, table=table)


def t_test_pairwise(model: MixedModel, results: Any, name: str, method: Any, alpha: float, labels: Any) -> Any:
    design = model.design
    codings = {
        term_label(term): own[0]
        for term, own in zip(design.recipe.terms.terms, design.recipe.codings, strict=True)
        if len(term) == 1 and own[0].labels
    }
    require_choice("term_name", name, codings)
    coding, own = codings[name], [term_label(owner) == name for owner in design.owners]
    k = len(coding.labels or ())
    matrix = np.eye(k)[:, k - len(coding.suffixes) :] if coding.matrix is None else coding.matrix
    if sum(own) != matrix.shape[1] or len(labels := list(coding.labels or ()) if labels is None else labels) != k:
        raise InputError(f"{name!r} needs {k} labels and no aliased column. Use marginal_means().pairs().")
    first, second = np.triu_indices(k, 1)
    contrasts, names = (
        np.zeros((len(first), len(own))),
        [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)],
    )
    contrasts[:, own] = matrix[second] - matrix[first]
    frame = contrast.t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return contrast.MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=name, contrast_labels=names, term_encoding_matrix=matrix
    )


@dataclass(frozen=True)
class Prediction:
    """Means on the response's scale. Intervals are normal on the link's."""

    _model: MixedModel
    _link: pd.DataFrame

    @property
    def predicted_mean(self) -> Floats:
        return self._model.family.mean(self._link["fit"].to_numpy())

    @property
    def se_mean(self) -> Floats:
        return np.abs(self._model.family.mean_slope(self._link["fit"].to_numpy())) * self._link["se_fit"].to_numpy()

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        margins = special.ndtri(1 - require_level(alpha) / 2) * self._link[["se_fit"]].to_numpy() * [-1, 1]
        return np.sort(self._model.family.mean(self._link[["fit"]].to_numpy() + margins), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, index=self._link.index)
