"""The papers' tables beside ours: python -m benchmarks.reproduce [--scale S] [PART ...]

z is the difference over the Monte Carlo error of both studies. Cells beyond 3 are marked.
"""

import argparse
from collections import defaultdict

from benchmarks import area_tables, unit_tables
from benchmarks.simulation import markdown

PARTS = {
    "accuracy": (unit_tables.accuracy_cells, 2000),
    "bootstraps": (unit_tables.bootstrap_cells, 400),
    "efficiency": (unit_tables.efficiency_cells, 400),
    "pfeffermann-glickman": (area_tables.pfeffermann_glickman_cells, 2000),
    "chen-lahiri": (area_tables.chen_lahiri_cells, 2500),
    "lahiri": (area_tables.lahiri_cells, 1000),
    "slud-maiti": (area_tables.slud_maiti_cells, 4000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the numbers of samples")
    arguments = parser.parse_args()
    scores = defaultdict(list)
    print(f"{'table':<8}{'cell':<66}{'ours':>10}{'error':>9}{'paper':>10}{'z':>7}")
    for part in arguments.parts or PARTS:
        cells, samples = PARTS[part]
        for cell in cells(int(samples * arguments.scale)):
            scores[cell.table].append(abs(cell.z))
            figures = f"{cell.ours.value:>10.4g}{cell.ours.error:>9.2g}{cell.paper:>10.4g}{cell.z:>7.1f}"
            print(f"{cell.table:<8}{cell.label:<66}{figures}{' *' * bool(abs(cell.z) > 3)}", flush=True)
    rows = [(table, len(z), sum(value <= 3 for value in z), f"{max(z):.1f}") for table, z in scores.items()]
    print("\n" + markdown(["table", "cells", "within 3 errors", "largest z"], rows))


if __name__ == "__main__":
    main()
