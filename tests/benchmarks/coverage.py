"""How often the 95% interval of `estimate_tail_risk` holds an exact CVaR, with defaults.

An argument gives the number of runs.
"""

import statistics
import sys

from tests.estimators.problems import FRESH, HEAVY, TUNED
from tests.estimators.test_coverage import attempt

SAMPLES = 100_000

if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    print("| Problem | Tail | CVaR | Runs | Covers | Half-width | Warns |")
    for name, problem in (FRESH | HEAVY | TUNED).items():
        exact = float(problem.exact)
        risks, caught = zip(
            *(attempt(problem, SAMPLES, 1000 + n) for n in range(runs)), strict=True
        )
        ends = [risk.cvar_interval for risk in risks]
        # An unbounded interval counts as a miss.
        covers = sum(-1e300 < low <= exact <= high for low, high in ends) / runs
        half = statistics.median((high - low) / 2 / exact for low, high in ends)
        warns = sum(map(bool, caught)) / runs
        figures = f"{runs} | {covers:.1%} | {half:.2%} | {warns:.1%}"
        print(f"| {name} | {problem.tail:.0e} | {exact:.4g} | {figures} |", flush=True)
