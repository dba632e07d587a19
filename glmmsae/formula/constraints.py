"""Linear hypotheses written with R's coefficient names, such as "I(week > 2)TRUE = 0"."""

import re

import numpy as np

from glmmsae.errors import InputError, listing
from glmmsae.runtime.arrays import Floats


def read_constraints(texts: list[str], names: list[str]) -> tuple[Floats, Floats]:
    """The matrix and the values of the hypothesis. R's names hold brackets and operators, so they are swapped first."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    aliases = {name: f"coefficient_{position}" for position, name in enumerate(names)}
    if "(Intercept)" in aliases:
        aliases.setdefault("Intercept", aliases["(Intercept)"])
    alternatives = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w.])`?({alternatives})`?(?![\w.])", lambda match: aliases[match[1]], ", ".join(texts))
    try:
        found = LinearConstraints.from_spec(text, variable_names=[aliases[name] for name in names])
    except (FormulaicError, KeyError, RuntimeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot read the hypothesis {', '.join(texts)!r}. The coefficients are {listing(names, 30)}."
        ) from error
    return np.array(found.constraint_matrix, dtype=np.float64), np.array(found.constraint_values, dtype=np.float64)
