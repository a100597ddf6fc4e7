"""Over many replications: the variance saved with the pilot counted, and interval coverage."""

import torch

import torchrisk.functional as RF
from tests.estimators.test_tail_risk import EXACT, EXAMPLES, estimate

SAMPLES = 100_000


def plain(name, tail):
    loss, distribution = EXAMPLES[name][:2]
    losses = loss(distribution.sample((SAMPLES,)))
    return [RF.value_at_risk(losses, tail), RF.cvar(losses, tail)]


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| Example | Tail | VaR ratio | CVaR ratio | Coverage |")
    for (name, tail), (_, cvar) in EXACT.items():
        # The strangles' reference is itself a simulation, too rough to judge an interval by.
        count = 200 if name == "strangles" else 500
        runs = [estimate(name, tail, SAMPLES, seed=1000 + index) for index in range(count)]
        ours = torch.tensor([(run.value_at_risk, run.cvar) for run in runs[:200]])
        ratios = torch.tensor([plain(name, tail) for _ in range(200)]).var(0) / ours.var(0)
        covered = sum(low < cvar < high for low, high in (run.cvar_interval for run in runs))
        coverage = "" if name == "strangles" else f"{covered / count:.1%}"
        print(f"| {name} | {tail} | {ratios[0]:.3g} | {ratios[1]:.3g} | {coverage} |", flush=True)
