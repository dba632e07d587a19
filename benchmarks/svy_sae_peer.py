"""The poverty workload in svy-sae: python svy_sae_peer.py FOLDER LINE. It imports nothing of glmmsae."""

import json
import re
import sys
import time
from pathlib import Path

import polars as pl
import svy_sae

sample, census = (pl.read_parquet(Path(sys.argv[1]) / f"{name}.parquet") for name in ("sample", "census"))
options = {
    "x": [name for name in census.columns if name != "area"], "area": "area", "transformation": "log",
    "indicators": svy_sae.Indicator.POVERTY_HEADCOUNT, "threshold": float(sys.argv[2]), "rstate": 0,
}  # fmt: skip
svy_sae.UnitLevel(sample).ebp("income", pop_data=census, n_reps=2, **options)  # compiles
start = time.perf_counter()
found = svy_sae.UnitLevel(sample).ebp("income", pop_data=census, n_reps=100, **options)
seconds = time.perf_counter() - start
answer = [item.pred for item in sorted(found.prediction, key=lambda item: int(item.area))]
peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
print(json.dumps({"seconds": seconds, "peak": peak, "answer": answer}))
