"""California's schools in 2000: a real population, and a simple random sample from it.

These are public records of the California Department of Education, as distributed in Thomas Lumley's R package
survey (`apipop` and `apisrs`). The columns are: `school` (the department's code), `county`, `stype` (E, M or H for
elementary, middle or high), `meals` (percent of students eligible for subsidised meals), `api00` (the Academic
Performance Index) and, in the sample, `weight`.
"""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file, dtype={"school": str})


def california_population() -> pd.DataFrame:
    """All 6,194 schools, in 57 counties."""
    return _read("apipop.csv")


def california_sample() -> pd.DataFrame:
    """200 schools, from 38 of the counties."""
    return _read("apisrs.csv")
