"""Small seeded versions of benchmarks.reproduce and benchmarks.study."""

from functools import partial

import numpy as np
import pytest

from benchmarks import area_tables, study, unit_tables
from benchmarks.simulation import mean_of, relative_bias, run_samples

PARTS = {
    "2.2 to 2.4, 3.1": lambda: unit_tables.accuracy_cells(120),
    "4.5, 4.7, 4.11, 4.14": lambda: (
        cell for cell in unit_tables.bootstrap_cells(60, 200, ("known", "fixed")) if "99%" not in cell.label
    ),
    "3.2, 3.3": lambda: unit_tables.efficiency_cells(40),
    "Pfeffermann and Glickman": lambda: area_tables.pfeffermann_glickman_cells(120, ("1", "3")),
    "Chen and Lahiri": lambda: area_tables.chen_lahiri_cells(300, [("1", 0.5, 10), ("4", 0.5, 1)]),
    "Lahiri et al.": lambda: (
        cell for cell in area_tables.lahiri_cells(120, ("I", "II")) if "T2" in cell.label or "T3" in cell.label
    ),
    "Slud and Maiti": lambda: area_tables.slud_maiti_cells(300),
}


@pytest.mark.parametrize("name", PARTS)
def test_tables_are_reproduced(name):
    """Over hundreds of cells, each with an estimated error, a correct result stays within four errors."""
    cells = list(PARTS[name]())
    assert cells and not [cell for cell in cells if not abs(cell.z) < 4]


def test_telescoping_halves_the_simulation_variance():
    shares = [cell.ours.value for cell in unit_tables.efficiency_cells(30) if "over" in cell.label]
    assert np.mean(shares) < 0.55


@pytest.mark.parametrize("name", ["logit", "logit, variance 2", "Poisson", "two-fold Gaussian", "Fay-Herriot, log"])
def test_the_defaults_hold_outside_the_papers_design(name):
    found = run_samples(partial(study.one_sample, name, 36, 100), 30)
    bias, coverage = relative_bias(found["mse"], found["error"]), mean_of(found["covered"], 100)
    assert abs(bias.value) < 10 + 2 * bias.error and coverage.value > 93 - 2 * coverage.error
