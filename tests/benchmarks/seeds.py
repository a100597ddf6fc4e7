"""Runs a recipe on several seeds, and compares its rows: `seeds RECIPE COUNT`.

Runs go to runs/seeds/, and those already finished there are reused.
"""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats


def results(name, seed):
    folder = Path("runs", "seeds", f"{name}-{seed}")
    if not (folder / "results.json").exists():
        options = ["--seed", str(seed), "--out", str(folder), "--overwrite"]
        subprocess.run([sys.executable, "-m", "torchrisk.cli", "run", name, *options], check=True)
    return json.loads((folder / "results.json").read_text())["results"]


def interval(values):
    return f"{values.mean():.4g} +- {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2g}"


if __name__ == "__main__":
    runs = [results(sys.argv[1], seed) for seed in range(int(sys.argv[2]))]
    for column in next(iter(runs[0].values())):
        print(f"{column}: each seed, then the mean and its 95% interval")
        rows = {row: np.array([run[row][column] for run in runs]) for row in runs[0]}
        for row, values in rows.items():
            print(f"  {row}:", *(f"{value:.5g}" for value in values), "|", interval(values))
        for first, second in itertools.combinations(rows, 2):
            print(f"  {second} - {first}:", interval(rows[second] - rows[first]))
