"""Summaries that print as text and display as HTML. Every label is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    sign: rf"\text{name}{{}}"
    for sign, name in zip("\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True)
}


def _latex(text: str) -> str:
    """A leading bracket or star would be read as part of the line break before it."""
    return "{}" * text.startswith(("[", "*")) + text.translate(str.maketrans(_LATEX))


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # this many leading columns are aligned left

    def as_text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[column]) for line in lines) for column in range(len(self.header))]
        aligned = (
            " ".join(
                cell.ljust(width) if j < self.labels else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        )
        return "\n".join(line.rstrip() for line in aligned)

    def as_latex(self) -> str:
        lines = [" & ".join(map(_latex, line)) + r" \\" for line in (self.header, *self.rows)]
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{columns}}}",
                r"\hline",
                lines[0],
                r"\hline",
                *lines[1:],
                r"\hline",
                r"\end{tabular}",
            ]
        )

    def as_html(self, flagged: Sequence[bool] = ()) -> str:
        def cells(tag: str, line: Sequence[str]) -> str:
            sides = ("left" if j < self.labels else "right" for j in range(len(line)))
            return "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, line, strict=True)
            )

        marks = [' class="flagged"' if flag else "" for flag in flagged] or [""] * len(self.rows)
        body = "\n".join(f"<tr{mark}>{cells('td', row)}</tr>" for mark, row in zip(marks, self.rows, strict=True))
        return f"<table>\n<thead><tr>{cells('th', self.header)}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"


@dataclass(frozen=True, repr=False)
class Summary:
    parts: Sequence[str | Table]

    def as_text(self) -> str:
        return "\n".join(part if isinstance(part, str) else part.as_text() for part in self.parts)

    def as_html(self) -> str:
        return "\n".join(
            f"<div>{escape(part) or '&nbsp;'}</div>" if isinstance(part, str) else part.as_html() for part in self.parts
        )

    def as_latex(self) -> str:
        return "\n\n".join(_latex(part) if isinstance(part, str) else part.as_latex() for part in self.parts if part)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Each table as it is printed, as in statsmodels' MixedLM."""
        found = []
        for part in self.parts:
            if isinstance(part, Table):
                frame = pd.DataFrame([list(row) for row in part.rows], columns=[name.strip() for name in part.header])
                found.append(frame.iloc[:, 1:].set_axis(list(frame.iloc[:, 0])) if part.labels == 1 else frame)
        return found

    def __repr__(self) -> str:
        return self.as_text()

    def __contains__(self, text: str) -> bool:
        return text in self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def aligned_numbers(values: Any, digits: int = 4) -> list[str]:
    """A column with one number of decimals, enough for `digits` in most entries. NaN is left blank."""
    values = np.asarray(values, dtype=np.float64)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = np.quantile(sizes, 0.1) if len(sizes) else 1.0
    decimals = int(max(0, digits - 1 - np.floor(np.log10(typical))))
    style = f".{digits - 1}e" if decimals > 8 or sizes.max(initial=0) > 1e12 else f".{decimals}f"
    return ["" if np.isnan(value) else format(value, style) for value in values]


def frame_table(frame: pd.DataFrame, labels: int = 1, digits: int = 4) -> Table:
    columns = [
        aligned_numbers(column, digits) if column.dtype.kind == "f" else [str(value) for value in column]
        for _, column in frame.items()
    ]
    return Table([str(name) for name in frame.columns], list(zip(*columns, strict=True)), labels)
