"""The report's headline figures, and its table of areas."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.io.labels import area_key, label_text, shown_label
from glmmsae.report.plots import row_labels

CLASSES = ("reliable", "use with caution", "unreliable")


def reliability(cv: pd.Series, limit: float) -> Any:
    return np.select([cv <= 2 * limit / 3 + 1e-12, cv <= limit, cv > limit], CLASSES, "")


def formatter(values: pd.Series) -> Any:
    """One number of decimals for a column: three digits of a typical value."""
    sizes = values.abs()[np.isfinite(values) & (values != 0)]
    decimals = int(max(0, 2 - np.floor(np.log10(sizes.median())))) if len(sizes) else 0
    return lambda value: "" if pd.isna(value) else f"{value:,.{decimals}f}" if decimals < 9 else f"{value:.2e}"


def _with_interval(row: pd.Series, show: Any) -> str:
    return show(row["estimate"]) + f" ({show(row['lower'])} to {show(row['upper'])})" * pd.notna(row["lower"])


def headlines(table: pd.DataFrame, overall: pd.Series | None, limit: float) -> str:
    show, cards = formatter(table["estimate"]), []
    latest = table[table["time"] == table["time"].max()] if "time" in table else table
    if overall is not None:
        direct = f"Direct survey estimate: {show(overall['direct'])}" * pd.notna(overall["direct"])
        direct += f" (standard error {show(overall['direct_se'])})" * pd.notna(overall["direct_se"])
        cards.append(("All areas together", [_with_interval(overall, show), direct]))
    ranked = latest.assign(label=row_labels(latest).str.replace(r"^(?=\d+(,|$))", "Area ", regex=True)).sort_values(
        "estimate"
    )
    count = min(3, len(ranked) // 2)
    for name, rows in (("Highest", ranked[::-1][:count]), ("Lowest", ranked[:count]))[: 2 * bool(count)]:
        cards.append((name, [f"{row['label']}: {_with_interval(row, show)}" for _, row in rows.iterrows()]))
    if table["mse"].isna().all():
        cards.append(("Reliability", ["No MSE was computed, so no estimate could be checked for reliability."]))
    else:
        direct_cv = (table["direct_se"] / table["direct"].abs()).where(table["direct_se"] > 0)
        ours, theirs = (
            pd.Series(reliability(cv, limit)).value_counts().reindex(CLASSES, fill_value=0)
            for cv in (table["cv"], direct_cv)
        )
        lines = [f"{ours.iloc[0]:,} of {len(table):,} estimates are reliable, against {theirs.iloc[0]:,} direct ones."]
        cards.append(("Reliability", [*lines, f"{ours.iloc[1]:,} need caution, and {ours.iloc[2]:,} are unreliable."]))
    each = (
        f"<div><h3>{name}</h3>{''.join(f'<p>{escape(line)}</p>' for line in lines if line)}</div>"
        for name, lines in cards
    )
    return f'<div class="findings">{"".join(each)}</div>'


def area_table(table: pd.DataFrame, limit: float, level: float | None) -> str:
    """Each cell carries the number that it sorts by."""
    show, percent = formatter(table["estimate"]), f"{100 * (level or 0):g}%"
    keys = sorted(dict.fromkeys(table["area"]), key=area_key)
    ranks, classes = table["area"].map({label: at for at, label in enumerate(keys)}), reliability(table["cv"], limit)
    numbers: dict[str, tuple[str, Any]] = {
        "n": ("Sample size", lambda n: "" if pd.isna(n) else f"{n:,.6g}" if n < 1e5 else f"{n:,.0f}"),
        "estimate": ("Estimate", show),
        "lower": (f"Lower {percent}", show),
        "upper": (f"Upper {percent}", show),
        "se": ("Standard error", formatter(table["se"])),
        "cv": ("CV", lambda cv: "" if pd.isna(cv) else f"{cv:.0%}" if cv < 10 else "over 999%"),
        "direct": ("Direct", show),
        "direct_se": ("Direct SE", formatter(table["se"].fillna(table["direct_se"]))),
    }
    columns = [("Area", table["area"].astype(object).map(shown_label), ranks)]
    if "time" in table:
        columns.append(("Period", table["time"].map(label_text), pd.factorize(table["time"], sort=True)[0]))
    for name, (heading, form) in numbers.items():
        if table[name].notna().any() and not (name == "n" and table[name].isna().any()):
            columns.append((heading, table[name].map(form), table[name].clip(-1e300, 1e300)))
    if rated := any(classes):
        columns.append(("Reliability", classes, [CLASSES.index(own) if own else np.nan for own in classes]))
    cells = [
        [
            f'<td data-v="{"" if pd.isna(key) else f"{key:.8g}"}">{escape(text)}</td>'
            for text, key in zip(texts, order, strict=True)
        ]
        for _, texts, order in columns
    ]
    marks = {CLASSES[1]: ' class="caution"', CLASSES[2]: ' class="flagged"'}
    rows = [f"<tr{marks.get(own, '')}>{''.join(row)}</tr>" for own, *row in zip(classes, *cells, strict=True)]
    head = "".join(f'<th scope="col"><button type="button">{heading}</button></th>' for heading, _, _ in columns)
    choice = "".join(f"<option>{own}</option>" for own in CLASSES)
    return (
        '<div class="areas"><div class="controls"><label>Find an area <input type="search"></label>'
        + f'<label>Show <select><option value="">all</option>{choice}</select></label>' * rated
        + '<output aria-live="polite"></output></div>'
        + f'<div class="scroll" tabindex="0"><table><thead><tr>{head}</tr></thead>\n<tbody>\n'
        + "\n".join(rows[at] for at in np.argsort(np.asarray(ranks, dtype=np.int64), kind="stable"))
        + "\n</tbody></table></div></div>"
    )
