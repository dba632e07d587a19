"""Whether the survey's covariates look like the population's."""

import numpy as np
import pandas as pd

from glmmsae.errors import FEW_NAMED, DataWarning, warn
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.sample import SortedSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, group_sums, ratio

_CONSTANT_WITHIN = 1e-9  # of its mean: a column that varies by less, such as the intercept, is not compared
_LARGE_DIFFERENCE = 0.3  # in standard deviations: a large sample can show smaller ones that do no harm
_BEYOND_CHANCE = 4.5  # in standard errors: rare by chance, even among hundreds of covariates


def covariate_table(
    names: list[str],
    population: Population,
    survey: SortedSample,
    covariates: NormalCovariates | None,
    weights: Floats,
    linear: bool,
) -> pd.DataFrame:
    """The sample's means beside the population's, with the areas weighted alike in both.

    With s the rows' shares of the weight, their difference has the standard error sd √Σs².
    """
    X = survey.mean.X
    if covariates is not None and covariates.second_sizes is not None:
        weights = np.where(covariates.second_sizes[survey.areas] > 0, weights, 0.0)
    weights = np.where(population.is_shown[survey.areas], weights, 0.0)
    shares = ratio(weights, weights.sum())
    area_shares = group_sums(survey.areas, shares, survey.n_areas)
    in_sample = shares @ X
    in_population = area_shares @ _area_means(population, survey, covariates, linear)
    sd = np.sqrt(np.einsum("j,jc->c", shares, (X - in_sample) ** 2))
    difference = ratio(in_sample - in_population, sd)
    columns = {
        "sample": in_sample,
        "population": in_population,
        "difference_in_sd": difference,
        "z": ratio(difference, np.sqrt(shares @ shares)),
    }
    varies = sd > _CONSTANT_WITHIN * np.abs(in_sample)
    return pd.DataFrame(columns, index=pd.Index(names, name="covariate"))[varies]


def _area_means(
    population: Population, survey: SortedSample, covariates: NormalCovariates | None, linear: bool
) -> Floats:
    """Of X over each whole area, with its sampled units: (areas, p)."""
    if covariates is not None and not (population.linked and linear):
        return covariates.given  # only a linear model's given means have had the sample taken out
    units = population.units
    sums = population.column_sums
    if sums is None:
        assert covariates is not None
        sums = covariates.given * units[:, None]
    if population.linked:
        units = units + survey.totals(np.ones(len(survey.areas)))
        sums = sums + survey.totals(survey.mean.X.T).T
    return ratio(sums, units[:, None])


def warn_if_unlike(table: pd.DataFrame) -> None:
    """Of covariates whose difference is both large and beyond chance."""
    is_large = table["difference_in_sd"].abs() > _LARGE_DIFFERENCE
    is_beyond_chance = table["z"].abs() > _BEYOND_CHANCE
    odd = table[is_large & is_beyond_chance]
    if len(odd):
        details = "; ".join(
            f"{name} has mean {row['sample']:.4g} against {row['population']:.4g}"
            for name, row in odd.head(FEW_NAMED).iterrows()
        )
        warn(
            f"The survey's covariates look unlike the population's: {details}. Check that both use the same units and "
            "definitions.",
            DataWarning,
        )
