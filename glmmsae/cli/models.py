"""From the command's options and files to a fitted model."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import glmmsae as gs
from glmmsae.cli import console
from glmmsae.cli.options import READING
from glmmsae.errors import InputError, listing
from glmmsae.formula.evaluation import numbers_given
from glmmsae.formula.syntax import Name, column_names, deparse, parse, quote_name
from glmmsae.formula.terms import read_formula
from glmmsae.formula.values import factor_of
from glmmsae.io.frames import column_of
from glmmsae.io.labels import match_labels

DESIGN = ("design_weights", "strata", "cluster", "fpc")
_AREA_LEVEL = ("variance_scale", "neighbours", "time", "covariate_variance")


def refuse_with(arguments: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    if extra := console.given(arguments, *names):
        raise InputError(f"--{next(iter(extra)).replace('_', '-')} {reason}.")


def design_of(arguments: argparse.Namespace) -> Any:
    return (
        gs.SurveyDesign(*(getattr(arguments, name) for name in DESIGN)) if console.given(arguments, *DESIGN) else None
    )


def _transform(arguments: argparse.Namespace) -> Any:
    if arguments.transform not in ("log", "boxcox"):
        refuse_with(arguments, ["shift"], "needs --transform log or boxcox")
    if arguments.shift is None:
        return arguments.transform
    if (arguments.transform, arguments.shift) == ("log", "estimate"):
        return gs.Log(shift=None)
    try:
        shift = float(arguments.shift)
    except ValueError:
        raise InputError(
            f"--shift needs a number, or with --transform log, estimate; got {arguments.shift!r}."
        ) from None
    return (gs.Log if arguments.transform == "log" else gs.BoxCox)(shift=shift)


def is_area_level(arguments: argparse.Namespace) -> bool:
    return bool(console.given(arguments, "variance", "effective_n", "area_data"))


def _scope_columns(arguments: argparse.Namespace) -> list[str]:
    return [] if arguments.scope is None else [name for name in column_names(parse(arguments.scope)) if name != "."]


def _unit_level(arguments: argparse.Namespace, optional: Sequence[str]) -> Any:
    refuse_with(arguments, _AREA_LEVEL, "needs --variance, --effective-n or --area-data")
    options = {"transform": _transform(arguments), "design": design_of(arguments), **console.model_options(arguments)}
    labels = list(console.given(arguments, "id", "strata", "cluster").values())
    others = [*console.given(arguments, "survey_weights", "design_weights", "fpc").values(), *_scope_columns(arguments)]
    data = console.read_data(arguments, labels, others, [arguments.area], optional)
    return gs.fit(arguments.formula, data, **options)


def _noise(arguments: argparse.Namespace) -> dict[str, str] | None:
    pairs = [text.partition("=") for text in arguments.covariate_variance or ()]
    if not all(name and column for name, _, column in pairs):
        raise InputError("--covariate-variance needs COVARIATE=COLUMN, as in x=x_var.")
    return {name: column for name, _, column in pairs} or None


def read_survey(
    arguments: argparse.Namespace, response: str, keys: list[str], others: Sequence[str] = ()
) -> tuple[pd.DataFrame, Any]:
    labels = [*keys, *console.given(arguments, "strata", "cluster").values()]
    columns = [*labels, *console.given(arguments, "design_weights", "fpc").values(), *others]
    data = console.read_columns(
        arguments.file, labels, columns, console.names_in(response), console.given(arguments, *READING)
    )
    return data, numbers_given(response if response in data else f"({response})", data, "The response")


def _with_direct_estimates(arguments: argparse.Namespace, extra: list[str]) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """The areas' file, joined to smoothed direct estimates from the survey's."""
    refuse_with(
        arguments, ["variance", "effective_n", "variance_scale"], "cannot go with --area-data, which derives it"
    )
    formula, keys = read_formula(arguments.formula, ["\0"]), list(console.given(arguments, "area", "time").values())
    if (
        arguments.area is None
        or formula.response is None
        or "\0" in (covariates := column_names(*formula.fixed.variables, *formula.offsets))
    ):
        raise InputError("--area-data needs --area, and a formula that names the response and each covariate.")
    name = formula.response.name if isinstance(formula.response, Name) else deparse(formula.response)
    areas = console.read_columns(arguments.area_data, keys, [*keys, *extra], covariates, {})
    survey, y = read_survey(arguments, name, keys)
    places = []
    for key in keys:
        own, known = (factor_of(column_of(frame, key), key) for frame in (survey, areas))
        places.append((np.append(match_labels(own.labels, known.labels, key), -2)[own.codes], known.codes))
    listed = pd.MultiIndex.from_arrays([known for _, known in places])
    if not listed.is_unique:
        raise InputError(f"--area-data needs one row for each {' and '.join(keys)}.")
    rows = listed.get_indexer(pd.MultiIndex.from_arrays([own for own, _ in places]))
    if (absent := (rows < 0) & np.all([own > -2 for own, _ in places], axis=0)).any():
        lacking = survey.loc[absent, keys].drop_duplicates().astype(str).agg(", ".join, axis=1)
        raise InputError(f"--area-data has no row for the sampled {listing(lacking)}.")
    survey = survey.assign(**{".row": pd.Series(rows, survey.index).where(rows >= 0)})
    direct = gs.direct_estimates(y, survey, ".row", design=design_of(arguments), smooth=True).set_index(".row")
    direct = direct.set_axis(direct.index.astype(int)).reindex(range(len(areas)))
    precision = "effective_n" if np.isin(y[y == y], (0, 1)).all() else "variance"
    options = {column: direct[column].to_numpy() for column in (precision, "n")}
    return f"{quote_name(name)} ~ {formula.right_side()}", areas.assign(**{name: direct["direct"].to_numpy()}), options


def _area_level(arguments: argparse.Namespace) -> Any:
    refuse_with(arguments, ["link", "nagq", "weights", "offset", "census"], "does not apply to a Fay-Herriot model")
    if arguments.variance is not None and arguments.family not in (None, "gaussian"):
        raise InputError("--family does not apply to sampling variances. For shares, give --effective-n instead.")
    options = console.given(arguments, "variance", "effective_n", "area", "method", "family", *_AREA_LEVEL)
    options |= {"transform": _transform(arguments), "covariate_variance": (noise := _noise(arguments))}
    extra = [*(noise or {}).values(), *_scope_columns(arguments)]
    if arguments.area_data is not None:
        formula, data, derived = _with_direct_estimates(arguments, extra)
        return gs.fay_herriot(formula, data, **options | derived)
    refuse_with(
        arguments, DESIGN, "is for a survey's records. Give those as FILE, and the areas' covariates as --area-data"
    )
    data = console.read_data(
        arguments, [arguments.area], [arguments.variance, arguments.effective_n, arguments.time, *extra]
    )
    return gs.fay_herriot(arguments.formula, data, **options)


def fitted(arguments: argparse.Namespace, optional: Sequence[str] = ()) -> Any:
    """`optional` are columns that the estimates use if the survey has them."""
    if arguments.step is None:
        refuse_with(arguments, ["scope"], "needs --step")
    elif arguments.step not in ("bic", "aic"):
        raise InputError(f"--step takes bic or aic; got {arguments.step!r}.")
    model = _area_level(arguments) if is_area_level(arguments) else _unit_level(arguments, optional)
    if arguments.step is not None:
        model = model.step(arguments.step, scope=arguments.scope)
        console.say("glmmsae", "chosen", model.formula)
    return model
