"""Small area estimation with generalised linear mixed models, from lme4 formulas.

Start with `fit` and `small_area`. The examples assume ``import glmmsae as gs``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from glmmsae import released_paths

if TYPE_CHECKING:
    from glmmsae import datasets, interval, mse
    from glmmsae.area_level.examples import binomial_logit_normal, normal_lognormal
    from glmmsae.area_level.fay_herriot.call import fay_herriot
    from glmmsae.area_level.fay_herriot.results import FayHerriotResults
    from glmmsae.area_level.two_level.model import TwoLevelModel, TwoLevelResults
    from glmmsae.areas.estimate import small_area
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
    from glmmsae.families.arguments import negative_binomial
    from glmmsae.indicators import FGT, Gini, Headcount, PovertyGap, Quantile, QuintileShare
    from glmmsae.io.reading import read_table
    from glmmsae.io.writing import write_table
    from glmmsae.mixed.fitting import fit, glmer, glmer_nb, lmer
    from glmmsae.mixed.results import MixedResults, anova
    from glmmsae.population.sources import AreaMeans, Census, EstimatedMeans, SampleCovariates
    from glmmsae.survey.design import SurveyDesign
    from glmmsae.survey.direct import direct_estimates
    from glmmsae.transforms import Arcsin, BoxCox, Log, Logit
    from glmmsae.version import __version__

# Modules load on first use, so that a program pays only for the parts that it runs.
_NAMES = {
    "area_level.examples": ("binomial_logit_normal", "normal_lognormal"),
    "area_level.fay_herriot.call": ("fay_herriot",),
    "area_level.fay_herriot.results": ("FayHerriotResults",),
    "area_level.two_level.model": ("TwoLevelModel", "TwoLevelResults"),
    "survey.direct": ("direct_estimates",),
    "areas.estimate": ("small_area",),
    "indicators": ("FGT", "Gini", "Headcount", "PovertyGap", "Quantile", "QuintileShare"),
    "survey.design": ("SurveyDesign",),
    "population.sources": ("AreaMeans", "Census", "EstimatedMeans", "SampleCovariates"),
    "areas.result": ("SmallAreaResults",),
    "errors": (
        "AliasedColumnsWarning",
        "ConvergenceWarning",
        "DataWarning",
        "DroppedRowsWarning",
        "GlmmsaeWarning",
        "InputError",
        "MissingExtraError",
        "ReplicateError",
        "SingularFitWarning",
        "UncertaintyWarning",
    ),
    "io.reading": ("read_table",),
    "io.writing": ("write_table",),
    "families.arguments": ("negative_binomial",),
    "mixed.fitting": ("fit", "glmer", "glmer_nb", "lmer"),
    "mixed.results": ("MixedResults", "anova"),
    "transforms": ("Arcsin", "BoxCox", "Log", "Logit"),
    "version": ("__version__",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_MODULES = ("datasets", "interval", "mse")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'glmmsae' has no attribute {name!r}")
    module = importlib.import_module(f"glmmsae.{_HOMES.get(name, name)}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
