"""Small area estimation with generalised linear mixed models, from lme4 formulas. docs/api.md is the reference."""

from glmmsae import datasets, interval, mse
from glmmsae.area_level.examples import binomial_logit_normal, normal_lognormal
from glmmsae.area_level.fay_herriot import FayHerriotResults, fay_herriot
from glmmsae.area_level.two_level import TwoLevelModel, TwoLevelResults
from glmmsae.areas.direct import direct_estimates
from glmmsae.areas.estimate import small_area
from glmmsae.areas.indicators import Gini, Headcount, PovertyGap, Quantile
from glmmsae.areas.populations import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.areas.result import SmallAreaResults
from glmmsae.errors import (
    AliasedColumnsWarning,
    ConvergenceWarning,
    DataWarning,
    DroppedRowsWarning,
    GlmmsaeWarning,
    InputError,
    MissingExtraError,
    ReplicateError,
    SingularFitWarning,
    UncertaintyWarning,
)
from glmmsae.io.reading import read_table
from glmmsae.io.writing import write_table
from glmmsae.mixed.comparison import anova
from glmmsae.mixed.families import negative_binomial
from glmmsae.mixed.fitting import fit, glmer, glmer_nb, lmer
from glmmsae.mixed.results import MixedResults
from glmmsae.transforms import Arcsin, BoxCox, Log, Logit
from glmmsae.version import __version__

__all__ = [
    "AliasedColumnsWarning", "Arcsin", "AreaMeans", "BoxCox", "Census", "ConvergenceWarning", "DataWarning",
    "DroppedRowsWarning", "EstimatedMeans", "FayHerriotResults", "Gini", "GlmmsaeWarning", "Headcount", "InputError",
    "Log", "Logit", "MissingExtraError", "MixedResults", "PovertyGap", "Quantile", "ReplicateError", "SampleCovariates",
    "SingularFitWarning", "SmallAreaResults", "TwoLevelModel", "TwoLevelResults", "UncertaintyWarning", "__version__",
    "anova", "binomial_logit_normal", "datasets", "direct_estimates", "fay_herriot", "fit", "glmer", "glmer_nb",
    "interval", "lmer", "mse", "negative_binomial", "normal_lognormal", "read_table", "small_area", "write_table",
]  # fmt: skip
