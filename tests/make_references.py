"""Writes the simulated data and R's answers on it to tests/reference. Needs R: python tests/make_references.py"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import glmmsae as gs
from r_compare.mixed import job_for
from r_compare.session import call
from r_compare.simulated import CASES, simulated_data
from r_compare.translation import formula_job

FOLDER = Path(__file__).parent / "reference"

FORMULAS = [
    "x * f",
    "f:x",
    "f:g",
    "0 + f + g",
    "f * g - 1",
    "x + (k - 1)",
    "f/x",
    "x %in% f + f",
    "(x + f + g)^2",
    "t",
    "t:x + t:f",
    "0 + t",
    "I(k^2)",
    "I(-k^2 + 2^-1 * k %% 3)",
    "I(k > 2)",
    "I(f == 'a' | k >= 4)",
    "factor(k)",
    "ordered(k)",
    "o",
    "o * x",
    "relevel(factor(f), ref = 'c')",
    "poly(x, 3)",
    "poly(x, 2, raw = TRUE):g",
    "scale(x)",
    "scale(gappy)",
    "log(a.b) + sqrt(k)",
    "log1p(k) + log2(k) + exp(x) + abs(x)",
    "`odd name` * g",
    "cut(x, c(-9, 0, 1, 9))",
    "ifelse(k > 2, x, 0)",
    "as.numeric(t)",
    "interaction(f, g)",
    "cbind(x, half = k / 2)",
    "x + offset(log(k))",
    "x * f * g - x:f:g",
    "splines::ns(x, df = 3)",
    "bs(x, df = 5)",
    "factor(k, levels = c(3, 1, 2, 4, 5))",
]


def formula_data():
    generator, n = np.random.default_rng(7), 60
    return pd.DataFrame(
        {
            "y": generator.normal(size=n),
            "x": generator.normal(size=n),
            "k": generator.integers(1, 6, n),
            "f": generator.choice(["a", "B", "c"], n),
            "g": generator.choice(["p", "q"], n),
            "t": generator.random(n) < 0.5,
            "o": generator.choice(["low", "mid", "high"], n),
            "a.b": generator.uniform(1, 3, n),
            "odd name": generator.normal(size=n),
            "gappy": np.where(np.arange(n) == 4, np.nan, generator.normal(size=n)),
        }
    ).round(3)


def read_formula_data():
    frame = pd.read_csv(FOLDER / "formula_data.csv")
    return frame.assign(o=pd.Categorical(frame["o"], ["low", "mid", "high"], ordered=True))


def write(name, answers):
    def rounded(array):
        return [float(f"{value:.11g}") for value in array]

    lines = (f"{json.dumps(key)}: {json.dumps(value, default=rounded)}" for key, value in answers.items())
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    warnings.simplefilter("ignore", gs.GlmmsaeWarning)
    simulated_data().to_csv(FOLDER / "simulated.csv", index=False)
    formula_data().to_csv(FOLDER / "formula_data.csv", index=False)
    data, frame = pd.read_csv(FOLDER / "simulated.csv"), read_formula_data()
    write(
        "lme4.json",
        {
            name: call("reference", job_for(gs.fit(formula, data, **options)))
            for name, (formula, options) in CASES.items()
        },
    )
    jobs = {right: formula_job(f"y ~ {right}", gs.fit(f"y ~ {right}", frame).model.design) for right in FORMULAS}
    write("model_matrices.json", {right: call("model_matrix", job) for right, job in jobs.items()})


if __name__ == "__main__":
    main()
