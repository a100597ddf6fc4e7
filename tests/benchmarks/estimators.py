"""The time of one estimate of each example, and of the exact asymptotic solver."""

from functools import partial

import torch

from tests.benchmarks.timing import interleaved
from tests.estimators.test_asymptotic import dense
from tests.estimators.test_tail_risk import EXACT, estimate
from torchrisk.estimators import asymptotic_cvar

if __name__ == "__main__":
    print("| Example | Tail | Seconds | VaR error | CVaR error |")
    for (name, tail), (var, cvar) in EXACT.items():
        run = partial(estimate, name, tail, seed=1)
        risk, (seconds,) = run(), interleaved(run, seconds=0, at_least=3)
        errors = f"{risk.value_at_risk / var - 1:+.2%} | {risk.cvar / cvar - 1:+.2%}"
        print(f"| {name} | {tail} | {seconds:.2f} | {errors} |")
    torch.manual_seed(0)
    solve = partial(asymptotic_cvar, dense(1000), torch.linspace(0, 4, 1000), tail=0.1)
    print(f"Exact asymptotic CVaR of 1,000 states: {interleaved(solve)[0]:.2f} s")
