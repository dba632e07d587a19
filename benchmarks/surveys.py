"""Informative samples from real populations: python -m benchmarks.surveys [--samples N]. It needs R's mlmRev."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import glmmsae as gs
from benchmarks.simulation import Outcome, markdown, relative_bias, run_samples


@cache
def pupils() -> pd.DataFrame:
    from r_compare import r_dataset

    frame = r_dataset("Chem97", "mlmRev").reset_index(drop=True)
    labels = {name: frame[name].astype(int) for name in ("lea", "school")}
    return frame.assign(**labels, area=labels["lea"], binary=1 * (frame["score"] >= 8), continuous=frame["score"])


@cache
def schools() -> pd.DataFrame:
    from r_compare import r_dataset

    frame = r_dataset("apipop", "survey").reset_index(drop=True)[["cnum", "meals", "stype", "api99", "api00"]]
    return frame.assign(area=frame["cnum"], binary=1 * (frame["api00"] >= 700), continuous=frame["api00"])


def _chances(size: np.ndarray, n: int) -> np.ndarray:
    chances = n * size / size.sum()
    while chances.max() > 1:
        free = chances < 1
        chances = np.where(free, chances * (n - (~free).sum()) / chances[free].sum(), 1.0)
    return chances


def _draw(generator: np.random.Generator, size: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematic sampling in a random order, with chances proportional to `size`."""
    chances, order = _chances(np.asarray(size, dtype=float), n), generator.permutation(len(size))
    chosen = order[np.searchsorted(chances[order].cumsum(), generator.random() + np.arange(n))]
    return chosen, 1 / chances[chosen]


def _units(
    size: Callable[..., np.ndarray], n: int, frame: pd.DataFrame, generator: np.random.Generator
) -> pd.DataFrame:
    chosen, weights = _draw(generator, size(frame), n)
    return frame.iloc[chosen].assign(w=weights)


def _noise(frame: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
    return frame.sample(600, random_state=generator).assign(w=generator.lognormal(0, 0.5, 600))


def _two_stage(tilt: float, frame: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
    by_school = frame.groupby("school")["score"].agg(["size", "mean"])
    chosen, weights = _draw(generator, by_school["size"] * np.exp(tilt * by_school["mean"]), 300)
    first_stage = pd.Series(weights * np.maximum(by_school["size"].to_numpy()[chosen] / 10, 1), by_school.index[chosen])
    sample = frame[frame["school"].isin(first_stage.index)].sample(frac=1, random_state=generator)
    sample = sample.groupby("school").head(10)
    return sample.assign(w=sample["school"].map(first_stage))


@dataclass(frozen=True)
class Survey:
    population: Callable[[], pd.DataFrame]
    draw: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
    covariates: str = "gcsecnt + gender + age"
    cluster: str | None = None


SURVEYS = {
    "Chem97, log-linear in the score": Survey(pupils, partial(_units, lambda d: np.exp(0.15 * d["score"]), 2000)),
    "Chem97, top scorers 4 times as likely": Survey(
        pupils, partial(_units, lambda d: 1 + 3 * (d["score"] == 10), 2000)
    ),
    "Chem97, score by gender": Survey(
        pupils, partial(_units, lambda d: np.exp(0.24 * (d["score"] - 6) * (d["gender"] == "F")), 2000)
    ),
    "Chem97, schools by size and score": Survey(pupils, partial(_two_stage, 0.2), cluster="school"),
    "Chem97, schools by size": Survey(pupils, partial(_two_stage, 0.0), cluster="school"),
    "California, by last year's score": Survey(
        schools, partial(_units, lambda d: np.exp(0.005 * d["api99"]), 600), "meals + stype"
    ),
    "California, weights of pure noise": Survey(schools, _noise, "meals + stype"),
}


def one_sample(name: str, outcome: str, generator: np.random.Generator, number: int) -> Outcome:
    survey = SURVEYS[name]
    population = survey.population()
    sample, by_area = survey.draw(population, generator), population.groupby("area")[outcome]
    family, truth = "binomial" if outcome == "binary" else "gaussian", by_area.mean().to_numpy()
    formula, found = f"{outcome} ~ {survey.covariates} + (1|area)", Outcome()
    for key, design in (("plain", None), ("design", gs.SurveyDesign("w", cluster=survey.cluster))):
        errors = {"replicates": 200} if design else {"mse": None, "interval": None}
        model = gs.fit(formula, sample, family, design=design)
        table = gs.small_area(model, gs.Census(population), seed=number, n_jobs=1, **errors).table
        error = table["estimate"].to_numpy() - truth
        found |= {(key, "bias"): np.average(error, weights=by_area.size()), (key, "error"): error**2}
    return found | {
        "mse": table["mse"].to_numpy(),
        "covered": ((table["lower"] <= truth + 1e-12) & (truth - 1e-12 <= table["upper"])).to_numpy(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30)
    samples = parser.parse_args().samples
    header = ["survey", "outcome", "unweighted: bias, RMSE", "with the design", "95% coverage", "MSE bias %"]
    print(markdown(header, []), flush=True)
    for outcome in ("binary", "continuous"):
        for name, survey in SURVEYS.items():
            survey.population()  # R is loaded once, before any fork
            found = run_samples(partial(one_sample, name, outcome), samples, 3)
            bias = relative_bias(found["mse"], found["design", "error"])
            cells = [
                f"{found[key, 'bias'].mean():+.3f}, {np.sqrt(found[key, 'error'].mean()):.3f}"
                for key in ("plain", "design")
            ]
            cells += [f"{100 * found['covered'].mean():.1f}", f"{bias.value:.0f} (±{bias.error:.0f})"]
            print("| " + " | ".join([name, outcome, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
