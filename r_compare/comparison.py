"""The table of agreement between a fit and R's answer, and its diagnosis. Nothing here needs R."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.io.labels import match_labels
from glmmsae.mixed.results import MixedResults
from glmmsae.report.text import Summary, Table

Row = tuple[str, float, float, float]  # quantity, ours, R's, tolerance

LOGLIK, AT_OURS = "log-likelihood", "log-likelihood, R at our estimates"
_THERE = "at our estimates, "
LOGLIK_TOLERANCE = 1e-4
COEFFICIENT_TOLERANCE = 1e-3  # of a standard error
SE_TOLERANCE = 5e-3
RANDOM_TOLERANCE = 2e-3  # of the variance, or of the standard deviation for modes


@dataclass(frozen=True, repr=False)
class Comparison:
    """`agrees`: every row is within tolerance. `ok`: that, or R stopped short: its own likelihood is higher at our
    estimates than at its own, and at our estimates it gives our standard errors, modes and fitted values."""

    model: Any
    program: str
    table: pd.DataFrame

    @staticmethod
    def of(model: Any, program: str, rows: list[Row]) -> "Comparison":
        table = pd.DataFrame(rows, columns=["quantity", "glmmsae", "R", "tolerance"])
        table.insert(3, "difference", table["glmmsae"] - table["R"])
        return Comparison(model, program, table)

    @property
    def failures(self) -> pd.DataFrame:
        return self.table[~(self.table["difference"].abs() <= self.table["tolerance"])]

    @property
    def agrees(self) -> bool:
        return self.failures.empty

    def _r_value(self, quantity: str) -> float:
        values = self.table.loc[self.table["quantity"] == quantity, "R"]
        return float(values.iloc[0]) if len(values) else np.nan

    @property
    def gain(self) -> float:
        """How much higher the likelihood is at our estimates than at R's: by R's own evaluation, where there is one."""
        at_ours = self._r_value(AT_OURS)
        return (self.model.llf if np.isnan(at_ours) else at_ours) - self._r_value(LOGLIK)

    @property
    def r_stopped_short(self) -> bool:
        """Only differences from R's tight optimum can be excused: not those at our estimates, nor from a saved fit."""
        failed = self.failures["quantity"]
        estimates_differ = failed.str.match(f"coefficient|variance|covariance|size|{LOGLIK}$").any()
        unexplained = failed.str.match(f"{AT_OURS}|{_THERE}|coefficient names|saved |.*\\(count\\)$").any()
        checked = not np.isnan(self._r_value(AT_OURS)) and self.table["quantity"].str.startswith(_THERE).any()
        return bool(estimates_differ and checked and not unexplained and self.gain > 1e-7)

    @property
    def ok(self) -> bool:
        return self.agrees or self.r_stopped_short

    @property
    def diagnosis(self) -> str:
        if self.agrees:
            return f"Agrees with {self.program}."
        if self.r_stopped_short:
            return (
                f"glmmsae has the higher likelihood, by {self.gain:.2g} as {self.program} itself evaluates it: "
                "R stopped short of the maximum."
            )
        names = ", ".join(self.failures["quantity"].head(4))
        if np.isnan(self._r_value(LOGLIK)):
            return f"Disagrees with {self.program} on: {names}."
        if self.failures["quantity"].str.startswith("saved ").all():
            return f"Agrees with a refit by {self.program}, but not with the saved model, on: {names}."
        if abs(self.gain) <= LOGLIK_TOLERANCE and AT_OURS not in set(self.failures["quantity"]):
            return (
                f"Disagrees with {self.program} on: {names}. "
                "The likelihoods are equal, so the model may be weakly identified or badly scaled."
            )
        return (
            f"Disagrees with {self.program} on: {names}. "
            f"{'glmmsae' if self.gain > 0 else 'R'} has the higher likelihood, by {abs(self.gain):.2g}."
        )

    def summary(self) -> Summary:
        failed = self.failures.index
        rows = [
            [name, f"{ours:.8g}", f"{theirs:.8g}", f"{difference:.1e}", f"{tolerance:.1e}", "DIFFERS" * (at in failed)]
            for at, name, ours, theirs, difference, tolerance in self.table.itertuples()
        ]
        return Summary([Table([*self.table.columns, ""], rows), "", self.diagnosis])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def worst(quantity: str, ours: Any, theirs: Any, tolerance: Any) -> Row:
    """The entry that uses most of its tolerance."""
    if np.shape(ours) != np.shape(theirs):
        return f"{quantity} (count)", np.size(ours), np.size(theirs), 0.0
    ours, theirs, tolerance = (part.ravel() for part in np.broadcast_arrays(ours, theirs, tolerance))
    at = np.argmax(np.abs(ours - theirs) / tolerance)
    return f"{quantity} (worst)", ours[at], theirs[at], tolerance[at]


def fixed_rows(
    model: Any, reference: Mapping[str, Any], coefficient: float = COEFFICIENT_TOLERANCE, se: float = SE_TOLERANCE
) -> Iterator[Row]:
    names = list(reference.get("names", model.params.index)) or list(model.params.index)
    if len(reference["beta"]) != len(model.params):
        yield "coefficient names", len(model.params), len(reference["beta"]), 0.0
        return
    for name, ours, theirs, error in zip(
        names, model.params, reference["beta"], np.fmin(reference["se"], model.bse), strict=True
    ):
        yield f"coefficient {name}", ours, theirs, coefficient * error
    for name, ours, theirs in zip(names, model.bse, reference["se"], strict=True):
        yield f"standard error {name}", ours, theirs, se * theirs


def _in_our_order(ours: list[str], theirs: list[str] | None) -> list[int]:
    """glmmTMB keeps the terms as they were written, where lme4 and we sort them."""
    left = [name.replace("`", "").strip() for name in theirs or ()]
    if sorted(left) != sorted(ours):
        return list(range(len(ours)))
    return [[at for at, own in enumerate(left) if own == name][ours[:k].count(name)] for k, name in enumerate(ours)]


def random_rows(model: MixedResults, reference: Mapping[str, Any]) -> Iterator[Row]:
    terms, unit = model.model.design.terms, model.sigma if model.model.family.is_linear else 1.0
    sizes: dict[str, list[float]] = {}
    order = _in_our_order([term.name for term in terms], reference.get("groups"))
    for term, (name, ours), at in zip(terms, model.varcorr().items(), order, strict=True):
        if np.size(values := reference["covariances"][at]) != ours.size:
            yield f"variance {name} (count)", ours.size, np.size(values), 0.0
            return
        theirs = np.reshape(values, ours.shape)
        # A variance at zero needs an absolute tolerance: a small fraction of an ordinary effect's.
        size = np.sqrt(theirs.diagonal() + 0.01 * unit**2 / (term.Z**2).mean(axis=0))
        sizes.setdefault(term.name, []).extend(size)
        for a, b in zip(*np.triu_indices(len(ours)), strict=True):
            label = (
                f"variance {name} {ours.index[a]}" if a == b else f"covariance {name} {ours.index[a]}, {ours.index[b]}"
            )
            yield label, ours.iat[a, b], theirs[a, b], RANDOM_TOLERANCE * size[a] * size[b]
    modes = dict(reference["modes"])
    order = _in_our_order(list(model.ranef()), list(modes))
    for (name, ours), theirs in zip(model.ranef().items(), (list(modes.values())[at] for at in order), strict=True):
        values = np.reshape(theirs["values"], (-1, len(theirs["levels"]))).T
        places = match_labels(ours.index.tolist(), theirs["levels"], name)
        yield worst(
            f"conditional modes {name}", ours.to_numpy(), values[places], RANDOM_TOLERANCE * np.array(sizes[name])
        )


def mixed_rows(model: MixedResults, reference: Mapping[str, Any]) -> list[Row]:
    rows: list[Row] = [(LOGLIK, model.llf, reference["loglik"][0], LOGLIK_TOLERANCE)]
    if np.isfinite(at_ours := reference.get("at_ours", [np.nan])[0]):
        rows.append((AT_OURS, model.llf, at_ours, LOGLIK_TOLERANCE))
    if list(model.params.index) != reference["names"]:
        rows.append(
            (
                "coefficient names",
                sum(map(str.__eq__, model.params.index, reference["names"])),
                len(reference["names"]),
                -1.0,
            )
        )
    rows += _estimate_rows(model, reference)
    if (there := reference.get("there")) is not None and not Comparison.of(model, "", rows).agrees:
        rows += [(_THERE + row[0], *row[1:]) for row in _estimate_rows(model, there)]
    return rows


def _estimate_rows(model: MixedResults, reference: Mapping[str, Any]) -> list[Row]:
    rows = [*fixed_rows(model, reference), *random_rows(model, reference)]
    if (dispersion := reference.get("dispersion")) is not None:
        name = {"gaussian": "variance Residual", "gamma": "variance 1 / shape"}.get(model.model.family.name, "size")
        if name == "size" and min(model.model.solution.dispersion, dispersion[0]) > 1e3 * model.model.response.y.max():
            dispersion = [model.model.solution.dispersion]  # both are Poisson fits
        rows.append((name, model.model.solution.dispersion, dispersion[0], RANDOM_TOLERANCE * dispersion[0]))
    fitted = np.asarray(reference["fitted"])
    spread = np.std(model.model.response.y)
    return [
        *rows,
        worst("fitted values", model.fittedvalues.to_numpy(), fitted, 1e-3 * (spread + np.abs(fitted - fitted.mean()))),
    ]
