"""The data of the speed benchmarks."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.unit_tables import Standard

COLUMNS = ["x1", "x2", "x3", "x4", "x5", "d1", "d2", "d3", "d4"]
LARGE_FORMULA = f"y ~ {' + '.join(COLUMNS)} + (1|area)"
DUMMIES = [f"d{j}" for j in range(1, 10)]
POVERTY_FORMULA = f"income ~ {' + '.join(DUMMIES)} + (1|area)"
POVERTY_LINE = 6500.0


def small() -> Standard:
    return Standard(np.random.default_rng(0))


def _units(generator: np.random.Generator, rows: int, areas: int) -> pd.DataFrame:
    values = {
        name: generator.standard_normal(rows) if name[0] == "x" else (generator.random(rows) < 0.4) * 1.0
        for name in COLUMNS
    }
    return pd.DataFrame({"area": generator.integers(areas, size=rows), **values})


def large(rows: int = 300_000, areas: int = 3000) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    frame = _units(generator, rows, areas)
    eta = frame[COLUMNS].to_numpy() @ np.linspace(-0.5, 0.5, 9) - 0.8 + generator.normal(0, 0.5, areas)[frame["area"]]
    return frame.assign(y=generator.binomial(1, special.expit(eta)))


def write_census(path: Path, rows: int, areas: int = 3000) -> Path:
    """Rows in random order, in groups of half a million."""
    import pyarrow
    from pyarrow import parquet

    generator = np.random.default_rng(2)
    tables = (
        pyarrow.Table.from_pandas(_units(generator, min(500_000, rows - low), areas)) for low in range(0, rows, 500_000)
    )
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return path


def poverty() -> tuple[pd.DataFrame, pd.DataFrame]:
    """17,199 sampled units and 713,301 others, in 52 areas, with 9 dummies."""
    generator = np.random.default_rng(3)
    shares = generator.dirichlet(np.full(52, 3.0))
    sample, census = (
        pd.DataFrame(
            {
                "area": np.sort(generator.choice(52, rows, p=shares)),
                **{name: (generator.random(rows) < 0.3) * 1 for name in DUMMIES},
            }
        )
        for rows in (17_199, 713_301)
    )
    eta = 9.2 + sample[DUMMIES].to_numpy() @ np.linspace(-0.2, 0.2, 9) + generator.normal(0, 0.12, 52)[sample["area"]]
    return sample.assign(income=np.exp(generator.normal(eta, 0.45))), census


def areas(count: int) -> pd.DataFrame:
    generator = np.random.default_rng(4)
    x, variance = generator.standard_normal(count), generator.uniform(0.3, 3, count)
    return pd.DataFrame(
        {"area": np.arange(count), "x": x, "v": variance, "y": generator.normal(1 + x, np.sqrt(1 + variance))}
    )
