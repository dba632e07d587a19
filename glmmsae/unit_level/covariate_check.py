"""Whether the survey's covariates look like the population's."""

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, warn
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.sample import SortedSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, ratio


def covariate_table(
    names: list[str],
    population: Population,
    survey: SortedSample,
    covariates: NormalCovariates | None,
    weights: Floats,
    linear: bool,
) -> pd.DataFrame:
    """The sample's means beside the population's, with the areas weighted alike in both."""
    X = survey.sample.columns[0].T
    if population.column_sums is not None:
        sums = population.column_sums
    else:
        assert covariates is not None
        sums = covariates.given * population.units[:, None]
    if population.linked and (covariates is None or linear):
        seen = survey.totals(np.ones(len(X)))
        means = ratio(sums + survey.totals(X.T).T, (population.units + seen)[:, None])
    else:
        means = ratio(sums, population.units[:, None]) if covariates is None else covariates.given
    if covariates is not None and covariates.second_sizes is not None:
        weights = weights * (covariates.second_sizes > 0)[survey.areas]
    if population.shown is not None:
        weights = weights * np.isin(survey.areas, population.shown)
    shares = ratio(weights, weights.sum())
    sample, whole = shares @ X, np.bincount(survey.areas, shares, len(means)) @ means
    sd = np.sqrt(np.einsum("j,jc->c", shares, (X - sample) ** 2))
    difference = ratio(sample - whole, sd)
    columns = {
        "sample": sample,
        "population": whole,
        "difference_in_sd": difference,
        "z": ratio(difference, np.sqrt(shares @ shares)),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="covariate"))[sd > 1e-9 * np.abs(sample)]


def warn_if_unlike(table: pd.DataFrame) -> None:
    """Of covariates whose difference is both large and beyond chance."""
    odd = table[(table["difference_in_sd"].abs() > 0.3) & (table["z"].abs() > 4.5)]
    if len(odd):
        details = "; ".join(
            f"{name} has mean {row['sample']:.4g} against {row['population']:.4g}"
            for name, row in odd.head(5).iterrows()
        )
        warn(
            f"The survey's covariates look unlike the population's: {details}. Check that both use the same units and "
            "definitions.",
            DataWarning,
        )
