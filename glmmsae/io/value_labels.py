"""Columns of Stata, SPSS, SAS and haven, whose values have codes and names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, warn
from glmmsae.io.labels import coded, labelled, tidy

_NO_ANSWER = re.compile(
    r"do(n.?t| not|es ?n.t| not) know|\b(dk|n/?a|ns|nr|nsp|ns/nr|niu)\b|missing|refus|no (answer|response)|unknown|"
    r"inconsistent"
    r"|not (applicable|stated|known|asked|in universe)|flagged|no sabe|n[ãa]o sabe|ne sait pas|manquant|wei(ß|"
    r"ss) nicht",
    re.IGNORECASE,
)


def _whole(code: Any) -> Any:
    return int(code) if isinstance(code, float | np.number) and float(code).is_integer() else tidy(code)


def with_value_labels(column: pd.Series, names: Mapping[Any, str], is_area: bool) -> Any:
    """A column with a name for every value is a factor. Area codes are shown as codes. Both keep the other form too."""
    codes, distinct = pd.factorize(column, sort=True)
    used, names = [_whole(code) for code in distinct], {_whole(code): tidy(str(name)) for code, name in names.items()}
    own = [names.get(code) or None for code in used]
    is_distinct = len(set(filter(None, own))) == len(list(filter(None, own)))
    if is_area and is_distinct and any(own) and all(isinstance(code, int) for code in used):
        return pd.Categorical.from_codes(codes, pd.Index(list(map(coded, used, own)), dtype=object))
    if used and all(own) and not is_area:
        labels = list(map(labelled, filter(None, own), used)) if is_distinct else used
        return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object if is_distinct else None))
    return column


def unanswered(column: pd.Series, names: Mapping[Any, str]) -> list[str]:
    """What a numeric column holds that is no number: codes with a name such as "don't know", or named codes far above
    the rest."""
    if column.dtype.kind not in "iuf":
        return []
    named = column.isin(list(names))
    usual = column[~named]
    beyond = usual.max() + (usual.max() - usual.min())
    return [
        f"{count} row(s) of {column.name!r} hold {_whole(code)}, labelled {names[code]!r}"
        for code, count in column[named].value_counts(sort=False).items()
        if _NO_ANSWER.search(str(names[code])) or (code > beyond and re.fullmatch(r"9+[5-9]", str(_whole(code))))
    ]


def apply_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], areas: Any, source: str
) -> pd.DataFrame:
    present = {name: names for name, names in labels.items() if name in frame}
    frame = frame.assign(
        **{name: with_value_labels(frame[name], names, name in (areas or ())) for name, names in present.items()}
    )
    if found := [
        note for name, names in present.items() if name not in (areas or ()) for note in unanswered(frame[name], names)
    ]:
        more = f"; and {len(found) - 8} more such codes" * (len(found) > 8)
        warn(
            f"In {source}, {'; '.join(found[:8])}{more}. They are read as numbers: set them to missing if they are "
            "not.",
            DataWarning,
        )
    return frame
