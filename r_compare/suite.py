"""The parity suite: lme4's own data sets, and simulated edge cases."""

from collections.abc import Iterator

import glmmsae as gs
from glmmsae.errors import muted
from r_compare.comparison import Comparison
from r_compare.mixed import compare
from r_compare.session import r_dataset
from r_compare.simulated import AWKWARD, CASES, Case, awkward_data, simulated_data

_BINOMIAL, _POISSON = {"family": "binomial"}, {"family": "poisson"}
_HERDS = "cbind(incidence, size - incidence) ~ period + (1|herd)"

REAL: list[tuple[str, Case]] = [
    ("Dyestuff", ("Yield ~ 1 + (1|Batch)", {})),
    ("Dyestuff", ("Yield ~ 1 + (1|Batch)", {"method": "ml"})),
    ("Dyestuff2", ("Yield ~ 1 + (1|Batch)", {})),
    ("sleepstudy", ("Reaction ~ Days + (1|Subject)", {})),
    ("sleepstudy", ("Reaction ~ Days + (Days|Subject)", {})),
    ("sleepstudy", ("Reaction ~ Days + (Days||Subject)", {"method": "ml"})),
    ("sleepstudy", ("log(Reaction) ~ poly(Days, 2) + (poly(Days, 2)|Subject)", {})),
    ("sleepstudy", ("Reaction ~ Days + (Days|Subject)", {"family": "gamma", "link": "log"})),
    ("Pastes", ("strength ~ 1 + (1|batch/cask)", {})),
    ("Penicillin", ("diameter ~ 1 + (1|plate) + (1|sample)", {})),
    ("cake", ("angle ~ recipe * temperature + (1|recipe:replicate)", {})),
    ("cake", ("angle ~ recipe + temp + (1|replicate/recipe)", {"contrasts": {"recipe": "sum"}})),
    ("cbpp", (_HERDS, _BINOMIAL)),
    ("cbpp", (_HERDS, _BINOMIAL | {"nagq": 9})),
    ("cbpp", (_HERDS, _BINOMIAL | {"nagq": 0})),
    ("cbpp", (_HERDS, _BINOMIAL | {"link": "probit"})),
    ("cbpp", (_HERDS, _BINOMIAL | {"link": "cloglog"})),
    ("cbpp", (_HERDS + " + (1|herd:period)", _BINOMIAL)),
    ("cbpp", ("incidence/size ~ period + (1|herd)", _BINOMIAL | {"weights": "size"})),
    ("cbpp", ("incidence ~ period + offset(log(size)) + (1|herd)", _POISSON)),
    ("grouseticks", ("TICKS ~ YEAR + scale(HEIGHT) + (1|BROOD) + (1|INDEX) + (1|LOCATION)", _POISSON)),
    ("grouseticks", ("TICKS ~ YEAR + scale(HEIGHT) + (1|BROOD)", {"family": "negative_binomial"})),
    ("Arabidopsis", ("total.fruits ~ factor(nutrient) * amd + status + (1|popu/gen)", _POISSON)),
    ("VerbAgg", ("r2 ~ scale(Anger) + Gender + btype + situ + (1|id) + (1|item)", _BINOMIAL)),
]


def run_suite() -> Iterator[tuple[str, Comparison]]:
    simulated = simulated_data()
    named = [(name, r_dataset(name), case) for name, case in REAL] + [
        ("simulated", simulated, case) for case in CASES.values()
    ]
    named += [("awkward", awkward_data(), case) for case in AWKWARD.values()]
    for name, data, (formula, options) in named:
        with muted(gs.SingularFitWarning):
            found = compare(formula, data, **options)
        yield (
            f"{name}: `{formula}`"
            + "".join(
                f", {value}" if key in ("family", "link", "method") else f", {key}={value}"
                for key, value in options.items()
            ),
            found,
        )


def parity_row(label: str, found: Comparison) -> str:
    """Markdown. Differences are ours minus R's for the likelihood, and the largest otherwise."""
    table = found.table

    def largest(start: str, column: str, factor: float) -> float:
        rows = table[table["quantity"].str.startswith(start)]
        return float((rows["difference"].abs() / rows[column]).max() * factor)

    verdict = "agrees" if found.agrees else "higher likelihood" if found.ok else found.diagnosis
    figures = (
        f"{table['difference'].iloc[0]:.0e} | {largest('coefficient', 'tolerance', 1e-3):.0e} | "
        f"{largest('standard error', 'R', 100):.3f}"
    )
    return "| " + label.replace("|", "\\|") + f" | {found.program.split()[0]} | {figures} | {verdict} |"


def print_suite() -> bool:
    print(
        "| model | against | log-likelihood | coefficients, in SE | SE, % | verdict |\n| --- | --- | --- | "
        "--- | --- | --- |"
    )
    verdicts = []
    for label, found in run_suite():
        print(parity_row(label, found), flush=True)
        verdicts.append(found.ok)
    print(f"\n{sum(verdicts)} of {len(verdicts)} models agree, or have the higher likelihood here.")
    return all(verdicts)
