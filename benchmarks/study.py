"""MSE bias and interval coverage outside the dissertation's design: python -m benchmarks.study [--samples N] [NAME
...]"""

import argparse
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs
from benchmarks.simulation import Outcome, markdown, mean_of, relative_bias, run_samples

SIZES = (0, 2, 10, 40)
_CELLS, _UNITS_PER_CELL = 12, 100


@dataclass(frozen=True)
class Scenario:
    """Equally many areas with 0, 2, 10 and 40 sampled units. Each area has 1,200 units, in 12 cells of x."""

    family: str = "binomial"
    intercept: float = -0.8
    variance: float = 0.25
    sampled_areas: int = 36
    nagq: int = 1

    def draw(self, generator: np.random.Generator) -> tuple[str, pd.DataFrame, gs.Census, np.ndarray, np.ndarray]:
        n = np.repeat(SIZES, self.sampled_areas // 3)
        x = generator.normal(0, 0.4, (len(n), 1)) + 0.6 * special.ndtri((np.arange(_CELLS) + 0.5) / _CELLS)
        eta = self.intercept + x + generator.normal(0, np.sqrt(self.variance), (len(n), 1))
        area = np.repeat(np.arange(len(n)), n)
        cell = generator.integers(_CELLS, size=len(area))
        if self.family == "binomial":
            y, totals = (
                generator.binomial(size, special.expit(part))
                for size, part in ((1, eta[area, cell]), (_UNITS_PER_CELL, eta))
            )
        else:
            y, totals = generator.poisson(np.exp(eta[area, cell])), generator.poisson(_UNITS_PER_CELL * np.exp(eta))
        cells = pd.DataFrame({"area": np.repeat(np.arange(len(n)), _CELLS), "x": x.ravel(), "units": _UNITS_PER_CELL})
        sample = pd.DataFrame({"area": area, "x": x[area, cell], "y": y})
        return "y ~ x + (1|area)", sample, gs.Census(cells, counts="units"), totals.mean(axis=1) / _UNITS_PER_CELL, n


_SCHOOLS = "api00 >= 700 ~ meals + stype + (1|county)"


@cache
def _california_model() -> gs.MixedResults:
    return gs.fit(_SCHOOLS, gs.datasets.california_population(), "binomial")


@dataclass(frozen=True)
class California:
    """Simple random samples of 200 schools. Counties are grouped by the sample size that they expect."""

    family: str = "binomial"
    sampled_areas: int = 38
    redrawn: bool = False  # the outcome is drawn from the model fitted to the whole population
    nagq: int = 1

    def draw(self, generator: np.random.Generator) -> tuple[str, pd.DataFrame, gs.Census, np.ndarray, np.ndarray]:
        population = gs.datasets.california_population()
        if self.redrawn:
            population["api00"] = 700 * _california_model().simulate(seed=generator)["sim_1"]
        high = (population["api00"] >= 700).groupby(population["county"])
        groups = np.array(SIZES)[np.digitize(high.size() * 200 / len(population), [0.5, 4, 12])]
        sample = population.sample(200, random_state=generator)
        return (
            _SCHOOLS,
            sample,
            gs.Census(population, id="school"),
            high.mean().to_numpy(),
            groups,
        )


SCENARIOS: dict[str, Scenario | California] = {
    "standard": Scenario(),
    "3% outcome": Scenario(intercept=-3.83),
    "3% outcome, nagq=9": Scenario(intercept=-3.83, nagq=9),
    "variance 0.06": Scenario(variance=0.06),
    "variance 2": Scenario(variance=2.0),
    "15 areas": Scenario(sampled_areas=15),
    "200 areas": Scenario(sampled_areas=201),
    "Poisson": Scenario("poisson"),
    "California": California(),
    "California redrawn, nagq=9": California(redrawn=True, nagq=9),
}


def one_sample(
    scenario: Scenario | California, with_intervals: bool, generator: np.random.Generator, number: int
) -> Outcome:
    formula, sample, census, truth, groups = scenario.draw(generator)
    found: Outcome = {"groups": groups}
    for name, method, mse, interval in (
        ("default", "ml", "auto", "auto"),
        ("paper", "ml", gs.mse.Taylor(linearise="zero"), gs.interval.Pivot(guarded=False)),
        ("adjusted", "adjusted", "auto", "auto"),
    ):
        model = gs.fit(formula, sample, scenario.family, method=method, nagq=scenario.nagq)
        table = gs.small_area(
            model, census, mse=mse, interval=interval if with_intervals else None, seed=number, n_jobs=1
        ).table
        found |= {(name, "error"): (table["estimate"].to_numpy() - truth) ** 2, (name, "mse"): table["mse"].to_numpy()}
        found[name, "covered"] = ((table["lower"] <= truth + 1e-12) & (truth - 1e-12 <= table["upper"])).to_numpy()
        found[name, "length"] = (table["upper"] - table["lower"]).to_numpy()
    return found


def study(name: str, samples: int) -> list[list[str]]:
    """MSEs need no replicates, so they get five times the samples. Many areas make up for fewer samples."""
    samples = min(samples, samples * 50 // SCENARIOS[name].sampled_areas)
    errors = run_samples(partial(one_sample, SCENARIOS[name], False), 5 * samples, 1)
    intervals = run_samples(partial(one_sample, SCENARIOS[name], True), samples, 2)
    groups, rows = [errors["groups"][0] == size for size in SIZES], []
    for form in ("default", "paper", "adjusted"):
        bias = [relative_bias(errors[form, "mse"][:, own], errors[form, "error"][:, own]) for own in groups]
        coverage = [mean_of(intervals[form, "covered"][:, own], 100) for own in groups]
        rows.append(
            [
                name if form == "default" else "",
                form,
                " / ".join(f"{figure.value:.0f}" for figure in bias)
                + f" (±{max(figure.error for figure in bias):.0f})",
                " / ".join(f"{figure.value:.1f}" for figure in coverage)
                + f" (±{max(figure.error for figure in coverage):.1f})",
                f"{np.median(intervals[form, 'length'][:, groups[1]]):.3f}",
                f"{errors[form, 'error'].mean() / errors['default', 'error'].mean():.2f}",
                f"{intervals['refused']:.0%}" if form == "default" else "",
            ]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(SCENARIOS).replace("%", "%%"))
    parser.add_argument("--samples", type=int, default=500)
    arguments = parser.parse_args()
    header = [
        "scenario",
        "form",
        "MSE bias % (n = 0 / 2 / 10 / 40)",
        "95% coverage",
        "median length, n = 2",
        "true MSE, relative",
        "refused",
    ]
    print(markdown(header, []), flush=True)
    for name in arguments.names or SCENARIOS:
        print(markdown(header, study(name, arguments.samples)).split("\n", 2)[2], flush=True)


if __name__ == "__main__":
    main()
